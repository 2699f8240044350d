"""What an earlier release stored opens in this one. The fixtures are never written again.

`run-1` stopped at its time limit. It has a point cloud and a Python cost, and lacks only its figures and its page.
The runs of later formats lack their exports too, but for `floor-3`.
"""

import errno
import json
import os
import pickle
import shutil
import sys
import zipfile
from unittest.mock import Mock

import keras
import numpy as np
import pytest
import tensorflow as tf

import mfgtf
from mfgtf import registration
from mfgtf.core.devices import Devices
from mfgtf.core.job import Job
from mfgtf.grid.answer import GridAnswer
from mfgtf.io.files.run_folder import RunFolder
from mfgtf.settings import Settings
from tests.problems import FIXTURES, shell

ANSWERS = json.loads((FIXTURES / "run-1-answers.json").read_text())


def test_a_run_folder_and_its_keras_model_give_the_answers_they_gave():
    solution = mfgtf.load(FIXTURES / "run-1")
    for name, found in solution.query("serving_default", ANSWERS["x"], ANSWERS["t"]).items():
        np.testing.assert_allclose(found, ANSWERS[name], rtol=1e-6)
    again = solution.evaluate(agents=4096)
    assert again["objective"] == pytest.approx(solution.report["objective"], abs=5 * again["standard_error"])
    assert solution.history[-1]["iteration"] == solution.report["iterations"]


def test_an_export_gives_the_answers_it_gave():
    model = tf.saved_model.load(str(FIXTURES / "run-1" / "saved_model" / "1"))
    served = model.signatures["serving_default"](x=tf.constant(ANSWERS["x"]), t=tf.constant(ANSWERS["t"]))
    for name, found in served.items():
        np.testing.assert_allclose(found, ANSWERS[name], rtol=1e-4)


@pytest.mark.slow
def test_a_checkpoint_resumes(tmp_path):
    earlier = mfgtf.load(shutil.copytree(FIXTURES / "run-1", tmp_path / "run"))
    resumed = mfgtf.solve(earlier.problem, tmp_path / "run", width=2, agents=128, iterations=50)
    assert (earlier.report["iterations"], resumed.report["iterations"]) == (25, 50)
    assert resumed.history[1]["seconds"] == earlier.history[1]["seconds"]
    assert resumed.report["objective"] < earlier.report["objective"] + 3 * earlier.report["standard_error"]


def test_a_grid_run_opens():
    answer = GridAnswer.read(RunFolder(FIXTURES / "grid-1"))
    # Its problem is linear-quadratic, with the velocity −x/(2 − t).
    np.testing.assert_allclose(answer.velocity(np.array([[1.0], [0.5]]), 0.5)[:, 0], [-2 / 3, -1 / 3], rtol=0.03)
    assert answer.problem.terminal[0].type == "quadratic"


def test_a_newer_format_is_refused_with_the_remedy(tmp_path):
    identity = shutil.copytree(FIXTURES / "run-1", tmp_path / "run") / "run.json"
    identity.write_text(json.dumps(json.loads(identity.read_text()) | {"format": 99}))
    with pytest.raises(mfgtf.InputError, match="format 99.*Upgrade"):
        mfgtf.load(tmp_path / "run")


@pytest.mark.parametrize(
    "name",
    [
        "course-2",
        "vehicle-2",
        "floor-3",
        "populations-3",
        "family-3",
        "clocked-5",
        "networks-6",
        "events-6",
        "jumping-6",
        "density-6",
        "implied-6",
        "calibrated-6",
    ]
    + [f"{kind}-4" for kind in ("floor", "regulator", "lattice", "networks", "exits", "affine", "crowded")],
)
def test_a_run_of_a_later_format_gives_the_answers_it_gave(name):
    solution, stored = (
        mfgtf.load(FIXTURES / name),
        json.loads((FIXTURES / f"answers-{name[-1]}.json").read_text())[name],
    )
    for signature, outputs in stored["answers"].items():
        for output, found in solution.query(signature, stored["x"], stored["t"], *stored.get("which", ())).items():
            np.testing.assert_allclose(found, outputs[output], rtol=1e-6)


@pytest.mark.slow
def test_a_stages_checkpoint_resumes(tmp_path, monkeypatch):
    earlier = mfgtf.load(shutil.copytree(FIXTURES / "course-2", tmp_path / "run"))
    (tmp_path / "run" / "report.json").unlink()
    monkeypatch.setattr("mfgtf.serve.run.write_results", lambda *_: None)
    resumed = mfgtf.solve(earlier.problem, tmp_path / "run", iterations=2, width=2, depth=0)
    assert resumed.history[0]["seconds"] == earlier.history[0]["seconds"]
    assert resumed.report["objective"] == pytest.approx(earlier.report["objective"], rel=1e-3)


def test_problem_files_of_the_second_format_open():
    cart, course, floor = (
        mfgtf.read_problem(FIXTURES / f"problem-2/{name}.toml") for name in ("cart", "course", "floor")
    )
    assert (cart.control.tolist(), cart.steering.max_speed, cart.terminal[0].form[1, 1]) == ([[0], [1]], 1.5, 0)
    assert (course.times.tolist(), course.growth) == ([0, 3, 10], 1) and floor.domain.region.shape.area == 22


