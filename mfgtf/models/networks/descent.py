"""The general stage: policy iteration on networks, along the crowd's own paths.

Φ is fitted to the HJB equation at points of simulated paths. The residual's integral along a whole path counts too:
it is the error of Φ where the path starts, and it is what tells two wells apart, between which few agents stand. The
control is the Hamiltonian's minimum, or a second network that descends on it. Meanwhile the aggregates, the prices and
a planner's tolls move towards what the agents make of them.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfgtf.backend import Array, Tensor, tf
from mfgtf.core.devices import Kernel
from mfgtf.core.job import Job
from mfgtf.core.optimize.minibatch import ROUND, Descent, Schedule
from mfgtf.core.weighted import Weighted
from mfgtf.models import monte_carlo
from mfgtf.models.networks import residual
from mfgtf.models.networks.training_crowd import TrainingCrowd
from mfgtf.models.policies import mixture, network
from mfgtf.models.policies.answer import Answer
from mfgtf.models.policies.interface import Weights
from mfgtf.models.policies.strategy import Equilibrium
from mfgtf.problem.formulas.tensors import Rows
from mfgtf.problem.model.game import Game

POINTS, PATHS = 16, 24  # of each path, and in a batch
RATE = 6e-3
POINTWISE = 0.1  # the weight of the residual at each point, beside its integral
TRIALS, TRIAL_STEPS, RESCALED = 4, 200, 2.5
LEVEL_TIMES = 1000  # nothing holds the networks' own mean smooth in time, so the level must follow it closely
OUTLYING = 3.0  # times the mean size of a residual, past which it counts linearly


class Networks(Weighted):
    def __init__(self, arrays: dict[str, Array]) -> None:
        super().__init__(dtype="float64")
        for name, value in arrays.items():
            self._add(name, value)
        self.built = True


class ResidualDescent:
    """Holds the networks between one stretch of training and the next."""

    def __init__(self, job: Job, game: Game) -> None:
        self.game, self.job = game, job.on(job.problem)
        self.job.settings = replace(job.settings, dtype=monte_carlo.float_type(game, job.settings.dtype))
        rng, width = job.rng("networks"), job.settings.width or int(np.clip(16 * game.dim, 48, 128))
        each = [network.first_weights(game, index, width, rng) for index in range(len(game.players))]
        self.weights = Networks({f"{at}.{name}": value for at, own in enumerate(each) for name, value in own.items()})
        self.descent = Descent(self.job, self.weights, self._value_and_gradient, self._conditions, self._follow)
        self.layout = self.descent.layout
        self.flat = self.layout.flatten(self.weights.arrays())
        self.training = TrainingCrowd(self.job, game, self._strategy)
        self._sensitivities = Kernel(self._sensed)
        self.progress, self.stage = 0.0, ""

    def train(self, stage: str, steps: int, effort: int, share: float) -> Answer:
        job, training = self.job, self.training
        if not self.stage:
            self._find_scales()
        self._run(stage, Schedule(steps, PATHS, RATE / effort), share)
        arrays = self.weights.arrays() | training.scales | {"times": training.times, "levels": training.levels}
        arrays["last_levels"] = training.levels[-1][:, None]
        shown, states = training.crowd(self.flat, job.rng(stage))
        arrays["level_times"], means = training.means(
            partial(self._sense, self.flat), -(-LEVEL_TIMES // len(training.times))
        )
        between = None if self.game.clock.plain else self.game.clock.times(4 * self.game.clock.steps)
        for index, paths in enumerate(states):
            arrays[f"{index}.level"] = _level(arrays["level_times"], means[:, index], self.game.discount)[:, None]
            arrays |= {f"{index}.{name}": value for name, value in mixture.fitted(shown, paths, between).items()}
        return Answer(self.game, "network", arrays | self.game.clock.stored())

    def _find_scales(self) -> None:
        """Train briefly. If the crowd then goes much further than it did, start again in its new scales."""
        job, training = self.job, self.training
        # The terminal cost may steer far too hard for early times, so it fades as is found cheapest.
        gated = [network.faded(self.weights.arrays(), layer) for layer in (None, *range(len(network.LAYERS)))]
        costs = [training.cost(self.layout.flatten(own)) for own in gated]
        self.weights.assign(first := gated[job.chiefs(int(np.argmin(costs)))])
        self.flat = self.layout.flatten(first)
        for again in range(2):  # each lets the agents go further
            training.scales = training.measured(self.flat, job.rng("first scales", again))
        for trial in range(TRIALS):
            self._run(f"trial {trial}", Schedule(TRIAL_STEPS, PATHS, RATE, hold=0.7), 0.1)
            scales = self.training.measured(self.flat, self.job.rng("scales", trial))
            old, spreads = self.training.scales, [name for name in scales if name.endswith("spread")]
            ratios = [np.max(scales[name] / old[name]) for name in spreads]
            ratios += [
                (scales[name][0, 0] / old[name][0, 0]) ** sign for name in scales if "costs" in name for sign in (1, -1)
            ]
            if self.job.agreed(max(ratios) < RESCALED or trial == TRIALS - 1):
                return
            for name, value in self.weights.arrays().items():
                if name.endswith("gate_output"):  # its last row is as good in any scales
                    first[name][-1] = value[-1]
            self.training.scales = scales
            self.weights.assign(first)
            self.flat = self.layout.flatten(first)

    def _run(self, stage: str, schedule: Schedule, share: float) -> None:
        job, training, self.stage = self.job, self.training, f"{stage} levels"
        training.levels = job.load(self.stage).get("levels", training.levels)
        self.descent.run(stage, self._draw, schedule, share=share, given=list(training.scales.values()))
        self.flat = self.layout.flatten(self.weights.arrays())
        job.save(self.stage, {"levels": training.levels})

    def _strategy(self, flat: Tensor, scales: Weights) -> Equilibrium:
        return Equilibrium(self.game, "network", {**self.layout.tensors(flat), **scales})

    def _follow(self, flat: Array, progress: float) -> None:
        self.flat, self.progress = flat, progress
        self.job.save(self.stage, {"levels": self.training.levels}, force=False)

    def _conditions(self, progresses: Array, rng: np.random.Generator) -> list[Array]:
        return [np.tile(self.training.packed(), (ROUND, 1))]

    def _draw(self, count: int, rng: np.random.Generator) -> list[Array]:
        return [self.training.paths(self.flat, count, self.job.share(PATHS), POINTS, rng, self.progress, self._sense)]

    def _residuals(
        self, flat: Tensor, scales: Tensor, points: Tensor
    ) -> tuple[list[residual.Residual], list[Any], Any]:
        training = self.training
        strategy = self._strategy(flat, training.unpacked_scales(scales))
        givens, motion, weight = training.unpacked(points)
        found = [residual.of(own, given, motion) for own, given in zip(strategy.policies, givens, strict=True)]  # type: ignore[arg-type]
        return found, givens, (motion, weight)

    def _value_and_gradient(self, flat: Tensor, scales: Tensor, paths: Tensor) -> Tensor:
        game, points = self.game, tf.reshape(paths, [-1, POINTS * paths.shape[1]])
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(flat)
            (residuals, givens, (_, weight)), critic, actor = self._residuals(flat, scales, points), 0.0, 0.0
            for index, (own, given) in enumerate(zip(residuals, givens, strict=True)):
                unit = game.horizon / own.jet.weights["costs"][1]
                errors = tf.reshape(unit * own.value, [POINTS, -1])
                # The mean at each time is left to Φ's level. Otherwise the control would be bent to mend it.
                errors -= tf.reduce_mean(errors, 1, keepdims=True)
                whole = tf.reduce_sum(tf.reshape(weight, [POINTS, -1]) * errors, 0)
                critic += tf.reduce_mean(_softened(whole)) + POINTWISE * tf.reduce_mean(_softened(errors))
                critic += self._mirror_loss(index, own, given) if game.mirrors[index].any() else 0.0
                actor += tf.reduce_mean(unit * own.hamiltonian)
        gradient = tape.gradient(critic, flat)
        acts = np.repeat([".actor" in name for name in self.layout.shapes], self.layout.sizes)
        if acts.any():
            gradient = tf.where(acts, tape.gradient(actor, flat), gradient)
        return tf.concat([[critic], gradient], 0)

    def _mirror_loss(self, index: int, own: residual.Residual, given: Any) -> Tensor:
        """Where agents reflect, Φ has no slope across the bound. Each point is taken to one such bound."""
        game, x = self.game, given["x"]
        faces = np.resize(np.argwhere(game.mirrors[index]), (x.shape[1], 2))
        across = np.eye(game.dim)[:, faces[:, 1]]
        ends = np.array([game.space.low, game.space.high])[faces[:, 0], faces[:, 1]]
        there = tf.where(across > 0, tf.constant(ends[None], x.dtype), x)
        jet = network.Jet(own.jet.network, given | {"x": there})
        slope = jet.gradient[: game.dim] * jet.weights["spread"][: game.dim] / jet.weights["costs"][1]
        near = tf.exp(-tf.reduce_sum(tf.abs(there - x) / jet.weights["spread"][: game.dim], 0))
        return tf.reduce_mean(near * tf.reduce_sum(tf.square(slope) * tf.constant(across, x.dtype), 0))

    def _sense(self, flat: Array, points: Array) -> Array:
        arguments = [
            tf.constant(np.asarray(own, self.job.settings.dtype)) for own in (flat, self.training.packed(), points)
        ]
        return self._sensitivities.run(*arguments)

    def _sensed(self, flat: Tensor, scales: Tensor, points: Tensor) -> Tensor:
        """Return each population's residual. Where there are prices or a planner, `[3K, N]` more follows.

        That is how each price moves its own excess, and the running and the terminal toll on each aggregate.
        """
        game, count = self.game, len(self.game.statistics)
        residuals, givens, _ = self._residuals(flat, scales, points)
        if not (game.prices or game.planned):
            return tf.concat([own.value for own in residuals], 0)
        effects = [0 * points[:1]] * count
        running = terminal = 0 * tf.tile(points[:1], [count, 1])
        for index, (own, given, player) in enumerate(zip(residuals, givens, game.players, strict=True)):
            own.jet.value, own.jet.gradient  # noqa: B018  (built outside the tapes)
            control, levels = tf.identity(own.control), tf.identity(given["level"])
            with tf.GradientTape(persistent=True) as outer:
                outer.watch([control, levels])
                with tf.GradientTape() as inner:
                    inner.watch([control, levels])
                    paid = residual.hamiltonian(own.jet, given | {"u": control, "level": levels})
                by_control, by_level = inner.gradient(paid, [control, levels], unconnected_gradients="zero")
                rows = Rows(given | {"u": control, "level": levels})
                ending = rows([player.terminal])
                mine = [
                    (at, *game.statistics[at].means[index]) for at in game.prices if index in game.statistics[at].means
                ]
                clears = [(at, weight * rows([formula]), by_level[at]) for at, weight, formula in mine]

            def slope(of: Tensor, by: Tensor, tape: Any = outer) -> Tensor:
                return tape.gradient(of, by, unconnected_gradients="zero")

            running += player.mass * by_level[:count]
            terminal += player.mass * slope(ending, levels)[:count]
            for at, excess, felt in clears:
                moves = -slope(felt, control) / (tf.abs(slope(by_control, control)) + 1e-30)
                effects[at] += tf.reduce_sum(slope(excess, control) * moves, 0, keepdims=True)
        return tf.concat([*(own.value for own in residuals), *effects, running, terminal], 0)


def _softened(errors: Tensor) -> Tensor:
    """Return the squares, but for outliers, which count linearly."""
    size = tf.stop_gradient(OUTLYING * tf.reduce_mean(tf.abs(errors))) + 1e-12
    return 2 * size * (tf.sqrt(size * size + errors * errors) - size)


def _level(times: Array, residuals: Array, discount: float) -> Array:
    """Return the function of time that takes these mean residuals to zero."""
    level = np.zeros(len(times))
    for at, length in reversed(list(enumerate(np.diff(times)))):
        fade = np.exp(-discount * length)
        level[at] = fade * level[at + 1] + length * (residuals[at] + fade * residuals[at + 1]) / 2
    return level
