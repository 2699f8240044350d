"""A model's queries on NumPy arrays."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.layers.models import signatures
from mfgtf.layers.models.model import SolutionModel
from mfgtf.layers.models.queries import TRAJECTORY_POINTS, input_specs
from mfgtf.problem.problem import Problem
from mfgtf.tables import rows

BATCH_NUMBERS = 1 << 20  # rows × (dimension + width) at a time, which bounds a query's memory
NOISY_SUBSTEPS = 4  # between a trajectory's points, for a control that may be sharp


class Transported(NamedTuple):
    position: Array
    log_det: Array


class Grown(NamedTuple):
    position: Array
    log_det: Array
    log_growth: Array


class Trajectory(NamedTuple):
    times: Array
    positions: Array


class LiveModel:
    """Queries take `x [N, d]` and one time or `[N]` times, in the user's units, and use float64.

    Where an answer is really several, each query also takes the input that says `which`, in order or by its name.
    """

    def __init__(self, model: SolutionModel) -> None:
        self.model = model
        # Kept with the model, so that every view of it shares them.
        self._traced: dict[Any, Callable[..., Any]] = model.__dict__.setdefault("_traced", {})

    def retrained(self) -> None:
        """Forget the traced queries, which hold the weights that the model had."""
        self._traced.clear()

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def members(self) -> dict[str, Any]:
        """Each population's answer, by its name."""
        return {"": self}

    def phi(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the cost to go, `[N]`."""
        return self.query("phi", x, t, *which, **named)["phi"]

    def velocity(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the agents' velocity, `[N, d]`."""
        return self.query("velocity", x, t, *which, **named)["velocity"]

    def density(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the crowd's density, `[N]`. In many dimensions it can underflow: use `log_density`."""
        return self.query("density", x, t, *which, **named)["density"]

    def log_density(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        return self.query("density", x, t, *which, **named)["log_density"]

    def exact_density(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the density by integrating the flow, even where `density` has a quicker way."""
        return self.query("exact_density", x, t, *which, **named)["density"]

    def trusted(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return 1 where the answer was trained and checked, and 0 elsewhere, `[N]`."""
        return self.query("trusted", x, t, *which, **named)["trusted"]

    def growth(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the rate at which mass is born, `[N]`, for snapshots with growth."""
        return self.query("growth", x, t, *which, **named)["growth"]

    def control(self, x: Any, t: Any, *which: Any, **named: Any) -> Array:
        """Return the agents' control, `[N, m]`, for a problem with a control matrix."""
        return self.query("control", x, t, *which, **named)["control"]

    def transport(self, x: Any, t0: Any = None, t1: Any = None, *which: Any, **named: Any) -> Transported | Grown:
        """Return where agents at (x, t0) are at `t1`, and log det ∂position/∂x. By default they go the whole way.

        With growth there is also `log_growth`: the logarithm of the factor by which each one's mass has grown.
        """
        first, last = self.problem.span
        moved = self.query("transport", x, first if t0 is None else t0, last if t1 is None else t1, *which, **named)
        return Grown(**moved) if "log_growth" in moved else Transported(**moved)

    def trajectory(self, x: Any, *which: Any, **named: Any) -> Trajectory:
        """Return the paths from `x` at the first time: `times [N, K]` and `positions [N, K, d]`."""
        return Trajectory(**self.query("trajectory", x, *which, **named))

    def simulate(self, x: Any, seed: int = 0) -> Trajectory:
        """Return paths from `x` of agents who apply `velocity` and feel the noise, by Heun's method."""
        times, between = np.linspace(*self.problem.span, TRAJECTORY_POINTS), self._substeps()
        fine = np.linspace(times[0], times[-1], between * (len(times) - 1) + 1)
        points = list(itertools.islice(self.wander(self._rows(x), fine, np.random.default_rng(seed)), 0, None, between))
        return Trajectory(np.tile(times, (len(points[0]), 1)), np.stack(points, 1))

    def _substeps(self) -> int:
        return NOISY_SUBSTEPS if self.model.potential.steers else 1

    def wander(self, here: Array, times: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Yield noisy agents' positions at each of `times`. On a floor plan they reflect at the walls."""
        walls = self.problem.domain if self.problem.diffusion else None
        moves = np.arange(here.shape[1]) < self.problem.stated.dim  # a family's parameters do not
        yield here
        for start, end in itertools.pairwise(times):
            step = end - start
            diffused = here + np.sqrt(2 * self.problem.diffusion * step) * moves * rng.standard_normal(here.shape)
            first = self.velocity(here, start)
            ahead = walls.reflected(here, diffused + step * first) if walls else diffused + step * first
            there = diffused + step / 2 * (first + self.velocity(ahead, end))
            here = walls.reflected(here, there) if walls else there
            yield here

    def query(self, signature: str, x: Any, *times: Any, steps: int | None = None) -> dict[str, Array]:
        """Return the outputs of one of the exported model's signatures, by name."""
        offered = signatures.of(self.problem)
        if signature not in offered or len(times) + 1 != len(offered[signature]):
            forms = ", ".join(f"{name}({', '.join(inputs)})" for name, inputs in offered.items())
            raise InputError(f"There is no signature {signature} of {len(times) + 1} inputs. Use one of {forms}.")
        points = self._rows(x)
        names = offered[signature][1:]
        inputs = [
            points,
            *(checks.times(*pair, len(points), self.problem.span) for pair in zip(names, times, strict=True)),
        ]
        key = (signature, None if steps else self.model.tolerance, self.model.quick, self.model.outskirts)
        if key not in self._traced:
            self._traced[key] = self._trace(signature, key[1])
        size = max(256, BATCH_NUMBERS // (self.problem.dim + self.model.potential.width))
        parts = [
            self._traced[key](
                tf.constant(steps or self.model.steps), *(tf.constant(values[at : at + size]) for values in inputs)
            )
            for at in range(0, max(len(points), 1), size)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def examples(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return inputs for every signature: agents of the crowd, each at its own time."""
        first, last = self.problem.span
        shares = rng.random((2, count)) ** np.resize([1, 1, 6], count)  # some early, since a crowd may soon be at rest
        t, t1 = first + shares * (last - first)
        which = {own.name: own.examples(count, rng) for own in self.problem.selectors}
        x = self.transport(self.problem.starts(count, rng, *which.values()), first, t, **which).position
        return {"x": x, "t": t, "t0": t, "t1": t1} | which

    def _rows(self, x: Any) -> Array:
        return rows.queried("x", x, self.problem.names, bool(self.problem.columns))

    def _trace(self, signature: str, tolerance: float | None) -> Callable[..., Any]:
        queries = dataclasses.replace(self.model.queries(), traces=self._traced)

        def answer(steps: tf.Tensor, *inputs: tf.Tensor) -> Any:
            return dataclasses.replace(queries, steps=steps, tolerance=tolerance).signature(signature)(*inputs)

        specs = [tf.TensorSpec([], tf.int32), *input_specs(signature, self.problem, "float64")]
        return tf.function(answer, autograph=False).get_concrete_function(*specs)
