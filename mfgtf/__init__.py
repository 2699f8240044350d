"""Mean field games, mean field control and dynamic optimal transport, solved and ready to serve.

Names are imported on first use, so that importing the package does not import TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mfgtf import registration
from mfgtf.files.versions import PACKAGE as __version__

if TYPE_CHECKING:
    from mfgtf.errors import InputError, SolverError
    from mfgtf.files.problem_file import read_problem
    from mfgtf.geometry.plans import floor_plan
    from mfgtf.host import tune
    from mfgtf.layers.characteristics import Characteristics
    from mfgtf.layers.deep import DeepPotential
    from mfgtf.layers.potential import Potential
    from mfgtf.problem.builtin import crowd, ot
    from mfgtf.problem.distributions import Gaussian, Mixture
    from mfgtf.problem.formula import Formula
    from mfgtf.problem.impact import Impact
    from mfgtf.problem.interaction import Interaction
    from mfgtf.problem.points import Points
    from mfgtf.problem.populations import Populations
    from mfgtf.problem.problem import Problem
    from mfgtf.problem.snapshots import snapshots
    from mfgtf.problem.terms import KL, Congestion, Cost, Entropy, LeastSquares, Obstacle, Quadratic
    from mfgtf.problem.uniform import Uniform
    from mfgtf.solution import Solution, load
    from mfgtf.solver import leave_one_out, solve

_HOMES = {
    "errors": ("InputError", "SolverError"),
    "files.problem_file": ("read_problem",),
    "geometry.plans": ("floor_plan",),
    "host": ("tune",),
    "layers.deep": ("DeepPotential",),
    "problem.snapshots": ("snapshots",),
    "layers.characteristics": ("Characteristics",),
    "layers.potential": ("Potential",),
    "problem.builtin": ("crowd", "ot"),
    "problem.distributions": ("Gaussian", "Mixture"),
    "problem.formula": ("Formula",),
    "problem.impact": ("Impact",),
    "problem.populations": ("Populations",),
    "problem.interaction": ("Interaction",),
    "problem.points": ("Points",),
    "problem.problem": ("Problem",),
    "problem.terms": ("KL", "Congestion", "Cost", "Entropy", "LeastSquares", "Obstacle", "Quadratic"),
    "problem.uniform": ("Uniform",),
    "solution": ("Solution", "load"),
    "solver": ("leave_one_out", "solve"),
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
