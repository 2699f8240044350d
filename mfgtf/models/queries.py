"""The signatures of a `Game`'s answer, as TensorFlow functions of rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor, column, constant
from mfgtf.models.policies.answer import AnyAnswer
from mfgtf.models.policies.interface import Ask, Strategy
from mfgtf.models.policies.strategy import context
from mfgtf.potential.flow import rk4
from mfgtf.problem.external import OUTSIDE
from mfgtf.problem.formulas.nodes import ZERO
from mfgtf.problem.formulas.tensors import Rows, interpolated, picked
from mfgtf.problem.model.space import FAR
from mfgtf.serve.routing import Answering, routed
from mfgtf.serve.signatures import INPUTS, TRAJECTORY_POINTS, trajectory

STRIDE = 0.01  # of an axis's length, over which the noise's divergence is taken


def signature(answer: AnyAnswer, steps: int, name: str, selectors: Sequence[str]) -> Answering:
    """Return a signature without input checks, whose last inputs are the `selectors`. Its outputs are finite."""
    own_count = len(INPUTS[name])

    def of_population(index: int, *inputs: Tensor) -> dict[str, Tensor]:
        others = [key for key in selectors if key != "population"]
        given = {key: tf.transpose(rows) for key, rows in zip(others, inputs[own_count:], strict=True)}
        strategy = answer.strategy(inputs[0].dtype.name, given.get("parameters"))
        queries = GameQueries(strategy, index, steps, given.get("aggregates"), answer.nearest.arrays.get("clock"))
        outputs = getattr(queries, name)(*inputs[:own_count])
        return {key: _finite(value) for key, value in outputs.items()}

    def answering(*inputs: Tensor) -> dict[str, Tensor]:
        if "population" not in selectors:
            return of_population(0, *inputs)
        rest, ways = [*inputs[:own_count], *inputs[own_count + 1 :]], range(len(answer.game.players))
        if name == "aggregates":
            return of_population(0, *rest)
        return routed([partial(of_population, index) for index in ways])(*rest, inputs[own_count])

    return answering


def _finite(values: Tensor) -> Tensor:
    values = tf.where(tf.equal(values, values), values, tf.zeros_like(values))
    return tf.minimum(tf.maximum(values, -values.dtype.max), values.dtype.max)


@dataclass(frozen=True)
class GameQueries:
    """One population's. `steps` are those of RK4 between any two times. They follow the knots of any `clock`."""

    strategy: Strategy
    index: int
    steps: int
    observed: Tensor = None
    clock: Array | None = None

    def serving_default(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return self.phi(x, t) | self.velocity(x, t) | ({} if self.strategy.game.watched else self.density(x, t))

    def phi(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return {"phi": self.strategy.value(self.index, self._ask(x, t))[0]}

    def control(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return {"control": tf.transpose(self.strategy.control(self.index, self._ask(x, t)))}

    def velocity(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        return {"velocity": tf.transpose(self._rows(self._ask(x, t))(self._player.drift))}

    def density(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        ask = self._ask(x, t)
        log_density = tf.where(self._inside(ask.x), self.strategy.log_density(self.index, ask), constant(OUTSIDE, x))[0]
        log_density = tf.maximum(log_density, constant(OUTSIDE, x))
        return {"log_density": log_density, "density": tf.exp(log_density)}

    exact_density = density

    def trusted(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        ask = self._ask(x, t)
        return {"trusted": (self.strategy.trusted(self.index, ask) * tf.cast(self._inside(ask.x), x.dtype))[0]}

    def leaves(self, x: Tensor, t: Tensor) -> dict[str, Tensor]:
        if not self._player.events.optional:
            return {"leaves": tf.zeros_like(t)}
        return {"leaves": tf.cast(self.strategy.eagerness(self.index, self._ask(x, t))[0] > 0, x.dtype)}

    def aggregates(self, t: Tensor) -> dict[str, Tensor]:
        levels = self.strategy.levels(self._ask(tf.tile(t[:, None], [1, self.strategy.game.dim]), t))
        return {"aggregates": tf.transpose(picked(levels, self.strategy.game.stated))}

    def transport(self, x: Tensor, t0: Tensor, t1: Tensor) -> dict[str, Tensor]:
        """The flow carries the density, so the volume changes by the inverse of that."""
        start, end = self._ask(x, t0), self._ask(x, t1)
        end = end._replace(x=self._carried(start.x, start.t, end.t, self.steps))
        logs = [self.strategy.log_density(self.index, own)[0] for own in (start, end)]
        known = tf.minimum(*logs) > OUTSIDE / 2
        return {"position": tf.transpose(end.x), "log_det": tf.where(known, logs[0] - logs[1], tf.zeros_like(t0))}

    def trajectory(self, x: Tensor) -> dict[str, Tensor]:
        times = constant(np.linspace(0, self.strategy.game.duration, TRAJECTORY_POINTS), x)
        zero, steps = tf.zeros_like(x[:, 0])[None], -(-2 * self.steps // (TRAJECTORY_POINTS - 1))

        def advance(at: Tensor, position: Tensor) -> Tensor:
            return self._carried(position, zero + times[at - 1], zero + times[at], steps)

        return trajectory(x, times, tf.transpose(x), advance, tf.transpose)

    @property
    def _player(self) -> Any:
        return self.strategy.game.players[self.index]

    def _ask(self, x: Tensor, t: Tensor) -> Ask:
        game = self.strategy.game
        t = t if game.long_run else tf.minimum(tf.maximum(t, 0), constant(game.horizon, t))
        return Ask(game.space.snapped(tf.transpose(x)), t[None], self.observed)

    def _inside(self, x: Tensor) -> Tensor:
        game = self.strategy.game
        ends = np.where(game.walls, [game.space.low, game.space.high], [[-np.inf], [np.inf]])
        slack = 8 * np.finfo(x.dtype.name).eps * np.abs(ends)  # either end may be rounded outward
        return tf.reduce_all((x >= column(ends[0] - slack[0], x)) & (x <= column(ends[1] + slack[1], x)), 0, True)

    def _rows(self, ask: Ask, control: Tensor = None) -> Rows:
        control = self.strategy.control(self.index, ask) if control is None else control
        return Rows(context(self.strategy, ask) | {"u": control})

    def _flow(self, ask: Ask) -> Tensor:
        """Return the velocity that carries the density as the noisy agents do: drift − ½ div(Σρ)/ρ."""
        player, rows = self._player, self._rows(ask)
        if not player.noisy:
            return rows(player.drift)
        score = self.strategy.score(self.index, ask)
        spreading = tf.square(rows(player.noise)) * score
        for own in map(rows, player.columns):
            spreading += own * tf.reduce_sum(own * score, 0, True)
        return rows(player.drift) - (spreading + self._divergence(ask, rows.given["u"])) / 2

    def _divergence(self, ask: Ask, control: Tensor) -> Tensor:
        """Return that of the noise's covariance, by differences along all the axes that matter, in one batch."""
        game, player = self.strategy.game, self._player
        steered, strides = any(own.uses("u") for own in player.shocks), STRIDE * game.scales.lengths
        read = {at for own in player.shocks for kind, at in own.reads if kind == "x"}
        shaken = [at for at in range(game.dim) if player.covariance(at, at) is not ZERO]
        everywhere = steered or any(own.uses("density") for own in player.shocks)
        if not (axes := [at for at in shaken if everywhere or at in read]):
            return 0.0
        picks, shape = np.eye(game.dim)[:, axes], [game.dim, 2, len(axes), tf.shape(ask.x)[1]]
        moves = constant(np.stack([picks, -picks], 1)[..., None] * strides[:, None, None, None], control)
        x, (t, control) = ask.x[:, None, None] + moves, (tf.tile(own, [1, 2 * len(axes)]) for own in (ask.t, control))
        rows = self._rows(Ask(tf.reshape(x, [game.dim, -1]), t), None if steered else control)
        along = constant(picks[:, None, :, None], x)
        covariances = along * tf.reshape(tf.square(rows(player.noise)), shape)
        for own in (tf.reshape(rows(own), shape) for own in player.columns):
            covariances += own * tf.reduce_sum(along * own, 0)
        return tf.reduce_sum((covariances[:, 0] - covariances[:, 1]) / column(2 * strides[axes], x), 1)

    def _carried(self, x: Tensor, start: Tensor, end: Tensor, steps: int) -> Tensor:
        """The steps of RK4 are even in √t, since a narrow crowd spreads fastest at first."""
        game = self.strategy.game
        ticks = self._ticks(*((start, end) if game.long_run else (tf.sqrt(start), tf.sqrt(end))), steps)

        def stage_at(index: Tensor) -> rk4.Stage:
            step = tf.cast(index // rk4.STAGES, x.dtype)
            return rk4.Stage.of(index, ticks(step), ticks(step + 1))

        def slope_at(_: Tensor, stage: rk4.Stage, there: Tensor, record: Any) -> tuple[Tensor, Any]:
            tick, there = stage.time, game.space.held(there)
            flow = self._flow(Ask(there, tick)) if game.long_run else 2 * tick * self._flow(Ask(there, tick * tick))
            return tf.minimum(tf.maximum(_finite(flow), -FAR), FAR), record

        x = tf.ensure_shape(x, [game.dim, None])
        return game.space.held(
            rk4.integrate(slope_at, stage_at, tf.constant(rk4.STAGES * steps), x, held=game.space.held)[0]
        )

    def _ticks(self, first: Tensor, last: Tensor, steps: int) -> Callable[[Tensor], Tensor]:
        """Return the map from a count of steps to the root of the time. Each step of the clock gets equally many."""
        if self.clock is None:
            return lambda count: first + (last - first) * count / steps
        roots, shares = constant(np.sqrt(self.clock), first), constant(np.linspace(0, 1, len(self.clock)), first)
        begun, ended = (interpolated(roots, shares[:, None], own) for own in (first, last))
        return lambda count: interpolated(shares, roots[:, None], begun + (ended - begun) * count / steps)
