"""The optimal map between Gaussians with two clouds' moments: the first answer, and the dual's start."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfgtf.backend import Array
from mfgtf.clouds.maps.convex import ConvexPotential
from mfgtf.core.job import Job
from mfgtf.potential.fitting.start import Start, natural_units
from mfgtf.problem.cloud import Cloud
from mfgtf.problem.problem import Problem
from mfgtf.units import Units

THINNEST = 1e-6  # variance added to every column, as a share of its own


class Ends(NamedTuple):
    """Where a crowd starts and where it must arrive, in the user's units."""

    source: Cloud
    target: Cloud


class LinearMap(NamedTuple):
    """In these `units` the map is z ↦ stretch ⊙ z + shift, and √stretch ⊙ z has a mean variance of one."""

    units: Units
    stretch: Array
    shift: Array

    @classmethod
    def between(cls, problem: Problem, ends: Ends) -> "LinearMap":
        units = natural_units(problem, *ends.source.moments)
        first, last = (units.basis @ cov @ units.basis.T for cov in _steadied(ends))
        root, inverse_root = _power(first, 0.5), _power(first, -0.5)
        stretch, axes = np.linalg.eigh(inverse_root @ _power(root @ last @ root, 0.5) @ inverse_root)
        stretch = np.maximum(stretch, 1e-8 * stretch.max())
        length = np.sqrt(stretch @ np.diag(axes.T @ first @ axes) / len(first))
        units = replace(units, basis=axes.T @ units.basis, inverse=units.inverse @ axes).lengthened(length)
        before, after = (units.points(cloud.moments[0]) for cloud in ends)
        return cls(units, stretch, after - stretch * before)

    def weights(self) -> dict[str, Array]:
        return {"stretch": self.stretch[:, None], "shift": self.shift[:, None]}


class LinearPlanner:
    name = "linear"

    def __init__(self, ends: Ends) -> None:
        self.ends = ends

    def start(self, job: Job) -> Start:
        linear = LinearMap.between(job.problem, self.ends)
        potential = ConvexPotential(job.problem.dim, dtype="float64")
        potential.assign(linear.weights())
        return Start(linear.units, potential, "planned")

    def finish(self, job: Job, everything: Ends) -> Start:
        return LinearPlanner(everything).start(job)


def _steadied(ends: Ends) -> list[Array]:
    """Return both covariances, widened along each column by an amount that fades with the number of rows.

    A column that hardly varies among a few source rows would otherwise be stretched without limit on new ones.
    """
    covs = [cloud.moments[1] for cloud in ends]
    shape = np.mean([np.diag(cov) / np.trace(cov) for cov in covs], 0)
    shape = np.where(shape > 0, shape, shape[shape > 0].min())
    rare = np.any([np.ptp(cloud.quantiles([0.25, 0.75]), axis=0) == 0 for cloud in ends], 0)  # mostly one value
    shape += 0.3 * np.median(shape) * rare
    doubts = [THINNEST + min((cloud.dim - 1) / len(cloud), 1) for cloud in ends]
    return [cov + np.diag(doubt * np.trace(cov) * shape) for cov, doubt in zip(covs, doubts, strict=True)]


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-30 * values.max()) ** exponent @ axes.T
