import numpy as np
import pytest

import mfgtf
from benchmarks.kernel import WIDTH, AutodiffPotential
from mfgtf.core.devices import Devices
from mfgtf.games.gaussian.trainer import Trainer
from mfgtf.potential.fitting.start import Start, paper_start
from mfgtf.settings import Settings


@pytest.mark.slow
def test_the_autodiff_rival_computes_the_same_objective_and_gradient():
    problem, settings, results = mfgtf.ot(WIDTH + 1), Settings(recipe="paper", agents=32), []
    exact = paper_start(problem, settings)
    for start in (exact, Start(exact.units, AutodiffPotential(problem.dim, dtype="float64"))):
        trainer = Trainer(problem, settings, start, Devices())
        weights = np.random.default_rng(0).normal(0, 0.05, len(trainer.progress.weights))
        results.append(np.hstack(trainer.loss(trainer.training_agents())(weights)))
    np.testing.assert_allclose(*results, rtol=1e-3, atol=1e-5 * np.abs(results[0]).max())
