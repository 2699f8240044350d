"""The quick density and the trusted region, against flows with closed forms."""

import copy

import numpy as np
import pytest
import tensorflow as tf

import mfgtf
from mfgtf import Solution
from mfgtf.core.devices import Devices
from mfgtf.core.job import Job
from mfgtf.games.deep.landscape import Landscape
from mfgtf.games.duality import responses
from mfgtf.games.linear.riccati import Regulator
from mfgtf.potential.densities import quickening
from mfgtf.potential.densities.distillation import networks
from mfgtf.potential.densities.tabulation import tables
from mfgtf.potential.served import accuracy, trust
from mfgtf.potential.served.model import SolutionModel
from mfgtf.settings import Settings
from mfgtf.solver import product_of
from mfgtf.units import Units
from tests import problems


def stretching(start):
    """Return the flow x ↦ (1 + t) x + t (3, 0, …), as the answer to a problem whose optimum it is not."""
    potential = mfgtf.DeepPotential(start.dim, 2, 0, 0, 3, dtype="float64")
    potential.assign({"travel": 3 * np.eye(start.dim, 1), "scales": np.array([[1.0, 1.0]])})
    problem = mfgtf.Problem(start, terminal=[mfgtf.Quadratic()])
    return Solution(SolutionModel.of(problem, Units.identity(start.dim), potential), Settings(), {}, [], product_of)


@pytest.mark.long
def test_a_quick_density_keeps_a_starts_edges_and_survives_saving(tmp_path):
    solution, rng = stretching(mfgtf.Uniform(low=[-1, -1], high=[1, 1])), np.random.default_rng(0)
    steps = accuracy.choose_steps(solution.model)["steps"]
    figures = quickening.quicken(Job(solution.problem, Settings(), Devices()), solution.model, steps, [networks])
    x, t = rng.uniform(-8, 8, (20_000, 2)), rng.random(20_000)
    wanted = (np.abs((x - t[:, None] * [3, 0]) / (1 + t[:, None])).max(1) <= 1) / 4 / (1 + t) ** 2
    assert figures["density"] == "quick" and figures["density_error"] < 0.02
    assert np.abs(solution.density(x, t) - wanted).sum() < 0.03 * wanted.sum()
    np.testing.assert_allclose(solution.exact_density(x[:2000], t[:2000]), wanted[:2000], atol=1e-4)
    np.testing.assert_array_equal(copy.deepcopy(solution).density(x, t), solution.density(x, t))


def test_a_second_table_gives_the_density_between_its_times_and_survives_saving(monkeypatch):
    monkeypatch.setattr("mfgtf.potential.densities.tabulation.EFFORTS", [(256, 3, 24), (4096, 9, 112)])
    monkeypatch.setattr("mfgtf.potential.densities.quickening.HOPEFUL", 100)
    solution, rng = stretching(mfgtf.Gaussian([0, 0], 1)), np.random.default_rng(0)
    figures = quickening.quicken(Job(solution.problem, Settings(), Devices()), solution.model, 8, [tables])
    x, t = rng.uniform(-12, 12, (20_000, 2)), rng.random(20_000)
    wanted = np.exp(-np.square((x - t[:, None] * [3, 0]) / (1 + t[:, None])).sum(1) / 2) / 2 / np.pi / (1 + t) ** 2
    assert solution.model.quick.nodes == 112 and figures["density_error"] < 0.015
    assert np.abs(solution.density(x, t) - wanted).sum() < 0.02 * wanted.sum()
    np.testing.assert_array_equal(copy.deepcopy(solution).density(x, t), solution.density(x, t))


def test_in_many_dimensions_a_few_steps_give_the_density_where_it_is_trusted():
    solution, x = stretching(mfgtf.Gaussian(np.zeros(6), 1)), np.random.default_rng(0).normal(size=(50, 6)) / 2
    trust.cover(solution.model, explore=False)
    job, last = Job(solution.problem, Settings(), Devices()), quickening.ways_for(solution.model)[-1:]
    assert quickening.quicken(job, solution.model, 8, last)["density"] == "quick"
    solution, wanted = copy.deepcopy(solution), -np.square(x).sum(1) / 2 - 3 * np.log(2 * np.pi) - 6 * np.log(2)
    np.testing.assert_allclose(solution.log_density(2 * x + 3 * np.eye(6)[0], 1), wanted, atol=1e-3)
    assert not solution.density(x + 20, 1).any()


