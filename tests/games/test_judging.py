"""The judge against answers that once fooled it."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import mfgtf
from benchmarks import valleys
from mfgtf import Gaussian, Problem, Quadratic
from mfgtf.core.devices import Devices
from mfgtf.core.job import Job
from mfgtf.games.deep import polylines
from mfgtf.games.deep.rollouts import Rollouts, Shape
from mfgtf.games.populations import exploitation, first_moves
from mfgtf.potential.evidence import appraisal
from mfgtf.potential.fitting import blocks
from mfgtf.potential.fitting.start import default_start
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.system import System
from mfgtf.settings import Settings
from mfgtf.units import Units
from tests import problems


def mean_cost_to_go(solution):
    return solution.phi(solution.problem.initial.sample(4096, np.random.default_rng(0), "sobol"), 0).mean()


@pytest.mark.long
def test_a_long_regulator_gets_riccatis_answer_and_its_density_and_is_published(tmp_path):
    """Φ = x² tanh(T − t) / 2, so that far from the end x decays at the rate one."""
    solution = mfgtf.solve(Problem(Gaussian([3], 0.1), [Quadratic()], horizon=100))
    assert solution.report["objective"] == pytest.approx(4.55, rel=1e-3) and solution.report["verdict"] == "good"
    x = np.linspace(-1, 5, 3001)
    for time in (0.3, 1, 50):
        density, wanted = solution.density(x, time), stats.norm(3 * np.exp(-time), 0.1**0.5 * np.exp(-time))
        assert density.mean() * 6 == pytest.approx(1, abs=0.01)
        assert (density * x).mean() * 6 == pytest.approx(wanted.mean(), abs=0.01)
        assert np.sqrt((density * (x - wanted.mean()) ** 2).mean() * 6) == pytest.approx(wanted.std(), abs=0.04)
    served = tf.saved_model.load(str(solution.export(tmp_path))).signatures["velocity"]
    assert served(x=tf.ones([1, 1]), t=tf.zeros(1))["velocity"].numpy() == pytest.approx(-1, rel=1e-3)


@pytest.mark.long
def test_hills_over_a_long_horizon_are_crossed_as_a_fine_grid_says():
    problem, error = valleys.alone(0.5, pull=1, horizon=40)
    solution = mfgtf.solve(problem)
    assert error(solution) < 0.5 and solution.report["verdict"] == "good"


@pytest.mark.long
def test_a_double_integrator_over_a_long_horizon_is_scored_on_enough_steps():
    problem = Problem(Gaussian([1, 0], 0.01), [Quadratic()], horizon=500, drift=[[0, 1], [0, 0]], control=[[0], [2]])
    report = mfgtf.solve(problem).report
    assert report["objective"] == pytest.approx(0.71771, rel=1e-3) and report["verdict"] == "good"


@pytest.mark.slow
def test_a_noisy_regulators_cost_does_not_share_the_error_of_its_density():
    solution = mfgtf.solve(problems.noisy_regulator())
    np.testing.assert_allclose([solution.report["objective"], mean_cost_to_go(solution)], 2.348, rtol=1e-3)


@pytest.mark.long
def test_a_constant_that_is_added_to_a_cost_changes_no_verdict():
    plain = mfgtf.ot()

    def report(constant):
        running = [lambda x, t, log_density: constant + 0 * t]
        return mfgtf.solve(Problem(plain.initial, running, plain.terminal, transport_weight=2), iterations=3).report

    without, raised = report(0.0), report(2000.0)
    assert raised["objective"] - 2000 > 1.03 * 10.685 and raised["verdict"] == without["verdict"] != "good"


@pytest.mark.parametrize(
    ("debts", "optimum"),
    [pytest.param(False, 95.62, marks=pytest.mark.long), pytest.param(True, 95.98, marks=pytest.mark.slow)],
)
def test_a_saver_whose_spending_is_clipped_gets_the_optimum(debts, optimum):
    solution = mfgtf.solve(problems.saver(debts))
    np.testing.assert_allclose([solution.report["objective"], mean_cost_to_go(solution)], optimum, rtol=2e-3)
    assert solution.report["verdict"] == "good"


@pytest.mark.long
def test_two_populations_in_narrow_groups_spread_as_one_crowd_does():
    own = Problem(mfgtf.Mixture([[-6], [6]], 0.04), [mfgtf.Congestion(2, of=["a", "b"])])
    report = mfgtf.solve(mfgtf.Populations({"a": own, "b": own}, [0.5, 0.5])).report
    assert report["objective"] == pytest.approx(0.417, rel=0.01) and report["verdict"] == "good"


@pytest.mark.slow
def test_a_blurred_density_is_not_what_populations_are_charged():
    """Nobody has moved, so ∫ρ² is that of the start, however wide the kernel."""
    own = Problem(mfgtf.Mixture([[-6], [6]], 0.04), [mfgtf.Congestion(2, of=["a", "b"])])
    play = first_moves.apart(
        Job(mfgtf.Populations({"a": own, "b": own}, [0.5, 0.5]), Settings(width=4, depth=0), Devices())
    )
    play.bandwidth, play.scored_legs = 6.0, 8
    figures = exploitation.figures(play, play.weights, 0, 256)[0]
    assert figures["objective"] == pytest.approx(0.7052, rel=0.01) and figures["exploitability_error"] > 0.5


@pytest.mark.long
def test_a_fence_with_two_gates_is_passed_under_congestion():
    def fence(x, t, log_density):
        along, across = tf.unstack(x @ tf.constant([[0.96, -0.28], [0.28, 0.96]], x.dtype) / 20 - [5, 0], axis=1)
        gates = tf.sigmoid((0.35 - tf.abs(along - 1.1)) / 0.08) + tf.sigmoid((0.8 - tf.abs(along + 2.4)) / 0.08)
        return 60 * tf.sigmoid((0.3 - tf.abs(across)) / 0.08) * (1 - gates)

    costs = [fence, mfgtf.Congestion(400)], [mfgtf.KL(Gaussian([112, -30], 80), 5)]
    report = mfgtf.solve(Problem(Gaussian([80, 85], 80), *costs, transport_weight=0.0125, horizon=5), seed=8191).report
    assert report["objective"] == pytest.approx(21.64, rel=0.02) and report["verdict"] == "good"


@pytest.mark.parametrize("replicas", [2, 8])
def test_a_quadratic_interaction_costs_the_same_in_each_replicas_few_agents(replicas):
    """Agents who stand still pay half the start's total variance."""
    problem = Problem(Gaussian([0, 0], [1, 3]), terminal=[mfgtf.Interaction("quadratic")])
    rollouts = Rollouts(
        System(problem, Units.identity(2), False), mfgtf.DeepPotential(2, 2, 0, dtype="float64"), Shape(legs=2)
    )
    given = rollouts.potential.tensors(), tf.constant(polylines.nodes(2, 1.0)), np.float64(1e9), np.float64(0)
    loss, crowd = (
        tf.function(lambda *own: rollouts(*given, *own), autograph=False),
        rollouts.draw(6400, np.random.default_rng(0)),
    )
    chunks = zip(*(np.split(np.float64(part), 100 * replicas, 1) for part in crowd), strict=True)
    assert np.mean([loss(*map(tf.constant, own)) for own in chunks]) == pytest.approx(2, rel=0.015)


