"""The average cost for ever, and the way from one long run to the next."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from scipy.special import i0

import mfgtf
from mfgtf import Formula, Gaussian, InputError, LongRun, Uniform
from mfgtf.io.files import problem_store
from tests.happenings import FREE
from tests.textbook import asked, crowded, judged, model, on_a_lattice

LINE = {"columns": ["x"], "controls": {"u": FREE}, "drift": {"x": "u"}}


def test_the_average_cost_of_a_regulator_is_what_its_noise_adds():
    """Φ = x², and the crowd's variance is 1/16, so that the cost is ¼ a unit of time."""
    answer = on_a_lattice(model(Gaussian([1], 0.1), "u**2/2 + 2*x**2", horizon=np.inf, noise={"x": 0.5}, **LINE))
    x = np.array([[-0.3], [0.0], [0.5]])
    np.testing.assert_allclose(asked(answer, "value", x, 0.0), x**2 - 1 / 16, atol=1e-3)
    np.testing.assert_allclose(asked(answer, "control", x, 0.0), -2 * x, atol=2e-3)


@pytest.mark.slow
def test_a_crowd_on_a_circle_that_minds_its_density_pays_its_known_average():
    """Φ = −cos x, and the density is in proportion to exp(2 cos x)."""
    running = "u**2/2 + log(density) + sin(x)**2/2 - 2.5*cos(x)"
    circle = {"bounds": {"x": (0, 2 * np.pi)}, "periodic": ["x"], "noise": {"x": 1}}
    answer = on_a_lattice(model(Uniform(low=0, high=6), running, horizon=np.inf, **LINE, **circle))
    x, found = np.linspace(0, 6, 7)[:, None], judged(answer)
    np.testing.assert_allclose(asked(answer, "control", x, 0.0), -np.sin(x), atol=5e-3)
    assert found.verdict == "good"
    assert found.figures["objective"] == pytest.approx(-np.log(2 * np.pi * i0(2)), rel=5e-3)


def followers(aim, **keys):
    """Agents mind an aim, and each other's mean. At rest that mean is the aim."""
    usual = {"horizon": 12, "discount": 0.2, "define": {"aim": aim}, "aggregates": {"m": "x"}, "noise": {"x": 0.5}}
    initial = keys.pop("initial", LongRun({"aim": 1}, Gaussian([0], 1)))
    running = [Formula("u**2/2 + (x - aim)**2/2 + (x - m)**2")]
    return mfgtf.Problem(initial, running, keys.pop("terminal", [LongRun()]), **LINE | usual | keys)


def test_without_a_shock_a_crowd_at_rest_stays_as_it_is():
    levels = on_a_lattice(followers(1)).levels(np.linspace(0, 12, 50))
    assert np.ptp(levels) < 1e-5 and levels[0, 0] == pytest.approx(1, abs=2e-3)


def test_without_a_shock_savers_stay_as_they_are_though_their_cost_to_go_is_large():
    savers = mfgtf.Problem(
        LongRun(guess=Uniform(low=0, high=4)), [Formula("100 + 1/c")], [LongRun()], horizon=120, discount=0.06,
        columns=["a", "pay"], states={"pay": [0.5, 1]}, jump=[{"rate": 0.3, "to": {"pay": "1.5 - pay"}}],
        bounds={"a": (0, np.inf)}, controls={"c": (0, np.inf)}, aggregates={"k": "a"},
        drift={"a": "pay + (0.3*k**-0.7 - 0.08)*a - c"},
    )  # fmt: skip
    levels = on_a_lattice(savers).levels(np.linspace(0, 120, 50))
    assert np.ptp(levels) < 1e-5 * levels[0, 0]


def test_after_a_shock_the_mean_goes_from_one_rest_to_the_next_as_its_equation_says():
    times = np.linspace(0, 12, 200)

    def slopes(t, own):
        return np.array([own[1], 0.2 * own[1] + own[0] - (2 + np.exp(-t))])

    wanted = solve_bvp(slopes, lambda a, b: [a[0] - 1, b[1]], times, np.ones((2, 200))).sol(times)[0]
    np.testing.assert_allclose(on_a_lattice(followers("2 + exp(-t)")).levels(times)[:, 0], wanted, atol=0.01)


