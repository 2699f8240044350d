"""Best responses in any dimension, by branching paths.

From agents along the crowd's paths, several branches go on to the horizon. The gradient of what they pay estimates
that of the true cost of the served control, which owes nothing to the answer's own Φ. A control that is better by that
gradient saves the Hamiltonian's difference, and the sum of that over time is one step of policy iteration. Half the
branches choose the control and the others price it too, so their noise cancels. Under common noise each branch is the
whole crowd, so the response sees all of the crowd as it is now, and none of its future.
"""

import itertools
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.linalg import hadamard

from mfgtf.backend import Array, Tensor, column, tf, total
from mfgtf.core.devices import Kernel
from mfgtf.models.judge.regret import Regret
from mfgtf.models.monte_carlo import HALVES, MANY_AXES, Sample
from mfgtf.models.policies.answer import AnyAnswer
from mfgtf.models.policies.interface import Ask
from mfgtf.models.policies.strategy import admissible, context
from mfgtf.models.process import Process, shock_count
from mfgtf.models.simulator import Simulator
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import ZERO, Node, variables
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.clock import graded
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.scales import PROBES

SWEEPS = 6  # of Gauss and Seidel, for a move of several controls within their bounds
PAIRS = 4  # of branches, whose noises mirror each other
TIMES, AGENTS = 8, 64  # in each half. Where the whole crowd must go along, there are fewer times.
MOST_STEPS = 256
HASTE = 64  # times the served brake's rate, at which a response may close on a bound
LOST = 0.01  # the share of the branches without a finite slope that leaves the search blind
GLIMPSE = 1 / 64  # of the duration: the noise of so long shows the curvature of the cost to go
BEYOND_ONE_STEP = 0.5  # of what one step of policy iteration saves: what further steps may
SOURCE = "branching paths"


