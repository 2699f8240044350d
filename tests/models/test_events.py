"""States, jumps, exits and entry, against closed forms and ordinary differential equations."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import mfgtf
from mfgtf import Gaussian, InputError, SolverError, Uniform
from mfgtf.cli.main import main
from mfgtf.io.files import problem_store
from mfgtf.models import arrivals
from mfgtf.models.policies.answer import Answer
from mfgtf.models.simulator import Simulator
from mfgtf.problem.model.events import Draw
from tests import happenings
from tests.happenings import FREE, jolted, ladder, ladder_truth, lifetimes, put
from tests.problems import ROOT
from tests.textbook import asked, judged, model, on_a_lattice


def simulated(answer, steps, agents=8192):
    simulator = Simulator(
        answer.game, partial(answer.strategy, "float64"), 1, agents, "float64", valued=False, renewed=True
    )
    rng = np.random.default_rng(0)
    return list(simulator.walk(simulator.starts(rng), np.linspace(0, answer.game.horizon, steps + 1), rng))


@given(st.floats(-3, 3), st.floats(0.1, 4), st.sampled_from([2, 3, 5, 16, 64]))
def test_a_draws_rule_has_its_moments(mean, variance, count):
    values, chances = np.transpose(Draw.of(Gaussian([mean], variance)).rule(count))
    assert len(values) <= count and chances.sum() == pytest.approx(1)
    assert chances @ values == pytest.approx(mean, abs=1e-3)
    assert chances @ (values - mean) ** 2 == pytest.approx(variance, rel=2e-3)


def test_a_draw_of_a_few_values_lands_on_states():
    dice = mfgtf.Mixture([0, 1, 3], cov=0, weights=[0.2, 0.3, 0.5])
    keys = {"states": {"face": {"values": [0, 1, 3], "start": [1, 0, 0]}}, "aggregates": {"mean": "face"}}
    answer = on_a_lattice(model(None, "face", draws={"roll": dice}, jump={"rate": 2, "to": {"face": "roll"}}, **keys))
    assert answer.levels(np.ones(1))[0, 0] == pytest.approx(1.8 * (1 - np.exp(-2)), rel=2e-3)


def test_an_interaction_is_refused_in_a_crowd_whose_mass_changes():
    with pytest.raises(InputError, match="interaction or an impact does not go with exit"):
        mfgtf.Problem(Gaussian([0], 1), [mfgtf.Interaction("quadratic", weight=1)], exit={"rate": 1})


def test_jumps_of_a_drawn_size_act_as_their_drift_and_their_variance():
    answer, x = on_a_lattice(jolted()), np.array([[0.3], [0.6], [0.9]])
    np.testing.assert_allclose(asked(answer, "control", x, 0.3), happenings.jolted_control(x, 0.3), rtol=0.01)
    assert asked(answer, "value", [[0.5]], 0.0)[0, 0] == pytest.approx(happenings.jolted_phi(0.5), rel=0.01)
    last = simulated(answer, 64)[-1][0]
    np.testing.assert_allclose([last.mean(), last.var()], happenings.JOLTED_MOMENTS, rtol=0.04)


def test_a_game_of_five_states_solves_its_own_equations():
    answer, (times, phi, shares, effort) = (
        on_a_lattice(mfgtf.read_problem(ROOT / "examples/ladder.toml")),
        ladder_truth(),
    )
    rungs, middle = np.arange(5.0)[:, None], len(times) // 2
    np.testing.assert_allclose(asked(answer, "value", rungs, 0.0)[:, 0], phi[0], rtol=2e-3)
    np.testing.assert_allclose(asked(answer, "control", rungs, times[middle])[:, 0], effort[middle], atol=5e-3)
    np.testing.assert_allclose(np.exp(asked(answer, "log_density", rungs, 4.0))[:, 0], shares[-1], atol=1e-3)


def test_an_epidemic_takes_off_as_its_equation_says():
    """Nobody can shun it, so the ill share is logistic."""
    problem = model(
        None, "care**2 + (health == ill)", horizon=30, controls={"care": (-1, 1)}, aggregates={"sick": "health == ill"},
        states={"health": {"values": ["well", "ill"], "start": [0.999, 0.001]}},
        jump=[{"rate": "0.6*sick*(health == well)", "to": {"health": "ill"}}, {"rate": 0.1, "to": {"health": 0}}],
    )  # fmt: skip
    times = np.array([5.0, 13.0, 30.0])
    wanted = 5 / 6 / (1 + (5 / 6 / 0.001 - 1) * np.exp(-0.5 * times))
    np.testing.assert_allclose(on_a_lattice(problem).levels(times)[:, 0], wanted, rtol=0.01)


def test_an_investor_fears_a_crash_as_merton_says():
    answer, (share, growth) = on_a_lattice(happenings.crashing()), happenings.crashing_truth()
    wealth = np.array([[0.9], [1.1]])
    np.testing.assert_allclose(asked(answer, "control", wealth, 0.5), share, rtol=0.01)
    np.testing.assert_allclose(asked(answer, "value", wealth, 0.0), np.exp(2 * growth) / wealth, rtol=2e-3)


def test_a_perpetual_put_meets_its_closed_form():
    answer, prices = on_a_lattice(put(), 1), np.linspace(0.3, 1.6, 6501)
    edge, value = happenings.put_truth(prices)
    assert prices[asked(answer, "eagerness", prices[:, None], 0.0)[:, 0] > 0].max() == pytest.approx(edge, rel=0.005)
    np.testing.assert_allclose(-asked(answer, "value", prices[:, None], 0.0)[:, 0], value, rtol=0.005)


@pytest.mark.slow
def test_the_judge_refutes_leaving_too_soon():
    right = on_a_lattice(put())
    hasty = np.tile(0.8 - right.arrays["axis0"], 2)[:, None]
    assert judged(Answer(right.game, "table", right.arrays | {"0.eagerness": hasty})).verdict == "poor"


@pytest.mark.parametrize("keys", [{}, {"bounds": {"x": (0, np.inf)}}], ids=["within", "at a bound"])
def test_agents_leave_at_an_edge_as_brownian_motion_first_meets_it(keys):
    problem = model(
        Gaussian([1.0], 0),
        columns=["x"],
        controls={},
        noise={"x": 1},
        exit={"where": "x <= 0", "cost": "2 + x"},
        **keys,
    )
    answer, staying = on_a_lattice(problem), 2 * norm.cdf(1) - 1
    assert answer.levels(np.ones(1))[0, problem.game.flows[0].mass] == pytest.approx(staying, abs=3e-3)
    assert asked(answer, "value", [[1.0]], 0.0)[0, 0] == pytest.approx(2 * (1 - staying), abs=6e-3)
    steps = [step for _, step in simulated(answer, 8)]  # so few that most of the meetings lie between two
    assert steps[-1].present.mean() == pytest.approx(staying, abs=0.01)
    assert sum(own.minimised.mean() for own in steps) == pytest.approx(2 * (1 - staying), abs=0.02)


@pytest.mark.parametrize(
    ("rate", "arriving", "replacing"), [("0.3", 0.3, 0), ("leaving", 0, 1), ("0.1 + leaving/2", 0.1, 0.5)]
)
def test_deaths_and_births_move_the_mass_and_its_age_as_their_equations_say(rate, arriving, replacing):
    answer, wanted = on_a_lattice(lifetimes(rate)), happenings.lifetimes_truth(arriving, replacing)
    np.testing.assert_allclose(answer.levels(np.array([4.0]))[0, :2], wanted, rtol=0.01)
    if replacing == 0.5:
        np.testing.assert_allclose(simulated(answer, 64)[-1][1].levels[:, 0], wanted, rtol=0.03)


@pytest.mark.parametrize(
    ("rate", "mass"), [("0.3", 0.6), ("leaving", 1), ("1 - people", 2 / 3), ("exp(-400*(phi - 1))", None)]
)
def test_the_long_runs_mass_is_the_one_that_its_entry_keeps_up(rate, mass):
    """Each pays the crowd's size for 1/0.6 of discounted time, so free entry stops at a size of 0.6."""
    answer = on_a_lattice(lifetimes(rate, horizon=np.inf, discount=0.1))
    people, years = answer.levels(np.zeros(1))[0, :2]
    assert people == pytest.approx(mass or 0.6 * (1 - np.log(0.3) / 400), rel=2e-3)
    assert years / people == pytest.approx(2.5, rel=0.01)


