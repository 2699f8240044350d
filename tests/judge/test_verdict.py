"""The verdict's rules, for each word and each kind of problem."""

import numpy as np
import pytest

import mfgtf
from mfgtf.judge import verdict
from mfgtf.judge.evidence import arrival
from mfgtf.judge.evidence.critic import Mismatch
from mfgtf.judge.evidence.match import Yardstick
from mfgtf.judge.verdict import CloudEvidence, GameEvidence, SnapshotEvidence
from mfgtf.layers.models.model import SolutionModel
from mfgtf.problem.cloud import Cloud
from mfgtf.simulate.walker import Walked, Walker
from mfgtf.units import Units


def compared(shift=0.0, spread=1.0):
    held_out, seen, moved = np.random.default_rng(0).normal(size=(3, 1000, 2))
    return Yardstick.of(Cloud.of(held_out), Cloud.of(seen)).compare(Cloud.of(shift + spread * moved))


ALIKE = compared()
CLOUDS = CloudEvidence(ALIKE, Mismatch(0.002, 0.001), 0.0, held_out_rows=2000, rows=20_000, dim=2)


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
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else value,
)
def test_the_verdict_on_a_game(evidence, word):
    nothing = GameEvidence(None, "a grid", None, "there is noise", 0.0)
    assert verdict.of_game(nothing._replace(**evidence)).word == word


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
    assert verdict.of_clouds(CLOUDS._replace(**evidence)).word == word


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
    rougher = SnapshotEvidence(3, CLOUDS._replace(mismatch=Mismatch(0.005, 0.001)))
    found = verdict.of_course([SnapshotEvidence(1, CLOUDS), SnapshotEvidence(2, CLOUDS)._replace(**middle), rougher])
    assert found.word == word and found.reason.startswith(f"At time {3 if word == 'good' else 2}")


@pytest.mark.parametrize(("degrees", "waste"), [(25, 0.18), (0, 0.0)])
def test_a_turn_in_many_dimensions_shows_as_waste(monkeypatch, degrees, waste):
    angle, rows = np.radians(degrees), np.random.default_rng(0).normal(size=(3000, 16))

    def turned(_, x, start, end, *__):
        cosine, sine = np.cos(angle * (end - start)), np.sin(angle * (end - start))
        return Walked(x @ np.kron(np.eye(8), [[cosine, sine], [-sine, cosine]]), 0 * x[:, 0])

    monkeypatch.setattr(Walker, "walk", turned)
    model = SolutionModel.of(mfgtf.snapshots([rows, rows]), Units.identity(16), mfgtf.DeepPotential(16, 1, 0))
    assert 2 * arrival.evaluate(model, Cloud.of(rows), 0)[0]["gap"] / 16 == pytest.approx(waste, abs=0.02)
