"""Mean field games, mean field control and dynamic optimal transport, solved and ready to serve.

Names are imported on first use, so that importing the package does not import TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mfgtf import registration
from mfgtf.io.files.versions import PACKAGE as __version__

if TYPE_CHECKING:
    from mfgtf.errors import InputError, SolverError
    from mfgtf.host import tune
    from mfgtf.io.files.problem_file import read_problem
    from mfgtf.potential.flow.characteristics import Characteristics
    from mfgtf.potential.networks.deep import DeepPotential
    from mfgtf.potential.networks.potential import Potential
    from mfgtf.problem.builtin import crowd, ot
    from mfgtf.problem.distributions import Gaussian, Mixture
    from mfgtf.problem.geometry.plans import floor_plan
    from mfgtf.problem.impact import Impact
    from mfgtf.problem.interaction import Interaction
    from mfgtf.problem.model.formula import Formula
    from mfgtf.problem.model.long_run import LongRun
    from mfgtf.problem.points import Points
    from mfgtf.problem.populations import Populations
    from mfgtf.problem.problem import Problem
    from mfgtf.problem.snapshots import snapshots
    from mfgtf.problem.terms import KL, Congestion, Cost, Entropy, LeastSquares, Obstacle, Quadratic
    from mfgtf.problem.uniform import Uniform
    from mfgtf.serve.solution import Solution
    from mfgtf.solver import leave_one_out, load, solve

_HOMES = {
    "errors": ("InputError", "SolverError"),
    "io.files.problem_file": ("read_problem",),
    "problem.geometry.plans": ("floor_plan",),
    "host": ("tune",),
    "potential.networks.deep": ("DeepPotential",),
    "problem.snapshots": ("snapshots",),
    "potential.flow.characteristics": ("Characteristics",),
    "potential.networks.potential": ("Potential",),
    "problem.builtin": ("crowd", "ot"),
    "problem.distributions": ("Gaussian", "Mixture"),
    "problem.model.formula": ("Formula",),
    "problem.model.long_run": ("LongRun",),
    "problem.impact": ("Impact",),
    "problem.populations": ("Populations",),
    "problem.interaction": ("Interaction",),
    "problem.points": ("Points",),
    "problem.problem": ("Problem",),
    "problem.terms": ("KL", "Congestion", "Cost", "Entropy", "LeastSquares", "Obstacle", "Quadratic"),
    "problem.uniform": ("Uniform",),
    "serve.solution": ("Solution",),
    "solver": ("leave_one_out", "load", "solve"),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)

registration.when_keras_is_imported()


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"mfgtf.{module}"), name)
    raise AttributeError(f"module 'mfgtf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
