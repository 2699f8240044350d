"""A solved problem as a Keras model: what `model.keras` holds."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor
from mfgtf.errors import admitted
from mfgtf.files import problem_store, safety, versions
from mfgtf.layers import affine, convex, deep, diffused, guided, moving, product, sliced, spline, wayfinding  # noqa: F401  (registers the layers that models hold)
from mfgtf.layers.densities.blurred_density import BlurredDensity
from mfgtf.layers.models.coverage import Coverage
from mfgtf.layers.models.outskirts import Outskirts
from mfgtf.layers.models.queries import Queries, Quick
from mfgtf.layers.potential import BasePotential
from mfgtf.layers.weighted import Weighted
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.units import Units

LEVEL_POINTS = 513
DEEP_STEPS = 64  # of RK4, in the checks and figures of a deep potential
EXTRAS = ("tolerance", "quick", "coverage", "outskirts")  # which models before format 3 lack


@keras.saving.register_keras_serializable("mfgtf")
class SolutionModel(keras.Model):
    """Maps `[x, t]` to the outputs of `serving_default`, in float64. The problem is saved among its assets.

    `Queries` gives the meaning of `steps`, `tolerance`, `quick`, `coverage` and `outskirts`.
    """

    problem: Problem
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
        """Signatures that are given the same `traces` share their integrator."""
        return replace(self.queries(), traces={} if traces is None else traces).signature(name)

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


def vet(config: dict[str, Any]) -> None:
    """Refuse a stored model of a newer format, or one that holds a layer that is not ours."""
    versions.check("model.keras", config["format"], versions.MODEL)
    safety.require_own_layers(config, safe_mode_is_off())


def safe_mode_is_off() -> bool:
    try:
        from keras.src.saving.serialization_lib import in_safe_mode
    except ImportError:
        return False
    return in_safe_mode() is False
