"""BFGS with Armijo backtracking: the paper's, and the default recipe's."""

from abc import abstractmethod

import numpy as np
from scipy.linalg import blas

from mfgtf.backend import Array
from mfgtf.core.optimize.optimizers import Loss, Optimizer


class _Backtracking(Optimizer):
    """Skips the update where the curvature is not positive, and starts afresh when a line search fails."""

    attempts: int
    probes = False  # whether to try a step on the value alone, which pays where most are refused

    def advance(self, loss: Loss, x: Array, iterations: int) -> Array:
        (value, gradient), failures = loss(x), 0
        for _ in range(iterations if np.isfinite(value) else 0):
            direction = -self._solve(gradient)
            slope, length = float(direction @ gradient), self._first_length()
            for attempt in range(self.attempts if slope < 0 else 0):
                trial, enough = x + length * direction, value + 1e-4 * length * slope
                tried, new_gradient = loss(trial, self.probes)
                if self.probes and tried < enough:
                    tried, new_gradient = loss(trial)
                if tried < enough:  # strictly, or steps too short to change the weights would pass for ever
                    self._accepted(length, attempt)
                    break
                length *= self._shrink(-slope * length, tried - value)
            else:
                self.reset()
                if (failures := failures + 1) == 2:
                    break
                continue
            step, change = length * direction, new_gradient - gradient
            if (curvature := step @ change) > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
                self._update(step / np.sqrt(curvature), change / np.sqrt(curvature))
            x, value, gradient = x + step, tried, new_gradient
        return x

    @abstractmethod
    def _solve(self, gradient: Array) -> Array:
        """Apply the inverse Hessian."""

    @abstractmethod
    def _update(self, step: Array, change: Array) -> None:
        """Learn from a step and the gradient's change, scaled so that their product is 1."""

    @abstractmethod
    def _accepted(self, length: float, attempt: int) -> None: ...

    @abstractmethod
    def _shrink(self, promised: float, rise: float) -> float:
        """Return the factor on a step that promised this fall in the loss and gave this rise."""

    def _first_length(self) -> float:
        return 1.0


class DenseBfgs(_Backtracking):
    """The paper's: the whole inverse Hessian from the identity, and steps that halve."""

    attempts, probes = 30, True

    def _solve(self, gradient: Array) -> Array:
        return blas.dsymv(1.0, self.state["inverse"], gradient) if "inverse" in self.state else gradient

    def _update(self, step: Array, change: Array) -> None:
        moved = self._solve(change)
        inverse = self.state["inverse"] if "inverse" in self.state else np.eye(len(step), order="F")
        other = (1 + change @ moved) / 2 * step - moved
        self.state["inverse"] = blas.dsyr2(1.0, step, other, a=inverse, overwrite_a=True)

    def _first_length(self) -> float:
        return float(self.state.get("length", 1.0))

    def _accepted(self, length: float, attempt: int) -> None:
        self.state["length"] = np.array(min(1.0, length * (2 if attempt else 5)))  # as the authors' code grows it

    def _shrink(self, promised: float, rise: float) -> float:
        return 0.5


class LimitedBfgs(_Backtracking):
    """Ours: the last `PAIRS` pairs, over a multiple of the identity that is as large as full steps allow.

    The usual multiple, sᵀy/yᵀy, suits the stiffest direction and creeps along the many flat ones.
    """

    attempts = 12
    PAIRS = 400
    POWER, FLOOR, MEMORY = 0.75, 1e-3, 0.96
    GROWTH, SHRINK, CAP, FIRST = 1.2, 0.3, 0.02, 3e-3

    def _solve(self, gradient: Array) -> Array:
        updates, result, shares = int(self.state.get("updates", 0)), gradient.copy(), []
        newest_first = [(updates - 1 - age) % self.PAIRS for age in range(min(updates, self.PAIRS))]
        pairs = [(self.state["steps"][pair], self.state["changes"][pair]) for pair in newest_first]
        for step, change in pairs:
            shares.append(step @ result)
            result -= shares[-1] * change
        result *= self.state.get("scale", self.FIRST)
        if updates:
            stiffness = self.state["stiffness"] / np.mean(self.state["stiffness"])
            result /= (stiffness + self.FLOOR) ** self.POWER
        for (step, change), share in zip(pairs[::-1], shares[::-1], strict=True):
            result += (share - change @ result) * step
        return result

    def _update(self, step: Array, change: Array) -> None:
        updates = int(self.state.get("updates", 0))
        if not updates:
            self.state |= {name: np.zeros((self.PAIRS, len(step))) for name in ("steps", "changes")}
        self.state["steps"][updates % self.PAIRS], self.state["changes"][updates % self.PAIRS] = step, change
        self.state["stiffness"] = self.MEMORY * self.state.get("stiffness", 0.0) + change * change
        self.state["updates"] = np.array(updates + 1)

    def _accepted(self, length: float, attempt: int) -> None:
        scale = self.state.get("scale", self.FIRST) * (length**self.SHRINK if attempt else self.GROWTH)
        self.state["scale"] = np.array(min(scale, self.CAP))

    def _shrink(self, promised: float, rise: float) -> float:
        return float(np.clip(promised / (2 * (rise + promised)), 0.1, 0.5))  # to the minimum of a parabola
