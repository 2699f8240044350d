"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances.

On small networks it needs a few times fewer steps than Adam, for a few small matrix products a step.
"""

import numpy as np

from mfgtf.backend import Array

MOMENTUM, MEMORY, COVARIANCE_MEMORY = 0.95, 0.99, 0.98
ROTATED = 512  # a longer side of a matrix stays in its own axes


class Soap:
    """The state of one matrix, as arrays so that it resumes."""

    def __init__(self, shape: tuple[int, ...], dtype: str) -> None:
        self.state = {name: np.zeros(shape, dtype) for name in ("mean", "square")}
        for side, size in zip(("left", "right"), shape, strict=True):
            if 1 < size <= ROTATED:
                self.state |= {side: np.eye(size, dtype=dtype), f"{side}_covariance": np.zeros((size, size), dtype)}

    def direction(self, gradient: Array, step: int) -> Array:
        """Return the change for a rate of one, at the `step`-th gradient from 1."""
        state = self.state
        if step % 2:  # the bases change slowly, and half the gradients find them as well
            for side, rows in (("left", gradient), ("right", gradient.T)):
                if side in state:
                    state[f"{side}_covariance"] *= COVARIANCE_MEMORY
                    state[f"{side}_covariance"] += rows @ rows.T
        rotated = self._into(gradient)
        state["mean"] += (1 - MOMENTUM) * (rotated - state["mean"])
        state["square"] += (1 - MEMORY) * (rotated * rotated - state["square"])
        unbiased = (1 - MEMORY**step) ** 0.5 / (1 - MOMENTUM**step)
        return self._out_of(state["mean"] * -unbiased / (np.sqrt(state["square"]) + 1e-12))

    def realign(self) -> None:
        """Move to the covariances' present eigenvectors, and carry both moments over."""
        state, mean = self.state, self._out_of(self.state["mean"])
        for side in ("left", "right"):
            if side in state:
                basis = np.linalg.eigh(state[f"{side}_covariance"].astype(float))[1].astype(mean.dtype)
                overlap = np.square(basis.T @ state[side])
                state["square"] = overlap @ state["square"] if side == "left" else state["square"] @ overlap.T
                state[side] = basis
        state["mean"] = self._into(mean)

    def _into(self, matrix: Array) -> Array:
        matrix = self.state["left"].T @ matrix if "left" in self.state else matrix
        return matrix @ self.state["right"] if "right" in self.state else matrix

    def _out_of(self, matrix: Array) -> Array:
        matrix = self.state["left"] @ matrix if "left" in self.state else matrix
        return matrix @ self.state["right"].T if "right" in self.state else matrix
