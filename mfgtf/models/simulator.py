"""The simulator of any `Game`: for training, for scoring, for best responses and for figures.

A batch holds several `worlds` of equally many agents, and each world is a whole crowd with a common noise of its own.
One step is compiled, and Python repeats it, so neither the number of steps nor their times are part of any graph.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfgtf.backend import Array, Tensor, tf, total
from mfgtf.core.devices import Kernel
from mfgtf.models.policies.interface import Ask, Given, Strategy
from mfgtf.models.policies.strategy import context
from mfgtf.models.process import Process, shock_count
from mfgtf.problem.formulas.nodes import ZERO
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.game import Game

PARTNERS = 24  # that each agent meets in an interaction
GLIMPSE = 0.01  # of the horizon: the time over which the aggregates' own drift and noise are taken


class Step(NamedTuple):
    """One step in time. Each field has a column for each agent, and the populations' rows one after another.

    Attributes:
        state: at the step's end. The fields after `control_variate` are all of its start.
        costs: discounted, over the step: each population's transport and running costs, and what its agents minimise.
        control_variate: what the noise adds to the discounted cost to go. Its mean is zero, whatever the answer.
        ends: each population's counted terminal cost, the one that it minimises, and its cost to go.
        levels: the statistics as the agents make them, which for a price is the excess; and their `spreads`.
        motion: under common noise, the aggregates' drift, and then their noise for each common one.
    """

    state: Any
    costs: Any
    control_variate: Any
    ends: Any
    control: Any
    pairs: Any
    levels: Any
    spreads: Any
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


@dataclass
class Simulator:
    """`strategy` makes the answer from any tensors that a caller shares, such as the weights in training.

    Attributes:
        agents: in each world, of which the last `scouts` are no part of the crowd.
        held: whether agents feel the statistics that the answer foresees, and not those that they make.
        careful: Heun's method, with the `control_variate`. Otherwise it is Euler's, with the aggregates' `motion`.
        tamed: whether the last shared tensor says how far a step's drift may go, along each row of the state.
    """

    game: Game
    strategy: Callable[..., Strategy]
    worlds: int
    agents: int
    dtype: str
    scouts: int = 0
    held: bool = False
    careful: bool = True
    tamed: bool = False

    def __post_init__(self) -> None:
        self.count, self.sizes = self.worlds * self.agents, list[int]()
        self.processes = [Process(self.game, index) for index in range(len(self.game.players))]
        self._forward, self._backward = Kernel(self._packed), Kernel(self._pulled_back)

    def starts(self, rng: np.random.Generator) -> Array:
        """Return a state at the first time. In each world the agents lie as evenly as chance allows."""
        each = [self.game.starts(index, self.count, rng).T for index in range(len(self.game.players))]
        return np.concatenate(each).astype(self.dtype)

    def shocks(self, rng: np.random.Generator, length: Any, paired: bool = True) -> Array:
        """Draw the noise of a step of this `length`. If `paired`, the later half of a world mirrors the first."""
        game = self.game
        if not game.random:
            return np.zeros((shock_count(game), self.count), self.dtype)
        paired &= self.agents % 2 == 0 and not self.scouts
        own = rng.standard_normal(
            (shock_count(game), self.worlds, self.agents // 2 if paired else self.agents), np.float32
        )
        own = np.concatenate([own, -own], 2) if paired else own
        own[len(own) - game.common :] = own[len(own) - game.common :, :, :1]
        return own.reshape(len(own), -1) * np.sqrt(length).astype(self.dtype)

    def warm_up(self, *shared: Tensor) -> None:
        """Compile the step, before several threads take it."""
        if not self.sizes:
            rng = np.random.default_rng(0)
            self.step(self.starts(rng), 0.0, 0.0, self.shocks(rng, 0.0), *shared)

    def step(self, state: Array, start: Any, end: Any, shocks: Array, *shared: Tensor) -> Step:
        packed = self._run(self._forward, shared, state, self._times(start, end), shocks)
        return Step(*np.split(packed, np.cumsum(self.sizes)[:-1]))

    def walk(
        self, state: Array, times: Array, rng: np.random.Generator, *shared: Tensor, paired: bool = True
    ) -> Iterator[tuple[Array, Step]]:
        """Yield the state at each of `times`, with the step from there. The last step has no length."""
        for start, end in zip(times, [*times[1:], times[-1]], strict=True):
            step = self.step(state, start, end, self.shocks(rng, end - start, paired), *shared)
            yield state, step
            state = step.state

    def pull_back(
        self, state: Array, start: Any, end: Any, shocks: Array, costate: Array, ending: Any = False, going: Any = False
    ) -> Array:
        """Map the gradient of what agents yet pay by a step's end to that by its start.

        Agents who are `ending` also pay the terminal cost at the start, and those `going` the answer's own Φ.

        An agent leaves the crowd as it is. A planner counts what each agent's move costs everyone.
        """
        flag = np.array([np.broadcast_to(own, self.count) for own in (ending, going)])
        return self._run(self._backward, (), state, self._times(start, end), shocks, costate, flag)

    def _times(self, start: Any, end: Any) -> Array:
        return np.array([start + np.zeros(self.count), end - start + np.zeros(self.count)])

    def _run(self, kernel: Kernel, shared: Sequence[Tensor], *arrays: Array) -> Array:
        return kernel.run(*shared, *(tf.constant(np.asarray(own, self.dtype)) for own in arrays))

    def _packed(self, *arguments: Tensor) -> Tensor:
        *shared, state, times, shocks = arguments
        step = self._step(self.strategy(*shared), state, times, shocks, shared[-1] if self.tamed else None)
        self.sizes = [part.shape[0] for part in step]
        return tf.concat(step, 0)

    def _pulled_back(self, state: Tensor, times: Tensor, shocks: Tensor, costate: Tensor, last: Tensor) -> Tensor:
        game = self.game
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(state)
            step = self._step(self.strategy(), state, times, shocks)
            ending, going = tf.unstack(last * tf.exp(-game.discount * times[:1]))
            paid = total(step.state * costate)
            for index, player in enumerate(game.players):
                costs, ends = (tf.unstack(own[3 * index : 3 * index + 3]) for own in (step.costs, step.ends))
                own = costs[0] + costs[1] + ending * ends[0] if game.planned else costs[2] + ending * ends[1]
                paid += player.mass * (own + going * ends[2] - step.control_variate[index])
        return tape.gradient(paid, state)

    def _step(self, strategy: Strategy, state: Tensor, times: Tensor, shocks: Tensor, reach: Tensor = None) -> Step:
        game, (t, length), everyone = self.game, tf.split(times, 2), range(len(self.game.players))
        xs = tf.split(state, len(game.players))
        givens, levels, spreads = self._moment(strategy, xs, t)
        rows = [Rows(given) for given in givens]
        steady, rates = self._steady(rows, t, length)
        motion, control_variate = t[:0], 0 * tf.tile(t, [len(xs), 1])

        def moved(sign: int = 1) -> list[Tensor]:
            steps = steady
            if reach is not None:
                pairs = zip(steps, tf.split(reach, len(xs)), strict=True)
                steps = [tf.minimum(tf.maximum(own, -most), most) for own, most in pairs]
            shaken = [self.processes[i].random_step(rows[i], length, sign * shocks) for i in everyone]
            return [game.space.folded(xs[i] + steps[i] + shaken[i], game.mirrors[i]) for i in everyone]

        if self.careful:
            ahead = moved()
            if game.random:
                values = [self._values(strategy, own, t + length) for own in (ahead, moved(-1))]
                control_variate = tf.exp(-game.discount * (t + length)) * (values[0] - values[1]) / 2
            later = self._steady(
                [Rows(own) for own in self._moment(strategy, ahead, t + length)[0]], t + length, length
            )
            steady, rates = [(a + b) / 2 for a, b in zip(steady, later[0], strict=True)], (rates + later[1]) / 2
            if game.discount:  # so that a constant cost is summed exactly
                rates *= tf.tanh(half := game.discount * length / 2 + 1e-20) / half
        elif game.common and game.width:
            motion = self._motion(xs, t, rows, shocks * tf.math.rsqrt(length + 1e-30))
        values, ends = self._values(strategy, xs, t) if self.careful else control_variate, []
        for index, player in enumerate(game.players):
            ends += [Rows(givens[index] | {"t": 0 * t + game.duration})([player.counted[2], player.terminal])]
            ends += [values[index : index + 1]]
        controls, pairs = (tf.concat([given[kind] for given in givens], 0) for kind in ("u", "pair"))
        return Step(
            tf.concat(moved(), 0),
            rates * length,
            control_variate,
            tf.concat(ends, 0),
            controls,
            pairs,
            levels,
            spreads,
            motion,
        )

    def _steady(self, rows: list[Rows], t: Tensor, length: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return each population's step without its shocks, and the discounted rates of all their costs."""
        pairs = zip(rows, self.game.players, strict=True)
        costs = tf.concat([own([*player.counted[:2], player.running]) for own, player in pairs], 0)
        steps = [process.steady_step(own, length) for own, process in zip(rows, self.processes, strict=True)]
        return steps, tf.exp(-self.game.discount * t) * costs

    def _values(self, strategy: Strategy, xs: list[Tensor], t: Tensor) -> Tensor:
        seen = self._observed(xs, t)
        return tf.concat([strategy.value(index, Ask(x, t, seen)) for index, x in enumerate(xs)], 0)

    def _observed(self, xs: list[Tensor], t: Tensor) -> Tensor:
        if not (self.game.common and self.game.width):
            return None
        return self._statistics([{"x": x, "t": t} for x in xs], tf.tile(t, [self.game.width, 1]))[0]

    def _moment(self, strategy: Strategy, xs: list[Tensor], t: Tensor) -> tuple[list[Given], Tensor, Tensor]:
        """Return what each population's formulas read, and the statistics that the agents make, with their spreads."""
        game, seen = self.game, self._observed(xs, t)
        givens = [
            context(strategy, ask := Ask(x, t, seen))
            | {"u": strategy.control(index, ask), "pair": self._pairs(index, xs)}
            for index, x in enumerate(xs)
        ]
        felt, made, spreads = self._statistics(givens, givens[0]["level"])
        return (givens if self.held or game.common else [own | {"level": felt} for own in givens]), made, spreads

    def _statistics(self, givens: list[Given], foreseen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the levels with the agents' own aggregates in them; the statistics; and their spreads."""
        game, levels = self.game, tf.unstack(foreseen[:, None])
        made, spreads = levels[: len(game.statistics)], levels[: len(game.statistics)]
        for at in (*game.order, *game.prices):
            made[at], spreads[at] = 0.0, 0.0
            for who, (weight, formula) in game.statistics[at].means.items():
                rows = Rows(givens[who] | {"level": tf.concat(levels, 0)})
                own, wavering = rows([formula]), rows([game.wavering(who, formula)])
                mean = self._mean(own if game.planned else tf.stop_gradient(own))
                made[at] += weight * mean
                spreads[at] += abs(weight) * tf.sqrt(tf.stop_gradient(self._mean(tf.square(own - mean) + wavering**2)))
            spreads[at] = tf.maximum(spreads[at], float(game.least_spreads[at]))
            levels[at] = levels[at] if at in game.prices else made[at]
        return tuple(tf.concat([foreseen[:0], *own], 0) for own in (levels, made, spreads))  # type: ignore[return-value]

    def _mean(self, row: Tensor) -> Tensor:
        worlds = tf.reshape(row, [self.worlds, self.agents])
        means = tf.reduce_mean(worlds[:, : self.agents - self.scouts], 1, keepdims=True)
        return tf.reshape(means + tf.zeros_like(worlds), [1, -1])

    @cached_property
    def _partners(self) -> Array:
        """Each world draws its own, or a response that is found in some would gain in the others by knowing them."""
        crowd, shape = self.agents - self.scouts, (PARTNERS, self.worlds, self.agents)
        others = (np.arange(self.agents) + np.random.default_rng(0).integers(1, max(crowd, 2), shape)) % crowd
        return (others + self.agents * np.arange(self.worlds)[:, None]).ravel()

    def _pairs(self, index: int, xs: list[Tensor]) -> Tensor:
        game, own = self.game, tf.tile(tf.transpose(xs[index]), [PARTNERS, 1])
        found = [xs[0][:0]]
        for at, pairs in enumerate(game.pairs):
            mean = 0 * xs[0][:1]
            for who, weight in (
                pairs.weights.items() if any(("pair", at) in f.reads for f in game.players[index].formulas) else ()
            ):
                others = tf.gather(tf.transpose(xs[who] if game.planned else tf.stop_gradient(xs[who])), self._partners)
                mean += weight * tf.reduce_mean(tf.reshape(pairs.kernel(own, others), [PARTNERS, -1]), 0, True)
            found.append(mean)
        return tf.concat(found, 0)

    def _motion(self, xs: list[Tensor], t: Tensor, rows: list[Rows], shocks: Tensor) -> Tensor:
        """Return the aggregates' drift and noise, from their differences as the whole crowd is shifted."""
        game, glimpse = self.game, GLIMPSE * self.game.horizon

        def around(moves: list[Tensor], lapse: float = 0.0) -> tuple[Tensor, Tensor]:
            ahead, behind = (
                self._observed(
                    [game.space.held(x + sign * move) for x, move in zip(xs, moves, strict=True)], t + sign * lapse
                )
                for sign in (1, -1)
            )
            return (ahead - behind) / 2, (ahead + behind) / 2 - self._observed(xs, t)

        root = float(np.sqrt(glimpse))
        each, lapse = list(zip(self.processes, rows, strict=True)), 0 * t + glimpse
        drift = around([process.steady_step(own, lapse / 10) for process, own in each], glimpse / 10)[0] * 10
        drift += around([process.random_step(own, lapse, root * shocks, common=False) for process, own in each])[1]
        noises = []
        for at in range(game.common):
            columns = [player.common[at] if at < len(player.common) else [ZERO] * game.dim for player in game.players]
            slope, bend = around([root * own(column) for own, column in zip(rows, columns, strict=True)])
            noises.append(slope / root)
            drift += bend
        return tf.concat([drift / glimpse, *noises], 0)
