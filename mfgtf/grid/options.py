"""What the grid solver can be asked."""

from dataclasses import dataclass

import numpy as np

from mfgtf.errors import InputError
from mfgtf.problem.features import CROWDING, DRIFT, FLOOR, NOISE, SNAPSHOTS
from mfgtf.problem.problem import Problem
from mfgtf.settings import check_options, option


@dataclass(frozen=True)
class GridSettings:
    cells: int = option(
        128, int, "Cells along each axis at the finest level, which has half as many time steps.", 16, 512
    )
    tolerance: float = option(2e-4, float, "Relative residual at which a level is done.", 1e-7, 1)
    iterations: int = option(2000, int, "The most iterations at the finest level.", 1)

    def __post_init__(self) -> None:
        check_options(self)


def require_solvable(problem: Problem) -> None:
    """Refuse a problem that no grid here can hold."""
    weight = problem.transport_weight
    if problem.general or problem.task == "evacuation":
        raise InputError(
            "A model in formulas, or an evacuation, is solved on a grid already, where one holds it. Use mfgtf train."
        )
    if problem.dim > 2:
        raise InputError(f"dim is {problem.dim}, and a grid holds 1 or 2 dimensions. Use mfgtf train.")
    if problem.task in ("equilibrium", "family"):
        raise InputError("The grid solver takes one population, with no impact or parameters. Use mfgtf train.")
    if problem.steering:
        raise InputError("The grid solver takes no control, power, max_speed or hamiltonian. Use mfgtf train.")
    if problem.growth is not None or problem.span[0] or len(problem.clouds) > 2:
        raise InputError("The grid solver takes no time course. Use mfgtf train.")
    if others := problem.features - NOISE - DRIFT - FLOOR - CROWDING - SNAPSHOTS:
        raise InputError(f"The grid solver takes no {min(others)}. Use mfgtf train.")
    if problem.diffusion and problem.drift:
        raise InputError("The grid solver takes diffusion or a drift, but not both. Use mfgtf train.")
    if np.count_nonzero(weight) > problem.dim:
        raise InputError("The grid solver needs a diagonal transport weight. Rotate the problem, or use mfgtf train.")
