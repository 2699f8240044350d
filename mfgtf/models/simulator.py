"""The simulator of any `Game`: for training, for scoring, for best responses and for figures.

A batch holds several `worlds` of equally many agents, and each world is a whole crowd with a common noise of its own.
One step is compiled, and Python repeats it, so neither the number of steps nor their times are part of any graph.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, column, tf, total
from mfgtf.core.devices import Devices, Kernel
from mfgtf.models.fate import Fate
from mfgtf.models.policies.interface import Ask, Given, Strategy
from mfgtf.models.policies.strategy import admissible, context
from mfgtf.models.process import Process, shock_count
from mfgtf.models.step import Step
from mfgtf.models.worlds import Made, Worlds
from mfgtf.problem.formulas.nodes import ZERO
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.space import FAR

MOST_GROWTH = 5.0  # of a logarithm, in a step


@dataclass
class Simulator:
    """`strategy` makes the answer from the `shared` tensors, if there are any, such as the weights in training.

    Attributes:
        agents: in each world, of which the last `scouts` are no part of the crowd.
        held: whether agents feel the statistics that the answer foresees, and not those that they make. They do
            wherever they jump, since a few early jumps would decide all that follows.
        linked: whether the held statistics still have the gradient of those that the agents make.
        renewed: whether newcomers arrive.
        careful: Heun's method. Otherwise it is Euler's, with the aggregates' `motion`.
        moments: the equal blocks of the agents, all of each of which are at one time.
        valued: whether a careful step has the `control_variate` and the cost to go, which are otherwise zero.
    """

    game: Game
    strategy: Callable[..., Strategy]
    worlds: int
    agents: int
    dtype: str
    scouts: int = 0
    held: bool = False
    careful: bool = True
    valued: bool = True
    moments: int = 1
    shared: Sequence[Tensor] = ()
    linked: bool = False
    renewed: bool = False

    def __post_init__(self) -> None:
        self.held |= self.game.eventful
        self.count, self.sizes = self.worlds * self.agents, list[int]()
        self.processes = [Process(self.game, index) for index in range(len(self.game.players))]
        self.crowds = Worlds(self.game, self.worlds, self.agents, self.scouts)
        self._forward, self._backward = Kernel(self._packed), Kernel(self._pulled_back)

    def starts(self, rng: np.random.Generator) -> Array:
        """Return a state at the first time. In each world the agents lie as evenly as chance allows."""
        each = [self.game.starts(index, self.count, rng).T for index in range(len(self.game.players))]
        return self.state_of(each, [own.initial.total for own in self.game.players])

    def state_of(self, crowds: list[Array], masses: Sequence[float] | None = None) -> Array:
        """Return the state of each population's agents `[d, N]`, whose mass is one unless given."""
        weights = np.outer(masses or np.ones(len(crowds)), np.ones(crowds[0].shape[1]))
        return np.concatenate([*crowds, weights[: self.game.state_rows[-1]]]).astype(self.dtype)

    def shocks(self, rng: np.random.Generator, length: Any, paired: bool = True) -> Array:
        """Draw the noise of a step of this `length`, or of several, `[steps, 1, 1]`.

        If `paired`, the later half of a world's crowd mirrors the first.
        """
        game, rows = self.game, (*np.shape(length)[:-2], shock_count(self.game))
        if not game.random:
            return np.zeros((*rows, self.count), self.dtype)
        mirrored = (self.agents - self.scouts) // 2 * paired
        own = rng.standard_normal((*rows, self.worlds, self.agents - mirrored), np.float32)
        own = np.concatenate([own[..., :mirrored], -own[..., :mirrored], own[..., mirrored:]], -1)
        own[..., rows[-1] - game.common :, :, :] = own[..., rows[-1] - game.common :, :, :1]
        return own.reshape(*rows, -1) * np.sqrt(length).astype(self.dtype)

    def compile_ahead(self, devices: Devices, backward: bool = False) -> None:
        state, rows = np.zeros((sum(self.game.state_rows), self.count), self.dtype), self._times(0, 0)
        given = [state, rows.astype(self.dtype), np.zeros((shock_count(self.game), self.count), self.dtype)]
        devices.compile_ahead(self._forward, self.shared, [list(map(tf.constant, given))])
        if backward:
            devices.compile_ahead(self._backward, self.shared, [list(map(tf.constant, [*given, *given[:2]]))])

    def warm_up(self) -> None:
        """Compile the step, before several threads take it."""
        if not self._forward.tried:
            rng = np.random.default_rng(0)
            self.step(self.starts(rng), 0.0, 0.0, self.shocks(rng, 0.0))

    def step(self, state: Array, start: Any, end: Any, shocks: Array) -> Step:
        packed = self.run(self._forward, state, self._times(start, end), shocks)
        return Step(*np.split(packed, np.cumsum(self.sizes)[:-1]))

    def walk(
        self, state: Array, times: Array, rng: np.random.Generator, paired: bool = True
    ) -> Iterator[tuple[Array, Step]]:
        """Yield the state at each of `times`, with the step from there. The last step has no length."""
        for start, end in zip(times, [*times[1:], times[-1]], strict=True):
            step = self.step(state, start, end, self.shocks(rng, end - start, paired))
            yield state, step
            state = step.state

    def pull_back(
        self, state: Array, start: Any, end: Any, shocks: Array, costate: Array, ending: Any = False, going: Any = False
    ) -> Array:
        """Map the gradient of what agents yet pay by a step's end to that by its start.

        Agents who are `ending` also pay the terminal cost at the start, and those `going` the answer's own Φ.

        An agent leaves the crowd as it is. A `linked` one counts what each agent's move costs everyone.
        """
        flag = np.array([np.broadcast_to(own, self.count) for own in (ending, going)])
        return self.run(self._backward, state, self._times(start, end), shocks, costate, flag)

    def _times(self, start: Any, end: Any) -> Array:
        return np.array([start + np.zeros(self.count), end - start + np.zeros(self.count)])

    def run(self, kernel: Kernel, *arrays: Array) -> Array:
        """Call a kernel of the `shared` tensors and then of these arrays."""
        return kernel.run(*self.shared, *(tf.constant(np.asarray(own, self.dtype)) for own in arrays))

    def _packed(self, *arguments: Tensor) -> Tensor:
        *shared, state, times, shocks = arguments
        step = self.advanced(self.strategy(*shared), state, times, shocks)
        self.sizes = [part.shape[0] for part in step]
        return tf.concat(step, 0)

    def _pulled_back(self, *arguments: Tensor) -> Tensor:
        game, (*shared, state, times, shocks, costate, last) = self.game, arguments
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(state)
            step = self.advanced(self.strategy(*shared), state, times, shocks)
            ending, going = tf.unstack(last * tf.exp(-game.discount * times[:1]))
            paid = total(step.state * costate)
            for index, player in enumerate(game.players):
                costs, ends = (tf.unstack(own[3 * index : 3 * index + 3]) for own in (step.costs, step.ends))
                own = costs[0] + costs[1] + ending * ends[0] if self.linked else costs[2] + ending * ends[1]
                paid += player.mass * (own + going * ends[2] - step.control_variate[index])
        return tape.gradient(paid, state)

    def advanced(self, strategy: Strategy, state: Tensor, times: Tensor, shocks: Tensor, reach: Tensor = None) -> Step:
        """Take a step within a graph. `times` are its start and its length, and `reach` how far the drift may go."""
        game, (t, length), everyone = self.game, tf.split(times, 2), range(len(self.game.players))
        *xs, weights = tf.split(state, game.state_rows)
        givens = self._givens(strategy, xs, t, length)
        fates = [self._fate(strategy, i, givens[i], weights) for i in everyone if game.eventful]
        givens, made = self._felt(givens, [own.present for own in fates if game.flows])
        rows = [Rows(given) for given in givens]
        steady, rates = self._steady(rows, t, length)
        motion, zeros = t[:0], 0 * tf.tile(t, [len(xs), 1])
        values, control_variate, entered = zeros, zeros, zeros

        def shaken_by(shocks: Tensor) -> list[Tensor]:
            return [self.processes[i].random_step(rows[i], length, shocks) / self._gaps(xs[i]) for i in everyone]

        def strides(shaken: list[Tensor]) -> list[Tensor]:
            steps = steady
            if reach is not None:
                pairs = zip(steps, tf.split(reach, len(xs)), strict=True)
                steps = [tf.minimum(tf.maximum(own, -most), most) for own, most in pairs]
            return [steps[i] + shaken[i] for i in everyone]

        def moved(shaken: list[Tensor]) -> list[Tensor]:
            return [self.shifted(i, xs[i], own) for i, own in enumerate(strides(shaken))]

        def placed(places: list[Tensor]) -> list[Tensor]:
            return [fate.placed(x) for fate, x in zip(fates, places, strict=True)] if fates else places

        def weighted(rates: Tensor, weights: list[Tensor]) -> Tensor:
            return rates * tf.concat([own for own in weights for _ in range(3)], 0) if game.flows else rates

        shaken = shaken_by(shocks)
        for fate, x, own in zip(fates, xs, strides(shaken), strict=False):
            fate.meet(self._free(x, own), length, shocks)
        rates = weighted(rates, [own.present for own in fates])
        if self.careful:
            ahead = moved(shaken)
            if self.valued and game.random:
                mirrored = moved(shaken_by(-shocks))
                values, control_variate, entered = self._valued(strategy, xs, ahead, mirrored, fates, t, length)
            elif self.valued:
                (values,) = self._values(strategy, [(xs, t)])
            there = self._givens(strategy, placed(ahead), t + length, length)
            there = there if self.held and not self.linked else self._felt(there, [])[0]
            later, last = self._steady([Rows(own) for own in there], t + length, length)
            last = weighted(last, [own.weight_after for own in fates])
            steady, rates = [(a + b) / 2 for a, b in zip(steady, later, strict=True)], (rates + last) / 2
            if game.discount:  # so that a constant cost is summed exactly
                rates *= tf.tanh(half := game.discount * length / 2 + 1e-20) / half
            if any(own.entry for own in fates):  # newcomers have been there for half the step
                new = [tf.cast(own.replaced[0], t.dtype) if own.entry else 0 * t for own in fates]
                entered += tf.concat(new, 0) * (last[::3] + last[1::3]) * length / 2
        elif game.seen:
            motion = self.crowds.motion(
                xs, t, list(zip(self.processes, rows, strict=True)), shocks * tf.math.rsqrt(length + 1e-30)
            )
        costs, ends, turnover = rates * length, [], [t[:0]]
        for index, player in enumerate(game.players):
            ends += [
                Rows(givens[index] | {"t": 0 * t + game.duration, "rest": values[index : index + 1]})(
                    [player.counted[2], player.terminal]
                )
            ]
            ends += [values[index : index + 1]]
        if game.flows:
            costs += tf.concat([tf.pad(own.paid, [[1, 0], [0, 0]]) for own in fates], 0)
            for index, own in enumerate(fates):
                ends[2 * index] = own.present * ends[2 * index] + own.ending
                ends[2 * index + 1] *= own.weight
                turnover += [own.present, own.weight - own.staying, entered[index : index + 1]]
        controls, pairs = (tf.concat([given[kind] for given in givens], 0) for kind in ("u", "pair"))
        return Step(
            tf.concat([*placed(moved(shaken)), *(own.weight_after for own in fates if game.flows)], 0),
            costs,
            control_variate,
            tf.concat(turnover, 0),
            tf.concat(ends, 0),
            controls,
            pairs,
            made.levels,
            made.spreads,
            made.deviations,
            motion,
        )

    def _fate(self, strategy: Strategy, index: int, given: Given, weights: Tensor) -> Fate:
        game, t = self.game, given["t"]
        choosing = game.players[index].events.optional
        eagerness = strategy.eagerness(index, Ask(given["x"], t, None, self.moments)) if choosing else None
        weight = weights[index : index + 1] if game.flows else 0 * t + 1
        return Fate(self.processes[index], index, Rows(given), weight, eagerness, self.renewed)

    def _valued(
        self,
        strategy: Strategy,
        xs: list[Tensor],
        ahead: list[Tensor],
        mirrored: list[Tensor],
        fates: list[Fate],
        t: Tensor,
        length: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the cost to go, the control variate, and the cost to go of the newcomers."""
        crowds, fade = {"ahead": ahead, "mirrored": mirrored}, tf.exp(-self.game.discount * (t + length))
        if any(own.events.jumps for own in fates):
            crowds["landed"] = [own.landing(x) if own.events.jumps else x for own, x in zip(fates, ahead, strict=True)]
        if any(own.entry for own in fates):
            crowds["new"] = [own.newcomer if own.entry else x for own, x in zip(fates, ahead, strict=True)]
        values, *others = self._values(strategy, [(xs, t), *((own, t + length) for own in crowds.values())])
        later = dict(zip(crowds, others, strict=True))
        shaken = fade * (later["ahead"] - later["mirrored"]) / 2
        if not fates:
            return values, shaken, 0 * values
        there = (tf.split(later.get(name, values), len(xs)) for name in ("ahead", "landed", "new"))
        windfall = tf.concat([own.windfall(*rest) for own, *rest in zip(fates, *there, strict=True)], 0)
        present, born = (tf.concat([getattr(own, name) for own in fates], 0) for name in ("present", "born"))
        return values, present * shaken + fade * windfall, fade * born * later.get("new", values)

    def _steady(self, rows: list[Rows], t: Tensor, length: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return each population's step without its shocks, and the discounted rates of all their costs."""
        game, costs, steps = self.game, [], []
        for own, player, process in zip(rows, game.players, self.processes, strict=True):
            costs.append(own([*player.counted[:2], player.running]))
            step, gaps = process.steady_step(own, length), self._gaps(own.given["x"])
            if game.geometric.any():  # by Itô's formula
                variances = [player.covariance(at, at) if logs else ZERO for at, logs in enumerate(game.geometric)]
                step = (step - own(variances) * length / (2 * gaps)) / gaps
            steps.append(step)
        return steps, tf.exp(-game.discount * t) * tf.concat(costs, 0)

    def shifted(self, index: int, x: Tensor, step: Tensor) -> Tensor:
        """Return agents after a step, within the bounds. Along a geometric axis it is a step of the logarithm."""
        return self.game.space.folded(self._free(x, step), self.game.mirrors[index])

    def _free(self, x: Tensor, step: Tensor) -> Tensor:
        game = self.game
        if not game.geometric.any():
            return x + step
        grown = column(game.floors, x) + self._gaps(x) * tf.exp(tf.minimum(tf.maximum(step, -MOST_GROWTH), MOST_GROWTH))
        return tf.where(game.geometric[:, None], grown, x + step)

    def _gaps(self, x: Tensor) -> Tensor:
        """Return how far agents are from the bound of each geometric axis, and 1 for the other axes."""
        game = self.game
        if not game.geometric.any():
            return 1.0
        return tf.where(game.geometric[:, None], tf.maximum(x - column(game.floors, x), FAR**-0.5), tf.ones_like(x))

    def _values(self, strategy: Strategy, crowds: list[tuple[list[Tensor], Tensor]]) -> list[Tensor]:
        """Return the cost to go of each of some crowds at its time. They go as one batch, which traces sooner."""
        seen, t = [self.crowds.observed(*own) for own in crowds], tf.concat([t for _, t in crowds], 1)
        places = (tf.concat(own, 1) for own in zip(*(xs for xs, _ in crowds), strict=True))
        asks = (Ask(x, t, None if seen[0] is None else tf.concat(seen, 1), len(crowds) * self.moments) for x in places)
        return tf.split(tf.concat([strategy.value(*own) for own in enumerate(asks)], 0), len(crowds), 1)

    def brake(self, length: Tensor) -> Tensor:
        """A quicker brake than a step can follow would overshoot, and so would its gradient."""
        return 1 / tf.maximum(length, 1 / self.game.brake)

    def _givens(self, strategy: Strategy, xs: list[Tensor], t: Tensor, length: Tensor) -> list[Given]:
        """Return what each population's formulas read."""
        game, seen, givens = self.game, self.crowds.observed(xs, t), []
        for index, x in enumerate(xs):
            given = context(strategy, ask := Ask(x, t, seen, self.moments)) | {"pair": self.crowds.pairs(index, xs)}
            control = strategy.control(index, ask)
            if game.braked[index]:
                control = admissible(game, index, given, control, self.brake(length))
            givens.append(given | {"u": control})
        return givens

    def _felt(self, givens: list[Given], weights: list[Tensor]) -> tuple[list[Given], Made]:
        """Return those with the statistics that the agents feel, and the ones that they make."""
        made = self.crowds.made(givens, givens[0]["level"], weights)
        if self.linked:
            return [own | {"level": own["level"] + (made.felt - tf.stop_gradient(made.felt))} for own in givens], made
        return (givens if self.held or self.game.common else [own | {"level": made.felt} for own in givens]), made