@given(st.floats(-5, 5), st.floats(0.01, 100))
def test_free_entry_stays_where_it_is_in_balance(phi, size):
    game = happenings.free_entry().game
    levels = np.zeros((1, game.width))
    levels[0, game.flows[0].arriving] = np.exp(-phi)
    assert arrivals.following(game, 0, np.zeros(1), levels, np.array([phi]), size) == pytest.approx(np.exp(-phi))


def test_free_entry_over_time_ends_when_it_no_longer_pays():
    """Each gains 3 less the crowd's size, so with an entry fee of 1 the size stays near 2.5 until that is too dear."""
    keys = {"states": {"kind": [0, 1]}, "aggregates": {"people": "1"}, "exit": {"rate": 0.5}, "horizon": 12}
    problem = model(None, "people - 3", entry={"rate": "max(0, -20*(phi + 1))"}, **keys)
    levels = on_a_lattice(problem).levels(np.array([5.0, 11.8]))
    assert levels[0, 0] == pytest.approx(2.5 / 1.0125, rel=5e-3)
    assert levels[1, problem.game.flows[0].arriving] == pytest.approx(0, abs=1e-3)


def test_a_planner_counts_those_who_replace_the_leavers():
    """If each leaver is replaced, leaving saves a planner nothing, though it would save an agent all its costs."""
    keys = {
        "states": {"kind": [0, 1]},
        "controls": {"haste": (0, 5)},
        "exit": {"rate": "haste"},
        "entry": {"rate": "leaving"},
    }
    game, planned = (on_a_lattice(model(None, "haste**2/2 + 1", kind=kind, **keys)) for kind in ("game", "control"))
    assert asked(game, "control", [[0.0]], 0.0)[0, 0] == pytest.approx(np.sqrt(2) * np.tanh(0.5**0.5), rel=5e-3)
    assert abs(asked(planned, "control", [[0.0]], 0.0)[0, 0]) < 5e-3


