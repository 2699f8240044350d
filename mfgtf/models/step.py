"""What the simulator gives for one step in time."""

from typing import Any, NamedTuple


class Step(NamedTuple):
    """One step in time. Each field has a column for each agent, and the populations' rows one after another.

    Attributes:
        state: at the step's end, with the rows of `Game.state_rows`. The fields after `turnover` are of its start.
        costs: discounted, over the step: each population's transport and running costs, and what its agents minimise.
        control_variate: what the noise adds to the discounted cost to go. Its mean is zero, whatever the answer.
        turnover: if any mass may change, each population's weight that is present, that which leaves, and the
            discounted cost to go of that which arrives. Costs and statistics are weighted too.
        ends: each population's counted terminal cost, the one that it minimises, and its cost to go.
        levels: the statistics as the agents make them, which for a price is the excess; and their `spreads`.
        deviations: by how much each agent's own part of each statistic differs from the mean.
        motion: under common noise, the aggregates' drift, and then their noise for each common one.
    """

    state: Any
    costs: Any
    control_variate: Any
    turnover: Any
    ends: Any
    control: Any
    pairs: Any
    levels: Any
    spreads: Any
    deviations: Any
    motion: Any

    @property
    def minimised(self) -> Any:
        """This and the next three have a row for each population."""
        return self.costs[2::3]

    @property
    def counted_terminal(self) -> Any:
        return self.ends[::3]

    @property
    def terminal(self) -> Any:
        return self.ends[1::3]

    @property
    def cost_to_go(self) -> Any:
        return self.ends[2::3]

    @property
    def present(self) -> Any:
        return self.turnover[::3]

    @property
    def left(self) -> Any:
        return self.turnover[1::3]

    @property
    def entered(self) -> Any:
        return self.turnover[2::3]
