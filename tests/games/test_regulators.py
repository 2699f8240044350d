"""Linear-quadratic games whose flow is served in closed form, and the residuals that judge them."""

import copy

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import mfgtf
from mfgtf import Gaussian, Problem, Quadratic
from mfgtf.core.devices import Devices, Kernel
from mfgtf.core.job import Job
from mfgtf.games.linear import closed_form
from mfgtf.settings import Settings
from tests import problems, truth


@pytest.fixture(autouse=True)
def nothing_compiles(monkeypatch):
    monkeypatch.setattr(Kernel, "trace", lambda *_: pytest.fail("A closed form has compiled a kernel."))


def test_springs_get_riccatis_cost_to_go_and_paths_even_far_from_the_crowd():
    problem, rng = problems.chain(2), np.random.default_rng(0)
    solution, gain = mfgtf.solve(problem), truth.matrix_riccati(problem)
    x, t = 5 * rng.normal(size=(50, 4)), problem.horizon * rng.random(50)
    np.testing.assert_allclose(solution.phi(x, t), np.einsum("ni,nij,nj->n", x, gain(t), x) / 2, rtol=1e-3)
    path = solve_ivp(lambda time, y: solution.velocity([y], time)[0], (t[0], t[1]), x[0], rtol=1e-7)
    np.testing.assert_allclose(solution.transport(x[:1], t[0], t[1]).position[0], path.y[:, -1], atol=5e-3)
    assert solution.report["verdict"] == "good" and solution.evaluate()["gap"] < 1e-4


def test_a_noisy_crowds_served_density_is_that_of_its_moments(tmp_path):
    problem = problems.noisy_regulator()
    solution, give = mfgtf.solve(problem), np.diag([0, 1 / 0.3, 1 / 2])
    state, eye = problem.state_matrix, np.eye(3)

    def backward(_, flat):
        gain = flat.reshape(3, 3)
        return -(state.T @ gain + gain @ state - gain @ give @ gain + eye).ravel()

    def forward(time, flat):
        steered, cov = state - give @ gains(time).reshape(3, 3), flat[3:].reshape(3, 3)
        return np.r_[steered @ flat[:3], (steered @ cov + cov @ steered.T + 0.1 * eye).ravel()]

    gains = solve_ivp(backward, (4, 0), 2 * eye.ravel(), dense_output=True, rtol=1e-8).sol
    moments = solve_ivp(forward, (0, 2.5), np.r_[1, 0, -1, 0.2 * eye.ravel()], rtol=1e-8).y[:, -1]
    crowd = stats.multivariate_normal(moments[:3], moments[3:].reshape(3, 3), seed=0)
    x = crowd.rvs(100)
    np.testing.assert_allclose(copy.deepcopy(solution).log_density(x, 2.5), crowd.logpdf(x), atol=2e-3)
    assert solution.report["objective"] == pytest.approx(2.348, rel=1e-3) and solution.export(tmp_path).exists()


def test_each_of_several_populations_is_told_what_it_will_pay():
    solution = mfgtf.solve(problems.chase(*problems.CYCLE, dim=4, diffusion=0.1))
    starts = {
        name: own.problem.initial.sample(2048, np.random.default_rng(0)) for name, own in solution.members.items()
    }
    paths = {name: solution[name].simulate(x, seed).positions for seed, (name, x) in enumerate(starts.items())}
    (name, own), times = next(iter(paths.items())), np.linspace(0, 1, 33)
    rates = np.array([np.square(solution[name].velocity(own[:, at], t)).sum(1) for at, t in enumerate(times)]).T
    rates += sum(
        pull * np.square(own - other[::-1]).sum(2)
        for pull, other in zip(problems.CYCLE[0][0], paths.values(), strict=True)
    )
    paid = (np.trapezoid(rates, times) + np.square(own[:, -1] - [1, 0, 0, 0]).sum(1)).mean() / 2
    told = solution[name].phi(starts[name], 0).mean(), solution.report["populations"][name]["cost"]
    np.testing.assert_allclose(told, paid, rtol=0.04)


@pytest.mark.parametrize("spoiled", ["slope", "hessian_blend", "swell", "onward_blend", "back_blend"])
def test_the_judge_refuses_a_closed_form_with_any_part_a_little_off(spoiled, monkeypatch):
    job = Job(problems.noisy_regulator(), Settings(), Devices())
    models = closed_form._models(job)
    monkeypatch.setattr(closed_form, "_models", lambda _: models)
    assert list(closed_form.attempts(job))
    value = models[0].potential.value
    value.assign({spoiled: 1.01 * value.arrays()[spoiled]})
    assert not list(closed_form.attempts(job))


def test_a_crowd_that_hardly_moves_has_a_closed_form_too():
    solution = mfgtf.solve(Problem(Gaussian([0, 0], 1), terminal=[Quadratic(1, matrix=[1, 0])]))
    np.testing.assert_allclose(solution.transport([[2, 2]]).position, [[1, 2]], atol=1e-4)
    assert solution.trusted([[3, 3], [50, 0]], 0.5).tolist() == [1, 0]
