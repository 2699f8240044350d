"""Replicas and workers against one device. Each needs a process of its own, since devices are set up once."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from unittest.mock import Mock

import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.eager import context

import mfgtf
from mfgtf import solver
from mfgtf.core import cluster, devices
from mfgtf.core.optimize.optimizers import Tfp
from mfgtf.settings import Settings
from tests.problems import MFGTF, ROOT, shell

SMALL = ["--problem=crowd", "--width=8", "--agents=1500", "--iterations=100"]
COMPARE = """
import json, sys, numpy as np, tensorflow as tf, mfgtf
from mfgtf.core import devices
from mfgtf.games.gaussian import trainer
from mfgtf import settings
from mfgtf.potential.fitting import start
if sys.argv[1] == "mirrored":
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
shared, chosen, results = devices.connect(sys.argv[1]), settings.Settings(width=4, agents=100), []
for hardware in (shared, devices.Devices()):
    own = trainer.Trainer(mfgtf.crowd(), chosen, start.default_start(mfgtf.crowd(), chosen), hardware)
    own.progress.agents = 300  # three chunks for two replicas
    results.append(np.hstack(own.loss(own.training_agents())(own.progress.weights + 0.01)))
np.testing.assert_allclose(*results, rtol=1e-5, atol=1e-6)
calls = []
counted = lambda x: tf.ensure_shape(tf.numpy_function(lambda own: calls.append(own) or own, [x], x.dtype), x.shape)
kernel = devices.Kernel(counted, quiet=True)
assert shared.map(kernel, [], shared.place(np.arange(3.0).reshape(3, 1, 1))).ravel().tolist() == [0, 1, 2]
assert len(calls) == 3 or sys.argv[1] != "mirrored", "a spare replica has repeated another's chunk"
print(shared.count)
"""
FOUR = """
import numpy as np, tensorflow as tf, mfgtf
from mfgtf.potential.fitting import fit, plan
from mfgtf.clouds import linear_map
from mfgtf.clouds.maps import dual_planner
from mfgtf.games.survey import Survey
from mfgtf.problem.cloud import Cloud
from mfgtf.settings import Settings
from mfgtf.core import devices
from mfgtf.core.job import Job
from mfgtf.games.deep import descent, guide
from mfgtf.games.deep.rollouts import Shape
from tests import problems
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 4)
settings, x = Settings(width=4, depth=0, iterations=1, dtype="float64"), np.random.default_rng(0).normal(size=(500, 2))
ends, four, one = linear_map.Ends(Cloud.of(x), Cloud.of(x + np.tanh(x))), devices.connect("mirrored"), devices.Devices()
one.chunks = 4  # the same samples, one chunk after another

def fitted(hardware):
    paths = plan.StraightPaths(Cloud.of(np.c_[x, x + np.tanh(x)]))
    return fit.deep(Job(mfgtf.ot(), settings, hardware), "fit", paths, 2, fit.Detail(width=4), 1, 1)

def dual(hardware):
    return dual_planner.DualPlanner(ends, ends).start(Job(mfgtf.snapshots([x, x + 1]), settings, hardware)).potential

def descended(hardware):
    landscape = Survey(job := Job(problems.chain(1), settings, hardware)).landscape
    potential, schedule = guide.guided(landscape.regulator, settings), fit.Schedule(25, 32, 0.01)
    descent.descend(job, "", landscape.system, potential, Shape(4), schedule, descent.Softening(1), 1)
    return potential

for train in (fitted, dual, descended):
    shared, alone = (np.concatenate([w.ravel() for w in train(each).arrays().values()]) for each in (four, one))
    np.testing.assert_allclose(shared, alone, rtol=1e-5, atol=1e-7)
