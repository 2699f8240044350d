"""What may be published, in which float type, and what never travels with it."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import tensorflow as tf

import mfgtf
from mfgtf.cli import export
from mfgtf.potential.fitting.start import default_start
from mfgtf.potential.served import trust
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.terms import Crowd
from mfgtf.serve import export as writing
from mfgtf.serve import fidelity
from mfgtf.serve.figures import summary
from mfgtf.serve.live import LiveModel
from mfgtf.settings import Settings
from mfgtf.units import Units
from tests.problems import FIXTURES


def test_a_poor_answer_is_published_only_by_force(tmp_path, monkeypatch):
    solution = mfgtf.load(FIXTURES / "floor-3")
    solution.report |= {"verdict": "poor", "verdict_reason": "It is 9% off.", "export": {}}
    monkeypatch.setattr("mfgtf.cli.runs.load", lambda _: solution)
    monkeypatch.setattr(writing, "publish", lambda *_: (tmp_path / "1").mkdir())
    for flags in ({"out": str(tmp_path)}, {"tflite": str(tmp_path / "a.tflite")}):
        with pytest.raises(mfgtf.InputError, match="poor.*9% off.*--force"):
            export.run("run", export.Export(**flags))
    assert not list(tmp_path.iterdir())
    export.run("run", export.Export(str(tmp_path), force=True))
    assert (tmp_path / "1").exists()


@pytest.mark.long
def test_a_plan_in_survey_coordinates_is_served_in_float64(tmp_path):
    corner = np.array([500_000, 5_600_000])
    floor = shapely.transform(shapely.box(0, 0, 10, 6) - shapely.box(4, 0, 4.2, 4), lambda points: points + corner)
    doors = mfgtf.Quadratic(20, region=shapely.MultiPoint(corner + [[0, 1], [10, 5]]))
    solution = mfgtf.solve(
        mfgtf.Problem(mfgtf.Uniform(floor), terminal=[doors], domain=floor, horizon=10), tmp_path / "run"
    )
    assert solution.report["verdict"] == "good" and solution.report["objective"] == pytest.approx(0.7913, rel=2e-3)
    assert "at (500010, 5600005)" in summary.text(solution.report)
    for folder in (tmp_path / "run/saved_model/1", solution.export(tmp_path / "served")):
        phi = tf.saved_model.load(str(folder)).signatures["phi"](x=corner + [[3.5, 1], [4.5, 1]], t=np.zeros(2))["phi"]
        np.testing.assert_allclose(phi, [0.60945, 2.301], rtol=2e-3)
    with pytest.raises(mfgtf.InputError, match="float32 cannot hold"):
        solution.export(tmp_path / "served", "float32")


def test_far_from_the_origin_float32_still_tells_the_sides_of_a_wall():
    corner = np.array([500_000.0, 5_600_000])
    floor = shapely.transform(shapely.box(0, 0, 10, 6), lambda points: points + corner)
    problem = mfgtf.Problem(
        mfgtf.Uniform(floor), terminal=[mfgtf.Quadratic(2, region=shapely.Point(corner))], domain=floor
    )
    units, position = Units(corner + 3, np.eye(2), np.eye(2)), tf.constant([[0.0], [-2.9]])
    assert problem.domain.clearance(position, units).numpy() == pytest.approx(0.1, abs=1e-5)
    cost = problem.terminal[0].price(units, False)(Crowd(position, None, None, None))[0]
    assert cost.numpy() == pytest.approx((9 + 0.01) / 2, abs=1e-4)


@pytest.mark.slow
def test_an_export_holds_no_label_and_no_row_of_its_input(tmp_path):
    rng = np.random.default_rng(0)
    names = [f"Patient-{number:04d}" for number in range(600)]
    source, target = (pd.DataFrame(rng.normal(size=(600, 2)) + shift, names, ["a", "b"]) for shift in (0, 3))
    source.iloc[[3, 4]], target.iloc[5], source.iloc[100:160] = (
        [[87.654321, 1], [2, -76.54321]],
        999.125,
        [0.4321, -0.8765],
    )
    solution = mfgtf.solve(mfgtf.snapshots([source, target]), tmp_path, max_minutes=0)
    assert all(word in json.dumps(solution.report) for word in ("Patient-0003", "Patient-0005", "0.4321"))
    content = b"".join(file.read_bytes() for file in (tmp_path / "saved_model").rglob("*") if file.is_file())
    assert b"Patient" not in content and b"0.4321, " not in content
    for row in np.concatenate([source, target]):
        own = max(row, key=lambda value: len(repr(value)))
        assert not any(
            form in content for form in (repr(float(own)).encode(), own.tobytes(), row.astype("f4").tobytes())
        )


def test_the_export_of_a_time_course_holds_no_label(trained):
    solution, run = trained("lineage")
    assert "day 6" in solution.problem.clock["labels"]
    assert not any(b"day 6" in file.read_bytes() for file in (run / "saved_model").rglob("*") if file.is_file())


@pytest.mark.parametrize(
    ("shift", "variance", "wanted"), [(0, 1e-6, "float32"), (0, 1e-10, "float64"), (1e4, 1, "float64")]
)
def test_a_narrow_crowd_that_travels_far_keeps_float32_while_its_density_can(shift, variance, wanted):
    problem = mfgtf.Problem(mfgtf.Gaussian([5 + shift], variance), terminal=[mfgtf.Quadratic(9, [shift])])
    start = default_start(problem, Settings())
    model = SolutionModel.of(problem, start.units, start.potential)
    trust.cover(model, explore=False)
    assert fidelity.float_type(LiveModel(model)) == wanted
