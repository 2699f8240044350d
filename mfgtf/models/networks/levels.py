"""The aggregates, the prices and a planner's tolls, which move towards what the agents make of them."""

from functools import partial
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.devices import Kernel
from mfgtf.core.job import Arrays, Job
from mfgtf.models import arrivals
from mfgtf.models.networks import residual
from mfgtf.models.networks.markets import Markets
from mfgtf.models.networks.packing import Packing
from mfgtf.models.networks.training_crowd import Walk, givens
from mfgtf.models.policies import hjb, implied
from mfgtf.models.policies.interface import Ask
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.game import Game

FIRST_SHARE, LEAST_SHARE, MOST_SHARE = 0.4, 0.06, 0.6  # of the way that a level moves in a step
LAGGING = 4  # steps, over which a level's changes are averaged to see whether it still moves
STRICTER = 2.5  # times, since a level is held to 2% where a control is held to 5%
MOST_SENSITIVE = 10
SENSED = 48  # agents, along their whole paths
NEWCOMERS = 256


class Levels:
    """Each level's `shares` of the way falls while its changes swing back and forth, as in Kesten's rule."""

    def __init__(self, job: Job, packing: Packing) -> None:
        self.job, self.packing, self.game, self._kernel = job, packing, packing.game, Kernel(self._sensed)
        self.shares, self.change = np.full(self.game.width, FIRST_SHARE), np.zeros(packing.shapes["levels"])
        self.lag, self.markets = self.change, Markets(self.game, packing.arrays["times"])
        self._values = {index: Kernel(partial(self._value, index)) for index in self.game.flows}

    @staticmethod
    def first(game: Game, times: Array) -> Arrays:
        levels = np.tile(game.first_levels, (len(times), 1))
        found = {"times": times, "levels": levels, "last_levels": levels[-1][:, None]}
        if game.seen and game.implied:
            found["slopes"] = np.zeros((game.width, 2 * len(game.seen) * implied.TERMS))
        return found

    def assign(self, levels: Array) -> None:
        self.packing.arrays |= {"levels": levels, "last_levels": levels[-1][:, None]}

    def follow(self, walk: Walk) -> None:
        if self.game.width > len(self.game.seen):
            self._move(self._change(walk))

    def _change(self, walk: Walk) -> Array:
        return self._wanted(walk) - self.packing.arrays["levels"]

    def _move(self, change: Array) -> None:
        cosine = (change * self.change).sum(0) / (np.linalg.norm([change, self.change], axis=1).prod(0) + 1e-300)
        self.shares = np.clip(self.shares * np.where(cosine > 0.5, 1.2, 0.85), LEAST_SHARE, MOST_SHARE)
        self.change, self.lag = change, self.lag + (change - self.lag) / LAGGING
        arriving = np.isin(range(self.game.width), [own.arriving for own in self.game.flows.values()])
        shares = np.where(arriving & ~arrivals.fed_back(self.game), 1, self.shares)  # a rate that is given has no noise
        self.assign(self.packing.arrays["levels"] + shares * change)

    def unsettled(self, walk: Walk) -> float:
        """Return the share of its size by which a statistic has lagged of late, counted as a control's error."""
        lags = np.sqrt(np.mean(self.lag**2, 0))[: len(self.game.statistics)] / self.sizes(walk)
        return float(STRICTER * lags.max(initial=0))

    def gains(self, walk: Walk) -> Array:
        """Return how far each price must move to clear a unit of excess at once, and 1 for each aggregate."""
        found, prices = np.ones(len(self.game.statistics)), self.game.prices
        if prices:
            found[prices] = 1 / (np.abs(self._means(walk)[:, prices]).mean(0) + 1e-300)
            found[self.game.stock_prices] = self.markets.gains
        return found

    def sizes(self, walk: Walk) -> Array:
        largest = np.abs(self.packing.arrays["levels"]).max(0)[: len(self.game.statistics)]
        return np.maximum(largest, self.gains(walk) * walk.steps.spreads.mean((0, 2))) + 1e-300

    def sensitivity(self, raised: list[int], answers: Array, gains: Array) -> Array:
        """`answers [times, raised]` are what the agents then make more of each statistic, for each unit of the rise."""
        if raised[0] in self.game.prices:
            return np.clip(1 / (np.sqrt(np.mean(answers**2, 0)) + 1e-300), gains, MOST_SENSITIVE * gains)
        # Where agents herd, it may be at a few times alone. Where they do not, they only shift what they do in time.
        feedback = np.nan_to_num(np.quantile(answers, 0.9, 0) * (answers.mean(0) > 0), nan=1)
        return 1 / np.clip(np.abs(1 - np.maximum(feedback, 0)), 1 / MOST_SENSITIVE, 1)

    def _wanted(self, walk: Walk) -> Array:
        game, count, levels = self.game, len(self.game.statistics), self.packing.arrays["levels"]
        made, wanted = walk.steps.levels.mean(2, float), levels.copy()
        wanted[:, game.order] = made[:, game.order]
        if game.prices or game.planned:
            sensed = self._means(walk)
            wanted[:, game.prices] -= made[:, game.prices] / self._effects(sensed)
            wanted[:, game.stock_prices] = levels[:, game.stock_prices] + self.markets.clearing(made)
            wanted[:, game.prices] = np.clip(wanted[:, game.prices], *game.ranges[:, game.prices])
            for at in game.order if game.planned else ():
                wanted[:, count + at], wanted[:, 2 * count + at] = sensed[:, count + at], sensed[-1, 2 * count + at]
        for index, flows in game.flows.items():
            wanted[:, list(flows)] = self._flows(walk, index)
        wanted = np.where(np.isfinite(wanted), wanted, levels)
        return wanted.mean(0) + 0 * wanted if game.long_run else wanted

    def _effects(self, sensed: Array) -> Array:
        """Return how far a unit of each price moves its own excess, `[times, prices]`."""
        own = sensed[:, self.game.prices]
        return np.sign(own.mean(0)) * np.maximum(np.abs(own), np.abs(own).mean(0)) + 1e-30

    def _flows(self, walk: Walk, index: int) -> Array:
        game, times, crowd = self.game, walk.times, ~walk.scouting
        mass, left = (walk.steps.turnover[:, 3 * index + row][:, crowd].mean(1, float) for row in (0, 1))
        leaving = np.interp(times, (times[1:] + times[:-1]) / 2, left[:-1] / np.diff(times))
        arriving, phi = np.zeros((2, len(times)))
        if game.players[index].events.entry:
            values = np.zeros((len(times), 1))
            if game.needs_level(index):
                x = np.tile(game.newcomers(index)[:NEWCOMERS].T, len(times))
                given = [self.packing.packed(), x, times.repeat(NEWCOMERS)[None]]
                values = self._values[index].run(*(tf.constant(own, self.packing.dtype) for own in given))
            phi, size = values.reshape(len(times), -1).mean(1, float), float(np.abs(values).mean())
            arriving = arrivals.following(game, index, times, self.packing.arrays["levels"], phi, size)
        return np.transpose([mass, arriving, leaving, phi])

    def _value(self, index: int, packed: Tensor, x: Tensor, t: Tensor) -> Tensor:
        return self.packing.strategy(packed).value(index, Ask(x, t))

    def _means(self, walk: Walk) -> Array:
        agents, count = np.resize(np.flatnonzero(~walk.scouting), SENSED), len(walk.times)
        points = walk.points(np.arange(count).repeat(SENSED), np.tile(agents, count))
        weights = np.concatenate(walk.weights(len(self.game.players))[:, :, agents], 1)
        sensed = self._kernel.run(*map(tf.constant, (self.packing.packed(), points, weights)))
        return np.nanmean(sensed.reshape(-1, count, SENSED), 2, float).T

    def _sensed(self, packed: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        """Return `[3K, N]`: how each price moves its own excess, and each level's running and terminal toll."""
        game, count, strategy = self.game, len(self.game.statistics), self.packing.strategy(packed)
        effects = [0 * points[:1]] * count
        running = terminal = 0 * tf.tile(points[:1], [count, 1])
        each, motion = givens(strategy, points)
        for index, (given, player) in enumerate(zip(each, game.players, strict=True)):
            own = residual.of(strategy.policies[index], given, motion)  # type: ignore[arg-type]
            control, levels = tf.identity(own.control), tf.identity(given["level"])
            with tf.GradientTape(persistent=True) as outer:
                outer.watch([control, levels])
                with tf.GradientTape() as inner:
                    inner.watch([control, levels])
                    paid = hjb.hamiltonian(own.jet, given | {"u": control, "level": levels}, motion)
                by_control, by_level = inner.gradient(paid, [control, levels], unconnected_gradients="zero")
                rows = Rows(given | {"u": control, "level": levels})
                ending = rows([player.terminal])
                mine = [
                    (at, *game.statistics[at].means[index]) for at in game.prices if index in game.statistics[at].means
                ]
                clears = [(at, weight * rows([formula]), by_level[at]) for at, weight, formula in mine]

            def slope(of: Tensor, by: Tensor, tape: Any = outer) -> Tensor:
                return tape.gradient(of, by, unconnected_gradients="zero")

            running += player.mass * weights[index] * by_level[:count]
            terminal += player.mass * weights[index] * slope(ending, levels)[:count]
            for at, excess, felt in clears:
                moves = -slope(felt, control) / (tf.abs(slope(by_control, control)) + 1e-30)
                effects[at] += weights[index] * tf.reduce_sum(slope(excess, control) * moves, 0, keepdims=True)
        return tf.concat([*effects, running, terminal], 0)
