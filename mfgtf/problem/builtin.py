"""The two problems of Ruthotto et al. (2020). Beyond two dimensions the means are padded with zeros."""

from collections.abc import Callable

import numpy as np

from mfgtf import checks
from mfgtf.backend import Array
from mfgtf.errors import InputError
from mfgtf.problem.distributions import Gaussian, Mixture
from mfgtf.problem.problem import Problem
from mfgtf.problem.terms import KL, Entropy, Obstacle

VARIANCE = 0.3


def _padded(plane: list[float], dim: int) -> Array:
    checks.dimension(dim)
    if dim < 2:
        raise InputError(f"dim is {dim}, but this problem lies in a plane. Use 2 or more.")
    return np.pad(plane, (0, dim - 2))


def ot(dim: int = 2) -> Problem:
    """Eight Gaussians on a ring of radius 4 merge into one at the centre."""
    ring = [_padded([4 * np.cos(angle), 4 * np.sin(angle)], dim) for angle in np.arange(8) * np.pi / 4]
    target = Gaussian(_padded([0, 0], dim), VARIANCE)
    return Problem(Mixture(ring, VARIANCE), terminal=[KL(target, weight=5)], transport_weight=2)


def crowd(dim: int = 2) -> Problem:
    """A crowd walks from (0, 3) to (0, −3) around a costly centre."""
    return Problem(
        Gaussian(_padded([0, 3], dim), VARIANCE),
        running=[Obstacle(50, center=[0, 0], cov=[1, 0.5], axes=[0, 1]), Entropy(0.01)],
        terminal=[KL(Gaussian(_padded([0, -3], dim), VARIANCE), weight=5)],
    )


BUILTIN: dict[str, Callable[[int], Problem]] = {"ot": ot, "crowd": crowd}