def test_an_export_of_the_second_format_gives_the_answers_it_gave():
    model = tf.saved_model.load(str(FIXTURES / "floor-3" / "saved_model" / "1"))
    stored = json.loads((FIXTURES / "answers-3.json").read_text())["floor-3"]
    for signature, outputs in stored["answers"].items():
        for output, found in model.signatures[signature](x=stored["x"], t=stored["t"]).items():
            np.testing.assert_allclose(found, outputs[output], rtol=1e-3, atol=1e-5)


def test_problem_files_and_a_stages_checkpoint_of_the_third_formats_open():
    floor, populations, family = (
        mfgtf.read_problem(FIXTURES / f"problem-3/{name}.toml") for name in ("floor", "populations", "family")
    )
    assert (
        len(floor.aim.goals.parts) == 2 and list(populations.members) == ["a", "b"] and family.ranges.names == ["pull"]
    )
    job = Job(family, Settings(), Devices(), folder=RunFolder(FIXTURES / "family-3"))
    assert job.load("deep descent-1")["finished"] and not job.load("deep descent-1", np.ones((1, 3)))


@pytest.mark.parametrize("place", ["model", "potential"])
def test_a_model_that_holds_anothers_layer_is_refused_unopened(tmp_path, place):
    run = shutil.copytree(FIXTURES / "floor-3", tmp_path / "run")
    foreign = {"module": "keras.layers", "class_name": "TFSMLayer", "config": {"filepath": str(run / "saved_model/1")}}
    with zipfile.ZipFile(FIXTURES / "floor-3/model.keras") as old, zipfile.ZipFile(run / "model.keras", "w") as new:
        config = json.loads(old.read("config.json"))
        config["config"]["potential"] = foreign
        for name in old.namelist():
            new.writestr(
                name, json.dumps(foreign if place == "model" else config) if name == "config.json" else old.read(name)
            )
    with pytest.raises(mfgtf.InputError, match="TFSMLayer, which is no layer of mfgtf"):
        mfgtf.load(run)
    if place == "potential":
        with pytest.raises((TypeError, ValueError), match="no layer of mfgtf"):
            keras.saving.load_model(run / "model.keras")


def test_a_full_temporary_folder_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(
        zipfile.ZipFile, "extractall", Mock(side_effect=OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
    )
    with pytest.raises(OSError, match="No space left.*TMPDIR"):
        mfgtf.load(FIXTURES / "floor-3")


LAYERS = json.loads((FIXTURES / "layers-4/answers.json").read_text())


@pytest.mark.parametrize("name", LAYERS["answers"])
def test_each_stored_layer_gives_the_answers_it_gave(name):
    model, x = keras.saving.load_model(FIXTURES / f"layers-4/{name}.keras"), np.array(LAYERS["x"])
    for output, found in model(x if name == "characteristics" else [x, np.array(LAYERS["t"])]).items():
        np.testing.assert_allclose(found, LAYERS["answers"][name][output], rtol=1e-6, atol=1e-12)


def test_every_registered_class_is_in_some_fixture():
    configs = b"".join(zipfile.ZipFile(path).read("config.json") for path in FIXTURES.glob("*/*.keras"))
    assert [name for name in registration.HOMES if f'"mfgtf>{name}"'.encode() not in configs] == []


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("pickles-*/*.pickle")), ids=lambda path: path.stem)
def test_a_pickled_solution_of_each_kind_gives_the_answers_it_gave(path):
    solution = pickle.loads(path.read_bytes())
    stored = json.loads((FIXTURES / f"answers-{path.stem[-1]}.json").read_text())[path.stem]
    signature, outputs = next(iter(stored["answers"].items()))
    assert type(solution) is mfgtf.Solution and solution.report["verdict"]
    for output, found in solution.query(signature, stored["x"], stored["t"], *stored.get("which", ())).items():
        np.testing.assert_allclose(found, outputs[output], rtol=1e-6)


@pytest.mark.slow
def test_a_new_process_finds_every_products_layers_and_the_old_names():
    paths = [str(path) for own in ("layers-4/*.keras", "*-3/model.keras") for path in FIXTURES.glob(own)]
    script = f"""import pickle, keras, mfgtf
[keras.saving.load_model(path) for path in {paths}]
print(pickle.load(open({str(FIXTURES / "pickles-4/exits-4.pickle")!r}, "rb")).report["planner"])"""
    assert (done := shell(sys.executable, "-c", script)).stdout == "evacuation\n", done.stderr


def test_a_problem_file_of_the_fourth_format_opens():
    assert mfgtf.read_problem(FIXTURES / "problem-4/rooms.toml").domain.region.shape.area == pytest.approx(39.4)


def test_a_problem_file_of_the_fifth_format_opens():
    events = mfgtf.read_problem(FIXTURES / "problem-5/careers.toml").game.players[0].events
    assert (len(events.jumps), events.hazard.data, events.optional.cost.data, events.entry.rate.data) == (
        2,
        0.1,
        0.3,
        0.2,
    )
    game = mfgtf.read_problem(FIXTURES / "problem-5/shock.toml").game
    assert game.before.long_run and game.after.long_run and game.before.formulas != game.after.formulas
    game = mfgtf.read_problem(FIXTURES / "problem-5/calibrated.toml").game
    assert (game.discount, game.calibrated, game.players[0].low[0]) == (0.8, [0], -3)
