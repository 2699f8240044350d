"""A solved problem as a Keras model: what `model.keras` holds."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf import checks
from mfgtf.backend import Array, Tensor
from mfgtf.core.weighted import Weighted
from mfgtf.errors import admitted
from mfgtf.io.files import problem_store, versions
from mfgtf.potential.densities.blurred_density import BlurredDensity
from mfgtf.potential.flow.walker import Walker
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.potential.served.coverage import Coverage
from mfgtf.potential.served.outskirts import Outskirts
from mfgtf.potential.served.queries import Queries, Quick
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.serve import signatures
from mfgtf.serve.model import ServedModel, safe_mode_is_off, vet
from mfgtf.units import Units

LEVEL_POINTS = 513
DEEP_STEPS = 64  # of RK4, in the checks and figures of a deep potential
FEWEST_STEPS, FIGURE_STEPS = 16, 96  # of the paths in a figure
BATCH_NUMBERS = 1 << 20  # rows × (dimension + width) at a time, which bounds a query's memory
NOISY_SUBSTEPS = 4  # between a trajectory's points, for a control that may be sharp
EXTRAS = ("tolerance", "quick", "coverage", "outskirts")  # which models before format 3 lack


@keras.saving.register_keras_serializable("mfgtf")
class SolutionModel(ServedModel):
    """Maps `[x, t]` to the outputs of `serving_default`, in float64. The problem is saved among its assets.

    `Queries` gives the meaning of `steps`, `tolerance`, `quick`, `coverage` and `outskirts`.
    """

    _trusted = False  # whether it is being loaded with `safe_mode=False`

    def __init__(self, potential: BasePotential, steps: int = 16, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.potential, self.steps, dim = potential, steps, potential.dim
        self.tolerance: float | None = None
        self.quick: Quick | None = None
        self.coverage: Coverage | None = None
        self.outskirts: Outskirts | None = None
        shapes = {"center": (dim,), "basis": (dim, dim), "time_and_cost": (2,), "level": (LEVEL_POINTS,)}
        self.center, self.basis, self.time_and_cost, self.level = (
            self.add_weight(shape=shape, name=name, trainable=False, initializer="zeros")
            for name, shape in shapes.items()
        )
        self.built = True

    @classmethod
    def of(cls, problem: Problem, units: Units, potential: BasePotential) -> "SolutionModel":
        model = cls(potential, max(DEEP_STEPS if potential.costly else 16, 2 * potential.least_steps))
        model.problem = problem
        model.center.assign(units.center)
        model.basis.assign(units.basis)
        model.time_and_cost.assign(np.array([units.time, units.cost]))
        return model

    @cached_property
    def system(self) -> System:
        with tf.init_scope():
            center, basis, (time, cost) = (value.numpy() for value in (self.center, self.basis, self.time_and_cost))
            return System(
                self.problem, Units(center, basis, np.linalg.inv(basis), float(time), float(cost), self.problem.span[0])
            )

    @property
    def units(self) -> Units:
        return self.system.units

    @property
    def merging(self) -> bool:
        """Whether agents' paths merge, so that one has many origins."""
        return isinstance(self.quick, BlurredDensity)

    @property
    def room(self) -> float:
        """A quarter of how far the crowd's middle travels."""
        if not self.coverage:
            return 0.0
        return np.ptp(self.units.user_points(np.median(self.coverage.arrays()["paths"], 1)), axis=0).max() / 4

    def queries(self) -> Queries:
        """Return the queries with today's weights as constants."""
        weights = {name: value for name, value in self.potential.arrays().items() if name != "kernel_focus"}
        with tf.init_scope():
            level = self.level.numpy()
        return self._queries(weights, level, Weighted.arrays)

    def signature(self, name: str, traces: dict[Any, Any] | None = None) -> Callable[..., dict[str, Tensor]]:
        return replace(self.queries(), traces={} if traces is None else traces).signature(name)

    def in_equal_steps(self, signature: str, steps: int, x: Array, *times: Any) -> dict[str, Array]:
        """Query it on any number of steps, which one trace serves."""

        def make() -> Callable[..., dict[str, Tensor]]:
            queries = replace(self.queries(), traces=self.traces(), tolerance=None)
            return lambda counts, *inputs: replace(queries, steps=tf.reduce_max(counts)).signature(signature)(*inputs)

        specs = [tf.TensorSpec([None], tf.int32), *signatures.input_specs(signature, self.problem, "float64")]
        moments = [checks.times("t", own, len(x), self.problem.span) for own in times]
        return self.batched(f"stepped {signature}", make, specs, [np.full(len(x), steps, np.int32), x, *moments])

    def revision(self) -> Any:
        return self.steps, self.tolerance, self.quick, self.outskirts

    def batch(self) -> int:
        return max(256, BATCH_NUMBERS // (self.problem.dim + self.potential.width))

    def costly(self) -> bool:
        return self.potential.costly

    def substeps(self) -> int:
        return NOISY_SUBSTEPS if self.potential.steers else 1

    def walker(self) -> Walker:
        return Walker.of(self.system, self.potential)

    def positions(self, x: Array, times: Array) -> Array:
        if self.costly():
            return self.walker().paths(x, times, self._figure_steps(*times[[0, -1]])).position
        path = [x]
        for leg in pairwise(times):
            path.append(self.in_equal_steps("transport", self._figure_steps(*leg), path[-1], *leg)["position"])
        return np.array(path)

    def carried(self, x: Array, start: float, end: float, steps: int | None) -> tuple[Array, Array | None]:
        grows = bool(self.problem.growth)
        if not (self.costly() or grows):
            return super().carried(x, start, end, steps)
        steps = self._figure_steps(start, end, max(2 * (steps or FIGURE_STEPS), FEWEST_STEPS))
        walked = self.walker().walk(x, start, end, steps, "ledger" if grows else "")
        return walked.position, np.exp(walked.value[:, 1]) if grows else None

    def _figure_steps(self, start: float, end: float, most: int = FIGURE_STEPS) -> int:
        steps = max(min(self.steps, FIGURE_STEPS, most), self.potential.least_steps)
        return 2 + int(steps * abs(end - start) / self.problem.horizon)

    def call(self, inputs: Any) -> dict[str, Tensor]:
        x, t = (inputs["x"], inputs["t"]) if isinstance(inputs, dict) else inputs
        queries = self._queries(self.potential.tensors(), tf.convert_to_tensor(self.level), Weighted.tensors)
        return queries.signature("serving_default")(tf.ensure_shape(x, [None, self.potential.dim]), tf.reshape(t, [-1]))

    def _queries(self, weights: Any, level: Any, stored: Callable[[Weighted], Any]) -> Queries:
        extras = {name: getattr(self, name) for name in EXTRAS}
        return Queries(self.system, self.potential, weights, level, self.steps, stored=stored, **extras)

    def get_config(self) -> dict[str, Any]:
        parts = {name: keras.saving.serialize_keras_object(getattr(self, name)) for name in ("potential", *EXTRAS)}
        return {"name": self.name, "format": versions.MODEL, "steps": self.steps} | parts

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "SolutionModel":
        vet(config)
        model = cls(keras.saving.deserialize_keras_object(config["potential"]), config["steps"], name=config["name"])
        for name in EXTRAS:
            setattr(model, name, keras.saving.deserialize_keras_object(config.get(name)))
        model._trusted = safe_mode_is_off()  # Keras has forgotten by the time it loads the assets
        return model

    def save_assets(self, folder: str) -> None:
        problem_store.write(self.problem.stated, Path(folder))

    @admitted()
    def load_assets(self, folder: str) -> None:
        self.problem = problem_store.read(Path(folder), self._trusted).lifted
