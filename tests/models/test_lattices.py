"""The lattice against closed forms that it knows nothing of."""

import numpy as np
import pytest
from scipy.optimize import brentq

import mfgtf
from mfgtf import SolverError
from mfgtf.models import riccati
from tests import textbook
from tests.textbook import FREE, asked, herd, model, on_a_lattice

LINE = np.linspace(-1, 1, 21)[:, None]


def off(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def test_two_troughs_get_cole_and_hopfs_control_and_cost_to_go():
    answer = on_a_lattice(textbook.ridge())
    for t in (0, 0.5, 0.9):
        assert off(asked(answer, "control", LINE, t), textbook.ridge_control(LINE, t)) < 0.004
        assert off(asked(answer, "value", LINE, t), textbook.ridge_phi(LINE, t)) < 0.004


@pytest.mark.parametrize("solved", [on_a_lattice, lambda problem: riccati.solved(problem.game)])
@pytest.mark.parametrize("kind", ["game", "control"])
def test_a_herd_follows_its_own_mean(solved, kind):
    answer = solved(herd(kind=kind))
    for t in (0.1, 0.7):
        x = LINE - 1 + 1.5 * t
        assert off(asked(answer, "control", x, t), textbook.herd_control(x, t)) < 0.002
        assert answer.levels(np.array([t]))[0, 0] == pytest.approx(-1 + 1.5 * t, abs=0.003)


@pytest.mark.parametrize("solved", [on_a_lattice, lambda problem: riccati.solved(problem.game)])
@pytest.mark.parametrize(("kind", "share"), [("game", 1), ("control", 2)])
def test_a_planner_counts_what_each_agents_effort_does_to_the_others_price(solved, kind, share):
    """The mean goes straight, at the speed v that has v + share·v + 3(v − 2) = 0."""
    problem = model(
        mfgtf.Gaussian([-1], 0.2), "u**2/2 + flow*u", "3/2*(x1 - 1)**2", kind=kind,
        controls={"u": FREE}, drift={"x1": "u"}, noise={"x1": 0.4}, aggregates={"flow": "u"},
    )  # fmt: skip
    assert solved(problem).levels(np.array([0.2, 0.8]))[:, 0] == pytest.approx(6 / (4 + share), rel=0.004)


def test_correlated_noise_and_two_controls_meet_riccatis_equation_with_a_discount_and_a_price():
    problem = model(
        mfgtf.Gaussian([1, -1], 0.1), "u**2 + v**2/2 + u*v/2 + (a - b)**2/2 + fee*u", "(a + b - 1)**2",
        columns=["a", "b"], discount=0.5, controls={"u": FREE, "v": FREE}, drift={"a": "u - b/2", "b": "v + sin(3*t)"},
        noise={"a": [0.4, 0], "b": [0.3, 0.3]}, prices={"fee": {"clears": "u + t"}},
    )  # fmt: skip
    exact, answer = riccati.solved(problem.game), on_a_lattice(problem)
    x = np.random.default_rng(0).normal([1, -0.4], 0.3, (200, 2))
    assert off(asked(answer, "control", x, 0.4), asked(exact, "control", x, 0.4)) < 0.02
    assert off(asked(answer, "value", x, 0.4), asked(exact, "value", x, 0.4)) < 0.02
    assert off(*(own.levels(np.linspace(0.1, 0.9, 9)) for own in (answer, exact))) < 0.02


def test_mertons_investor_gets_his_rule_though_the_control_scales_the_noise():
    problem = model(
        mfgtf.Uniform(low=[1], high=[2]), "-log(spend)", "-log(wealth)/0.3", columns=["wealth"], discount=0.3,
        controls={"spend": (1e-3, np.inf), "risky": FREE}, bounds={"wealth": (0.02, np.inf)},
        drift={"wealth": "0.02*wealth + 0.06*risky - spend"}, noise={"wealth": "0.3*risky"},
    )  # fmt: skip
    wealth = 1.5 + LINE / 2
    assert off(asked(on_a_lattice(problem), "control", wealth, 0.3), wealth * [0.3, 0.06 / 0.09]) < 0.01


def test_a_speed_limit_and_a_bound_without_noise_are_both_kept():
    """Everyone wants to go far to the left, and goes at the limit unless the wall is too near for that."""
    problem = model(
        mfgtf.Uniform(low=[0.1], high=[2]), "u**2/2", "5*x1", controls={"u": (-1, 1)}, drift={"x1": "u"},
        bounds={"x1": (0, 3)},
    )  # fmt: skip
    answer, x = on_a_lattice(problem), np.array([[0.0], [0.3], [0.7], [1.3], [1.9]])
    np.testing.assert_allclose(asked(answer, "control", x, 0.0), -np.minimum(x, 1), atol=0.02)
    assert asked(answer, "control", [[0.0]] * 9, np.linspace(0, 1, 9)).min() >= 0


def test_a_crowd_on_a_ring_spreads_as_the_heat_equation_has_it_and_goes_round():
    problem = model(
        mfgtf.Gaussian([0.9], 0.004), "(u - 0.7)**2", controls={"u": FREE}, drift={"x1": "u"}, noise={"x1": 0.15},
        bounds={"x1": (0, 1)}, periodic=["x1"],
    )  # fmt: skip
    x, variance = (LINE + 1) / 2, 0.004 + 0.15**2
    wanted = sum(np.exp(-((x - 1.6 + turn) ** 2) / (2 * variance)) for turn in range(-2, 4)) / np.sqrt(
        2 * np.pi * variance
    )
    assert off(np.exp(asked(on_a_lattice(problem), "log_density", x + 3, 1.0)), wanted) < 0.01


@pytest.mark.parametrize("kind", ["game", "control"])
def test_a_long_run_that_minds_its_density_is_the_known_gaussian(kind):
    """With u²/2 + x²/2 + γ log ρ, the gain α has α² + discount·α = 1 − 2γα/σ². A planner's toll on it is constant."""
    problem = model(
        mfgtf.Gaussian([1], 0.3), "u**2/2 + x1**2/2 + 0.2*log(density)", horizon=np.inf, discount=0.4, kind=kind,
        controls={"u": FREE}, drift={"x1": "u"}, noise={"x1": 0.8},
    )  # fmt: skip
    gain = brentq(lambda own: own**2 + 0.4 * own - 1 + 0.4 * own / 0.64, 0, 2)
    assert off(asked(on_a_lattice(problem), "control", LINE, 0.0), -gain * LINE) < 0.01


def test_a_planners_congestion_is_the_game_with_twice_the_weight():
    def crowded(weight, kind):
        problem = model(
            mfgtf.Gaussian([0], 0.05), f"u**2/2 + {weight}*density", "x1**2", kind=kind, controls={"u": (-5, 5)},
            drift={"x1": "u"}, noise={"x1": 0.4},
        )  # fmt: skip
        return asked(on_a_lattice(problem), "control", LINE / 2, 0.3)

    planned = crowded(0.5, "control")
    assert off(planned, crowded(1, "game")) < 0.02 < 0.2 < off(planned, crowded(0.5, "game"))


def test_a_long_run_price_is_the_one_that_clears_and_the_closed_form_agrees():
    """The mean stock is 1, and nobody buys on average, so the price is the discounted marginal cost of holding."""
    problem = model(
        mfgtf.Gaussian([0], 0.3), "u**2/2 + x1**2/2 - rent*x1", horizon=np.inf, discount=0.2, controls={"u": FREE},
        drift={"x1": "u"}, noise={"x1": 0.5}, prices={"rent": {"clears": "x1 - 1", "range": (-3, 4)}},
    )  # fmt: skip
    exact, answer = riccati.solved(problem.game), on_a_lattice(problem)
    assert [own.levels(np.zeros(1))[0, 0] for own in (exact, answer)] == pytest.approx([1, 1], rel=0.003)
    assert off(*(asked(own, "value", 1 + LINE, 0.0) for own in (answer, exact))) < 0.003


def test_a_market_that_cannot_clear_says_so():
    problem = model(
        mfgtf.Gaussian([0], 0.3), "u**2/2 + fee*u", controls={"u": (-9, 9)}, drift={"x1": "u"}, noise={"x1": 0.5},
        prices={"fee": {"clears": "u - 2", "range": (-1, 1)}},
    )  # fmt: skip
    with pytest.raises(SolverError, match="cannot clear with fee in its range, from -1 to 1: at -1 .* still -1"):
        on_a_lattice(problem)


def test_a_crowd_that_never_settles_says_so():
    problem = model(
        mfgtf.Gaussian([0], 0.3), "u**2/2 - x1", horizon=np.inf, discount=0.5, controls={"u": (-9, 9)},
        drift={"x1": "u"}, noise={"x1": 0.5},
    )  # fmt: skip
    with pytest.raises(SolverError, match="never settles"):
        on_a_lattice(problem)


@pytest.mark.slow
def test_idle_states_leave_a_long_runs_capital_as_it_is():
    two, four = (on_a_lattice(textbook.households(states=states)).levels(np.zeros(1))[0, 0] for states in (2, 4))
    assert four == pytest.approx(two, rel=0.005)
