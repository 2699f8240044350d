"""The crowd's density by a hasty way back to the start."""

import copy
from typing import Any

import keras
import tensorflow as tf

from mfgtf.backend import Tensor, Weights
from mfgtf.core.weighted import Weighted
from mfgtf.potential.flow.dynamics import Instant


@keras.saving.register_keras_serializable("mfgtf")
class FewSteps(Weighted):
    """So many `steps` of RK4 over the horizon, and no way forward again to check them."""

    knows_absence = False

    def __init__(self, steps: int, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float64"})
        self.steps, self.built = steps, True

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"steps": self.steps}

    def log_density(self, weights: Weights, now: Instant) -> Tensor:
        flow = copy.copy(now.flow)
        flow.tolerance = None
        first = flow.carry(flow.place(now.time, now.state.position), now.time, tf.zeros_like(now.time), self.steps)
        return first.carried.density_set_out_with(now.system)
