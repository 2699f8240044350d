"""Damped Gauss-Newton steps on fresh batches of residuals (Levenberg, 1944; Marquardt, 1963).

JᵀJ is averaged over the steps, so that a batch may have fewer rows than there are weights.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from mfgtf.backend import Array

MEMORY, LONG_MEMORY = 0.5, 0.8  # the second is for settling, where steps are short so that their noise averages out
DAMPING = 0.002  # times the loss
ROUNDING = 3  # times the float type's precision and JᵀJ's largest entry: the least damping
SHORTER = (1, 0.5, 0.2)  # shares of a step, which are tried until one does worse than the last


class GaussNewton:
    """`caution` multiplies the damping. It rises while steps fail, and falls again while they do not."""

    def __init__(self, size: int, dtype: str) -> None:
        self.gram, self.weight, self.caution = np.zeros((size, size), dtype, order="F"), 0.0, 1.0
        self._factor = np.zeros_like(self.gram)
        (self._syrk,) = get_blas_funcs(["syrk"], [self.gram])
        self._potrf, self._potrs = get_lapack_funcs(["potrf", "potrs"], [self.gram])

    def step(self, jacobian: Array, residuals: Array, loss_after: Callable[[Array], float], settling: bool) -> Array:
        """Return a change of the weights that lowers the mean square of the `residuals`. `jacobian` is `[N, size]`."""
        memory = LONG_MEMORY if settling else MEMORY
        least, best = float(np.mean(residuals**2)), 0.0
        whole = (1 - memory) * self._direction(jacobian, residuals, memory)  # as in recursive least squares
        for share in SHORTER:
            if (loss := loss_after(share * whole)) < least:
                least, best = loss, share
            elif best:
                break
        self.caution = max(self.caution * (0.5 if best == 1 else 1 if best == SHORTER[1] else 4), 1.0)
        return best * whole

    def _direction(self, jacobian: Array, residuals: Array, memory: float) -> Array:
        self.weight = memory * self.weight + 1
        share = 1 / self.weight
        self._syrk(share / len(residuals), jacobian.T, 1 - share, self.gram, lower=1, overwrite_c=1)
        largest = float(self.gram.diagonal().max())
        if not 0 < largest < np.inf:
            self.gram[:], self.weight = 0, 0.0
            return np.zeros(len(self.gram))
        damping = self.caution * (DAMPING * np.mean(residuals**2) + ROUNDING * np.finfo(self.gram.dtype).eps * largest)
        while not self._factored(damping):
            damping *= 10
        slope = residuals.astype(jacobian.dtype) @ jacobian / len(residuals)
        return -self._potrs(self._factor, slope, lower=1)[0].astype(float)

    def _factored(self, damping: float) -> bool:
        np.copyto(self._factor, self.gram)
        self._factor[np.diag_indices(len(self.gram))] += damping
        return not self._potrf(self._factor, lower=1, clean=0, overwrite_a=1)[1]
