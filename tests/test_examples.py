"""Each example, with a short training."""

import runpy

import numpy as np
import pytest

import mfgtf
from mfgtf.core.devices import Devices
from mfgtf.core.job import Job
from mfgtf.games.survey import Survey
from mfgtf.models import monte_carlo
from mfgtf.settings import Settings
from tests import truth
from tests.problems import ROOT

SHORT = {"iterations": 75, "width": 16, "agents": 512}


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def results(name, folder, **settings):
    found = example(name)["main"](folder / "figure.png", **SHORT | settings)
    assert (folder / "figure.png").stat().st_size > 5000
    return found


@pytest.mark.long
def test_the_crowd_narrows_in_the_bottleneck(tmp_path):
    found = results("bottleneck", tmp_path)
    assert found["width in the gap"] < 0.8 * found["width at the start"]


@pytest.mark.long
def test_control_equals_its_equivalent_game_and_costs_society_less_than_the_plain_one(tmp_path):
    found = results("game_or_control", tmp_path)
    assert found["control"] < 0.995 * found["game"]
    assert found["control"] == pytest.approx(found["control's objective"], rel=3e-3)
    equivalent = mfgtf.solve(example("game_or_control")["commute"]("game", crush=6), **SHORT)
    assert equivalent.report["objective"] == pytest.approx(found["control's objective"], rel=1e-3)


@pytest.mark.long
def test_the_swimmers_keep_clear_of_the_boat(tmp_path):
    assert results("custom_cost", tmp_path)["distance from the boat at half time"] > 0.7  # 0.45 if they ignored it


@pytest.mark.long
def test_the_photograph_takes_on_the_other_ones_colours(tmp_path):
    match = results("colour_transfer", tmp_path, pixels=1000, iterations=150)
    assert match["energy_distance"] < 0.1 * match["energy_distance_before"]


@pytest.mark.long
@pytest.mark.parametrize("dim", [2, 100])
def test_the_swarm_narrows_in_the_bottleneck(tmp_path, dim):
    assert results("swarm", tmp_path, dims=(dim,), iterations=50, agents=256)[dim] < 0.9


@pytest.mark.long
def test_the_classrooms_empty_through_their_doors(tmp_path):
    found = example("evacuation")["main"](tmp_path / "figure.png")
    assert found["in a yard"] > 0.95 and found["through_walls"] <= 0.002 and found["verdict"] == "good"
    problem = mfgtf.read_problem(ROOT / "examples" / "evacuation.toml")
    assert 1 < found["objective"] / Survey(Job(problem, Settings(), Devices())).reference.cost < 1.015


@pytest.mark.long
def test_the_founders_fates_and_growth_are_recovered(tmp_path):
    found = example("lineage")["main"](tmp_path / "figure.png")
    assert found["founders' fates right"] > 0.8 and (tmp_path / "figure.png").stat().st_size > 5000
    assert found["offspring of a skin founder"] > 1.5 * found["offspring of a nerve founder"]


@pytest.mark.long
def test_the_quadcopters_cost_little_more_than_each_ones_own_best_controls(tmp_path):
    swarm = example("quadcopters")
    solution = mfgtf.solve(swarm["swarm"](repulsion=0))
    found = swarm["draw"](solution, tmp_path / "figure.png")
    assert found["clearance"] > 1 and found["miss"] < 0.3
    ours, best = truth.directly_optimised(solution, 64)
    assert 0.995 * best < ours < 1.03 * best
    assert 0.3 < found["to the left"] < 0.7


@pytest.mark.long
def test_traders_sell_as_the_equation_of_their_mean_says_and_sooner_than_a_planner_would(tmp_path):
    found = example("traders")["main"](tmp_path / "figure.png")
    assert found["game"] == pytest.approx(2.54941, rel=0.01) and found["control"] == pytest.approx(4.9, rel=0.03)


@pytest.mark.long
def test_two_crowds_form_lanes(tmp_path):
    found = example("lanes")["main"](tmp_path / "figure.png")
    assert found["overlap across the corridor"] < 0.15 and found["verdict"] == "good"


@pytest.mark.long
def test_one_model_serves_every_wind(tmp_path):
    found = example("wind")["main"](tmp_path / "figure.png")
    assert found["tailwind"] < found["crosswind"] < found["headwind"] and found["verdict"] == "good"


@pytest.mark.long
def test_households_with_two_assets_spend_what_they_earn():
    solution = mfgtf.solve(mfgtf.read_problem(ROOT / "examples" / "two_assets.toml"))
    cash, capital = solution.aggregates(0)[0]
    assert solution.report["verdict"] == "good"
    x = monte_carlo.settled_crowd(solution.model.answer, 0, 200_000, np.random.default_rng(0))
    consumption, deposit = solution.control(x, 0).T
    fees = 0.03 * np.abs(deposit) + deposit**2 / np.maximum(x[:, 1], 1e-5)
    income = 4 * 1.05 + 0.05 * capital + 0.03 * cash + 0.09 * np.minimum(x[:, 0], 0).mean()
    assert np.mean(consumption + fees) == pytest.approx(income, rel=2e-3)
