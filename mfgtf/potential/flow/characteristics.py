"""The characteristics as a Keras layer."""

from typing import Any

import keras
import tensorflow as tf

from mfgtf.backend import Tensor
from mfgtf.errors import InputError
from mfgtf.io.files.schema import build_problem
from mfgtf.potential.flow.dynamics import Flow, Instant
from mfgtf.potential.flow.rk4 import Stage
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.problem.problem import Problem
from mfgtf.problem.system import System
from mfgtf.units import Units


@keras.saving.register_keras_serializable("mfgtf")
class Characteristics(keras.layers.Layer):
    """Follow dx/dt = f − ∇Φ/λ with `steps` RK4 steps, and add up what each agent pays on the way.

    `problem` gives λ, the drift f and the running costs, in the potential's own coordinates.
    """

    def __init__(self, potential: BasePotential, problem: Problem, steps: int = 4, **kwargs: Any) -> None:
        super().__init__(**{"dtype": potential.dtype_policy} | kwargs)
        if problem.dim != potential.dim:
            raise InputError(f"potential has dim {potential.dim} but problem has {problem.dim}. Make them equal.")
        if problem.diffusion:
            raise InputError("Characteristics follows agents without noise. Use mfgtf.solve for diffusion.")
        if problem.steering:
            raise InputError("Characteristics follows a free velocity at a quadratic price. Use mfgtf.solve instead.")
        if not isinstance(steps, int) or steps < 1:
            raise InputError(f"steps is {steps!r}. Give a whole number of 1 or more.")
        self.potential, self.steps = potential, steps
        self.system = System(problem, Units.identity(problem.dim))
        self.built = True

    def call(self, x: Tensor, t0: Any = 0.0, t1: Any = None, log_density: Tensor | None = None) -> dict[str, Tensor]:
        """Carry `x [N, d]` from `t0` to `t1` (the horizon by default): numbers or `[N]`, in either order.

        `log_density [N]` is the crowd's at (x, t0); by default the initial one. The result holds `position`,
        `log_det` (of ∂position/∂x), `log_density`, and the integrals over the elapsed time of the `transport`
        cost, the `running` cost and the absolute `hjb` residual.
        """
        flow, position = Flow(self.system, self.potential, self.potential.tensors()), self.potential.columns(x)
        t1 = self.system.problem.horizon if t1 is None else t1
        start, end = (self.potential.time_row(time, position) for time in (t0, t1))
        before = self.system.initial.log_density(position) if log_density is None else log_density[None]

        def observe(_: Tensor, stage: Stage, now: Instant, paid: Tensor) -> Tensor:
            rates = tf.concat([now.transport, now.running, tf.abs(now.hjb_residual)], 0)
            return tf.ensure_shape(paid + tf.abs(stage.weight) * rates, paid.shape)

        state, nothing = flow.place(start, position, before), tf.tile(tf.zeros_like(position[:1]), [3, 1])
        last, paid = flow.advance(state, start, end, self.steps, observe=observe, record=nothing)
        return {
            "position": tf.transpose(last.state.position),
            "log_det": (before - last.log_density)[0],
            "log_density": last.log_density[0],
            **dict(zip(("transport", "running", "hjb"), tf.unstack(paid), strict=True)),
        }

    def __call__(self, x: Any, t0: Any = 0.0, t1: Any = None, **kwargs: Any) -> Any:
        return super().__call__(x, t0=t0, t1=t1, **kwargs)  # Keras takes a plain number by keyword only

    def get_config(self) -> dict[str, Any]:
        potential = keras.saving.serialize_keras_object(self.potential)
        return super().get_config() | {
            "potential": potential,
            "problem": self.system.problem.describe(),
            "steps": self.steps,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Characteristics":
        potential = keras.saving.deserialize_keras_object(config["potential"])
        built: dict[str, Any] = {"potential": potential, "problem": build_problem(config["problem"])}
        return cls(**config | built)
