"""Training's help in reaching a `kl` target with several modes. Neither part counts in the objective.

KL(ρ | target) hardly minds a mode left empty or a crowd too narrow, which is where a network of limited size errs.
"""

import numpy as np
import tensorflow as tf

from mfgtf.backend import Tensor, column, constant, multiply, total
from mfgtf.potential.fitting.start import sketches
from mfgtf.problem.points import Points
from mfgtf.problem.system import System
from mfgtf.problem.terms import KL

FEATURES = 256
MISMATCH_WEIGHT = 60  # for each dimension: a shift of the whole crowd then costs some forty times its KL


class Guidance:
    def __init__(self, system: System, term: KL) -> None:
        self.sketch, self.features = sketches(system)[1], None
        if term.arrive and isinstance(term.target, Points):
            rng = np.random.default_rng(0)
            wanted = term.target.in_units(system.units).sample(1 << 15, rng, "matched")
            slopes = rng.normal(size=(FEATURES, system.dim))
            slopes /= (wanted[:2048] @ slopes.T).std(0)[:, None]
            shifts = -(slopes * wanted[rng.integers(len(wanted), size=FEATURES)]).sum(1)
            self.features = slopes, shifts, np.tanh(wanted @ slopes.T + shifts).mean(0)
            self.weight = MISMATCH_WEIGHT * system.dim * self.sketch.entropy

    @classmethod
    def for_system(cls, system: System) -> "Guidance | None":
        """Return guidance if a terminal `kl` target is not one Gaussian."""
        for term in system.problem.terminal:
            if isinstance(term, KL) and ((rows := term.target.departures()) is None or rows.any()):
                return cls(system, term)
        return None

    def gaussian_cost(self, position: Tensor, log_density: Tensor) -> Tensor:
        """Return the terminal cost, up to a constant, with each target replaced by its Gaussian fit.

        The first rounds blend it in, so that the crowd spreads over all the modes before it settles in them.
        """
        slope = multiply(self.sketch.hessian / 2, position) - column(self.sketch.pull, position)
        return total(slope * position) + self.sketch.entropy * log_density

    def mismatch(self, position: Tensor, share: Tensor) -> Tensor | float:
        """Return a penalty on the crowd's large-scale difference from a point cloud that it should arrive at.

        It is a maximum mean discrepancy on random smoothed steps, close kin to the energy distance.
        """
        if self.features is None:
            return 0.0
        slopes, shifts, wanted = self.features
        steps = tf.tanh(constant(slopes, position) @ position + column(shifts, position))
        return self.weight * tf.reduce_mean(
            tf.square(tf.matmul(steps, share, transpose_b=True) - column(wanted, share))
        )
