"""One problem of a family, with the family's answer to it."""

from typing import Any

from mfgtf.backend import Array
from mfgtf.errors import admitted
from mfgtf.games.deep import guide
from mfgtf.games.families.sliced import SlicedPotential
from mfgtf.games.populations.model import PopulationsModel
from mfgtf.potential.fitting.start import natural_units
from mfgtf.potential.networks.diffused import DiffusedPotential
from mfgtf.potential.networks.potential import BasePotential
from mfgtf.potential.served.model import SolutionModel


@admitted()
def at(lifted: Any, values: Array) -> Any:
    if isinstance(lifted, PopulationsModel):
        return PopulationsModel([at(member, values) for member in lifted.members], lifted.labels, lifted.masses)
    family, whole = lifted.problem.stated, lifted.system.units
    problem = family.at(family.ranges.named(values))
    units = natural_units(problem, *problem.initial.moments()) if problem.relaxed else guide.vehicle_units(problem)

    def sliced(potential: BasePotential, factor: float = whole.cost / units.cost) -> BasePotential:
        if isinstance(potential, DiffusedPotential):
            return DiffusedPotential(sliced(potential.value), sliced(potential.sparsity, 1.0), dtype="float64")
        return SlicedPotential.of(potential, whole, units, values, factor)

    model = SolutionModel.of(problem, units, sliced(lifted.potential))
    model.level.assign(lifted.level.numpy() * whole.cost / units.cost)
    model.steps, model.tolerance = lifted.steps, lifted.tolerance
    return model