def regrets(answer: AnyAnswer, sample: Sample, dtype: str, seed: list[int]) -> list[Regret]:
    game = answer.game
    whole = bool(game.common or game.planned or game.pairs)
    agents = min(sample.world, 128 if whole else AGENTS // 4 if game.dim > MANY_AXES else AGENTS)
    groups = TIMES // 2 if whole else TIMES
    held = not (game.common or game.planned)
    simulator = Simulator(game, partial(answer.strategy, dtype), groups * 2 * PAIRS, agents, dtype, held=held)
    branches = _Branches(simulator, answer, sample, groups)
    branches.gains(np.random.default_rng(0), 0, 1)  # compiles
    steps = min(len(sample.times) // 2, MOST_STEPS)
    with ThreadPoolExecutor(HALVES) as threads:
        halves = threads.map(lambda at: branches.gains(np.random.default_rng([*seed, at]), at, steps), range(HALVES))
        gains, stakes = np.concatenate(list(halves), -1).swapaxes(0, 1)
    found = []
    for index, (gain, stake) in enumerate(zip(gains, stakes.mean(1), strict=True)):
        means = gain.reshape(-1, agents).mean(1)
        apart = np.abs(np.diff(np.sort(means.reshape(HALVES, -1), 1), axis=0)).mean() if game.common else 0.0
        saving, error = max(gain.mean(), 0), np.hypot(gain.std() / np.sqrt(len(gain)), apart / np.sqrt(len(means)))
        distance = float(np.sqrt(saving / (stake + 1e-300)))
        doubt, blind = BEYOND_ONE_STEP * saving + 2 * error, _blindness(game, index, sample)
        if branches.lost.mean() > LOST:
            blind = "some formula has no finite slope along the paths"
        found.append(Regret(saving, doubt, saving / 2 - 2 * error, stake, distance, SOURCE, blind=blind))
    return found


class _Branches:
    """The worlds are `[groups, PAIRS, 2]`. All those of a group set out from the same agents at the same time."""

    def __init__(self, simulator: Simulator, answer: AnyAnswer, sample: Sample, groups: int) -> None:
        self.simulator, self.game, self.sample = simulator, answer.game, sample
        self.strategy, self.shape = answer.strategy(simulator.dtype), (groups, PAIRS, 2, simulator.agents)
        self.shakes = any(own.uses("u") for player in self.game.players for own in player.shocks)
        self.lost = np.zeros(simulator.count, bool)  # the branches whose slope has not been finite
        everyone = range(len(self.game.players))
        self.slopes = [Kernel(partial(self._slope, index)) for index in everyone]

    def gains(self, rng: np.random.Generator, half: int, steps: int) -> Array:
        """Return `[P, 2, agents]`: what each agent would save over the horizon at this rate, and has at stake."""
        game, simulator, (groups, *_, agents) = self.game, self.simulator, self.shape
        sample, shares = self.sample, (HALVES * np.arange(groups) + half + rng.random(groups)) / (HALVES * groups)
        slices, spans = _slices(game, sample, shares)
        worlds = rng.integers(sample.agents // sample.world, size=groups)
        picks = np.array([sample.world * own + rng.choice(sample.world, agents, replace=False) for own in worlds])
        start = self._spread(np.moveaxis(sample.states[slices[:, None], :, picks], 2, 0))
        t = self._spread(sample.shown[slices][None, :, None] + np.zeros(agents))[0]
        kicks = self._kicks(rng) if self.shakes else [np.zeros((shock_count(game), simulator.count))]
        first = simulator.step(start, t, t, kicks[0])
        times, whole = _onward(game, sample, t, steps)
        path, state = [], first.state
        for before, after in zip(times, [*times[1:], times[-1]], strict=True):
            path.append((state, before, after, self._shocks(rng, after - before, 1 if self.shakes else -1)))
            state = simulator.step(*path[-1]).state
        costate = np.zeros_like(state)
        for at, (here, before, after, shocks) in enumerate(reversed(path)):
            costate = simulator.pull_back(here, before, after, shocks, costate, *([] if at else [whole, ~whole]))
            self.lost |= ~np.isfinite(costate).all(0)
            costate = np.nan_to_num(costate, posinf=0, neginf=0)
        undone, still = np.exp(game.discount * t), 0 * kicks[0]
        foreseen = [
            simulator.pull_back(simulator.step(start, t, t, own).state, t, t, still, 0 * state, going=True) * undone
            for own in (kicks if self.shakes else ())
        ]
        # Φ's own curvature comes from all the kicks, and the branches add what it gets wrong.
        drawn = self._pairs(costate * undone, costate * undone - (foreseen[0] if foreseen else 0), kicks[0])
        own_curvature = [
            draw for own, kick in zip(foreseen, kicks, strict=False) for draw in self._pairs(0 * own, own, kick)
        ]
        weight = spans.repeat(agents) * np.exp(-game.discount * self._one(t[None]))[0]
        ends, found = np.cumsum([0, *(len(player.controls) for player in game.players)]), []
        for index, player in enumerate(game.players):
            rows = slice(index * game.dim, (index + 1) * game.dim)
            pairs = np.split(first.pairs, len(game.players))[index]
            place = [self._one(own) for own in (start[rows], t[None], first.levels, pairs)]
            control = self._one(first.control[ends[index] : ends[index + 1]])
            draws, more = (
                [[a[rows] / player.mass, b[rows] / player.mass, c] for a, b, c in own] for own in (drawn, own_curvature)
            )
            found.append(weight * self._gain(index, place, control, draws, more))
        return np.array(found)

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

    def _gain(
        self, index: int, place: list[Array], control: Array, draws: list[list[Array]], more: list[list[Array]]
    ) -> Array:
        player, count = self.game.players[index], len(control)

        def asked(control: Array, *draw: Array, curved: bool = False) -> Array:
            given = [*place, control, *draw, np.full_like(place[1], curved)]
            arguments = [tf.constant(np.asarray(own, self.simulator.dtype)) for own in given]
            return self.slopes[index].run(*arguments).astype(float)

        slopes = np.array([asked(control, *own)[:count] for own in draws]).reshape(2, -1, *control.shape).mean(1)
        plain = [np.mean([own[0] for own in draws], 0), 0 * draws[0][1], draws[0][2]]
        if more:
            slopes += (np.mean([asked(control, *own) for own in more], 0) - asked(control, 0 * plain[0], *plain[1:]))[
                :count
            ]
        units = self.game.scales.controls[index][:, None]
        strides = 0.01 * (np.abs(control) + control.std(1, keepdims=True)) + 1e-6 * units
        strides = np.where(control + strides > player.high[:, None], -strides, strides)
        here = asked(control, *plain, curved=True)[:count]
        bends = [
            (asked(control + strides * own[:, None], *plain, curved=True)[:count] - here) / stride
            for own, stride in zip(np.eye(count), strides, strict=True)
        ]
        bend = np.nan_to_num(np.array(bends) + np.array(bends).swapaxes(0, 1)) / 2
        least = 1e-9 * np.abs(bend * units * units[:, None]).mean() / units**2 + 1e-100
        diagonal = np.maximum(np.abs(bend[range(count), range(count)]), least)
        bend[range(count), range(count)] = diagonal

        def rise(move: Array) -> Array:
            return np.einsum("in,ijn,jn->n", move, bend, move) / 2

        gain, (low, high) = 0.0, (end[:, None] - control for end in (player.low, player.high))
        for slope in slopes:
            move = np.zeros_like(slope)
            for _, at in itertools.product(range(1 if count == 1 else SWEEPS), range(count)):
                move[at] = np.clip(move[at] - (slope[at] + (bend[at] * move).sum(0)) / diagonal[at], low[at], high[at])
            move = asked(control + move, *plain)[count:] - control
            gain -= ((slopes.mean(0) * move).sum(0) + rise(move)) / 2
        idle = np.clip(-control, low, high)
        pressed = (np.minimum(-low, high) <= 0) * np.maximum(slopes.mean(0) * idle, 0)
        return np.array([gain, np.abs(rise(idle)) + pressed.sum(0)])

    def _slope(self, index: int, *arguments: Tensor) -> Tensor:
        """Return the Hamiltonian's gradient by the control, and under it that control made admissible.

        The noise's part comes from the branches' `tilt`, or for the curvature alone from the answer's Φ.
        """
        x, t, seen, pairs, control, costate, tilt, kick, curved = arguments
        game, player, ask = self.game, self.game.players[index], Ask(x, t, seen if self.game.common else None)
        process = self.simulator.processes[index]
        given, glimpse = context(self.strategy, ask) | {"pair": pairs}, GLIMPSE * game.duration
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(control)
            rows = Rows(given | {"u": control})
            steady, shaken = process.steady_step(rows, 0 * t + 1), process.random_step(rows, 0 * t, kick)
            paid = rows([player.running]) + total(steady * costate + shaken * tilt)
            alone = [
                [own if at == axis else ZERO for at in range(game.dim)]
                for axis, own in enumerate(player.noise)
                if own.uses("u")
            ]
            for own in (own for own in (*alone, *player.columns) if any(entry.uses("u") for entry in own)):
                move = rows(own) * column([np.sqrt(glimpse)], x)
                values = [self.strategy.value(index, ask._replace(x=x + sign * move)) for sign in (1, -1)]
                paid += curved * (values[0] + values[1]) / (2 * glimpse)
        return tf.concat([tape.gradient(paid, control), admissible(game, index, given, control, HASTE)], 0)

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


def _slices(game: Game, sample: Sample, shares: Array) -> tuple[Array, Array]:
    """Return the slice of the sample by which each share of its steps has passed, and the time that it stands for."""
    if game.long_run:
        return np.zeros(len(shares), int), np.full(len(shares), 1 / game.discount)
    slices = np.minimum((shares * (len(sample.shown) - 1)).astype(int), len(sample.shown) - 2)
    return slices, np.diff(sample.shown)[slices] * (len(sample.shown) - 1)


def _onward(game: Game, sample: Sample, t: Array, steps: int) -> tuple[Array, Array]:
    """Return times for each branch from `t` on, and whether they reach the horizon.

    A step spans at most two of the sample. A branch that ends sooner is charged the answer's own Φ there.
    """
    if game.long_run:
        return np.add.outer(2 * sample.times[1] * np.arange(MOST_STEPS + 1), t), np.zeros(len(t), bool)
    count = len(sample.times) - 1
    first = np.interp(t, sample.times, range(count + 1))
    last = np.minimum(first + 2 * steps + 1, count)
    return np.interp(graded(first, last, steps, 0.0), range(count + 1), sample.times), last == count


def _blindness(game: Game, index: int, sample: Sample) -> str | None:
    """A gradient sees no jump in a cost, and no way round the other side of an obstacle."""
    player, rng = game.players[index], np.random.default_rng(0)
    if any(map(_jumps, player.formulas)) or not all(part.pathwise for part in Process(game, index).parts):
        return "a formula jumps, which a gradient does not see"
    states = np.concatenate(sample.states[:, index * game.dim : (index + 1) * game.dim], 1)
    first, second = (states[:, rng.integers(states.shape[1], size=PROBES)].astype(float) for _ in range(2))
    known, places = game.probes(index), variables("x", game.dim)
    left, middle, right = (
        arrays.stacked([player.running], known | dict(zip(places, own, strict=True)), (PROBES,))[0]
        for own in (first, (first + second) / 2, second)
    )
    hill = np.mean(middle - (left + right) / 2 > 0.1 * np.abs(left - left.mean()).mean() + 1e-9 * np.abs(middle))
    return (
        "the running cost has hills, and other routes could not be ruled out"
        if hill > 0.02 and not game.space.periodic.any()
        else None
    )


def _jumps(formula: Node) -> bool:
    return any(node.op in ("<", "<=", "==", "floor") and node.uses("x") for node in formula.nodes())
