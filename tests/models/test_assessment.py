"""Answers that are wrong by a known amount, before the judge."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mfgtf
from mfgtf.models import riccati
from mfgtf.models.judge.regret import Distances
from mfgtf.models.judge.rig import Rig
from mfgtf.models.monte_carlo import Slices
from tests import textbook
from tests.textbook import FREE, herd, judged, model, on_a_lattice


def regulator(constant=0):
    motion = {"controls": {"u": FREE}, "drift": {"x1": "u"}, "noise": {"x1": 0.5}}
    return model(mfgtf.Gaussian([2], 0.2), f"u**2/2 + {constant}", "x1**2", **motion)


def excess(factor):
    """What the regulator's control costs more at `factor` times its size, ½ E∫ (u − u*)² dt, and the stake."""
    square, found, step = 4.2, 0.0, 1e-4
    for t in np.arange(0, 1, step):
        gain = 2 / (1 + 2 * (1 - t))
        found, square = found + step * gain**2 * square / 2, square + step * (0.25 - 2 * factor * gain * square)
    return (factor - 1) ** 2 * found, found


def spoilt(answer, factor):
    """Its cost to go stays as it was, so a judge that believed that would see nothing."""
    name = "0.control" if answer.kind == "table" else "0.gain"
    return replace(answer, arrays=answer.arrays | {name: factor * answer.arrays[name]})


SOLVERS = [on_a_lattice, lambda problem: riccati.solved(problem.game)]


@pytest.mark.slow
@pytest.mark.parametrize("solved", SOLVERS, ids=["programming", "branching"])
@pytest.mark.parametrize(("factor", "constant", "word"), [(0.97, 0, "good"), (0.7, 2000, "poor")])
def test_the_gap_covers_the_true_excess_whatever_constant_the_cost_has(solved, factor, constant, word):
    found, (true, stake) = judged(spoilt(solved(regulator(constant)), factor)), excess(factor)
    assert found.verdict == word
    assert true <= found.figures["gap"] < 3 * true + 0.003 * stake
    assert found.figures["objective"] == pytest.approx(constant + 4.2 / 3 + np.log(3) / 8 + true, abs=0.004)
    assert 0.9 * factor**2 < found.figures["stake"] / stake < 1.1  # between the spoilt control's effort and the best's
    assert found.figures["control_error"] == pytest.approx(1 - factor, rel=0.35)


@pytest.mark.slow
def test_an_answer_to_the_wrong_crowd_is_poor_though_it_is_the_best_response_to_that():
    wrong = on_a_lattice(herd(aggregates={"middle": "x + 0.5"}))
    found = judged(replace(wrong, game=herd().game))
    assert found.verdict == "poor" and found.figures["aggregate_error"] > 0.3


@pytest.mark.slow
def test_a_lattice_that_is_too_coarse_is_not_good_by_agreeing_with_itself(monkeypatch):
    monkeypatch.setattr("mfgtf.models.lattice.refinement.FIRST_COUNTS", {1: 9})
    monkeypatch.setattr("mfgtf.models.lattice.refinement.BUDGET", 1)
    found = judged(on_a_lattice(textbook.ridge()))
    true = found.figures["objective"] - textbook.ridge_optimum()
    assert found.verdict != "good" and 0.005 < true < found.figures["gap"]


def unequal():
    """Two regulators side by side. The second's control is worth a hundredth of the first's."""
    return model(
        mfgtf.Gaussian([2, 0.2], [0.2, 0.002]), "(strong**2 + weak**2)/2", "x1**2 + x2**2",
        controls={"strong": FREE, "weak": FREE}, drift={"x1": "strong", "x2": "weak"}, noise={"x1": 0.5, "x2": 0.05},
    )  # fmt: skip


@pytest.mark.slow
def test_a_control_that_costs_little_has_an_error_of_its_own():
    right = riccati.solved(unequal().game)
    found = judged(replace(right, arrays=right.arrays | {"0.gain": right.arrays["0.gain"] * np.repeat([1, 0.85], 3)}))
    errors = found.figures["control_errors"]
    assert errors["strong"] < 0.01 and 0.1 < errors["weak"] < 0.25
    assert found.errors[0].word == "good" and found.verdict != "good" and "weak" in found.worst.reason


@pytest.mark.slow
def test_an_aggregates_stated_error_covers_what_herding_makes_of_a_small_miss():
    """Agents end at 1 + 0.9 (middle − 1), so a crowd that is thought 0.02 further on ends far more than that."""

    def herding(middle):
        keys = {"controls": {"u": (-50, 50)}, "drift": {"x1": "u"}, "noise": {"x1": 0.3}}
        return model(mfgtf.Gaussian([0], 0.1), "u**2/2", "10*(x1 - 0.1 - 0.9*m)**2", aggregates={"m": middle}, **keys)

    wrong = replace(on_a_lattice(herding("x1 + 0.02")), game=herding("x1").game)
    stated, true = judged(wrong).figures["aggregates"]["m"], 2 / 3
    assert 0.1 < stated["last"] - true < stated["error"] < 3 * (stated["last"] - true)


@given(st.integers(0, 1000))
@settings(max_examples=20, derandomize=True, deadline=None)
def test_noise_alone_does_not_make_the_worst_of_many_controls_seem_far_off(seed):
    rng = np.random.default_rng(seed)
    game = model(mfgtf.Gaussian([0], 1), "u**4", controls={"u": FREE}, drift={"x1": "u"}).game
    distances = Distances(0.02**2 + 0.02**2 * rng.normal(size=100), np.full(100, 0.02**2), np.ones(100))
    assert 0.016 < distances.shares(game, 0, 1.0).max() < 0.029 < np.sqrt(distances.apart.max())


def test_a_detour_finds_the_cheap_side_of_a_hill():
    """The answer to the game without the hill waits before it. Past it, the cost is far lower."""
    keys = {"controls": {"u": FREE}, "drift": {"x1": "u"}, "noise": {"x1": 0.05}}
    plain = model(mfgtf.Gaussian([0.3], 0.01), "u**2/2 + x1**2/2", **keys)
    hilly = model(mfgtf.Gaussian([0.3], 0.01), "u**2/2 + x1**2/2 - 40*exp(-20*(x1 - 1.2)**2)*x1", **keys)
    times, savings = np.linspace(0, 1, 33), []
    for problem in (plain, hilly):
        rig = Rig.of(replace(riccati.solved(plain.game), game=problem.game), "float32")
        crowd = Slices(times, times[:1], problem.game.starts(0, 64, np.random.default_rng(0)).T[None], 64)
        savings.append(rig.detours.saving([], crowd, np.ones(1), np.random.default_rng(0)))
    assert savings[0].mean[0] < 0.002 and savings[1].mean[0] - 2 * savings[1].error[0] > 1