def walls(coupling):
    """Each of three axes has a bump of its own, and the first feels the others as `coupling` says."""

    def cost(x, t, log_density):
        bumps = tf.reduce_sum(tf.exp(-tf.square(x)) * [1, 2, 3], 1)
        return bumps + t**2 + coupling(x, t) * tf.sin(x[:, 0] + x[:, 1] + x[:, 2])

    return Problem(Gaussian([-2, -2, -2], [0.1, 0.2, 0.3]), [cost], [Quadratic(5, [2, 2, 2])])


def test_a_cost_that_couples_the_axes_only_late_is_not_separable():
    assert blocks.split(walls(lambda x, t: tf.nn.relu(t - 0.6)), True) is None
    apart = blocks.split(walls(lambda x, t: 0 * t), True)
    # Each block pays the others' bumps where they start, and t², whose integral is a third.
    assert len(apart.axes) == 3 and apart.offset == pytest.approx(-2 * (6 * np.exp(-4) + 1 / 3), rel=1e-3)


def test_blocks_are_checked_where_the_answers_agents_go():
    apart = blocks.split(plain := walls(lambda x, t: 0 * t), True)
    start = default_start(plain, Settings())
    assert appraisal.separable_on_its_paths(apart, SolutionModel.of(plain, start.units, start.potential))
    coupled = walls(lambda x, t: tf.exp(-tf.reduce_sum(tf.square(x - 1.3), 1)))
    missed = blocks.Blocks(coupled, apart.units, apart.axes, apart.offset)
    assert not appraisal.separable_on_its_paths(missed, SolutionModel.of(coupled, start.units, start.potential))


def test_a_family_has_one_arrival_weight_at_every_price():
    arrive = [mfgtf.KL(Gaussian([3], 0.1))]
    family = Problem(Gaussian([0], 0.1), terminal=arrive, transport_weight="price", parameters={"price": (1, 9)})
    weights = {family.at({"price": price}).terminal[0].weight for price in (1, 5, 9)}
    assert weights == {family.lifted.terminal[0].weight}


@pytest.mark.long
def test_an_equilibrium_is_scored_on_the_steps_that_are_asked_for(trained):
    coarse, fine = (trained("pursuit")[0].evaluate(256, steps) for steps in (4, 128))
    assert (coarse["steps"], fine["steps"]) == (4, 128) and coarse["time_step_error"] > 10 * fine["time_step_error"]
