"""The policy of a linear-quadratic game."""

from mfgtf.backend import Tensor, tf
from mfgtf.models.policies.interface import Given, Weights
from mfgtf.problem.formulas.tensors import interpolated
from mfgtf.problem.model.game import Game


class Regulator:
    """With z = (x − `center`, 1), Φ = ½ zᵀ(`curvature`)z and u = (`gain`)z. Each has a row for each of `times`."""

    def __init__(self, game: Game, index: int, weights: Weights) -> None:
        self.weights = weights

    def control(self, given: Given) -> Tensor:
        return self._times_state("gain", given)

    def value(self, given: Given) -> Tensor:
        return tf.reduce_sum(self._state(given) * self._times_state("curvature", given), 0, keepdims=True) / 2

    def _state(self, given: Given) -> Tensor:
        return tf.concat([given["x"] - self.weights["center"], tf.ones_like(given["t"])], 0)

    def _times_state(self, name: str, given: Given) -> Tensor:
        state, table = self._state(given), self.weights[name]
        matrix = interpolated(self.weights["times"], table, given["t"])
        shape = [table.shape[1] // state.shape[0], state.shape[0], tf.shape(state)[1]]
        return tf.reduce_sum(tf.reshape(matrix, shape) * state, 1)