def test_a_planner_of_the_ladder_plays_the_game_with_twice_the_crowding():
    answer, (times, _, _, effort) = on_a_lattice(ladder(kind="control")), ladder_truth(crowding=2)
    np.testing.assert_allclose(
        asked(answer, "control", np.arange(5.0)[:, None], times[100])[:, 0], effort[100], atol=0.01
    )


SWITCH = {"columns": ["x", "job"], "states": {"job": ["idle", "busy"]}, "controls": {"u": FREE}, "drift": {"x": "u"}}
FLIP = {"rate": 1, "to": {"job": "1 - job"}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"jump": FLIP | {"rate": "job - 0.5"}}, r"jump\[0\].rate is -0.5 at job = 0"),
        ({"exit": {"rate": -1}}, r"exit\[0\].rate is -1"),
        ({"entry": {"rate": -1}}, "entry.rate is -1"),
        ({"jump": FLIP | {"to": {"job": 0.5}}}, r"jump\[0\].to.job is 0.5, which is none of its values, idle, busy"),
        ({"jump": FLIP | {"to": {"x": "x - 2"}}, "bounds": {"x": (0, 9)}}, r"jump\[0\].to.x is .* outside its bounds"),
        ({"jump": FLIP | {"to": {"jobs": 1}}}, "to.jobs names no axis. Did you mean job"),
        ({"jump": {"rate": 1}}, r"jump\[0\].to is missing"),
        ({"states": {"job": {"values": [0, 1], "start": [0.5, 0.4]}}}, "states.job.start sums to 0.9"),
        ({"states": {"job": [0, "busy"]}}, "all numbers without quotes, or all words"),
        ({"states": {"job": [1, 1]}}, "one value twice"),
        ({"states": {"job": ["u", "busy"]}}, "controls has the name u, which is already in states"),
        ({"states": {"job": [0, 1], "x": [0, 1]}}, "initial has 1 dimensions. Leave it out"),
        ({"drift": {"x": "u", "job": 1}}, "drift.job moves an axis of states"),
        ({"bounds": {"job": (0, 1)}}, "bounds names job"),
        ({"exit": {"rate": 1, "optional": True}}, "just one of rate, where and optional"),
        ({"exit": {"optional": True, "cost": "u"}}, r"exit\[0\].cost reads a control"),
        ({"entry": {"rate": "x"}}, "entry.rate reads an axis"),
        ({"entry": {"rate": 1, "states": {"job": "retired"}}}, "entry.states.job is 'retired'. Give one of idle, busy"),
        ({"entry": {"rate": "phi"}, "define": {"phi": 1}}, "Rename your phi"),
        ({"entry": {"rate": "exp(-phi)"}, "kind": "control"}, "entry.rate may not read phi"),
        ({"draws": {"size": Uniform(low=0, high=1)}, "jump": FLIP | {"rate": "size"}}, "rate reads one of draws"),
        ({"jump": FLIP, "common_noise": {"x": 1}}, "common_noise does not go with jump"),
        ({"exit": {"rate": 1}, "horizon": np.inf, "discount": 1}, "exit takes agents away .* dies out"),
        ({"entry": {"rate": 1}, "horizon": np.inf, "discount": 1}, "entry brings agents .* grows for ever"),
    ],
)
def test_a_wrong_key_is_refused_by_its_name(keys, message):
    with pytest.raises(InputError, match=message):
        model(Uniform(low=0, high=1), "u**2 + x**2", **SWITCH | keys)


