"""Calibration, several equilibria, warm starts, and an answer as data frames."""

import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

import mfgtf
from mfgtf import Gaussian, InputError, SolverError
from mfgtf.cli.main import main
from mfgtf.core import devices
from mfgtf.core.job import Job
from mfgtf.models import stages
from mfgtf.models.model import GameModel
from mfgtf.models.policies.answer import Answer
from mfgtf.serve.figures import mathml
from mfgtf.serve.solution import Solution
from mfgtf.settings import Settings
from mfgtf.solver import product_of
from tests.textbook import FREE, Tangle, asked, herd, model

LINE = {"columns": ["x"], "controls": {"u": FREE}, "drift": {"x": "u"}, "noise": {"x": 0.5}}


def unjudged(problem, earlier=None):
    job = Job(problem, Settings(), devices.connect("single"))
    return next(stages.of_game(job, problem.game, (1,), lambda: None, earlier)).answer


def as_solution(problem, answer):
    return Solution(GameModel.of(problem, answer, 48), Settings(), {}, [], product_of)


def settled(target, **keys):
    """Φ = px²/2 with p² + ρp = 1, so the crowd's variance is 1/8p."""
    prices = {"rho": {"clears": f"x**2 - {target}", "range": (0.05, 2)}}
    usual = {"horizon": np.inf, "discount": "rho", "prices": prices}
    return model(Gaussian([0], 0.1), "u**2/2 + x**2/2", **LINE | usual | keys)


@pytest.mark.parametrize("controls", [FREE, (-9, 9)], ids=["riccati", "lattice"])
def test_a_discount_is_calibrated_to_the_crowds_variance(controls):
    problem = settled(1 / 4, controls={"u": controls})
    answer = Answer.of(problem.game, unjudged(problem).flat())
    assert answer.levels(np.zeros(1))[0, 0] == pytest.approx(1.5, rel=5e-3)
    np.testing.assert_allclose(asked(answer, "control", [[0.6]], 0.0), -0.3, rtol=5e-3)


def test_a_target_out_of_reach_is_answered_with_the_nearest_one():
    with pytest.raises(SolverError, match=rf"In place of 1, the nearest value .* is {1 / (8 * (2**0.5 - 1)):.4f}"):
        unjudged(settled(1))


def test_a_bound_is_calibrated_to_the_crowds_mean():
    """Agents who drift down at 1 and reflect lie 1/8 above the bound, on average."""
    keys = {"bounds": {"x": ("floor", np.inf)}, "prices": {"floor": {"clears": "x + 0.5", "range": (-2, 0)}}}
    problem = model(
        Gaussian([1], 0.01), "u**2/2", horizon=np.inf, discount=1, **LINE | {"drift": {"x": "u - 1"}}, **keys
    )
    answer = unjudged(problem)
    assert answer.game.space.low[0] == pytest.approx(-0.625, abs=3e-3)


def test_a_familys_control_keeps_within_a_bound_that_is_a_parameter():
    problem = herd(controls={"u": ("-most", "most")}, discount="most/10", parameters={"most": (0.5, 1)})
    fixed = problem.at({"most": 0.6}).game
    assert (fixed.discount, fixed.players[0].high[0], problem.game.players[0].high[0]) == (0.06, 0.6, 1)
    answer = stages.of_family(Job(problem, Settings(), devices.connect("single")), 1, None).answer
    control = as_solution(problem, answer).control([[-1.0]] * 3, 0.5, most=[0.55, 0.7, 0.93])
    np.testing.assert_allclose(control[:, 0], [0.55, 0.7, 0.93], rtol=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"discount": "x"}, "discount reads x, which is not the same for all agents"),
        ({"discount": "r", "define": {"r": "0.1 + t"}}, "discount reads r"),
        ({"discount": "r", "define": {"r": -1}}, "discount is -1"),
        ({"horizon": 1}, "with horizon = inf, prices"),
        ({"prices": {"rho": "x**2 - 1"}}, "reads the price rho, which needs a start"),
        ({"guess": {"rh": 1}}, "guess.rh names no aggregate and no price. Did you mean rho"),
        ({"guess": {"rho": 3}}, "within its range"),
        ({"bounds": {"x": ("rho", 0)}}, "with low under high"),
    ],
)
def test_a_formula_in_place_of_a_number_is_refused_by_its_key(keys, message):
    with pytest.raises(InputError, match=message):
        settled(1, **keys)


def fashion(pull=3, **keys):
    """Each agent ends halfway to pull·tanh(m), so the mean ends where m = pull/2·tanh(m)."""
    return model(Gaussian([0], 0.1), "u**2/2", f"(x - {pull}*tanh(m))**2/2", **LINE | {"aggregates": {"m": "x"}} | keys)


@pytest.mark.parametrize("controls", [FREE, (-9, 9)], ids=["riccati", "lattice"])
def test_of_three_equilibria_a_stable_one_is_served_and_a_guess_picks_another(controls):
    far = brentq(lambda m: m - 1.5 * np.tanh(m), 1, 2)
    arrays = unjudged(fashion(controls={"u": controls})).arrays
    np.testing.assert_allclose(arrays["equilibria"][:, 2, 0], [far, 0, -far], atol=0.02)
    assert arrays["stable"].tolist() == [1, 0, 1] and arrays["levels"][-1, 0] == pytest.approx(far, abs=3e-3)
    for guess, wanted in ((-1, -far), (0, 0)):
        chosen = unjudged(fashion(controls={"u": controls}, guess={"m": guess}))
        assert chosen.arrays["levels"][-1, 0] == pytest.approx(wanted, abs=3e-3)


