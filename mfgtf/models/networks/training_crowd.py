"""The crowd that networks are trained along. Its whole walk is one compiled call, of which each replica has a share."""

from typing import NamedTuple

import numpy as np
from scipy.stats import trim_mean

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.devices import Kernel
from mfgtf.core.job import Arrays, Job
from mfgtf.models.monte_carlo import SLICES, Slices
from mfgtf.models.networks.packing import Packing
from mfgtf.models.policies import implied
from mfgtf.models.policies.interface import Ask, Given, Strategy
from mfgtf.models.policies.strategy import context
from mfgtf.models.simulator import Simulator
from mfgtf.models.step import Step
from mfgtf.problem.model.clock import GRADING, spaced
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.space import FAR

AGENTS, WORLDS, WORLD = 256, 6, 160  # in a chunk's one crowd; and under common noise, its crowds and each one's agents
TURNS = 4  # in which all of a long run's crowd goes on
STRAYED = 3  # times as far from the median as all but a hundredth of the crowd
SCOUTS, SCATTER = 0.1, 0.5  # the share that is jostled so that Φ is known around the crowd too, and by how many spreads


class Walk(NamedTuple):
    """The agents' `states [times, rows, N]`, and the `steps` from there, each of whose fields is laid out alike."""

    times: Array
    states: Array
    steps: Step
    scouting: Array

    @property
    def places(self) -> Array:
        """The `states` without any weights."""
        return self.states[:, : self.states.shape[1] - self.steps.turnover.shape[1] // 3]

    def weights(self, people: int) -> Array:
        """Return those of the agents who are present, `[times, people, N]`."""
        return self.steps.turnover[:, ::3] if self.steps.turnover.size else np.ones_like(self.states[:, :people])

    def typical_costs(self, game: Game) -> Array:
        """Return what each population's agents pay, on average but for the few at either extreme."""
        paid = (
            self.steps.costs[:, 2::3].sum(0, float)
            + np.exp(-game.discount * self.times[-1]) * self.steps.ends[-1, 1::3]
        )
        return trim_mean(np.nan_to_num(paid[:, ~self.scouting], nan=FAR, posinf=FAR), 0.05, 1)

    def slices(self, world: int) -> Slices:
        """Return the crowd without its scouts, who are then so many in each `world`."""
        kept = spaced(self.times, SLICES)
        return Slices(self.times, self.times[kept], self.states[kept][:, :, ~self.scouting], world)

    def points(self, places: Array, agents: Array) -> Array:
        """Return a column for each agent at its place, which counts the steps and may lie between two."""
        at, times = places.round().astype(int), np.interp(places, range(len(self.times)), self.times)
        parts = (self.steps.levels, self.steps.motion, self.steps.pairs, self.places)
        return np.vstack([times, *(own[at, :, agents].T for own in parts)]).astype(self.states.dtype)


def point_rows(game: Game) -> list[int]:
    """Return the rows of each part of `Walk.points`."""
    people, motion = len(game.players), len(game.seen) * (1 + game.common)
    return [1, len(game.statistics), motion, people * len(game.pairs), people * game.dim]


def givens(strategy: Strategy, points: Tensor) -> tuple[list[Given], Tensor]:
    """Return what each population's formulas read at some `Walk.points`, and the aggregates' motion."""
    game, people = strategy.game, len(strategy.game.players)
    t, levels, motion, pairs, state = tf.split(points, point_rows(game))
    each = zip(tf.split(state, people), tf.split(pairs, people), strict=True)
    return [
        context(strategy, Ask(x, t, implied.observed_among(game, levels))) | {"pair": own} for x, own in each
    ], motion


def times_of(game: Game, steps: int | None, eventful: bool) -> Array:
    """The levels are straight between these, so where a formula changes quickly there are more."""
    fewest = game.clock.steps * (4 if game.width and eventful else 2)
    times = game.clock.times(
        steps or max(game.steady_steps, fewest), GRADING if game.clock.plain and not game.long_run else 0.0
    )
    series = [node.data.times for formula in game.formulas for node in formula.nodes() if node.op == "series"]
    corners = np.unique(np.concatenate([np.zeros(0), *series]).clip(0, game.duration))
    if eventful and len(corners) < len(times) / 2:  # the nearest time moves to each row of a series
        times[np.abs(times[:, None] - corners).argmin(0).clip(1, len(times) - 2)[1:-1]] = corners[1:-1]
    return np.unique(times)


class TrainingCrowd:
    """In the long run each walk goes on from where the last one `stood`, and only the scouts set out from the start."""

    def __init__(self, job: Job, packing: Packing) -> None:
        self.job, self.packing, self.game, self.times = job, packing, packing.game, packing.arrays["times"]
        worlds, agents = (WORLDS, WORLD) if self.game.common else (1, AGENTS * (2 if self.game.width else 1))
        agents *= 2 if self.game.long_run and self.game.width else 1  # since only a few go on at each turn
        scouts = 2 * round(SCOUTS * agents / 2)
        followed = bool(self.game.width and not self.game.common)  # Euler's error would then go into the levels
        self.simulator = Simulator(
            self.game,
            packing.strategy,
            worlds,
            agents,
            packing.dtype,
            scouts,
            held=True,
            careful=followed,
            valued=False,
            renewed=True,
        )
        self.stood: Array | None = None
        self.world, self._kernel = agents - scouts, Kernel(self._walked)
        self.scouting = np.tile(np.arange(agents) >= self.world, worlds)

    def walk(self, rng: np.random.Generator, changes: Arrays | None = None, scatter: float = SCATTER) -> Walk:
        """`changes` are to the arrays, for this walk alone."""
        return self.walk_by(self.drawn(rng, scatter), changes)

    def walk_by(self, drawn: list[list[Array]], changes: Arrays | None = None) -> Walk:
        devices, shared = self.job.devices, [self.packing.packed(changes)]
        if self.stood is not None:
            each = zip(drawn, np.split(self.stood, len(drawn), 1), strict=True)
            drawn = [[np.where(self.scouting, start, own), *rest] for (start, *rest), own in each]
        table = np.concatenate(devices.each(self._kernel, shared, devices.place(drawn)), 2)
        states, *steps = np.split(table, np.cumsum(self._sizes)[:-1], 1)
        return Walk(self.times, states, Step(states[:, :0], *steps), np.tile(self.scouting, devices.chunks))

    def go_on(self, walk: Walk, turn: int | None = None) -> Walk:
        """At a `turn` of training only some do. A whole crowd would overshoot before the networks had answered."""
        if not self.game.long_run:
            return walk
        if turn is None:
            self.stood = walk.states[-1]
        else:
            going = np.arange(walk.states.shape[2]) % TURNS == turn % TURNS
            self.stood = self._without_strays(np.where(going, walk.states[-1], walk.states[0]))
        return walk

    def _without_strays(self, state: Array) -> Array:
        """Put others in the place of agents whom an early control has led far away. They would never be fitted for."""
        places = state[: sum(self.game.state_rows[:-1])]
        low, middle, high = np.quantile(places, [0.01, 0.5, 0.99], 1, keepdims=True)
        below, above = (np.where(own > 0, STRAYED * own, np.inf) for own in (middle - low, high - middle))
        strayed = ((places < middle - below) | (places > middle + above)).any(0)
        others = np.flatnonzero(~strayed & ~np.resize(self.scouting, len(strayed)))
        state[:, strayed] = state[:, np.resize(others, strayed.sum())]
        return state

    def compile_ahead(self) -> None:
        devices = self.job.devices
        devices.compile_ahead(
            self._kernel, [self.packing.packed()], devices.place(self.drawn(np.random.default_rng(0)))
        )

    def drawn(self, rng: np.random.Generator, scatter: float = SCATTER) -> list[list[Array]]:
        """Return each chunk's starts and noise. Scouts start further out, and are jostled on their way."""
        simulator, lengths, chunks = self.simulator, np.diff(self.times, append=self.times[-1]), []
        sizes = scatter * np.sqrt(np.diff(self.times, prepend=-self.game.duration / 2) / self.game.duration)
        for _ in range(self.job.devices.chunks):
            state = simulator.starts(rng)
            jostles = np.zeros((len(sizes), sum(self.game.state_rows[:-1]), simulator.count), state.dtype)
            shape = (*jostles.shape[:2], self.scouting.sum())
            jostles[:, :, self.scouting] = sizes[:, None, None] * rng.standard_normal(shape, np.float32)
            chunks.append([state, simulator.shocks(rng, lengths[:, None, None]), jostles])
        return chunks

    def _walked(self, packed: Tensor, first: Tensor, shocks: Tensor, jostles: Tensor) -> Tensor:
        game, simulator, strategy = self.game, self.simulator, self.packing.strategy(packed)
        clock = tf.constant(np.array([self.times, np.diff(self.times, append=self.times[-1])]).T, packed.dtype)
        spreads = [own["spread"][: game.dim] for own in strategy.own]

        def advance(at: Tensor, state: Tensor, table: tf.TensorArray) -> tuple[Tensor, Tensor, tf.TensorArray]:
            *xs, weights = tf.split(state, game.state_rows)
            each = enumerate(zip(xs, tf.split(jostles[at], len(spreads)), strict=True))
            state = tf.concat([*(simulator.shifted(i, x, own * spreads[i]) for i, (x, own) in each), weights], 0)
            times = clock[at][:, None] + tf.zeros_like(state[:1])
            step = simulator.advanced(strategy, state, times, shocks[at], tf.concat(spreads, 0))
            self._sizes = [own.shape[0] for own in step]
            after = tf.where(tf.math.is_finite(step.state), step.state, state)
            return at + 1, tf.ensure_shape(after, first.shape), table.write(at, tf.concat([state, *step[1:]], 0))

        table = tf.TensorArray(packed.dtype, len(self.times))
        return tf.while_loop(lambda at, *_: at < len(self.times), advance, (0, first, table))[2].stack()