@pytest.mark.parametrize(
    ("rate", "keys", "message"),
    [
        ("leaving/2", {}, "dies out in the long run: entry.rate"),
        ("1.1*leaving", {}, "grows for ever: entry.rate"),
        (
            1,
            {"exit": {"rate": "age < 1"}, "bounds": {"age": (0, 3)}, "noise": {}, "drift": {"age": "3 - age"}},
            "grows for ever",
        ),
    ],
)
def test_a_long_run_without_a_lasting_crowd_names_the_entry(rate, keys, message):
    with pytest.raises(SolverError, match=message):
        on_a_lattice(lifetimes(rate, horizon=np.inf, discount=0.1, **keys))


def test_a_jump_that_leaves_the_bounds_only_later_is_refused_too():
    problem = model(
        Uniform(low=2, high=3), "x", columns=["x"], controls={}, bounds={"x": (0, 3)},
        jump={"rate": 3, "to": {"x": "x - 1"}}
    )  # fmt: skip
    with pytest.raises(InputError, match=r"jump\[0\].to.x is -0.\d+ at x = 0.\d+, which is outside"):
        judged(on_a_lattice(problem))


def test_a_stored_problem_with_every_key_is_the_same_game(tmp_path):
    problem = happenings.careers()
    problem_store.write(problem, tmp_path)
    again = problem_store.read(tmp_path)
    assert again.describe() == json.loads(json.dumps(problem.describe()))
    assert again.game.formulas == problem.game.formulas


def test_populations_have_the_jumps_at_the_top_of_the_file_beside_their_own(tmp_path):
    (tmp_path / "two.toml").write_text(
        """columns = ["job"]\ncontrols = {}\nstates = { job = { values = [0, 1], start = [1, 0] } }
        aggregates = { busy = "job" }\njump = [{ rate = "1 - job", to = { job = 1 } }]
        [[population]]\nname = "steady"\nrunning = [{ type = "formula", cost = "busy" }]
        [[population]]\nname = "fickle"\nmass = 3\nrunning = [{ type = "formula", cost = "busy" }]
        jump = [{ rate = "job", to = { job = 0 } }]"""
    )
    found = on_a_lattice(mfgtf.read_problem(tmp_path / "two.toml")).levels(np.ones(1))[0, 0]
    assert found == pytest.approx((1 - np.exp(-1) + 3 * (1 - np.exp(-2)) / 2) / 4, rel=2e-3)


@pytest.mark.slow
def test_a_model_with_every_key_is_served_and_queried(trained, tmp_path):
    solution, run = trained("careers")
    assert solution.report["verdict"] == "good" and {"states.png", "exits.png"} <= {
        p.name for p in (run / "figures").iterdir()
    }
    np.testing.assert_array_equal(solution.control([[0.5, "busy"]], 1), solution.control([[0.5, 1]], 1))
    frame = pd.DataFrame({"job": ["idle", "busy"], "skill": [0.02, 0.9]})
    assert solution.leaves(frame, 1).tolist() == [1, 0]
    with pytest.raises(InputError, match="job = 0.5 in row 0. Give one of 0 for idle, 1 for busy"):
        solution.phi([[0.5, 0.5]], 0)
    with pytest.raises(InputError, match="no signature transport"):
        solution.transport([[0.5, 1]])

    skills = np.linspace(0, 3, 3001)
    mass = sum(np.trapezoid(solution.density(np.c_[skills, job + 0 * skills], 2), skills) for job in (0, 1))
    assert mass == pytest.approx(solution.aggregates(2)[0, 0], rel=5e-3) and abs(mass - 1) > 0.05
    lives = solution.simulate([[0.02, 0], *[[0.9, 1]] * 999])
    assert lives.left[0] == 0 and (lives.positions[0] == [0.02, 0]).all()
    assert np.mean(lives.left[1:] < 1) == pytest.approx(1 - np.exp(-0.1), abs=0.03)

    frame.to_csv(tmp_path / "rows.csv", index=False)
    for flags, column in (([], "control_study"), (["--signature=simulate"], "left")):
        assert not main(
            ["query", str(run), f"--points={tmp_path / 'rows.csv'}", f"--out={tmp_path / 'out.csv'}", *flags]
        )
        found = pd.read_csv(tmp_path / "out.csv")
        assert column in found and found["job"][0] == "idle"