print(four.count, four.chunks)
"""


def workers(*command):
    """Start the command twice, as a cluster on loopback."""
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        cluster = {"worker": [f"127.0.0.1:{holder.getsockname()[1]}" for holder in (first, second)]}
    return [
        subprocess.Popen(
            [str(word).format(index=index) for word in command],
            env=os.environ
            | {"TF_CONFIG": json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for index in range(2)
    ]


def finish(processes):
    try:
        return [(*process.communicate(timeout=400), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_replicas_give_one_devices_objective_and_gradient():
    done = shell(sys.executable, "-c", COMPARE, "mirrored")
    assert done.stdout == "2\n", done.stderr


@pytest.mark.long
def test_four_replicas_each_take_a_quarter_of_the_fit_the_dual_and_the_deep_descent():
    done = shell(sys.executable, "-c", FOUR, cwd=ROOT)
    assert done.stdout == "4 4\n", done.stderr


@pytest.mark.long
def test_two_workers_give_one_devices_objective_and_gradient():
    for output, errors, _ in finish(workers(sys.executable, "-c", COMPARE, "multiworker")):
        assert output == "2\n", errors


@pytest.mark.long
def test_a_job_whose_worker_is_killed_fails_and_then_resumes_from_the_chiefs_checkpoint(tmp_path):
    command, run = [*MFGTF, "train", *SMALL, "--strategy=multiworker", f"--out={tmp_path}/{{index}}"], tmp_path / "0"
    chief, other = workers(*command)
    while not (run / "checkpoints" / "latest.npz").exists():
        assert chief.poll() is None, chief.stderr.read()
        time.sleep(0.05)
    other.kill()
    (_, errors, status), _ = finish([chief, other])
    assert status != 0 and "Traceback" not in errors and not (run / "report.json").exists()
    (summary, errors, status), (silence, _, other_status) = finish(workers(*command))
    assert (status, other_status, silence) == (0, 0, "") and "Resuming" in errors, errors
    assert json.loads((run / "report.json").read_text())["objective"] == pytest.approx(19.69, rel=0.02)
    assert "objective" in summary and not (tmp_path / "1").exists()


def test_workers_without_a_cluster_are_told_what_to_set():
    with pytest.raises(mfgtf.InputError, match="TF_CONFIG is not set"):
        mfgtf.solve(mfgtf.ot(), strategy="multiworker")


def cluster_of_two(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        addresses = [f"127.0.0.1:{holder.getsockname()[1]}" for holder in (first, second)]
    monkeypatch.setenv(
        "TF_CONFIG", json.dumps({"cluster": {"worker": addresses}, "task": {"type": "worker", "index": 0}})
    )
    return addresses


def test_a_launchers_tf_config_alone_opens_no_port(monkeypatch):
    cluster_of_two(monkeypatch)
    monkeypatch.setenv("TF_CONFIG", os.environ["TF_CONFIG"].replace('"index": 0', '"index": 1'))
    monkeypatch.setattr(cluster, "join", Mock(side_effect=AssertionError("it joined")))
    assert type(devices.connect("auto")) is devices.Devices and solver.is_chief(Settings())
    assert not solver.is_chief(Settings(strategy="multiworker"))


def test_a_worker_that_never_joins_is_named_and_not_awaited_for_long(monkeypatch, capsys):
    absent = cluster_of_two(monkeypatch)[1]
    monkeypatch.setenv(cluster.WAIT, "2.5")
    with pytest.raises(mfgtf.SolverError, match=f"No answer from worker 1 at {absent}"):
        cluster.join()
    assert f"Waiting for worker 1 at {absent}" in capsys.readouterr().err


def test_workers_are_warned_of_their_open_port(monkeypatch):
    own, other = (int(address.partition(":")[2]) for address in cluster_of_two(monkeypatch))
    monkeypatch.setattr(tf.distribute, "MultiWorkerMirroredStrategy", lambda: "joined")
    with socket.create_server(("127.0.0.1", other)), pytest.warns(UserWarning, match=f"port {own} of every address"):
        assert cluster.join() == "joined"


@pytest.mark.parametrize("failure", [ImportError("no client library"), OSError("connection refused")])
def test_a_tpu_that_cannot_be_reached_gives_the_cause_and_what_to_install(monkeypatch, failure):
    monkeypatch.setenv("TPU_NAME", "local")
    monkeypatch.setattr(tf.distribute.cluster_resolver, "TPUClusterResolver", Mock(side_effect=failure))
    with pytest.raises(mfgtf.InputError, match=f"{failure}.*tensorflow-tpu"):
        devices.connect("auto")


def test_the_public_call_takes_over_from_a_missing_private_one():
    kernel, x = devices.Kernel(lambda x: 2 * x), tf.ones(3)
    program = kernel.trace(x)
    public = program._concrete
    program._concrete = lambda *arguments: public(*arguments)
    assert kernel(x).tolist() == [2, 2, 2]


@pytest.mark.parametrize("dense", [False, True])
def test_tfps_optimizers_leave_the_objective_its_own_device(dense):
    scopes = set()

    def loss(x, value_only=False):
        scopes.add(context.context().device_name)
        return float(x @ x), 2 * x

    Tfp(1.0, dense).advance(loss, np.ones(3), 2)
    assert scopes == {""}


def test_the_report_names_its_devices_and_an_extra_brings_cuda(trained):
    assert trained("crowd")[0].report["devices"][0].startswith(("CPU", "/device:GPU"))
    assert re.search(r"gpu =\s+tensorflow\[and-cuda\]", (ROOT / "setup.cfg").read_text())


ROUNDING = """
import sys, numpy as np, mfgtf
from mfgtf.models.lattice import refinement
from tests.textbook import herd
refinement.TOLERANCE /= 1 + 30 * int(sys.argv[1])  # as if this worker rounded otherwise, and so took more turns
solution = mfgtf.solve(herd(controls=dict(u=(-9, 9))), strategy="multiworker", max_minutes=5)
print(solution.control([[0.0]], 0.5)[0, 0])
"""


@pytest.mark.long
def test_workers_who_would_end_a_lattices_loops_apart_get_the_chiefs_answer(monkeypatch):
    monkeypatch.chdir(ROOT)
    (first, errors, _), (second, *_) = finish(workers(sys.executable, "-c", ROUNDING, "{index}"))
    assert first == second != "", errors


def test_a_report_names_no_accelerator_that_did_not_solve(monkeypatch):
    hardware = devices.Devices()
    hardware.names = ["/device:GPU:0"]
    monkeypatch.setattr(devices, "connect", lambda _: hardware)
    problem = mfgtf.Problem(mfgtf.Gaussian([0], 1), terminal=[mfgtf.Quadratic(1)])
    assert mfgtf.solve(problem).report["devices"] == [hardware.cpu]


def test_the_older_tensorflow_is_skipped_on_a_python_that_it_has_no_wheel_for(tmp_path):
    for name in ("Makefile", "setup.cfg", "pyproject.toml", "export/compose.yaml", ".venv/installed"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("" if "venv" in name else (ROOT / name).read_text())
    newer = f"SERVER_LACKS={sys.version_info.major}, {sys.version_info.minor}"
    done = shell("make", ".venv/older/installed", f"PYTHON={sys.executable}", newer, cwd=tmp_path)
    assert done.returncode == 0 and "no wheel" in done.stdout and not (tmp_path / ".venv/older/bin").exists()
