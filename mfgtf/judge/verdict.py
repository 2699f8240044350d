"""The verdict on a run: `good` with evidence that it is within 2%, `poor` with evidence that it is not.

Doubt counts against an answer, and a figure that is not a number is no evidence.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from mfgtf.judge.evidence.critic import Mismatch
from mfgtf.judge.evidence.match import Comparison
from mfgtf.judge.evidence.regret import Regret

WORDS = ("good", "unchecked", "poor")
TOLERANCE = 0.02
GRID_ALLOWANCE = 0.002  # of the objective: what a grid may be off by while its last refinement shows nothing
THROUGH_WALLS = 0.01  # the share of agents that makes an answer poor; half of it leaves it unchecked
LARGE_RESIDUAL = 0.3  # of the objective's size
VISIBLE = 0.6  # of a mismatch: the least that a critic sees, beyond what too few rows hide
UNSEEN = 0.003  # a mismatch too fine for the critic
HIDDEN = 1.5  # times the columns over the rows: the mismatch that sampling leaves, and no check sees
ENERGY_TOLERANCE = 0.01
EXCESS_SHARE = 0.04
MASS_TOLERANCE = 0.05  # beyond which a snapshot's mass is surely off
DENSITY_TOLERANCE = 0.1  # in L1
FAR_CHANCE = 0.25  # of the variance: under this, an error on a handful of rows may be that of their sample
ROWS_A_COLUMN = 100
LEAST_HELD_OUT = 200
BEST_RESPONSES = "the agents' best responses"
MORE = "Give it more time, iterations or width."


class Verdict(NamedTuple):
    word: Literal["good", "poor", "unchecked"]
    reason: str


def worst(verdicts: Sequence[Verdict]) -> Verdict:
    """Return the first of the least favourable."""
    return max(verdicts, key=lambda verdict: WORDS.index(verdict.word))


class GameEvidence(NamedTuple):
    """Each figure is a share of the objective's size, or `None` where there is none.

    Attributes:
        gap: by which the answer may exceed the optimum, with its error; and `source`, where that comes from.
        surely_over: by how much it does at least; and `rival`, what shows that.
        withheld: why there is no gap.
        residual: the HJB residual.
        noisy: noisy agents against the flow.
        local: whether a better route could have gone unseen.
    """

    gap: float | None
    source: str
    surely_over: float | None
    withheld: str | None
    residual: float
    through_walls: float | None = None
    noisy: Comparison | None = None
    local: bool = False
    rival: str = BEST_RESPONSES

    @property
    def searched(self) -> bool:
        """Whether the gap rests on a search alone."""
        return self.source == self.rival == BEST_RESPONSES


def breach(evidence: GameEvidence) -> str | None:
    """Return the rule of the game that an answer breaks, whatever it costs."""
    if (evidence.through_walls or 0) > THROUGH_WALLS:
        return f"{evidence.through_walls:.1%} of agents pass through a wall."
    if evidence.noisy and not evidence.noisy.roughly_alike:
        return "Noisy agents who follow the control do not end where the density does."
    return None


def of_game(evidence: GameEvidence) -> Verdict:
    gap, over, source = evidence.gap, evidence.surely_over or 0, evidence.source
    if broken := breach(evidence):
        return Verdict("poor", f"{broken} {MORE}")
    if over > TOLERANCE:
        return Verdict("poor", f"The objective is at least {over:.1%} over the optimum, by {evidence.rival}. {MORE}")
    if gap is None or not gap >= 0:
        if not evidence.residual <= LARGE_RESIDUAL:
            return Verdict(
                "poor", f"The optimality equation is off by {evidence.residual:.0%} of the objective. {MORE}"
            )
        off = f"the optimality equation is off by {evidence.residual:.1%}"
        return Verdict("unchecked", f"There is no bound, since {evidence.withheld or 'it is not a number'}; {off}.")
    if gap > TOLERANCE:
        return Verdict(
            "unchecked", f"The objective is within {gap:.1%} of the optimum by {source}, which is too loose to show 2%."
        )
    if evidence.searched and not evidence.residual <= LARGE_RESIDUAL:
        off = f"the optimality equation is off by {evidence.residual:.0%}"
        return Verdict("unchecked", f"A search saves no more than {gap:.1%}, but {off}, so it may have stalled.")
    if evidence.local:
        return Verdict("unchecked", f"No nearby path saves over {gap:.1%}, but other routes could not be ruled out.")
    if (evidence.through_walls or 0) > THROUGH_WALLS / 2:
        return Verdict(
            "unchecked", f"The cost is within {gap:.1%}, but {evidence.through_walls:.1%} of agents cross a wall."
        )
    return Verdict("good", f"The objective is within {max(gap, 1e-4):.2%} of the optimum, by {source}.")


def of_closed_form(saving: float, optimum: bool) -> Verdict:
    """`saving` is a share of an agent's cost that lies well under the tolerance."""
    most = f"{max(saving, 1e-4):.2%}"
    found = f"The objective is within {most} of the optimum" if optimum else f"Nobody saves over {most} of their cost"
    return Verdict("good", f"{found}, by its closed form.")


