import numpy as np
import pytest

import mfgtf
from mfgtf.potential.networks.deep import DeepPotential
from mfgtf.potential.served.model import SolutionModel
from mfgtf.serve.live import LiveModel
from mfgtf.units import Units


@pytest.mark.parametrize(("readout", "least"), [(0.01, 0.995), (1.0, 0.0)], ids=["gentle", "too stiff for its steps"])
def test_a_deep_potentials_density_never_has_more_mass_than_the_crowd(readout, least):
    potential = DeepPotential(2, 16, 1, 8, 3, 6.0, dtype="float64")
    potential.assign({"readout": np.random.default_rng(0).normal(0, readout, (16, 3))})
    problem = mfgtf.Problem(mfgtf.Gaussian([0, 0], 1), terminal=[mfgtf.Quadratic()])
    model = SolutionModel.of(problem, Units.identity(2), potential)
    model.steps = 8
    cells = np.stack(np.meshgrid(*[np.arange(-6, 6, 0.1)] * 2), -1).reshape(-1, 2)
    assert least <= LiveModel(model).density(cells, 1).sum() * 0.1**2 < 1.005
