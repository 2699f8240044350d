"""A Keras model whose problem and whose answer, which is plain arrays, are its assets."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import tensorflow as tf

from mfgtf.backend import Array, Tensor
from mfgtf.errors import admitted
from mfgtf.io.files import problem_store, versions
from mfgtf.problem.problem import Problem
from mfgtf.serve import signatures
from mfgtf.serve.model import ServedModel, safe_mode_is_off, vet
from mfgtf.units import Units


class ArrayModel(ServedModel):
    """Maps the inputs of `serving_default` to its outputs, in float64.

    Attributes:
        whole: the problem that was solved. `problem` is another where a family's parameters have been fixed.
        steps: of RK4 between any two times, where it takes equal ones.
    """

    whole: Problem
    tolerance: float | None = None  # these three are for `serve.fidelity`
    merging, room = False, 0.0
    _trusted = False

    def __init__(self, steps: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.steps, self.built = steps, True

    def arrays(self) -> dict[str, Array]:
        raise NotImplementedError

    def restore(self, whole: Any, arrays: dict[str, Array]) -> Self:
        raise NotImplementedError

    @property
    def spread(self) -> Array:
        return np.sqrt(np.diag(self.problem.initial.moments()[1]))

    @property
    def units(self) -> Units:
        return Units(0 * self.spread, np.diag(1 / self.spread), np.diag(self.spread))

    def get_weights(self) -> list[Array]:
        return list(self.arrays().values())

    def call(self, inputs: Any) -> dict[str, Tensor]:
        keys = signatures.of(self.problem)["serving_default"]
        x, t, *rest = [inputs[key] for key in keys] if isinstance(inputs, dict) else inputs
        shapes = [(own.shape, own.dtype or "float64") for own in self.problem.selectors]
        rest = [tf.cast(tf.reshape(own, [-1, *shape]), kind) for own, (shape, kind) in zip(rest, shapes, strict=True)]
        return self.signature("serving_default")(
            tf.ensure_shape(x, [None, self.problem.dim]), tf.reshape(t, [-1]), *rest
        )

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "format": versions.MODEL, "steps": self.steps}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        vet(config)
        model = cls(config["steps"], name=config["name"])
        model._trusted = safe_mode_is_off()  # Keras has forgotten by the time it loads the assets
        return model

    def save_assets(self, folder: str) -> None:
        problem_store.write(self.whole, Path(folder))
        np.savez(Path(folder, "answer.npz"), **self.arrays())  # type: ignore[arg-type]

    @admitted()
    def load_assets(self, folder: str) -> None:
        with np.load(Path(folder, "answer.npz")) as archive:
            self.restore(problem_store.read(Path(folder), self._trusted), dict(archive))