def test_an_affine_flow_has_its_density_in_one_pass_however_far_from_the_crowd():
    start = mfgtf.Mixture(np.eye(2, 5), 0.2)
    solution, rng = stretching(start), np.random.default_rng(0)
    job = Job(solution.problem, Settings(), Devices())
    assert quickening.quicken(job, solution.model, 8, [quickening.affine_maps])["density_error"] < 1e-3
    x, t = 2 * rng.normal(size=(200, 5)), rng.random((200, 1))
    wanted = start.log_density(tf.constant(((x - 3 * t * np.eye(5)[0]) / (1 + t)).T))[0] - 5 * np.log1p(t[:, 0])
    np.testing.assert_allclose(copy.deepcopy(solution).log_density(x, t[:, 0]), wanted, rtol=1e-3, atol=1e-3)
    problems.shake(solution.model.potential, 0, size=3)
    assert not list(quickening.affine_maps(job, solution.model, 8))


def test_the_crowd_is_trusted_but_nothing_beyond_it_where_phi_is_wrong():
    solution, rng = stretching(mfgtf.Gaussian([0, 0], 1)), np.random.default_rng(0)
    figures, t = trust.cover(solution.model), rng.random(2000)
    crowd = (1 + t[:, None]) * rng.normal(size=(2000, 2)) + t[:, None] * [3, 0]
    assert figures["trusted_reach"] == 0 and solution.trusted(crowd, t).mean() > 0.99
    assert not solution.trusted(crowd * [1, 0] + [0, 10], t).any()


@pytest.mark.xdist_group("serving")
def test_an_exact_answer_is_trusted_beyond_its_crowd(trained):
    solution = trained("cart")[0]
    assert solution.report["export"]["trusted_reach"] > 3 and solution.report["export"]["trusted_error"] < 0.01
    assert solution.report["export"]["latency_ms"]["phi"] > 0 and solution.report["export"]["density"] == "exact"
    assert solution.trusted([[1 + 4 * 0.2**0.5, 0], [60, 0]], 0).tolist() == [1, 0]


@pytest.mark.xdist_group("serving")
def test_trust_stops_short_of_where_better_paths_are_found_and_only_at_those_times(trained):
    solution = mfgtf.load(trained("cart")[1])
    solution.model.potential.exact = False

    def savings(points, time):
        return np.full(points.shape[1], 1e3 * (time > 0.7))

    assert trust.cover(solution.model, savings=savings)["trusted_reach"] == 0
    aside = solution.transport([[1, 0], [1, 0]], 0, [0, 1.8]).position + [4 * 0.2**0.5, 0]
    assert solution.trusted(aside, [0, 1.8]).tolist() == [1, 0]


def test_agents_who_set_out_late_save_what_the_closed_form_says():
    model, x, begin = stretching(mfgtf.Gaussian([0, 0], 1)).model, np.random.default_rng(0).normal(size=(2, 40)), 0.4
    velocity, left = (x + [[3], [0]]) / (1 + begin), 1 - begin
    paid = (left * velocity**2 + (x + left * velocity) ** 2).sum(0) / 2
    found = responses.savings(Landscape(Regulator.of(model.system), Devices()), model.potential, x, begin)
    np.testing.assert_allclose(found, paid - (x**2).sum(0) / 2 / (1 + left), rtol=0.02, atol=0.01)


def test_a_run_of_an_earlier_format_trusts_its_crowd():
    solution = mfgtf.load(problems.FIXTURES / "vehicle-2")
    x = solution.problem.initial.sample(200, np.random.default_rng(0))
    assert solution.trusted(x, 0).mean() > 0.98 and not solution.trusted(x + 50, 0).any()
