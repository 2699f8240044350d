"""Small models on which a solver, and a judge that shares its range, its brake or its steps, go wrong together."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import mfgtf
from mfgtf import Gaussian, InputError, Uniform
from mfgtf.models import riccati
from mfgtf.models.lattice import outlook
from mfgtf.models.policies.answer import Answer
from tests.textbook import FREE, control_errors, herd, judged, model, on_a_lattice, saver, saver_control

POSITIVE = (0, np.inf)

SLOW, LONG = pytest.mark.slow, pytest.mark.long


def small(running="u**2/2", terminal=None, initial=None, **keys):
    usual = {"columns": ["x"], "controls": {"u": FREE}, "drift": {"x": "u"}, "noise": {"x": 0.1}}
    return model(initial or Gaussian([0], 0.01), running, terminal, **usual | keys)


def stock(running, low, high, **keys):
    """A stock without noise, which the control draws down."""
    usual = {"controls": {"u": POSITIVE}, "bounds": {"x": POSITIVE}, "drift": {"x": "-u"}, "noise": None}
    return small(running, initial=Uniform(low=[low], high=[high]), **usual | keys)


def good(problem, **options):
    solution = mfgtf.solve(problem, **options)
    assert solution.report["verdict"] == "good", solution.report["verdict_reason"]
    return solution


def control(solution, x, t=0.0):
    return solution.control(np.reshape(x, (-1, 1)), t)[:, 0]


@pytest.mark.slow
def test_a_field_that_is_empty_early_in_a_long_horizon_is_not_pumped_at_the_brake():
    solution = good(stock("u**2/2 + x", 1, 2, horizon=500))
    assert solution.report["objective"] == pytest.approx(2**1.5 / 7.5 * (2**2.5 - 1), rel=0.005)
    np.testing.assert_allclose(control(solution, [0.5, 1.5]), np.sqrt([1, 3]), rtol=0.01)


def growth(**keys):
    return stock("u**-4/4", 0.5, 5, horizon=np.inf, discount=0.05, drift={"x": "x**0.3 - 0.1*x - u"}, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, {"x": "0.01*x"}])
def test_a_long_run_holds_at_its_start_and_on_the_way_to_rest(noise):
    """The saving rate is constant for these numbers (Barro and Sala-i-Martin)."""
    solution, x = good(growth(noise=noise)), np.array([0.5, 1, 2, 2.7, 4, 5])
    np.testing.assert_allclose(control(solution, x), 0.8 * x**0.3, rtol=0.01)
    np.testing.assert_allclose(solution.phi(x[:, None], 0), 6.1035 / np.sqrt(x), rtol=0.01)


def test_reflection_that_gives_wealth_for_nothing_is_refused_by_its_bound():
    with pytest.raises(InputError, match="bounds.x has noise at 0.1.*for nothing"):
        growth(noise={"x": "0.01*x"}, bounds={"x": (0.1, 10)})


FAR_WELL = "(x - 0.5)**2/2 - 30*exp(-(x - 5)**2)"


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, {"x": (-10, 10)}])
def test_a_better_place_far_beyond_the_crowds_first_reach_is_found(bounds):
    solution = good(small(terminal=FAR_WELL, bounds=bounds))
    assert control(solution, 0)[0] == pytest.approx(4.84, rel=0.01)
    assert solution.phi([[0]], 0)[0] == pytest.approx(-8.09, rel=0.01)


@pytest.mark.parametrize("limits", [pytest.param(FREE, marks=SLOW), pytest.param((-9, 9), marks=LONG)])
def test_a_planner_does_not_stop_on_a_maximum(limits):
    problem = small(
        terminal="x**2/2 - 3*m**2 + m**4", initial=Gaussian([0.05], 0.01), kind="control", aggregates={"m": "x"},
        controls={"u": limits},
    )  # fmt: skip
    solution = good(problem)
    assert solution.report["objective"] == pytest.approx(-1.04, abs=0.01)
    assert solution.aggregates(1.0)[0, 0] == pytest.approx(1.006, abs=0.01)


def forced(push, times):
    """Return the control at x = 0 under the running cost u²/2 + x²/2 + push·u, long before the horizon."""
    back = solve_ivp(lambda t, q: q + push(t), (times[-1] + 15, times[0]), [0.0], dense_output=True, max_step=0.01)
    return -back.sol(times)[0] - push(times)


@pytest.mark.parametrize("limits", [FREE, (-30, 30)])
@LONG
def test_half_a_day_in_a_year_is_not_stepped_over(limits):
    rows = ([0, 100, 100.1, 100.4, 100.5, 365], [0, 0, 10, 10, 0, 0])
    problem = small(
        "u**2/2 + x**2/2 + s*u", initial=Gaussian([1], 0.01), horizon=365, series={"s": rows}, controls={"u": limits}
    )
    solution = good(problem)
    assert solution.report["objective"] == pytest.approx(-12.50, rel=0.01)
    assert control(solution, 0, 100.25)[0] == pytest.approx(-8.19, rel=0.01)


@pytest.mark.long
def test_a_daily_cycle_is_followed_for_a_year():
    solution = good(small("u**2/2 + x**2/2 + sin(2*pi*t)*u", initial=Gaussian([1], 0.01), horizon=365))
    times = np.linspace(200, 201, 11)
    wanted = forced(lambda t: np.sin(2 * np.pi * t), times)
    np.testing.assert_allclose(control(solution, 0 * times, times), wanted, atol=0.01)


@pytest.mark.slow
def test_a_state_of_trillions_is_served_as_it_was_judged():
    solution = good(small("(u/2e13)**2/2", "(x/2e13)**2/2", Gaussian([2e13], 1e24), noise={"x": 1e12}))
    assert control(solution, 2e13)[0] == pytest.approx(-1e13, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [1e-6, 0])
@pytest.mark.parametrize("limits", [FREE, (-9, 9)])
def test_a_narrow_start_is_carried_to_where_the_noise_spreads_it(variance, limits):
    start = Gaussian([1], variance)
    solution = good(small("u**2/2 + x**2/2", initial=start, noise={"x": 0.7}, controls={"u": limits}))
    middle, further = solution.transport([[1], [1 + np.sqrt(variance)]], 0, 1).position[:, 0]
    assert middle == pytest.approx(1 / np.cosh(1), abs=0.02)
    assert further - middle == pytest.approx(0.7 * np.sqrt(np.tanh(1)) * bool(variance), abs=0.02)


@pytest.mark.long
def test_a_market_clears_though_all_agents_choose_alike():
    solution = good(small("(u - 1)**2/2 + p*u", controls={"u": (0, 1)}, prices={"p": {"clears": "u - 0.3 - 0.2*t"}}))
    np.testing.assert_allclose(solution.aggregates([0.2, 0.8])[:, 0], [0.66, 0.54], atol=0.005)


@pytest.mark.long
def test_a_long_run_that_settles_far_sooner_than_it_is_discounted_is_scored():
    """Φ = −sin 2πx + a constant would be exact without the discount, at an average cost of −log I₀(2)."""
    problem = small(
        "u**2/2 + 2*pi**2*(cos(2*pi*x)**2 - sin(2*pi*x)) - 2*sin(2*pi*x) + log(density)",
        initial=Uniform(low=[0], high=[1]), noise={"x": 1}, bounds={"x": (0, 1)}, periodic=["x"],
        horizon=np.inf, discount=0.01,
    )  # fmt: skip
    assert good(problem).report["objective"] == pytest.approx(-83, abs=3)


@pytest.mark.slow
def test_pareto_tails_leave_an_answer_good():
    problem = small(
        "u - Q**-0.5*sqrt(x*u)", initial=Uniform(low=[1], high=[2]), horizon=np.inf, discount=0.05,
        bounds={"x": (1, np.inf)}, drift={"x": "-0.005*x"}, noise={"x": "0.2*x"}, controls={"u": (0.001, np.inf)},
        aggregates={"Q": "sqrt(x*u)"},
    )  # fmt: skip
    assert good(problem).report["long_run"]["Q"] == pytest.approx(2.5 ** (2 / 3), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("running", "aversion"),
    [("-u**(1 - g)/(1 - g)", 1.00001), ("-where(g == 1, log(u), 1/(1 - g)*u**(1 - g))", 1)],
)
def test_a_cake_is_eaten_at_the_annuitys_rate(running, aversion):
    solution = good(stock(running, 1, 3, horizon=10, discount=0.05, define={"g": aversion}))
    assert control(solution, 1)[0] == pytest.approx(0.05 / (1 - np.exp(-0.5)), rel=0.01)


@pytest.mark.long
def test_controls_in_large_units_have_a_minimum():
    second = good(small("u**2/2 + (v - 5e6)**2", "x**2/2", controls={"u": FREE, "v": POSITIVE}))
    np.testing.assert_allclose(second.control([[0.1]], 0)[0], [-0.05, 5e6], rtol=0.01)
    assert control(good(small("u**2/2e12 + 1e7*x")), 0)[0] == pytest.approx(-1e19, rel=1e-3)


@pytest.mark.slow
def test_a_horizon_of_a_billion_is_solved_if_nothing_is_quick():
    assert control(good(small(terminal="x**2/2", horizon=1e9)), 1e3)[0] == pytest.approx(-1e-6, rel=0.01)


def test_a_horizon_past_the_limit_is_refused_with_the_limit():
    with pytest.raises(InputError, match="horizon is 1e.09, but agents settle .* 10,000 times"):
        small("u**2/2 + x**2/2", horizon=1e9)
    with pytest.raises(InputError, match="horizon is 1e.300, and may be"):
        small(horizon=1e300)


@pytest.mark.slow
def test_a_population_of_formulas_is_pickled_and_copied_as_itself():
    one = mfgtf.solve(mfgtf.Populations({"a": herd(), "b": herd(pull=0.1)}))["b"]
    for twin in (pickle.loads(pickle.dumps(one)), copy.deepcopy(one)):
        np.testing.assert_array_equal(control(twin, [0.5], 0.3), control(one, [0.5], 0.3))


@pytest.mark.parametrize(
    "setting", [{"agents": 64}, {"depth": 1}, {"steps": 8}, {"optimizer": "adam"}, {"hjb_weight": 2}, {"adam_steps": 9}]
)
def test_a_setting_that_a_model_would_ignore_is_refused_before_a_folder_is_made(setting, tmp_path):
    with pytest.raises(InputError, match=f"takes no {next(iter(setting))}"):
        mfgtf.solve(herd(), tmp_path / "run", **setting)
    assert not (tmp_path / "run").exists()


def restated(kind, length=1.0, effort=1.0, money=1.0, time=1.0, origin=0.0, horizon=6.0):
    """Return a model whose state, control, cost and time are in other units, and its control in the first ones."""
    z, w = f"((x - {origin * length!r})/{length!r})", f"(u/{effort!r})"
    running, noise, limits, lowest = {
        "quadratic": (f"{w}**2/2 + ({z} - (m - {origin * length!r})/{2 * length!r})**2", 0.4, FREE, -np.inf),
        "hills": (f"{w}**2/2 + {z}**2 + cos(2*{z})/2", 0.4, (-0.8, 0.8), -np.inf),
        "stock": (f"{w}**2/2 + {z}", 0.0, (-np.inf, 0), 0.0),
    }[kind]
    problem = small(
        f"{money / time!r}*({running})", initial=Uniform(low=[(origin + 1) * length], high=[(origin + 2) * length]),
        horizon=horizon * time, controls={"u": np.multiply(limits, effort)}, drift={"x": f"{length / time!r}*{w}"},
        noise={"x": noise * length / time**0.5}, bounds={"x": ((origin + lowest) * length, np.inf)},
        aggregates={"m": "x"},
    )  # fmt: skip
    return control(good(problem), (origin + np.array([0.4, 0.8, 1.2])) * length, 0.6 * time) / effort


@pytest.fixture(scope="module")
def plainly():
    found = {}
    return lambda kind: found.get(kind) if kind in found else found.setdefault(kind, restated(kind))


UNITS = st.integers(-9, 15).map(lambda power: 3.0**0.5 * 10.0**power)


@pytest.mark.parametrize(
    "kind", [pytest.param("hills", marks=SLOW), *(pytest.param(own, marks=LONG) for own in ("quadratic", "stock"))]
)
@settings(max_examples=2)
@given(UNITS, UNITS, UNITS, UNITS, st.sampled_from([-7.0, 1e5]), st.sampled_from([6.0, 20.0, 60.0]))
def test_no_unit_origin_or_length_of_horizon_changes_the_control_or_the_verdict(
    plainly, kind, length, effort, money, time, origin, horizon
):
    np.testing.assert_allclose(restated(kind, length, effort, money, time, origin, horizon), plainly(kind), atol=0.02)


@pytest.mark.slow
def test_the_judge_looks_past_the_ends_of_a_lattice_that_did_not(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(outlook, "beyond", lambda *_: None)
        blinkered = on_a_lattice(small(terminal=FAR_WELL))
    assert judged(blinkered).verdict == "poor"


@pytest.mark.slow
def test_branching_paths_do_not_pass_what_a_lattice_refutes():
    """The regulator is the optimum but for the far well, which no branch comes near."""
    problem = small(terminal=FAR_WELL)
    nearby = riccati.solved(small(terminal="(x - 0.5)**2/2").game)
    answer = Answer(problem.game, nearby.kind, nearby.arrays)
    assert judged(answer, table=on_a_lattice(problem)).verdict == "poor"


@SLOW
def test_a_control_that_rests_between_its_two_bounds_is_not_said_to_be_far_off():
    solution = good(
        small("x**2", initial=Uniform(low=[0.5], high=[1.5]), horizon=2, controls={"u": (-1, 1)}, noise=None)
    )
    assert solution.report["control_error"] < 0.02 and control(solution, [0.3, 1], 0.5) == pytest.approx(-1)


@LONG
def test_a_saver_with_two_narrow_axes_is_right_and_its_stated_error_is_the_true_one():
    solution = good(saver())
    true = control_errors(solution, saver_control)[0]
    assert true < 0.03 and (
        max(true, solution.report["control_error"]) < 0.01 or 0.5 < solution.report["control_error"] / true < 2
    )