def test_a_stored_problem_with_ends_at_rest_is_the_same_game(tmp_path):
    problem_store.write(problem := followers("2 + exp(-t)"), tmp_path)
    again = problem_store.read(tmp_path)
    assert again.describe() == json.loads(json.dumps(problem.describe()))
    assert again.game.before.formulas == problem.game.before.formulas != problem.game.after.formulas


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"discount": 0}, "needs a discount"),
        ({"initial": LongRun({"aims": 1}, Gaussian([0], 1))}, "initial.define.aims changes nothing.*Did you mean aim"),
        ({"initial": LongRun()}, "initial.guess is missing"),
        ({"terminal": [LongRun(), Formula("x")]}, "does not go with another terminal cost"),
        ({"common_noise": {"x": 1}}, "does not go with common_noise"),
    ],
)
def test_ends_at_rest_are_refused_with_what_they_do_not_go_with(keys, message):
    with pytest.raises(InputError, match=message):
        followers(1, **keys)


@pytest.mark.long
def test_a_long_runs_solution_is_a_start():
    rest = mfgtf.solve(followers(3, initial=Gaussian([0], 1), terminal=[], horizon=np.inf))
    way = mfgtf.solve(followers(2, initial=rest))
    assert way.report["verdict"] == "good"
    np.testing.assert_allclose(way.aggregates([0, 12])[:, 0], [3, 2], atol=0.01)
    with pytest.raises(InputError, match="differs in more than define"):
        followers(2, initial=rest, noise={"x": 1})


def many(running, dim=6):
    x, u = ([f"{letter}{at}" for at in range(dim)] for letter in "xu")
    cost = " + ".join(f"{push}**2/2 + {running.replace('x', own)}" for own, push in zip(x, u, strict=True))
    return model(
        Gaussian([1] * dim, 0.2), cost, horizon=np.inf, discount=0.2, columns=x, controls=dict.fromkeys(u, (-50, 50)),
        drift=dict(zip(x, u, strict=True)), noise=dict.fromkeys(x, 0.6), aggregates={"m": "x0**2"},
    )  # fmt: skip


@pytest.mark.long
def test_networks_find_a_long_run_in_six_dimensions():
    """Each axis has Φ = log cosh x, whose crowd is in proportion to cosh(x) to the power −2/0.36."""
    solution = mfgtf.solve(many("0.2*log(cosh(x)) + tanh(x)**2/2 - 0.18*(1 - tanh(x)**2)"))
    x, line = np.random.default_rng(0).normal(0, 0.45, (500, 6)), np.linspace(-6, 6, 2001)
    assert solution.report["planner"] == "networks" and solution.report["verdict"] == "good"
    assert np.linalg.norm(solution.control(x, 0) + np.tanh(x)) < 0.02 * np.linalg.norm(np.tanh(x))
    np.testing.assert_allclose(solution.phi(x[:20], 0), np.log(np.cosh(x[:20])).sum(1), atol=0.03)
    assert solution.aggregates(0)[0, 0] == pytest.approx(
        np.average(line**2, weights=np.cosh(line) ** (-2 / 0.36)), rel=0.02
    )


@pytest.mark.long
def test_networks_say_so_if_the_crowd_never_settles():
    with pytest.raises(mfgtf.SolverError, match="never settles"):
        mfgtf.solve(many("0.001*sin(x)"))


@pytest.mark.long
@pytest.mark.parametrize("wall", [-np.inf, 0])
def test_networks_find_a_long_run_that_feels_its_density(wall):
    """A wall where Φ has no slope only folds the crowd over."""
    problem = crowded(bounds={"x0": (wall, np.inf)})
    solution, line = mfgtf.solve(problem), np.linspace(-6, 6, 4001)
    x = np.random.default_rng(0).normal(0, 0.4, (500, 5))
    x[:, 0] = x[:, 0] if np.isinf(wall) else np.abs(x[:, 0])
    mass = np.trapezoid(np.cosh(line) ** (-2 / 0.36), line) ** 5 / (1 if np.isinf(wall) else 2)
    errors = solution.log_density(x, 0) + 2 / 0.36 * np.log(np.cosh(x)).sum(1) + np.log(mass)
    assert solution.report["planner"] == "networks" and solution.report["verdict"] == "good"
    assert np.linalg.norm(solution.control(x, 0) + np.tanh(x)) < 0.03 * np.linalg.norm(np.tanh(x))
    assert np.abs(errors).mean() < 2 * solution.report["density_error"] + 0.01 and np.sqrt(np.mean(errors**2)) < 0.1
