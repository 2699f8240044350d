"""One problem of a family, with the family's answer to it."""

from mfgtf.backend import Array
from mfgtf.layers.model import SolutionModel
from mfgtf.layers.sliced import SlicedPotential
from mfgtf.planning import guide
from mfgtf.planning.start import natural_units
from mfgtf.problem.family import Family


def at(lifted: SolutionModel, values: Array) -> SolutionModel:
    assert isinstance(family := lifted.problem.stated, Family)
    problem, whole = family.at(family.selector.named(values)), lifted.system.units
    units = natural_units(problem, *problem.initial.moments()) if problem.relaxed else guide.vehicle_units(problem)
    model = SolutionModel.of(problem, units, SlicedPotential.of(lifted.potential, whole, units, values))
    model.level.assign(lifted.level.numpy() * whole.cost / units.cost)
    model.steps, model.tolerance = lifted.steps, lifted.tolerance
    return model
