"""The two planners that look no further than one basin: the Gaussian flow, and an earlier solution."""

from dataclasses import replace

import numpy as np

from mfgtf.core.job import Job
from mfgtf.errors import InputError
from mfgtf.potential.fitting.start import Start, default_start, paper_start
from mfgtf.potential.networks.moving import NETWORK_TERMS, MovingPotential
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.problem import Problem
from mfgtf.settings import Settings


class GaussianFlow:
    """The best Gaussian flow; under the paper's recipe, the paper's initial weights."""

    name = "gaussian"

    def start(self, job: Job) -> Start:
        return (paper_start if job.settings.recipe == "paper" else default_start)(job.problem, job.settings)


class WarmStart:
    """An earlier solution of a similar problem."""

    name = "warm"

    def __init__(self, earlier: SolutionModel) -> None:
        self.earlier = earlier

    def start(self, job: Job) -> Start:
        return start_from(self.earlier, job.problem, job.settings)


def start_from(earlier: SolutionModel, problem: Problem, settings: Settings) -> Start:
    """Return the new problem's own start, with the earlier solution's trained weights carried into its units."""
    old = earlier.potential
    if isinstance(old, MovingPotential) != (settings.recipe == "default"):
        raise InputError(f"warm_start was not trained with recipe={settings.recipe}. Use one recipe for both.")
    for name in ("width", "depth"):
        if getattr(settings, name) not in (None, getattr(old, name)):
            raise InputError(f"{name} differs from warm_start's, {getattr(old, name)}. Leave {name} out.")
    settings, weights = replace(settings, width=old.width, depth=old.depth), old.arrays()
    trained = {variable.name: weights[variable.name] for variable in old.trainable_weights}
    start = (default_start if isinstance(old, MovingPotential) else paper_start)(problem, settings)
    new = start.potential
    if start.origin == "solved":
        return start
    if isinstance(old, MovingPotential) and isinstance(new, MovingPotential):
        new.warp, new.fading = old.warp, old.fading
        # New active coordinates from old ones: a ratio of lengths times the cosines between the axes.
        carry = start.units.basis[: new.active] @ earlier.system.units.inverse[:, : old.active]
        ratio = np.exp((start.units.log_det - earlier.system.units.log_det) / problem.dim)
        cosines = carry / ratio
        shear = np.zeros((NETWORK_TERMS, old.active, old.active))
        if "shear" in trained:
            shear[:, *np.triu_indices(old.active, 1)] = trained["shear"].T
        shear = cosines @ (shear + shear.transpose(0, 2, 1)) @ cosines.T
        trained |= {
            "kernel": trained["kernel"] @ cosines.T,
            "readout": trained["readout"] * ratio**2,
            "shear": shear[:, *np.triu_indices(new.active, 1)].T * ratio**2,
            "path_change": carry @ trained["path_change"],
            "swell_change": cosines**2 @ trained["swell_change"],
        }
    new.assign(trained)
    return replace(start, origin="warm")
