"""Damped Gauss-Newton steps on fresh batches of residuals (Levenberg, 1944; Marquardt, 1963).

JᵀJ is averaged over the steps, so that a batch may have fewer rows than there are weights.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from threadpoolctl import ThreadpoolController

from mfgtf.backend import Array

MEMORY, LONG_MEMORY = 0.5, 0.8  # the second is for settling, where steps are short so that their noise averages out
DAMPING = 0.005  # times the loss
THREADED = 2000  # weights, past which a second core gains more than its threads' spinning costs
FIRST_CAUTION, MOST_CAUTION = 32.0, 1e5
ROUNDING = 3  # times the float type's precision and JᵀJ's largest entry: the least damping
SHORTER = (1, 0.5, 0.2)  # shares of a step, which are tried in turn
FORGIVEN = 1.1  # times the loss before a step: what that after it may be, since a few residuals are no sure sample


class GaussNewton:
    """`caution` multiplies the damping. It rises while steps fail, and falls again while they do not."""

    def __init__(self, size: int, dtype: str, cores: Callable[[], int]) -> None:
        self._blas, self._cores = ThreadpoolController(), cores if size > THREADED else lambda: 1
        self.gram, self.weight, self.caution = np.zeros((size, size), dtype, order="F"), 0.0, FIRST_CAUTION
        self._factor = np.zeros_like(self.gram)
        (self._syrk,) = get_blas_funcs(["syrk"], [self.gram])
        self._potrf, self._potrs = get_lapack_funcs(["potrf", "potrs"], [self.gram])

    def step(
        self, jacobian: Array, residuals: Array, loss_after: Callable[[Array | None], float], settling: bool
    ) -> Array:
        """Return a change of the weights to lower the mean square of the `residuals`. `jacobian` is `[N, size]`.

        `loss_after` is the mean size of other residuals, after a change or none. These would flatter a long step.
        """
        memory = LONG_MEMORY if settling else MEMORY
        most = FORGIVEN * loss_after(None)
        slope = residuals.astype(jacobian.dtype) @ jacobian / len(residuals)
        with self._blas.limit(limits=self._cores(), user_api="blas"):
            whole = (1 - memory) * self._direction(
                jacobian, slope, float(np.mean(residuals**2)), memory
            )  # as in recursive least squares
        share = next((own for own in SHORTER if loss_after(own * whole) <= most), 0.0)
        self.caution = np.clip(self.caution * (0.5 if share == 1 else 3), 1, MOST_CAUTION)
        return share * whole

    def take_care(self) -> None:
        """Damp the next steps far more, since the last have done harm that the residuals did not show."""
        self.caution = min(30 * self.caution, MOST_CAUTION)

    def _direction(self, jacobian: Array, slope: Array, loss: float, memory: float) -> Array:
        self.weight = memory * self.weight + 1
        share = 1 / self.weight
        self._syrk(share / len(jacobian), jacobian.T, 1 - share, self.gram, lower=1, overwrite_c=1)
        largest = float(self.gram.diagonal().max())
        if not 0 < largest < np.inf:
            self.gram[:], self.weight = 0, 0.0
            return np.zeros(len(self.gram))
        damping = self.caution * (DAMPING * loss + ROUNDING * np.finfo(self.gram.dtype).eps * largest)
        while not self._factored(damping):
            damping *= 10
        return -self._potrs(self._factor, slope, lower=1)[0].astype(float)

    def _factored(self, damping: float) -> bool:
        np.copyto(self._factor, self.gram)
        self._factor[np.diag_indices(len(self.gram))] += damping
        return not self._potrf(self._factor, lower=1, clean=0, overwrite_a=1)[1]
