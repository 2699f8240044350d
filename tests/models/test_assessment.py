"""Answers that are wrong by a known amount, before the judge."""

from dataclasses import replace

import numpy as np
import pytest

import mfgtf
from mfgtf.models import riccati
from mfgtf.models.judge import assessment
from tests import textbook
from tests.textbook import FREE, herd, model, on_a_lattice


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
@pytest.mark.parametrize(("factor", "constant", "word"), [(0.95, 0, "good"), (0.7, 2000, "poor")])
def test_the_gap_covers_the_true_excess_whatever_constant_the_cost_has(solved, factor, constant, word):
    found, (true, stake) = assessment.of(spoilt(solved(regulator(constant)), factor), 0, "float32"), excess(factor)
    assert found.verdict == word
    assert true <= found.figures["gap"] < 3 * true + 0.003 * stake
    assert found.figures["objective"] == pytest.approx(constant + 4.2 / 3 + np.log(3) / 8 + true, abs=0.004)
    assert 0.9 * factor**2 < found.figures["stake"] / stake < 1.1  # between the spoilt control's effort and the best's
    assert found.figures["control_error"] == pytest.approx((1 - factor) / factor, rel=0.35)


@pytest.mark.slow
def test_an_answer_to_the_wrong_crowd_is_poor_though_it_is_the_best_response_to_that():
    wrong = on_a_lattice(herd(aggregates={"middle": "x + 0.5"}))
    found = assessment.of(replace(wrong, game=herd().game), 0, "float32")
    assert found.verdict == "poor" and found.figures["aggregate_error"] > 0.3


@pytest.mark.slow
def test_a_lattice_that_is_too_coarse_is_not_good_by_agreeing_with_itself(monkeypatch):
    monkeypatch.setattr("mfgtf.models.lattice.refinement.FIRST_COUNTS", {1: 9})
    monkeypatch.setattr("mfgtf.models.lattice.refinement.BUDGET", 1)
    found = assessment.of(on_a_lattice(textbook.ridge()), 0, "float32")
    true = found.figures["objective"] - textbook.ridge_optimum()
    assert found.verdict != "good" and 0.005 < true < found.figures["gap"]
