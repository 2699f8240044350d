"""Best responses in any dimension, by branching paths.

From agents along the crowd's paths, several branches go on to the horizon. The gradient of what they pay estimates
that of the true cost of the served control. A control that is better by that
gradient saves the Hamiltonian's difference, and the sum of that over time is one step of policy iteration. Half the
branches choose the control and the others price it too, so their noise cancels. Under common noise each branch is the
whole crowd, so the response sees all of the crowd as it is now, and none of its future.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import hadamard

from mfgtf.backend import Array, Tensor, column, tf, total
from mfgtf.core.devices import Kernel
from mfgtf.models import improvement
from mfgtf.models.judge import blindness
from mfgtf.models.judge.costates import Leg, OfCosts, OfResiduals
from mfgtf.models.judge.regret import Distances, Regret, is_bang_bang
from mfgtf.models.monte_carlo import HALVES, MANY_AXES, Slices
from mfgtf.models.policies import implied
from mfgtf.models.policies.interface import Ask, Strategy
from mfgtf.models.policies.strategy import admissible, context
from mfgtf.models.process import shock_count
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import ZERO, variable
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.clock import graded
from mfgtf.problem.model.game import Game

PAIRS = 4  # of branches, whose noises mirror each other
TIMES, AGENTS, WHOLE_CROWD = 8, 32, 128  # in each half. Where the whole crowd must go along, there are fewer times.
MOST_STEPS = 256
HASTE = 64  # times the served brake's rate, at which a response may close on a bound
LOST = 0.01  # the share of the branches without a finite slope that leaves the search blind
GLIMPSE = 1 / 64  # of the duration: the noise of so long shows the curvature of the cost to go
FLAT = 0.2  # of the Hamiltonian's median curvature in a control: the least that it counts as having
NUDGE = 0.1  # of a response: the part that is followed, to see what it does to the aggregates
BEYOND_ONE_STEP = 0.5  # of what one step of policy iteration saves: what further steps may
SOURCE = "branching paths"


class Response(NamedTuple):
    """One population's, for each agent that the branches set out from.

    Attributes:
        gain, stake: what the agent would save over the horizon at this rate, and has at stake.
        moves: `[2, m, N]`: to the better control, by each half of the branches.
        pull: `[m, N]`: by how much the control would change at once, were the levels right.
        weight: of its squared errors, `[m, N]`.
    """

    gain: Array
    stake: Array
    control: Array
    moves: Array
    pull: Array
    weight: Array


class Found(NamedTuple):
    """`shift [times, K]` is what the better controls would add to each statistic, with its standard error."""

    regrets: list[Regret]
    shift: Array
    shift_error: Array


class Branches:
    """`trained` says that the strategy is that of networks.

    The worlds are `[groups, PAIRS, 2]`. All those of a group set out from the same agents at the same time.
    """

    def __init__(self, game: Game, strategy: Callable[..., Strategy], dtype: str, world: int, trained: bool) -> None:
        whole = bool(game.common or game.planned or game.pairs)
        agents = min(world, WHOLE_CROWD if whole else AGENTS // 2 if game.dim > MANY_AXES else AGENTS)
        self.game, self.shape = game, (TIMES // 2 if whole else TIMES, PAIRS, 2, agents)
        kind = OfResiduals if trained and OfResiduals.suits(game) else OfCosts
        self.simulator = kind(
            game,
            strategy,
            self.shape[0] * 2 * PAIRS,
            agents,
            dtype,
            held=not game.common,
            linked=game.planned and not game.eventful,  # so that the tolls are checked, without a small crowd's noise
            careful=kind is OfCosts,
            moments=self.shape[0],
        )
        self.trained, self.fewest_steps = trained, game.steady_steps // 2 if trained else 0
        self.shakes = any(own.uses("u") for player in game.players for own in player.shocks)
        self.slopes = [Kernel(partial(self._slope, index)) for index in range(len(game.players))]
        self.lost = np.zeros(self.simulator.count, bool)  # the branches whose slope has not been finite

    def warm_up(self, crowd: Slices) -> None:
        """Compile, before several threads run."""
        if not self.slopes[-1].tried:
            self._half(crowd, np.random.default_rng(0), 0, 1, None)

    def searches(
        self, crowd: Slices, seed: list[int], missed: Array | None = None, rounds: tuple[int, ...] = (1,)
    ) -> Iterator[Found]:
        """Yield what has been found after each of so many `rounds`, each of which takes more agents.

        `missed [times, K]` is by how much the levels are off. Without it, no shift is sought.
        """
        game, steps = self.game, min(max(len(crowd.times) // 2, self.fewest_steps), MOST_STEPS)
        steps = MOST_STEPS if game.long_run and not self.trained else steps
        self.warm_up(crowd)
        self.lost[:] = False
        blind = [blindness.of(game, index, crowd) for index in range(len(game.players))]

        def half(at: int) -> tuple[list[Response], Array]:
            with np.errstate(all="ignore"):
                return self._half(crowd, np.random.default_rng([*seed, at]), at % HALVES, steps, missed)

        halves: list[tuple[list[Response], Array]] = []
        for count in rounds:
            with ThreadPoolExecutor(HALVES) as threads:
                halves += threads.map(half, range(len(halves), HALVES * count))
            responses, shift = zip(*halves, strict=True)
            each = (
                Response(*map(partial(np.concatenate, axis=-1), zip(*own, strict=True)))
                for own in zip(*responses, strict=True)
            )
            yield Found(
                list(map(self._regret, each, blind)), np.mean(shift, 0), np.std(shift, 0) / (len(shift) - 1) ** 0.5
            )

    def _regret(self, response: Response, blind: str | None) -> Regret:
        gain, means = response.gain, response.gain.reshape(-1, self.shape[0], self.shape[-1]).mean(2)
        apart = np.sort(means, 1).std(0, ddof=1).mean() if self.game.common else 0.0
        saving, error = max(gain.mean(), 0), np.hypot(gain.std() / np.sqrt(len(gain)), apart / np.sqrt(means.size))
        if self.lost.mean() > LOST:
            blind = "some formula has no finite slope along the paths"
        squares, sizes = (
            response.weight * (response.moves.prod(0) + response.pull**2),
            response.weight * (response.control + response.moves.mean(0)) ** 2,
        )
        distances = Distances(squares.mean(1), squares.std(1) / np.sqrt(len(gain)), sizes.mean(1))
        doubt = BEYOND_ONE_STEP * saving + 2 * error
        return Regret(saving, doubt, saving / 2 - 2 * error, response.stake.mean(), distances, SOURCE, blind=blind)

    def _half(
        self, crowd: Slices, rng: np.random.Generator, half: int, steps: int, missed: Array | None
    ) -> tuple[list[Response], Array]:
        game, simulator, (groups, *_, agents) = self.game, self.simulator, self.shape
        slices, spans = _slices(
            game, crowd, (HALVES * np.arange(groups) + half + rng.random(groups)) / (HALVES * groups)
        )
        worlds = rng.integers(crowd.states.shape[2] // crowd.world, size=groups)
        picks = np.array([crowd.world * own + rng.choice(crowd.world, agents, replace=False) for own in worlds])
        start = self._spread(np.moveaxis(crowd.states[slices[:, None], :, picks], 2, 0))
        start, weights = _unweighted(game, start)
        t = self._spread(crowd.shown[slices][None, :, None] + np.zeros(agents))[0]
        kicks = self._kicks(rng) if self.shakes else [np.zeros((shock_count(game), simulator.count))]
        first, (times, whole) = simulator.step(start, t, t, kicks[0]), _onward(game, crowd, t, steps)
        path, state = list[Leg](), first.state
        for before, after in zip(times, [*times[1:], times[-1]], strict=True):
            path.append((state, before, after, self._shocks(rng, after - before, 1 if self.shakes else -1)))
            state = simulator.step(*path[-1]).state
        drawn, own_curvature = self._draws(path, whole, start, kicks)
        weights = self._one(weights * (first.present if game.flows else 1))
        spans, found, known = spans.repeat(agents) / game.duration, [], []
        offset = np.zeros((game.width, groups * agents))
        for at, own in enumerate(() if missed is None else missed.T):
            offset[at] = np.interp(self._one(t[None])[0], crowd.times, own)
        ends = np.cumsum([0, *(len(player.controls) for player in game.players)])
        for index, player in enumerate(game.players):
            rows = slice(index * game.dim, (index + 1) * game.dim)
            pairs = np.split(first.pairs, len(game.players))[index]
            known.append(place := [self._one(own) for own in (start[rows], t[None], first.levels, pairs)])
            control = self._one(first.control[ends[index] : ends[index + 1]]).astype(float)
            draws, more = (
                [[a[rows] / player.mass, b[rows] / player.mass, c] for a, b, c in own] for own in (drawn, own_curvature)
            )
            own = self._response(index, place, control, draws, more, offset)
            discounted = np.exp(-game.discount * place[1][0])
            gain, stake = (part * weights[index] * spans * game.duration * discounted for part in own[:2])
            found.append(own._replace(gain=gain, stake=stake, weight=own.weight * weights[index] * spans))
        if missed is None:
            return found, np.zeros((len(crowd.times), len(game.statistics)))
        return found, self._shift(crowd.times, path, known, found, spans * game.duration / groups, weights)

    def _draws(self, path: list[Leg], whole: Array, start: Array, kicks: list[Array]) -> list[list[list[Array]]]:
        """Return the `_pairs` of the branches, and those of Φ's own curvature if a control makes noise."""
        simulator, costate, t = self.simulator, self.simulator.costate(path, whole), path[0][1]
        self.lost |= (lost := ~np.isfinite(costate).all(0))
        if lost.any():
            costate = np.where(lost, simulator.slope(path[0][0], t), costate)
        undone = np.exp(self.game.discount * t)
        foreseen = [
            simulator.slope(simulator.step(start, t, t, own).state, t) * undone
            for own in (kicks if self.shakes else ())
        ]
        # Φ's own curvature comes from all the kicks, and the branches add what it gets wrong.
        drawn = self._pairs(costate * undone, costate * undone - (foreseen[0] if foreseen else 0), kicks[0])
        return [
            drawn,
            [draw for own, kick in zip(foreseen, kicks, strict=False) for draw in self._pairs(0 * own, own, kick)],
        ]

    def _kicks(self, rng: np.random.Generator) -> list[Array]:
        """Return a glimpse of noise for each branch. Over all of them, any two Brownian motions are orthogonal."""
        count, (groups, *_, agents) = shock_count(self.game), self.shape
        signs = hadamard(max(1 << (count - 1).bit_length(), PAIRS))[-count:] * np.sqrt(GLIMPSE * self.game.duration)
        own = rng.choice([-1, 1], (count, groups, 1, 1, agents))
        own[count - self.game.common :] = 1
        pieces = np.split(signs[:, None, :, None, None] * own * [[1], [-1]], signs.shape[1] // PAIRS, 2)
        return [own.reshape(count, -1) for own in pieces]

    def _pairs(self, costate: Array, tilted: Array, kick: Array) -> list[list[Array]]:
        """Return for each pair of branches its mean costate, the tilt of another between the two, and its kick."""
        costate, tilted, kick = (own.reshape(-1, *self.shape) for own in (costate, tilted, kick))
        tilt = (tilted[:, :, :, 0] - tilted[:, :, :, 1]) / (2 * GLIMPSE * self.game.duration)
        parts = (costate.mean(3), tilt, kick[:, :, :, 0])
        return [[own[:, :, pair].reshape(len(own), -1) for own in parts] for pair in range(PAIRS)]

    def _response(
        self,
        index: int,
        place: list[Array],
        control: Array,
        draws: list[list[Array]],
        more: list[list[Array]],
        offset: Array,
    ) -> Response:
        player, units, count = self.game.players[index], self.game.scales.controls[index], len(control)

        def asked(control: Array, *draw: Array, curved: bool = False, off: float = 0.0) -> Array:
            given = [*place, off * offset, control, *draw, np.full_like(place[1], curved)]
            return self.simulator.run(self.slopes[index], *given).astype(float)

        slopes = np.array([asked(control, *own)[:count] for own in draws]).reshape(2, -1, *control.shape).mean(1)
        plain = [np.mean([own[0] for own in draws], 0), 0 * draws[0][1], draws[0][2]]
        if more:
            curving = np.mean([asked(control, *own) for own in more], 0) - asked(control, 0 * plain[0], *plain[1:])
            slopes += curving[:count]
        bend = improvement.curvature(lambda own: asked(own, *plain, curved=True)[:count], control, player.high, units)
        if self.shakes:  # that curvature is Φ's own, which is mostly error where next to nothing is at stake
            diagonal = bend[range(count), range(count)]
            bend[range(count), range(count)] = np.maximum(diagonal, FLAT * np.median(diagonal, 1, keepdims=True))

        def rise(move: Array) -> Array:
            return np.einsum("in,ijn,jn->n", move, bend, move) / 2

        (low, high), slope = (end[:, None] - control for end in (player.low, player.high)), slopes.mean(0)
        reach = np.where(
            np.isfinite(high - low), np.inf, 4 * (np.abs(control) + control.std(1, keepdims=True)) + units[:, None]
        )
        wanted = [improvement.move(own, bend, np.maximum(low, -reach), np.minimum(high, reach)) for own in slopes]
        moves = np.nan_to_num([asked(control + own, *plain)[count:] - control for own in wanted])
        gain = -np.mean([(slope * own).sum(0) + rise(own) for own in moves], 0)
        idle = np.clip(-control, low, high)
        pressed = (np.minimum(-low, high) <= 0) * np.maximum(slope * idle, 0)
        weight = slope**2 if is_bang_bang(self.game, index) else np.ones_like(control)
        tilt = np.nan_to_num(asked(control, *plain, off=1) - asked(control, *plain))[:count]
        pull = improvement.move(tilt, bend, np.maximum(low, -reach), np.minimum(high, reach)) * (low < 0) * (high > 0)
        return Response(gain, np.abs(rise(idle)) + pressed.sum(0), control, moves, pull, weight)

    def _slope(self, index: int, *arguments: Tensor) -> Tensor:
        """Return the Hamiltonian's gradient by the control, and under it that control made admissible.

        The noise's part comes from the branches' `tilt`, or for the curvature alone from the answer's Φ.
        """
        *shared, x, t, seen, pairs, offset, control, costate, tilt, kick, curved = arguments
        game, player, ask = self.game, self.game.players[index], Ask(x, t, implied.observed_among(self.game, seen))
        process, strategy = self.simulator.processes[index], self.simulator.strategy(*shared)
        given, glimpse = context(strategy, ask) | {"pair": pairs}, GLIMPSE * game.duration
        given["level"] += offset
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(control)
            rows = Rows(given | {"u": control})
            steady, shaken = process.steady_step(rows, 0 * t + 1), process.random_step(rows, 0 * t, kick)
            paid = rows([player.running]) + total(steady * costate + shaken * tilt)
            if player.steers_events:
                served: Any = _Served(strategy, index, ask)
                paid += sum(own.apply(served, rows) for own in process.events)
            alone = [
                [own if at == axis else ZERO for at in range(game.dim)]
                for axis, own in enumerate(player.noise)
                if own.uses("u")
            ]
            for own in (own for own in (*alone, *player.columns) if any(entry.uses("u") for entry in own)):
                move = rows(own) * column([np.sqrt(glimpse)], x)
                values = [strategy.value(index, ask._replace(x=x + sign * move)) for sign in (1, -1)]
                paid += curved * (values[0] + values[1]) / (2 * glimpse)
        allowed = admissible(game, index, given, control, 0 * t + HASTE * game.brake)
        return tf.concat([tape.gradient(paid, control), allowed], 0)

    def _shift(
        self,
        times: Array,
        path: list[Leg],
        places: list[list[Array]],
        responses: list[Response],
        spans: Array,
        weights: Array,
    ) -> Array:
        """Return what the better controls add to the statistics at once, and by where they take the agents.

        Each group takes them for its span of time, and then goes on under the served control.
        """
        game, (groups, *_, agents) = self.game, self.shape
        at_once, drifts, variances = np.zeros((len(game.statistics), groups)), [], []
        for index, (place, own, player) in enumerate(zip(places, responses, game.players, strict=True)):
            motion = [*player.drift, *(player.covariance(axis, axis) for axis in range(game.dim))]
            means = [formula * weight for weight, formula in (of.means.get(index, (0, ZERO)) for of in game.statistics)]
            before, after = (
                arrays.stacked([*motion, *means], _known(*place, control), control.shape[1:])
                for control in (own.control, own.control + NUDGE * own.moves.mean(0))
            )
            drift, variance, direct = np.split(
                weights[index] * np.nan_to_num(after - before, posinf=0, neginf=0), [game.dim, 2 * game.dim]
            )
            at_once += direct.reshape(-1, groups, agents).mean(2)
            drifts.append(drift * spans)
            variances.append(variance * spans)
        clocks = np.array([leg[1] for leg in path]).reshape(-1, groups, self.simulator.count // groups)[:, :, 0].T
        shift = np.transpose([np.interp(times, clocks[:, 0], own) for own in at_once])
        if game.common:  # where the levels follow from where the agents are
            return shift / NUDGE
        still = np.zeros((game.state_rows[-1], len(spans)))
        drift, variance = (
            self._spread(np.vstack([*own, still]).reshape(-1, groups, agents)) for own in (drifts, variances)
        )
        signs = np.resize(np.repeat([1, -1], agents), self.simulator.count)
        starts = [path[0][0] + signs * np.sqrt(np.maximum(sign * variance, 0)) for sign in (-1, 1)]
        later = (self._levels(starts[1] + drift, path) - self._levels(starts[0], path)).reshape(
            -1, len(at_once), *self.shape
        )
        if game.long_run:  # agents take them all the time, so all that follows adds up
            lasting = np.trapezoid(np.nan_to_num(later).mean((3, 4, 5)).sum(2), clocks[0], axis=0) / game.whole_time
            return (at_once.mean(1) + lasting) / NUDGE + 0 * times[:, None]
        for clock, own in zip(clocks, np.nan_to_num(later).mean((3, 4, 5)).T, strict=True):
            shift += np.transpose([np.interp(times, clock, row, 0, 0) for row in own])
        return shift / NUDGE

    def _levels(self, state: Array, path: list[Leg]) -> Array:
        found = []
        for _, *leg in path:
            found.append((step := self.simulator.step(state, *leg)).levels[: len(self.game.statistics)])
            state = step.state
        return np.array(found, float)

    def _spread(self, rows: Array) -> Array:
        """Map `[k, groups, agents]` to every branch."""
        return np.broadcast_to(rows[:, :, None, None], (len(rows), *self.shape)).reshape(len(rows), -1)

    def _one(self, rows: Array) -> Array:
        return rows.reshape(len(rows), *self.shape)[:, :, 0, 0].reshape(len(rows), self.shape[0] * self.shape[-1])

    def _shocks(self, rng: np.random.Generator, length: Array | float, sign: int) -> Array:
        """The second branch of each pair has the first one's noise, times `sign`."""
        game, (groups, pairs, _, agents) = self.game, self.shape
        own = rng.standard_normal((shock_count(game), groups, pairs, 1, agents), np.float32)
        own[len(own) - game.common :] = own[len(own) - game.common :, ..., :1]
        return np.concatenate([own, sign * own], 3).reshape(len(own), -1) * np.sqrt(length).astype(np.float32)


class _Served:
    """An answer's own Φ, for the parts of a process that read no derivative."""

    def __init__(self, strategy: Strategy, index: int, ask: Ask) -> None:
        self.at: Callable[[Tensor], Tensor] = lambda x: strategy.value(index, ask._replace(x=x))
        self.value = self.at(ask.x)


def _unweighted(game: Game, state: Array) -> tuple[Array, Array]:
    """Return agents with weights of one, and each population's weights as they were."""
    places, weights = np.split(state, [sum(game.state_rows[:-1])])
    return np.vstack([places, np.ones_like(weights)]), weights if game.flows else np.ones(
        (len(game.players), len(state.T))
    )


def _known(*rows: Array) -> arrays.Known:
    kinds = zip(("x", "t", "level", "pair", "u"), rows, strict=True)
    return {variable(kind, at): row.astype(float) for kind, own in kinds for at, row in enumerate(own)}


def _slices(game: Game, crowd: Slices, shares: Array) -> tuple[Array, Array]:
    """Return the slice by which each share of the crowd's steps has passed, and the time that it stands for."""
    if game.long_run:
        return np.zeros(len(shares), int), np.full(len(shares), game.whole_time)
    slices = np.minimum((shares * (len(crowd.shown) - 1)).astype(int), len(crowd.shown) - 2)
    return slices, np.diff(crowd.shown)[slices] * (len(crowd.shown) - 1)


def _onward(game: Game, crowd: Slices, t: Array, steps: int) -> tuple[Array, Array]:
    """Return times for each branch from `t` on, and whether they reach the horizon.

    A step spans at most two of the crowd's. A branch that ends sooner is charged the answer's own Φ there.
    """
    if game.long_run:
        return np.add.outer(2 * crowd.times[1] * np.arange(steps + 1), t), np.zeros(len(t), bool)
    count = len(crowd.times) - 1
    first = np.interp(t, crowd.times, range(count + 1))
    last = np.minimum(first + 2 * steps + 1, count)
    return np.interp(graded(first, last, steps, 0.0), range(count + 1), crowd.times), last == count
