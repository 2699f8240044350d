"""The crowd that networks are trained along, and the levels that move with it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.job import Job
from mfgtf.models.monte_carlo import SLICES
from mfgtf.models.policies import network
from mfgtf.models.policies.interface import Given, Strategy
from mfgtf.models.simulator import Simulator, Step
from mfgtf.problem.formulas import arrays
from mfgtf.problem.formulas.nodes import variables
from mfgtf.problem.model.clock import graded
from mfgtf.problem.model.game import Game
from mfgtf.problem.model.scales import PROBES

AGENTS, WORLDS, WORLD = 1280, 24, 160  # in the one crowd; and under common noise, the crowds and each one's agents
SCOUTS, SCATTER = 0.2, 0.5  # the share that is jostled off the crowd's paths, and by how many spreads
FEWEST_STEPS, MOST_STEPS, STIFFNESS = 64, 256, 0.25  # the last is a step times the drift's steepest slope
FOLLOWING = 0.3  # of the way that the levels move in a round at first. It falls as training settles.
REUSE = 3  # the paths that are drawn for each agent, before the next is simulated
SENSED = 48  # agents at a time, along their whole paths
CROWD = 6000  # agents that the served density is fitted to


class TrainingCrowd:
    """`strategy` makes the answer from the flat weights and the other arrays, by name.

    Attributes:
        scales: the networks' `center`, `spread` and `cost`, for each population.
        levels: `[times, width]`.
    """

    def __init__(self, job: Job, game: Game, strategy: Callable[..., Strategy]) -> None:
        self.game, self.dtype, rng = game, job.settings.dtype, job.rng("rehearsal")
        self.follows = bool(game.width and not game.common)  # then each round has a new crowd, which is smaller
        fewest = 2 * FEWEST_STEPS if self.follows else FEWEST_STEPS  # since Euler's error then goes into the levels
        self.times = graded(0.0, game.horizon, job.settings.steps or max(_steps(game), fewest))
        self.levels, self.left = np.tile(game.first_levels, (len(self.times), 1)), 0
        self.worlds, agents = (WORLDS, WORLD) if game.common else (1, AGENTS // 2 if self.follows else AGENTS)
        scouts, inputs = int(SCOUTS * agents), network.input_count(game)
        starts = [game.starts(index, 1024, rng) for index in range(len(game.players))]
        self.scales: dict[str, Array] = {}
        for index, own in enumerate(starts):
            spread = np.append(np.sqrt(own.var(0) + game.variances(index) * game.horizon), np.ones(game.width))
            sizes = {"center": np.zeros((inputs, 1)), "spread": spread[:inputs, None], "costs": np.ones((4, 1))}
            sizes["control_units"] = game.scales.controls[index][:, None]
            self.scales |= {f"{index}.{name}": value for name, value in sizes.items()}
        self.names = [*self.scales, "times", "levels", "last_levels", "reach"]

        def made(flat: Tensor, *others: Tensor) -> Strategy:
            return strategy(flat, dict(zip(self.names, others, strict=False)))

        self.strategy = made
        self.simulator = Simulator(
            game, made, self.worlds, agents, self.dtype, scouts, held=True, careful=False, tamed=True
        )
        self.scouting = np.tile(np.arange(agents) >= agents - scouts, self.worlds)

    def cost(self, flat: Array) -> float:
        """Return what a typical agent pays under some weights, always with the same noise."""
        steps = [step for _, step in self._walk(flat, np.random.default_rng(0), 0.0)]
        paid = sum(step.minimised for step in steps) + steps[-1].terminal
        return float(np.median(np.nan_to_num(paid, nan=np.inf), 1).sum())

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

    def packed(self) -> Array:
        """Return the scales and the last levels as one vector."""
        return np.concatenate([*(own.ravel() for own in self.scales.values()), self.levels[-1]])

    def unpacked_scales(self, packed: Tensor) -> dict[str, Tensor]:
        pieces = tf.split(packed[:, None], [*map(len, self.scales.values()), self.game.width])
        return dict(zip([*self.scales, "last_levels"], pieces, strict=True))

    def measured(self, flat: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Return the scales of the crowd that some weights make, but none narrower than those so far."""
        found: dict[str, Array] = {}
        game, walked = self.game, self._walk(flat, rng, 0.0)
        states, steps = np.array([state for state, _ in walked], float), [step for _, step in walked]
        made = np.nan_to_num([step.levels for step in steps])
        for index, own in enumerate(np.split(states, len(game.players), 1)):
            seen = np.concatenate([own, made], 1) if game.common else own
            least = np.append(self.scales[f"{index}.spread"][: game.dim, 0], 0.1 * steps[0].spreads.mean(1))[
                : seen.shape[1]
            ]
            paid = np.nan_to_num(sum(step.minimised[index] for step in steps) + steps[-1].terminal[index])
            spread = np.maximum(seen.std((0, 2)), least) + 1e-12 * game.scales.lengths.min()
            along = np.nan_to_num([step.terminal[index] for step in steps])
            ending = steps[-1].terminal[index]
            size = np.subtract(*np.quantile(paid, [0.84, 0.16])) / 2 + abs(np.median(paid - ending))
            slope = self._steepness(flat, index, seen, spread)
            size = max(size, slope) or 1.0
            costs = [
                slope if slope > 0.01 * size / game.dim else size / game.dim,
                size,
                *_middle_and_spread(along, size),
            ]
            sizes = {"center": seen.mean((0, 2))[:, None], "spread": spread[:, None], "costs": np.array(costs)[:, None]}
            sizes["control_units"] = game.scales.controls[index][:, None]
            found |= {f"{index}.{name}": value for name, value in sizes.items()}
        return found

    def _steepness(self, flat: Array, index: int, seen: Array, spread: Array) -> float:
        """Return by how much Φ changes over one spread of one axis, at the steepest of `seen [times, inputs, N]`."""
        game, policy = self.game, self.strategy(*self._shared(flat)).policies[index]  # type: ignore[attr-defined]
        some = np.concatenate(seen[:, :, :32], 1)
        rows = {"x": some[: game.dim], "level": some[game.dim :], "t": self.times.repeat(32)[None]}
        jet = network.Jet(policy, {kind: tf.constant(own, self.dtype) for kind, own in rows.items()})
        slopes = np.nan_to_num(jet.gradient.numpy() * spread[:, None])[: game.dim]
        return float(np.quantile(np.sqrt(np.mean(slopes**2, 0)), 0.95))

    def paths(
        self,
        flat: Array,
        count: int,
        alike: int,
        points: int,
        rng: np.random.Generator,
        progress: float,
        sense: Callable[..., Array],
    ) -> Array:
        """Return `count` paths, each a column of some `points`. Every `alike` of them share their times."""
        if self.left < count / 2:
            walked = self._walk(flat, rng)
            self.table = np.array([self._rows(at, *own) for at, own in enumerate(walked)])
            self.left = 0 if self.follows else self.simulator.count * (1 if self.game.common else REUSE)
            if self.follows:
                self._follow(
                    [step for _, step in walked], lambda own: sense(flat, own), FOLLOWING * (1 - 0.7 * progress)
                )
        self.left -= count
        steps, agents = len(self.times) - 1, rng.integers(self.simulator.count, size=count)
        places = (np.arange(points)[:, None] + rng.random(-(-count // alike)).repeat(alike)[:count]) * steps / points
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
        """Return what each population's formulas read, the aggregates' motion, and each point's weight."""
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
            sensed = self.means(sense)[1][:, len(game.players) :]
            for at in game.prices:
                effect = (
                    np.sign(sensed[:, at].mean()) * np.maximum(np.abs(sensed[:, at]), np.abs(sensed[:, at]).mean())
                    + 1e-30
                )
                wanted[:, at] = np.clip(wanted[:, at] - made[:, at] / effect, *game.ranges[:, at])
            for at in game.order if game.planned else ():
                wanted[:, count + at], wanted[:, 2 * count + at] = sensed[:, count + at], sensed[-1, 2 * count + at]
        self.levels += share * np.nan_to_num(wanted - self.levels, posinf=0, neginf=0)

    def means(self, sense: Callable[[Array], Array], finer: int = 1) -> tuple[Array, Array]:
        """Return times, with `finer` to each step, and the means `[times, k]` of a function of the latest crowd."""
        rng, count, each = np.random.default_rng(0), len(self.times), []
        times = np.interp(np.arange(count * finer) / finer, range(count), self.times)
        for part in range(finer):
            points = self.table[:, :, rng.choice(np.flatnonzero(~self.scouting), SENSED, replace=False)]
            points[:, 0] = times[part::finer, None]
            each.append(np.nanmean(sense(np.concatenate(points, 1)).reshape(-1, count, SENSED), 2, float).T)
        kept = len(times) - finer + 1
        return times[:kept], np.stack(each, 1).reshape(len(times), -1)[:kept]

    def crowd(self, flat: Array, rng: np.random.Generator) -> tuple[Array, list[Array]]:
        """Return some times, and each population's agents then, `[times, N, inputs]`."""
        game, runs = self.game, []
        kept = np.unique(np.linspace(0, len(self.times) - 1, SLICES).round().astype(int))
        for _ in range(4 if game.common else -(-CROWD // self.simulator.count)):
            walked = self._walk(flat, rng, 0.0)
            runs.append(np.array([np.concatenate([walked[at][0], walked[at][1].levels]) for at in kept], float))
        self.table, self.left = np.array([self._rows(at, *own) for at, own in enumerate(walked)]), 0
        whole = np.concatenate(runs, 2)[:, :, rng.permutation(len(runs) * self.simulator.count)[:CROWD]]
        *states, seen = np.split(whole, game.dim * np.arange(1, len(game.players) + 1), 1)
        return self.times[kept], [
            (np.concatenate([own, seen], 1) if game.common else own).swapaxes(1, 2) for own in states
        ]


def _steps(game: Game) -> int:
    """Return enough steps for Euler's method under the drift alone, as far as the noise takes the agents."""
    slopes, rng = [], np.random.default_rng(0)
    for index, player in enumerate(game.players):
        known, axes = game.probes(index), variables("x", game.dim)
        spread = np.sqrt([np.var(known[axis]) for axis in axes] + game.variances(index) * game.horizon)[:, None]
        here = np.array([known[axis] for axis in axes]) + spread * rng.uniform(-1.5, 1.5, (game.dim, PROBES))
        move = 1e-3 * spread * rng.choice([-1, 1], here.shape)
        drifts: Any = [
            arrays.stacked(
                player.drift, known | dict(zip(axes, game.space.folded_rows(own.T).T, strict=True)), (PROBES,)
            )
            for own in (here, here + move)
        ]
        slopes.append(np.nanquantile(np.abs((drifts[1] - drifts[0]) / move), 0.95))
    return int(min(16 * np.ceil(max(slopes) * game.horizon / STIFFNESS / 16), MOST_STEPS))


def _middle_and_spread(values: Array, otherwise: float) -> tuple[float, float]:
    low, high = np.quantile(values, [0.05, 0.95])
    return (low + high) / 2, (high - low) / 3 or otherwise
