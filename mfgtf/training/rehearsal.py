"""The crowd that networks are trained along, and the levels that move with it."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.formulas import arrays
from mfgtf.formulas.nodes import variables
from mfgtf.policies import network
from mfgtf.policies.interface import Given, Strategy
from mfgtf.problem.game import PROBES, Game
from mfgtf.simulation.census import SLICES
from mfgtf.simulation.job import Job
from mfgtf.simulation.simulator import Simulator, Step, graded

E_ = lambda k, v: type(v)(os.environ.get(k, v))
AGENTS, WORLDS, WORLD = 1280, 24, 160  # in the one crowd; and under common noise, the crowds and each one's agents
SCOUTS, SCATTER = (
    E_("SCOUTS", 0.2),
    E_("SCATTER", 0.5),
)  # the share that is jostled off the crowd's paths, and by how many spreads
FEWEST_STEPS, MOST_STEPS, STIFFNESS = 64, 256, 0.25  # the last is a step times the drift's steepest slope
FOLLOWING = 0.4  # of the way that the levels move at first, and a fifth of that in the end
REUSE = 1.0  # the share of a crowd that is drawn before the next is simulated
CROWD = 6000  # agents that the served density is fitted to


class Rehearsal:
    """`strategy` makes the answer from the flat weights and the other arrays, by name.

    Attributes:
        scales: the networks' `center`, `spread` and `cost`, for each population.
        levels: `[times, width]`.
    """

    def __init__(self, job: Job, game: Game, strategy: Callable[..., Strategy], flat: Array) -> None:
        self.game, self.dtype, rng = game, job.settings.dtype, job.rng("rehearsal")
        self.times = graded(0.0, game.horizon, job.settings.steps or _steps(game))
        self.levels, self.left = np.tile(game.first_levels, (len(self.times), 1)), 0
        self.worlds, agents = (WORLDS, WORLD) if game.common else (1, AGENTS)
        scouts, inputs = int(SCOUTS * agents), network.input_count(game)
        starts = [game.starts(index, 1024, rng) for index in range(len(game.players))]
        self.scales: dict[str, Array] = {}
        for index, own in enumerate(starts):
            spread = np.append(np.sqrt(own.var(0) + _variances(game, index) * game.horizon), np.ones(game.width))
            sizes = {"center": np.zeros((inputs, 1)), "spread": spread[:inputs, None], "cost": np.ones((1, 1))}
            self.scales |= {f"{index}.{name}": value for name, value in sizes.items()}
        self.names = [*self.scales, "times", "levels", "last_levels", "reach"]

        def made(flat: Tensor, *others: Tensor) -> Strategy:
            return strategy(flat, dict(zip(self.names, others, strict=False)))

        self.simulator = Simulator(
            game, made, self.worlds, agents, self.dtype, scouts, held=True, careful=False, tamed=True
        )
        self.scouting = np.tile(np.arange(agents) >= agents - scouts, self.worlds)
        for _ in range(3):  # each lets the agents go further
            self._measure(flat, rng, starts)

    def _shared(self, flat: Array) -> list[Tensor]:
        reach = np.concatenate(
            [self.scales[f"{index}.spread"][: self.game.dim] for index in range(len(self.game.players))]
        )
        given = [flat, *self.scales.values(), self.times, self.levels, self.levels[-1][:, None], reach]
        return [tf.constant(np.asarray(own, self.dtype)) for own in given]

    def _walk(self, flat: Array, rng: np.random.Generator, scatter: float = SCATTER) -> list[tuple[Array, Step]]:
        """Scouts start further out, and are jostled on their way, so that Φ is known around the crowd as well."""
        game, simulator, shared, found = self.game, self.simulator, self._shared(flat), []
        state, spread, scouts = simulator.starts(rng), scatter * shared[-1].numpy(), np.flatnonzero(self.scouting)
        shares = np.diff(self.times, prepend=-game.horizon / 2) / game.horizon
        for start, end, share in zip(self.times, [*self.times[1:], self.times[-1]], shares, strict=True):
            jostled = state[:, scouts] + spread * np.sqrt(share) * rng.standard_normal(
                (len(state), len(scouts)), np.float32
            )
            if game.space.bounded:
                jostled = np.concatenate(
                    [game.space.folded_rows(own.T).T for own in np.split(jostled, len(game.players))]
                )
            state = state.copy()
            state[:, scouts] = jostled
            found.append(
                (state, step := simulator.step(state, start, end, simulator.shocks(rng, end - start), *shared))
            )
            state = np.where(np.isfinite(step.state), step.state, state)
        return found

    def _measure(self, flat: Array, rng: np.random.Generator, starts: list[Array]) -> None:
        """Set the scales by the crowd that the first weights make, but no narrower than its noise alone would."""
        game, walked = self.game, self._walk(flat, rng, 0.0)
        states, steps = np.array([state for state, _ in walked], float), [step for _, step in walked]
        made = np.nan_to_num([step.levels for step in steps])
        self.levels[:, game.order] = made.mean(2)[:, game.order]
        for index, own in enumerate(np.split(states, len(starts), 1)):
            seen = np.concatenate([own, made], 1) if game.common else own
            least = np.append(self.scales[f"{index}.spread"][: game.dim, 0], 0.1 * steps[0].spreads.mean(1))[
                : seen.shape[1]
            ]
            paid = np.nan_to_num(sum(step.costs[3 * index + 2] for step in steps) + steps[-1].ends[3 * index + 1])
            spread = np.maximum(seen.std((0, 2)), least) + 1e-12
            size = (np.subtract(*np.quantile(paid, [0.84, 0.16])) / 2 or 1.0) / np.sqrt(min(game.dim, 10))
            sizes = {
                "center": seen.mean((0, 2))[:, None],
                "spread": spread[:, None],
                "cost": np.full((1, 1), size * E_("COST", 1.0)),
            }
            self.scales |= {f"{index}.{name}": value for name, value in sizes.items()}

    def paths(
        self,
        flat: Array,
        count: int,
        points: int,
        rng: np.random.Generator,
        progress: float,
        sense: Callable[..., Array],
    ) -> Array:
        """Return `count` paths, each a column of some `points`. See `unpacked`."""
        if self.left < count / 2:
            walked = self._walk(flat, rng)
            self.table = np.array([self._rows(at, *own) for at, own in enumerate(walked)])
            self.left = int(REUSE * self.simulator.count) // (1 + 2 * (self.worlds > 1))
            if self.game.width and not self.game.common:
                self._follow(
                    [step for _, step in walked], lambda own: sense(flat, own), FOLLOWING * (1 - 0.8 * progress)
                )
        self.left -= count
        steps, agents = len(self.times) - 1, rng.integers(self.simulator.count, size=count)
        places = (np.arange(points)[:, None] + rng.random(count)) * steps / points
        chosen = np.moveaxis(self.table[places.round().astype(int), :, agents], 2, 0)
        chosen[0] = np.interp(places, range(steps + 1), self.times)
        chosen[1] = np.diff(self.times)[places.astype(int)] * steps / points / self.game.horizon
        return chosen.reshape(-1, count)

    def _rows(self, at: int, state: Array, step: Step) -> Array:
        levels = (
            step.levels
            if self.game.common
            else np.broadcast_to(self.levels[at, :, None], (self.game.width, state.shape[1]))
        )
        return np.concatenate(
            [np.full((2, state.shape[1]), self.times[at]), levels, step.motion, step.pairs, state], dtype=self.dtype
        )

    def unpacked(self, points: Tensor) -> tuple[list[Given], Tensor, Tensor]:
        """Return what each population's formulas read, the aggregates' motion, and each point's share of the horizon."""
        game, people = self.game, len(self.game.players)
        sizes = [1, 1, game.width, game.width * (1 + game.common) * bool(game.common), people * len(game.pairs), -1]
        t, weight, levels, motion, pairs, state = tf.split(points, sizes)
        each = zip(tf.split(state, people), tf.split(pairs, people), strict=True)
        return [{"x": x, "t": t, "level": levels, "pair": own} for x, own in each], motion, weight

    def _follow(self, steps: list[Step], sense: Callable[[Array], Array], share: float) -> None:
        game, count = self.game, len(self.game.statistics)
        made, wanted = np.array([step.levels[:, 0] for step in steps]), self.levels.copy()
        wanted[:, game.order] = made[:, game.order]
        if game.prices or game.planned:
            some = self.table[:, :, :96]
            sensed = sense(np.concatenate(some, 1)).reshape(-1, *some.shape[::2]).mean(2).T
            for at in game.prices:
                effect = (
                    np.sign(sensed[:, at].mean()) * np.maximum(np.abs(sensed[:, at]), np.abs(sensed[:, at]).mean())
                    + 1e-30
                )
                wanted[:, at] = np.clip(wanted[:, at] - made[:, at] / effect, *game.statistics[at].price_range or ())
            for at in game.order if game.planned else ():
                wanted[:, count + at], wanted[:, 2 * count + at] = sensed[:, count + at], sensed[-1, 2 * count + at]
        self.levels += share * np.nan_to_num(wanted - self.levels, posinf=0, neginf=0)

    def crowd(self, flat: Array, rng: np.random.Generator) -> tuple[Array, list[Array]]:
        """Return some times, and each population's agents then, `[times, N, inputs]`."""
        game, runs = self.game, []
        kept = np.unique(np.linspace(0, len(self.times) - 1, SLICES).round().astype(int))
        for _ in range(4 if game.common else -(-CROWD // self.simulator.count)):
            walked = self._walk(flat, rng, 0.0)
            runs.append(np.array([np.concatenate([walked[at][0], walked[at][1].levels]) for at in kept], float))
        whole = np.concatenate(runs, 2)[:, :, rng.permutation(len(runs) * self.simulator.count)[:CROWD]]
        *states, seen = np.split(whole, game.dim * np.arange(1, len(game.players) + 1), 1)
        return self.times[kept], [
            (np.concatenate([own, seen], 1) if game.common else own).swapaxes(1, 2) for own in states
        ]


def _variances(game: Game, index: int) -> Array:
    player = game.players[index]
    return arrays.stacked(
        [player.covariance(axis, axis) for axis in range(game.dim)], game.probes(index), (PROBES,)
    ).mean(1)


def _steps(game: Game) -> int:
    """Return enough steps for Euler's method under the drift alone, as far as the noise takes the agents."""
    slopes, rng = [], np.random.default_rng(0)
    for index, player in enumerate(game.players):
        known, axes = game.probes(index), variables("x", game.dim)
        spread = np.sqrt([np.var(known[axis]) for axis in axes] + _variances(game, index) * game.horizon)[:, None]
        here = np.array([known[axis] for axis in axes]) + spread * rng.uniform(-1.5, 1.5, (game.dim, PROBES))
        move = 1e-3 * spread * rng.choice([-1, 1], here.shape)
        drifts: Any = [
            arrays.stacked(
                player.drift, known | dict(zip(axes, game.space.folded_rows(own.T).T, strict=True)), (PROBES,)
            )
            for own in (here, here + move)
        ]
        slopes.append(np.nanquantile(np.abs((drifts[1] - drifts[0]) / move), 0.95))
    return int(np.clip(16 * np.ceil(max(slopes) * game.horizon / STIFFNESS / 16), FEWEST_STEPS, MOST_STEPS))