def test_a_weaker_pull_has_one_equilibrium():
    assert "equilibria" not in unjudged(fashion(1.5, controls={"u": (-9, 9)})).arrays


def test_a_warm_start_stays_on_its_branch():
    earlier = unjudged(fashion(controls={"u": (-9, 9)}, guess={"m": -1}))
    later = unjudged(fashion(3.2, controls={"u": (-9, 9)}), earlier)
    assert later.arrays["levels"][-1, 0] == pytest.approx(brentq(lambda m: m - 1.6 * np.tanh(m), -2, -1), abs=3e-3)


@pytest.mark.parametrize("controls", [FREE, (-9, 9)], ids=["simulated", "from a table"])
def test_a_sample_and_a_summary_are_of_the_crowd_at_their_time(controls):
    """The crowd is at rest, with a variance of 1/8, since Φ = x²/2 throughout."""
    keys = {"controls": {"u": controls}, "define": {"effort": "u**2", "half": 0.5}, "aggregates": {"m": "x**2"}}
    problem = model(Gaussian([1], 1 / 8), "u**2/2 + x**2/2", "x**2/2", **LINE | keys)
    solution = as_solution(problem, unjudged(problem))
    agents, table = solution.sample(20_000, 0.5), solution.summary([0, 0.5])
    assert list(agents) == ["x", "u", "effort"] and agents.equals(solution.sample(20_000, 0.5))
    np.testing.assert_allclose(agents[["u", "effort"]].T, [-agents.x, agents.u**2], atol=0.01)
    np.testing.assert_allclose([agents.x.mean(), agents.x.std()], [np.exp(-0.5), 8**-0.5], atol=0.01)
    np.testing.assert_allclose(table.m, np.exp(-2 * table.t) + 1 / 8, rtol=5e-3)
    np.testing.assert_allclose(table.x_q75, np.exp(-table.t) + norm.ppf(0.75) / 8**0.5, atol=0.02)
    np.testing.assert_allclose(table.u_mean, -np.exp(-table.t), atol=0.02)


def test_a_sample_between_clouds_ends_on_the_target(trained):
    solution = trained("clouds")[0]
    np.testing.assert_allclose(
        solution.sample(512, 1).iloc[:, :2].mean(), solution.problem.target.moments()[0], atol=0.15
    )


@pytest.mark.parametrize("name", ["pursuit", "corner", "lineage", "cart", "oil"])
def test_any_answers_summary_is_that_of_its_sample(trained, name):
    solution = trained(name)[0]
    who, axis, t = next(iter(solution.members)), solution.problem.names[0], np.mean(solution.problem.span)
    places = (solution[who] if who else solution).sample(1024, t)[axis]
    stated = solution.summary(t)[f"{who}{'.' if who else ''}{axis}_mean"][0]
    assert stated == pytest.approx(places.mean(), abs=0.15 * places.std())


def test_the_commands_write_a_sample_and_figures_for_print(trained, tmp_path):
    solution, run = trained("oil")
    assert (
        main(["query", str(run), "--signature=sample", "--count=50", "--t=3", f"--out={tmp_path / 'agents.csv'}"]) == 0
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "agents.csv"), solution.sample(50, 3))
    pd.testing.assert_frame_equal(pd.read_csv(run / "summary.csv"), solution.summary())
    assert main(["plot", str(run), "--format=svg", f"--out={tmp_path}"]) == 0
    assert "reserves" in "".join(ET.parse(tmp_path / "densities.svg").getroot().itertext())


@pytest.mark.long
def test_networks_go_on_from_a_warm_start():
    cold = mfgtf.solve(Tangle(5).problem())
    warm = mfgtf.solve(Tangle(5).problem(), warm_start=cold)
    assert warm.report["verdict"] == "good" and warm.history[0]["loss"] < 0.01 * cold.history[0]["loss"]


def test_a_formula_is_typeset_with_the_brackets_that_it_needs():
    def shown(text):
        return "".join(ET.fromstring(f"<p>{mathml.formula(text).replace('<wbr>', '')}</p>").itertext())

    assert shown("a - (b + lambda)*x2") == "a−(b+λ)⋅x2"
    assert shown("((a))*(-b)**2 <= (1 + c)/(d - 007)") == "a⋅(−b)2≤1+cd−007"


@settings(max_examples=60, derandomize=True)
@given(
    st.recursive(
        st.sampled_from(["x", "if", "rho", "1e-3", ".5", "été_2"]),
        lambda part: st.builds(
            str.format,
            st.sampled_from(["({} - {})", "{}*-{}", "{}/{}", "({})**({})", "max({}, {})", "({} < {})"]),
            part,
            part,
        ),
    )
)
def test_any_formula_is_well_formed_mathml(text):
    assert ET.fromstring(f"<p>{mathml.formula(text).replace('<wbr>', '')}</p>").find("math") is not None
