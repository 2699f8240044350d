import numpy as np
import pytest

import mfgtf
from mfgtf.games.gaussian.recipes import DefaultRecipe, PaperRecipe, Progress
from mfgtf.potential.fitting.start import paper_start
from mfgtf.potential.flow.scoring import Score
from mfgtf.problem.system import System
from mfgtf.settings import Settings
from mfgtf.units import Units


def reviewed(*scores):
    """Return the default recipe's progress after validations of (fine, coarse) objectives; weights count them."""
    recipe = DefaultRecipe(System(mfgtf.ot(), Units.identity(2)), Settings())
    progress = Progress(np.zeros(1), np.zeros(1), recipe.steps, recipe.agents)
    for index, pair in enumerate(scores):
        progress.weights = np.array([index])
        fine, coarse = (Score(np.array([[value, 0, 0, 0.1]]), np.zeros(1)) for value in pair)
        recipe.review(progress, fine, coarse, recipe.optimizer("auto"))
    return progress


@pytest.mark.parametrize("bad", [(30, -516), (np.nan, 5), (np.inf, np.nan)])
def test_weights_that_cheat_the_grid_or_blow_up_are_dropped_for_the_best_and_more_steps(bad):
    progress = reviewed((12, 12), (11, 11), bad)
    assert (progress.weights, progress.best_weights, progress.steps, progress.stop_reason) == (1, 1, 9, None)


def test_a_plateau_brings_more_agents_and_then_the_end():
    assert reviewed(*[(11, 11)] * 4).agents == 2048
    assert reviewed(*[(11, 11)] * 9).stop_reason is None
    assert reviewed(*[(11, 11)] * 10).stop_reason == "converged"


def test_grids_that_disagree_on_a_plateau_bring_more_steps():
    assert reviewed(*[(11, 11.02)] * 4).steps == 9


def test_repeated_divergence_ends_the_run():
    assert reviewed((12, 12), *[(np.nan, np.nan)] * 6).stop_reason == "unstable"


@pytest.mark.parametrize(
    ("problem", "wanted"),
    [
        (mfgtf.ot(2), (1024, 2304, 2, [3, 3])),
        (mfgtf.ot(100), (25600, 36864, 2, [3, 3])),
        (mfgtf.crowd(10), (4096, 6400, 4, [10, 1])),
        (mfgtf.crowd(50), (6400, 9216, 4, [10, 1])),
    ],
)
def test_the_paper_recipe_has_the_papers_figures(problem, wanted):
    recipe = PaperRecipe(System(problem, Units.identity(problem.dim)), Settings(recipe="paper"))
    assert (recipe.agents, recipe.final_agents, recipe.steps, list(recipe.alphas)) == wanted


def test_the_paper_recipe_has_the_papers_network():
    potential = paper_start(mfgtf.ot(), Settings()).potential
    weights = potential.arrays()
    assert potential.count_params() == 365
    assert weights["kernel_1"].std() == pytest.approx(0.01, rel=0.2)
    assert (weights["readout"] == 1).all() and not weights["quadratic"].any()
