"""The verdict's rules, for each word and each kind of problem."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfgtf
from mfgtf.clouds.courses.judge import at_snapshot
from mfgtf.clouds.critic import Mismatch
from mfgtf.clouds.evidence import Evidence
from mfgtf.core import loop
from mfgtf.core.devices import Devices
from mfgtf.core.evidence.match import Yardstick
from mfgtf.core.evidence.optimum import crossing as walls
from mfgtf.core.evidence.optimum import excess
from mfgtf.core.finding import SIZE, Error, Finding, largest_first
from mfgtf.core.job import Job
from mfgtf.potential.evidence.appraisal import Bounds
from mfgtf.potential.evidence.conduct import astray
from mfgtf.problem.cloud import Cloud
from mfgtf.settings import Settings


def compared(shift=0.0, spread=1.0):
    held_out, seen, moved = np.random.default_rng(0).normal(size=(3, 1000, 2))
    return Yardstick.of(Cloud.of(held_out), Cloud.of(seen)).compare(Cloud.of(shift + spread * moved))


ALIKE = compared()
CLOUDS = Evidence(ALIKE, Mismatch(0.002, 0.001), held_out_rows=2000, rows=20_000, dim=2)


@pytest.mark.parametrize(
    ("evidence", "word"),
    [
        ({"gap": 0.01}, "good"),
        ({"gap": 0.01, "through_walls": 0.05}, "poor"),
        ({"gap": 0.01, "through_walls": 0.007}, "unchecked"),
        ({"gap": 0.01, "local": True}, "unchecked"),
        ({"gap": 0.01, "noisy": compared(shift=2)}, "poor"),
        ({"gap": 0.01, "surely_over": 0.3}, "poor"),
        ({"gap": 0.04, "surely_over": 0.01}, "unchecked"),
        ({"gap": 0.04, "surely_over": 0.03}, "poor"),
        ({"gap": np.nan}, "unchecked"),
        ({"residual": 0.001}, "unchecked"),
        ({"residual": np.nan}, "poor"),
        ({"gap": 0.0193, "residual": 0.36}, "unchecked"),  # a search may have stalled, but a grid cannot
        ({"gap": 0.0193, "residual": 0.36, "rival": "a grid"}, "good"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else value,
)
def test_the_verdict_on_a_game(evidence, word):
    given = {"residual": 0.0} | evidence
    conduct = [walls(given.pop("through_walls", 0)), astray(given.pop("noisy", ALIKE))]
    assert Finding({}, [*Bounds(**given).errors(), *conduct]).verdict == word


@pytest.mark.parametrize(
    ("evidence", "word"),
    [
        ({}, "good"),
        ({"mismatch": Mismatch(0.025, 0.014)}, "unchecked"),
        ({"mismatch": Mismatch(np.nan, np.nan)}, "unchecked"),
        ({"mismatch": Mismatch(-0.5, 0.01)}, "unchecked"),
        ({"mismatch": None}, "unchecked"),
        ({"mismatch": Mismatch(0.01, 0.004), "rows": 1000, "held_out_rows": 200, "dim": 10}, "unchecked"),
        ({"held_out_rows": 20}, "unchecked"),
        ({"mismatch": Mismatch(0.05, 0.01)}, "poor"),
        ({"waste": 0.19}, "poor"),
        ({"comparison": compared(shift=1)}, "poor"),
        ({"comparison": compared(spread=0.3)}, "poor"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else value,
)
def test_the_verdict_on_clouds(evidence, word):
    assert Finding({}, CLOUDS._replace(**evidence).errors()).verdict == word


@pytest.mark.parametrize(
    ("middle", "word"),
    [
        ({}, "good"),
        ({"rows": CLOUDS._replace(mismatch=None, rows=12, held_out_rows=0)}, "unchecked"),
        ({"rows": CLOUDS._replace(mismatch=Mismatch(0.05, 0.01))}, "poor"),
        ({"mass_error": 0.03}, "unchecked"),
        ({"mass_error": -0.2}, "poor"),
        ({"mass_error": np.nan}, "poor"),
        ({"noisy": compared(shift=2)}, "poor"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else value,
)
def test_every_snapshot_counts_and_the_worst_is_named(middle, word):
    second = at_snapshot(2, middle.get("rows", CLOUDS), middle.get("mass_error", 0), astray(middle.get("noisy", ALIKE)))
    rougher = at_snapshot(3, CLOUDS._replace(mismatch=Mismatch(0.005, 0.001)), 0)
    found = Finding({}, largest_first([at_snapshot(1, CLOUDS, 0), second, rougher]))
    assert found.verdict == word and found.worst.reason.startswith(f"At time {3 if word == 'good' else 2}")


SHARES = st.floats(0, 1) | st.just(np.nan)


@given(st.lists(st.tuples(SHARES, SHARES), min_size=1, max_size=4))
def test_good_needs_every_error_within_tolerance_and_poor_needs_one_beyond_it(pairs):
    found = Finding({}, [Error(f"It is off by {SIZE}", least / 30, most / 30) for least, most in pairs])
    poor, good = any(least / 30 > 0.02 for least, _ in pairs), all(most / 30 <= 0.02 for _, most in pairs)
    assert found.verdict == ("poor" if poor else "good" if good else "unchecked") and SIZE not in found.worst.reason


@pytest.mark.parametrize(
    ("new", "old", "kept"),
    [
        ((11, 0.01, 0), (10, 0.5, 0), "new"),  # good, though it costs more
        ((9, 0.5, 0), (10, 0.03, 0), "new"),
        ((11, 0.03, 0), (10, 0.5, 0), "old"),
        ((5, 0.01, 0.2), (10, 0.5, 0), "old"),  # cheap, by going through a wall
    ],
)
def test_the_better_answer_is_good_or_else_keeps_the_rules_or_else_costs_less(new, old, kept):
    def answer(name, objective, gap, crossing):
        return loop.Attempt(name, None, Finding({"objective": objective}, [excess(0, gap, ""), walls(crossing)]), None)

    job = Job(mfgtf.ot(), Settings(), Devices())
    assert loop.better(job, answer("new", *new), answer("old", *old)).planner == kept
