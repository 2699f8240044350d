"""Optimizers. Each advances a flat weight vector on the host, and keeps a state of arrays so that it resumes."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from mfgtf.backend import Array, Tensor, tf


class Loss(Protocol):
    def __call__(self, x: Array, /, value_only: bool = False) -> tuple[float, Array]:
        """Return the value, or +inf where anything is not finite, and the gradient unless `value_only`."""


class Optimizer(ABC):
    rounds_per_check = 1  # rounds of fresh agents between validations

    def __init__(self) -> None:
        self.state: dict[str, Array] = {}

    @abstractmethod
    def advance(self, loss: Loss, x: Array, iterations: int) -> Array:
        """Return the weights after `iterations` more iterations on `loss`."""

    def reset(self) -> None:
        """Forget what was learned about the loss."""
        self.state = {}

    def refine(self) -> bool:
        """Take finer steps from now on, and say whether there were finer ones to take."""
        return False


class Tfp(Optimizer):
    """TFP's BFGS or L-BFGS, with its Hager-Zhang line search. The curvature carries over to fresh agents."""

    def __init__(self, scale: float, dense: bool) -> None:
        super().__init__()
        self.scale, self.dense = scale, dense

    def advance(self, loss: Loss, x: Array, iterations: int) -> Array:
        import tensorflow_probability as tfp

        def function(position: Tensor) -> tuple[Tensor, Tensor]:
            # Scaled, because L-BFGS takes its first step at full length.
            with tf.device(None):  # only the optimizer's own arithmetic belongs on the host
                value, gradient = loss(np.nan_to_num(position.numpy()))
            return tf.constant(self.scale * value, tf.float64), tf.constant(self.scale * gradient)

        before = loss(x)[0]
        if not np.isfinite(before):
            return x
        with tf.device("CPU"):
            start = tf.constant(x)
            options = {"max_iterations": iterations, "tolerance": 0.0, "max_line_search_iterations": 20}
            if self.dense:
                result = tfp.optimizer.bfgs_minimize(
                    function,
                    start,
                    initial_inverse_hessian_estimate=self.state.get("inverse"),
                    scale_initial_inverse_hessian=False,
                    validate_args=False,
                    **options,
                )
                inverse = result.inverse_hessian_estimate.numpy()
                self.state = {"inverse": (inverse + inverse.T) / 2}
            else:
                # Zero iterations give a result for these agents, into which the old pairs go.
                result = tfp.optimizer.lbfgs_minimize(function, start, num_correction_pairs=50, max_iterations=0)
                result = result._replace(**{name: tf.constant(pairs) for name, pairs in self.state.items()})
                result = tfp.optimizer.lbfgs_minimize(
                    function, None, previous_optimizer_results=result, num_correction_pairs=50, **options
                )
                self.state = {name: getattr(result, name).numpy() for name in ("position_deltas", "gradient_deltas")}
        improved = result.objective_value < self.scale * before
        if not improved or int(result.num_iterations) < 3:
            self.reset()
        return result.position.numpy() if improved else x


class Adam(Optimizer):
    """Keras's Adam. `refine` lowers its rate, `refinements` times at most."""

    rounds_per_check = 8

    def __init__(self, rate: float, refinements: int) -> None:
        super().__init__()
        self.rate, self.refinements = rate, refinements
        self._built: Any = None

    def advance(self, loss: Loss, x: Array, iterations: int) -> Array:
        weights, adam, apply = self._built or self._build(len(x))
        weights.assign(x)
        for index, variable in enumerate(adam.variables):
            variable.assign(self.state.get(str(index), np.zeros(variable.shape, variable.dtype)))
        adam.learning_rate = self.rate / 3 ** float(self.state.get("refined", 0))
        for _ in range(iterations):
            value, gradient = loss(weights.numpy())
            if not np.isfinite(value):
                break
            x = weights.numpy()
            apply(tf.constant(gradient))
        else:
            x = weights.numpy()
        self.state |= {str(index): variable.numpy() for index, variable in enumerate(adam.variables)}
        return x

    def reset(self) -> None:
        self.state = {"refined": self.state.get("refined", np.array(0)) + 1}

    def refine(self) -> bool:
        self.state["refined"] = self.state.get("refined", np.array(0)) + 1
        return bool(self.state["refined"] <= self.refinements)

    def _build(self, size: int) -> Any:
        import keras

        with tf.device("CPU"):
            weights, adam = keras.Variable(np.zeros(size), dtype="float64"), keras.optimizers.Adam(self.rate)
            adam.build([weights])
        self._built = weights, adam, tf.function(lambda gradient: adam.apply([gradient]), autograph=False)
        return self._built