class PlayerEvidence(NamedTuple):
    """The share of its cost that a population saves by training on alone, with its standard error."""

    name: str
    saving: float | None
    error: float | None
    through_walls: float | None = None
    noisy: Comparison | None = None


def of_play(players: Sequence[PlayerEvidence]) -> Verdict:
    """Every population counts. Of those with the worst word, the one that saves most is named."""

    def of_player(player: PlayerEvidence) -> Verdict:
        who, saving, error = (
            f"The population {player.name!r}" if player.name else "An agent",
            player.saving,
            player.error,
        )
        if broken := breach(GameEvidence(None, "", None, None, 0.0, player.through_walls, player.noisy)):
            return Verdict("poor", f"{broken} {MORE}")
        if saving is None or error is None:
            return Verdict("unchecked", "There was no time to train best responses. Give it more time.")
        if saving - error > TOLERANCE:
            remedy = "The game may cycle, or have none. If training was cut short, give it more."
            return Verdict("poor", f"No equilibrium was found. {who} saves {saving:.1%} by its best response. {remedy}")
        if not (most := (saving + error) / VISIBLE) <= TOLERANCE:
            return Verdict(
                "unchecked", f"{who} saves {saving:.1%} ± {error:.1%} by a trained response, and may save more."
            )
        if (player.through_walls or 0) > THROUGH_WALLS / 2:
            return Verdict("unchecked", f"{player.through_walls:.1%} of agents cross a wall.")
        return Verdict(
            "good", f"Nobody saves over about {max(most, 1e-4):.2%} of their cost, by trained best responses."
        )

    return worst(
        [of_player(each) for each in sorted(players, key=lambda each: -(each.saving or 0) - (each.error or 0))]
    )


class CloudEvidence(NamedTuple):
    """`waste` is by how much the work exceeds the least for the same ends: a squared distance over the variance.

    `rows` are those of the smaller cloud, which has `dim` columns. `far_error` is that on rows far from the rest.
    """

    comparison: Comparison
    mismatch: Mismatch | None
    waste: float | None
    held_out_rows: int
    rows: float
    dim: int
    far_error: float = 0.0

    @property
    def most_error(self) -> float:
        """What the map may get wrong of the target's variance."""
        assert self.mismatch
        seen = abs(self.mismatch.share) + self.mismatch.error  # a critic that does worse than chance has gone astray
        return seen / VISIBLE + UNSEEN + HIDDEN * self.dim / self.rows + (self.waste or 0) + self.far_error


def can_tell(rows: float, held_out_rows: int, dim: int) -> bool:
    """Say whether there are enough rows for a mismatch of 2% to show."""
    return rows >= ROWS_A_COLUMN * dim and held_out_rows >= LEAST_HELD_OUT


def of_clouds(evidence: CloudEvidence) -> Verdict:
    comparison, mismatch, rows = evidence.comparison, evidence.mismatch, evidence.held_out_rows
    if comparison.excess_share > EXCESS_SHARE:
        if comparison.strays > comparison.missed:
            return Verdict("poor", f"{comparison.strays:.0%} of the moved points land far from the target's. {MORE}")
        return Verdict("poor", f"{comparison.missed:.0%} of the target is left empty. {MORE}")
    if mismatch and mismatch.share - mismatch.error > VISIBLE * TOLERANCE:
        return Verdict(
            "poor", f"The moved points miss the target by {mismatch.share:.1%} of its variance or more. {MORE}"
        )
    if not comparison.energy <= ENERGY_TOLERANCE + 4 * comparison.noise:
        excess = comparison.energy / max(comparison.noise, 1e-12)
        return Verdict(
            "poor", f"The moved points differ from the target's by {excess:.0f} times the sampling noise. {MORE}"
        )
    if (evidence.waste or 0) > TOLERANCE:
        return Verdict("poor", f"Shorter paths reach the same places, by {evidence.waste:.1%} of the variance. {MORE}")
    if (far := evidence.far_error) > TOLERANCE:
        word: Any = "poor" if far > FAR_CHANCE else "unchecked"
        missed = f"On the rows that lie far from the rest, the map is off by {far:.1%} of the target's variance."
        return Verdict(
            word, f"{missed} Remove any that are mistakes, take logarithms of a long tail, or give more rows."
        )
    if not can_tell(evidence.rows, rows, evidence.dim):
        few = f"{evidence.rows:,.0f} rows, of which {rows:,} are held out, are too few to tell 2%"
        return Verdict("unchecked", f"No mismatch shows, but {few} in {evidence.dim} dimensions. Give more rows.")
    if mismatch is None:
        return Verdict("unchecked", "No mismatch shows, but there was no time for the close check. Give it more time.")
    found = f"{mismatch.share:.1%} ± {mismatch.error:.1%} of the target's variance"
    if not evidence.most_error <= TOLERANCE:
        return Verdict(
            "unchecked", f"The mismatch that shows is {found}, and more may not. That cannot show 2%. Give more rows."
        )
    return Verdict(
        "good",
        f"The error is at most about {evidence.most_error:.1%} of the target's variance, by {rows:,} held-out rows.",
    )


