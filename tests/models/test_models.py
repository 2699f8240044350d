"""Whole solves of models in formulas."""

import json
import pickle
import runpy

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy.integrate import solve_ivp

import mfgtf
from mfgtf import Formula, InputError
from mfgtf.cli.main import main
from tests import textbook
from tests.problems import HOSTILE, ROOT
from tests.textbook import FREE, herd, model

LINE = np.linspace(-1, 1, 21)[:, None]
EXAMPLES = ROOT / "examples"


def off(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.fixture
def oil(trained):
    return trained("oil")


@pytest.mark.xdist_group("serving")
def test_owners_of_oil_follow_hotellings_rule_and_never_pump_what_they_lack(oil):
    """While a field pumps, its margin grows at the rate of interest, on average."""
    solution, _ = oil
    assert solution.report["verdict"] == "good" and solution.report["control_error"] < 0.01
    times, paths = solution.simulate(np.full((2000, 1), 8.0))
    margins = [
        1 - 0.7 * solution.aggregates(t)[0, 0] - 0.8 * solution.control(paths[:, at], t).mean()
        for at, t in enumerate(times[0])
    ]
    np.testing.assert_allclose(margins[:12] * np.exp(-0.05 * times[0, :12]), margins[0], rtol=0.01)
    assert paths.min() >= 0 and not solution.control(np.zeros((33, 1)), times[0]).any()


@pytest.mark.xdist_group("serving")
def test_the_density_has_a_mass_of_one_and_the_transport_carries_it(oil):
    solution, x = oil[0], np.linspace(0, 20, 40001)[:, None]
    density = solution.density(x, 6.0)
    assert np.trapezoid(density, x[:, 0]) == pytest.approx(1, abs=0.01)
    moved = solution.transport(np.linspace(1, 9, 401)[:, None], 0, 6).position[:, 0]
    np.testing.assert_allclose(
        np.interp(moved, x[:, 0], density.cumsum() / density.sum()), np.linspace(0, 1, 401), atol=0.02
    )
    assert solution.trusted([[3.0], [19.0], [-1.0]], 6.0).tolist() == [1, 0, 0]


@pytest.mark.xdist_group("serving")
def test_a_model_loads_pickles_and_is_published_with_its_names(oil, tmp_path):
    (solution, run), x = oil, 4 + LINE
    for other in (mfgtf.load(run), pickle.loads(pickle.dumps(solution))):
        np.testing.assert_array_equal(other.control(x, 3.0), solution.control(x, 3.0))
    in_keras = keras.saving.load_model(run / "model.keras")([x, np.full(21, 3.0)])
    np.testing.assert_allclose(in_keras["phi"], solution.phi(x, 3.0))
    served = tf.saved_model.load(str(version := solution.export(tmp_path))).signatures["aggregates"]
    np.testing.assert_allclose(served(t=tf.constant([3.0]))["aggregates"], solution.aggregates(3.0), 1e-5)
    with pytest.raises(tf.errors.InvalidArgumentError, match="t must be a time from 0 to 30"):
        served(t=tf.constant([31.0]))
    described = json.loads((version / "assets" / "mfgtf.json").read_text())
    assert (described["control"], described["aggregates"]) == (["pumping"], ["output"])


@pytest.mark.xdist_group("serving")
def test_every_command_works_on_a_model(oil, tmp_path, capsys):
    (solution, run), out = oil, tmp_path / "out.csv"
    (table := tmp_path / "rows.csv").write_text("reserves,t\n3,1\n5,20\n")
    for signature, column, wanted in [
        ("control", "control_pumping", solution.control([[3], [5]], [1, 20])),
        ("aggregates", "aggregates_output", solution.aggregates([1, 20])),
    ]:
        assert main(["query", str(run), f"--points={table}", f"--signature={signature}", f"--out={out}"]) == 0
        np.testing.assert_allclose(pd.read_csv(out)[column], wanted[:, 0], 1e-6)
    assert main(["plot", str(run), f"--out={tmp_path / 'figures'}"]) == 0
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == {
        "aggregates",
        "crowd",
        "densities",
        "controls",
        "animation",
    }
    assert main(["export", str(run), f"--tflite={tmp_path / 'oil.tflite'}"]) == 0
    capsys.readouterr()
    assert main(["evaluate", str(run), "--json", "--steps=96", "--agents=2048"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["steps"], figures["agents"]) == (96, 2048)
    assert figures["objective"] == pytest.approx(solution.report["objective"], rel=0.005)
    assert "<mfrac><mrow><mi>wear</mi></mrow><mrow><mn>2</mn></mrow></mfrac>" in (run / "report.html").read_text()


@pytest.mark.long
def test_one_crowd_costs_the_same_as_one_population_as_two_and_as_a_family(tmp_path):
    everyone = {"aggregates": {"middle": {"mean": "x", "of": [HOSTILE, "b"]}}}
    one = mfgtf.solve(herd())
    two = mfgtf.solve(mfgtf.Populations({HOSTILE: herd(**everyone), "b": herd(**everyone)}, [0.3, 0.7]), tmp_path)
    family = mfgtf.solve(textbook.FAMILY())
    assert [own.report["verdict"] for own in (one, two, family)] == ["good"] * 3
    for cost in (two.report["objective"], family.at(pull=2).evaluate()["objective"]):
        assert cost == pytest.approx(one.report["objective"], rel=1e-3)
    assert off(two["b"].control(LINE, 0.5), textbook.herd_control(LINE, 0.5)) < 1e-4
    assert off(family.control(LINE, 0.5, pull=3.3), textbook.herd_control(LINE, 0.5, 3.3)) < 1e-3
    assert HOSTILE not in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_family_is_right_between_the_values_that_it_was_solved_for():
    solution = mfgtf.solve(textbook.FAMILY())
    assert solution.report["verdict"] == "good"
    assert off(solution.control(LINE, 0.5, pull=3.3), textbook.herd_control(LINE, 0.5, 3.3)) < 1e-3
    np.testing.assert_allclose(solution.at(pull=1).phi(LINE, 0.2), solution.phi(LINE, 0.2, [1.0]))


@pytest.mark.slow
@pytest.mark.xdist_group("serving")
def test_under_common_noise_the_control_reads_the_present_aggregates(trained, tmp_path):
    solution, run = trained("shocked")
    assert solution.report["verdict"] == "good"
    for t, middle in ((0.3, 0.2), (0.8, -0.1), (0.8, 0.6)):
        x = middle + LINE / 2
        assert off(solution.control(x, t, middle=middle), textbook.shocked_control(x, t, middle)) < 0.02
    assert set(tf.saved_model.load(str(run / "saved_model/1")).signatures) == {
        "serving_default",
        "phi",
        "velocity",
        "control",
        "trusted",
    }
    with pytest.raises(InputError, match="The aggregate middle is missing"):
        solution.phi(LINE, 0.5)
    assert solution.trusted([[0.2]] * 2, 0.5, aggregates=[[0.3], [9]]).tolist() == [1, 0]
    ends = [solution.simulate(np.zeros((200, 1)), seed).positions[:, -1, 0] for seed in range(12)]
    assert np.std(np.mean(ends, 1)) > 0.15  # each crowd shares one shock
    (table := tmp_path / "rows.csv").write_text("x,Middle\n0.3,0.1\n0.3,0.5\n")
    command = [
        "query",
        str(run),
        f"--points={table}",
        "--signature=control",
        "--t=0.5",
        f"--out={tmp_path / 'out.csv'}",
    ]
    for flags, middles in (([], [0.1, 0.5]), (["--aggregates=middle=0.2"], [0.2, 0.2])):
        assert main([*command, *flags]) == 0
        wanted = solution.control([[0.3]] * 2, 0.5, middle=middles)[:, 0]
        np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["control_u"], wanted, 1e-6)


def ridges(dim):
    """`models.ridge` in turned axes, stated as before there were formulas."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]

    def troughs(x, t, log_density):
        own = x @ tf.constant(turn, x.dtype)
        return tf.reduce_sum(1.5 * tf.cos(2 * own) + 0.3 * own**2, 1)

    return mfgtf.Problem(
        mfgtf.Gaussian(turn @ np.full(dim, 0.2), 0.1),
        terminal=[troughs],
        diffusion=0.32,
        drift=np.zeros((dim, dim)),
        transport_weight=1.0,
    )


@pytest.mark.long
def test_a_noisy_problem_that_is_cut_short_gets_a_gap_that_covers_its_error():
    report = mfgtf.solve(ridges(4), iterations=2).report
    true = report["objective"] - 4 * textbook.ridge_optimum()
    assert report["planner"] == "networks" and report["verdict"] != "good" and 0.03 < true <= report["gap"] < 3 * true


@pytest.mark.long
def test_a_noisy_problem_in_eight_dimensions_is_good_and_at_its_optimum():
    report = mfgtf.solve(ridges(8)).report
    assert report["verdict"] == "good"
    assert (
        abs(report["objective"] - 8 * textbook.ridge_optimum()) < 0.01 * report["stake"] + 3 * report["standard_error"]
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", ["game", "control"])
def test_networks_clear_a_market_and_charge_a_planners_tolls_as_the_closed_form_does(kind):
    exact, trained = (mfgtf.solve(textbook.market(bound, kind=kind)) for bound in (np.inf, 50))
    times = np.linspace(0.05, 0.95, 10)
    assert [(own.report["planner"], own.report["verdict"]) for own in (exact, trained)] == [
        ("riccati", "good"),
        ("networks", "good"),
    ]
    assert off(trained.aggregates(times), exact.aggregates(times)) < 0.03


@pytest.mark.long
def test_the_papers_crowd_in_formulas_costs_what_it_does_in_terms():
    running = "(u**2 + v**2)/2 + 50*exp(-x**2/2 - y**2)/(2*pi*sqrt(0.5)) + 0.01*log(density)"
    terminal = "5*(log(density) + (x**2 + (y + 3)**2)/0.6 + log(0.6*pi))"
    motion = {"columns": ["x", "y"], "controls": {"u": FREE, "v": FREE}, "drift": {"x": "u", "y": "v"}}
    solution = mfgtf.solve(model(mfgtf.Gaussian([0, 3], 0.3), running, terminal, **motion))
    assert solution.report["objective"] == pytest.approx(19.690, rel=0.005)
    np.testing.assert_allclose(solution.control([[0.3, 2]], 0.2), solution.velocity([[0.3, 2]], 0.2), 1e-6)


@pytest.mark.long
def test_a_vehicle_in_formulas_costs_what_it_does_in_python(tmp_path):
    start, park = mfgtf.Gaussian([0, 0, 0.3], [0.02, 0.02, 0.01]), mfgtf.Quadratic(10, [2, 1, 0])

    def steering(x, t):
        zero = 0 * t
        return tf.stack(
            [tf.stack(row, 1) for row in ([tf.cos(x[:, 2]), zero], [tf.sin(x[:, 2]), zero], [zero, 1 + zero])], 1
        )

    stated = mfgtf.Problem(
        start, [Formula("speed**2/2 + turn**2/4")], [park], columns=["x", "y", "heading"], horizon=2,
        controls={"speed": FREE, "turn": FREE},
        drift={"x": "speed*cos(heading)", "y": "speed*sin(heading)", "heading": "turn"},
    )  # fmt: skip
    wanted = mfgtf.solve(mfgtf.Problem(start, terminal=[park], control=steering, transport_weight=[1, 0.5], horizon=2))
    assert mfgtf.solve(stated, tmp_path).report["objective"] == pytest.approx(wanted.report["objective"], rel=0.005)
    assert mfgtf.load(tmp_path).problem.describe() == stated.describe()


@pytest.mark.long
def test_the_flock_aligns_and_with_a_flat_kernel_meets_riccatis_equation(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "flock.py"))
    found = example["main"](tmp_path / "flock.png")
    assert found["verdict"] == "good" and found["disorder"][1] < 0.5 * found["disorder"][0]
    solution = mfgtf.solve(problem := example["flock"](decay=0))
    times, paths = solution.simulate(problem.initial.sample(300, np.random.default_rng(0)))
    gain = solve_ivp(
        lambda _, p: p * p - example["WEIGHT"], (example["HORIZON"], 0), [0], rtol=1e-9, dense_output=True
    ).sol
    wanted = [-gain(t) * (paths[:, at, 3:] - [1, 0, 0]) for at, t in enumerate(times[0])]
    assert off(np.array([solution.control(paths[:, at], t) for at, t in enumerate(times[0])]), np.array(wanted)) < 0.07


@pytest.mark.long
def test_the_heaters_draw_their_power_at_noon():
    solution = mfgtf.solve(mfgtf.read_problem(EXAMPLES / "heaters.toml"))
    night, noon = solution.aggregates([2, 13])[:, 0]
    assert solution.report["verdict"] == "good" and noon > 2 * night


@pytest.mark.long
def test_a_long_run_economy_with_four_states_is_good():
    solution = mfgtf.solve(textbook.households(extra=1))
    assert solution.report["verdict"] == "good"
    assert solution.report["long_run"]["capital"] == solution.aggregates(1e6)[0, 0]


@pytest.mark.long
def test_krusell_and_smiths_economy_is_good_and_as_its_shocks_vanish_is_the_one_without_them(tmp_path):
    def solved(cycle):
        text = (EXAMPLES / "krusell_smith.toml").read_text().replace("cycle = 0.04", f"cycle = {cycle}")
        (tmp_path / "economy.toml").write_text(text if cycle else text.partition("[common_noise]")[0])
        return mfgtf.solve(mfgtf.read_problem(tmp_path / "economy.toml"))

    assert solved(0.04).report["verdict"] == "good"
    faint, calm = solved(1e-4), solved(0)
    assert (faint.report["planner"], calm.report["planner"]) == ("networks", "lattice")
    times, paths = calm.simulate(calm.problem.initial.sample(500, np.random.default_rng(0)))
    x, t = paths.reshape(-1, 3), times.ravel()
    assert off(faint.control(x, t, calm.aggregates(t)), calm.control(x, t)) < 0.02