@pytest.mark.long
def test_a_family_of_jump_rates_is_served_between_its_nodes():
    solution = mfgtf.solve(jolted(rate="often", parameters={"often": (1, 3)}))
    x = np.array([[0.3], [0.9]])
    np.testing.assert_allclose(solution.control(x, 0.3, often=1.7), happenings.jolted_control(x, 0.3, 1.7), rtol=0.01)
    assert solution.report["verdict"] == "good"


@pytest.mark.long
def test_networks_take_jumps_in_five_dimensions():
    solution, x = mfgtf.solve(jolted(5)), np.random.default_rng(0).normal(0.7, 0.3, (200, 5))
    wanted = happenings.jolted_control(x, 0.3)
    assert solution.report["planner"] == "networks" and solution.report["verdict"] == "good"
    assert np.linalg.norm(solution.control(x, 0.3) - wanted) < 0.02 * np.linalg.norm(wanted)


@pytest.mark.long
def test_a_put_on_the_geometric_mean_of_ten_assets_is_the_put_on_one():
    many, one = (mfgtf.solve(happenings.basket(*own)) for own in ((10, 1), (1, 10)))
    x = np.random.default_rng(0).uniform(0.85, 1.15, (500, 10))
    wanted = one.phi(np.exp(np.log(x).mean(1)), 0)
    assert many.report["verdict"] == "good" and np.linalg.norm(many.phi(x, 0) - wanted) < 0.02 * np.linalg.norm(wanted)
    assert many.leaves([[0.8] * 10, [1.1] * 10], 0.5).tolist() == [1, 0]


@pytest.mark.long
def test_networks_take_an_edge_and_newcomers_in_four_dimensions():
    """Only the sum of the axes matters, and that is a Brownian motion."""
    names = list("abcd")
    problem = model(
        Gaussian([0.5] * 4, 0.01), "1", columns=names, controls={}, noise=dict.fromkeys(names, 1),
        aggregates={"people": "1"}, exit={"where": "a + b + c + d < 0"}, entry={"rate": "leaving"},
    )  # fmt: skip
    solution, times = mfgtf.solve(problem), np.linspace(1e-6, 1, 1001)
    assert solution.phi([[0.5] * 4], 0)[0] == pytest.approx(np.mean(2 * norm.cdf(times**-0.5) - 1), rel=0.03)
    assert solution.aggregates(0.9)[0, 0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("decline", "fee", "steepness"), [(0.02, 1, 500), (0.1, 0.3, 2000), (0.05, 0.5, 100)])
def test_free_entry_brings_a_newcomers_worth_to_its_fee(decline, fee, steepness):
    """A shop's appeal falls evenly from 1, and it closes when its takings no longer cover a rent of 0.2."""
    shops = model(
        mfgtf.Uniform(low=0.5, high=1), "0.2 - appeal/sold", columns=["appeal"], horizon=np.inf, discount=0.1,
        controls={}, bounds={"appeal": (0, 1.01)}, drift={"appeal": -decline}, aggregates={"sold": "appeal"},
        exit=[{"optional": True}],
        entry={"rate": f"0.1*exp(-{steepness}*(phi + {fee}))", "at": mfgtf.Uniform(low=0.99, high=1.01)},
    )  # fmt: skip
    sold = on_a_lattice(shops, 1).levels(np.zeros(1))[0, 0]
    ages = np.linspace(0, (1 - 0.2 * sold) / decline, 2001)
    worth, sales = (
        np.trapezoid(own, ages)
        for own in (((1 - decline * ages) / sold - 0.2) * np.exp(-0.1 * ages), 1 - decline * ages)
    )
    assert worth == pytest.approx(fee + np.log(sold / sales / 0.1) / steepness, rel=0.01)