def without_lone_rows(verdict: Verdict, unmodelled: float) -> Verdict:
    """Return the verdict on a game whose densities lack rows that hold this share of a cloud's variance."""
    reason = (
        f"A few rows lie alone, far from the rest, and hold {unmodelled:.0%} of their cloud's variance. No density can "
        "be fitted to them. Remove any that are mistakes, or take logarithms of a long tail."
    )
    return worst([verdict, Verdict("unchecked", reason)]) if unmodelled > TOLERANCE else verdict


class SnapshotEvidence(NamedTuple):
    """`mass_error` is a share of the snapshot's mass, and `noisy` compares noisy agents with the flow."""

    time: float
    rows: CloudEvidence
    mass_error: float = 0.0
    noisy: Comparison | None = None


def of_course(snapshots: Sequence[SnapshotEvidence]) -> Verdict:
    """Every snapshot counts. Of those with the worst word, the one with the largest error is named."""

    def of_snapshot(evidence: SnapshotEvidence) -> Verdict:
        found, off = [of_clouds(evidence.rows)], f"The moved mass is off by {evidence.mass_error:.1%}."
        if not abs(evidence.mass_error) <= TOLERANCE:
            found.append(
                Verdict("unchecked", off)
                if abs(evidence.mass_error) <= MASS_TOLERANCE
                else Verdict("poor", f"{off} {MORE}")
            )
        if evidence.noisy and not evidence.noisy.roughly_alike:
            found.append(Verdict("poor", f"Noisy agents who follow the control are not where the density is. {MORE}"))
        word, reason = worst(found)
        return Verdict(word, f"At time {evidence.time:g}, the worst: {reason[0].lower()}{reason[1:]}")

    order = sorted(snapshots, key=lambda each: -each.rows.most_error if each.rows.mismatch else -1 / each.rows.rows - 1)
    return worst([of_snapshot(each) for each in order])


def of_regret(regret: Regret, population: str, statistic: str, mismatch: float) -> Verdict:
    """`mismatch` is the share of its spread by which agents who follow the control miss a served `statistic`."""
    who, by = f"The population {population!r}" if population else "An agent", f"of what is at stake, by {regret.source}"
    most, off = (regret.saving + regret.doubt) / regret.stake, f"Agents who follow the control miss {statistic} by"
    if regret.sure > TOLERANCE * regret.stake:
        return Verdict("poor", f"{who} could save at least {regret.sure / regret.stake:.1%} {by}. {MORE}")
    if mismatch > MASS_TOLERANCE:
        return Verdict("poor", f"No equilibrium was found. {off} {mismatch:.0%} of its spread. The game may have none.")
    if not most <= TOLERANCE:
        return Verdict("unchecked", f"{who} could save up to {most:.1%} {by}, which is too loose to show 2%.")
    if not mismatch <= TOLERANCE:
        return Verdict(
            "unchecked", f"Nobody could save over {most:.1%}. But {off.lower()} {mismatch:.1%} of its spread."
        )
    if not regret.density_error <= DENSITY_TOLERANCE:
        moved = f"the density that agents feel moves by {regret.density_error:.0%} on a finer lattice"
        return Verdict("unchecked", f"Nobody could save over {most:.1%}, but {moved}.")
    if regret.blind:
        return Verdict("unchecked", f"No nearby control saves over {most:.1%}, but {regret.blind}.")
    return Verdict("good", f"Nobody could save over {max(most, 1e-4):.2%} {by}.")
