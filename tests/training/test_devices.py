"""Replicas and workers against one device. Each needs a process of its own, since devices are set up once."""

import json
import os
import socket
import subprocess
import sys
import time

import pytest

import mfgtf
from tests.problems import MFGTF, shell

SMALL = ["--problem=crowd", "--width=8", "--agents=1500", "--iterations=100"]
COMPARE = """
import json, sys, numpy as np, tensorflow as tf, mfgtf
from mfgtf.training import devices, driver, settings, start
if sys.argv[1] == "mirrored":
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
shared, chosen, results = devices.connect(sys.argv[1]), settings.Settings(width=4, agents=100), []
for hardware in (shared, devices.Devices()):
    trainer = driver.Trainer(mfgtf.crowd(), chosen, start.default_start(mfgtf.crowd(), chosen), hardware)
    trainer.progress.agents = 300  # three chunks for two replicas
    results.append(np.hstack(trainer.loss(trainer.training_agents())(trainer.progress.weights + 0.01)))
np.testing.assert_allclose(*results, rtol=1e-5, atol=1e-6)
print(shared.count)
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


def test_two_replicas_give_one_devices_objective_and_gradient():
    done = shell(sys.executable, "-c", COMPARE, "mirrored")
    assert done.stdout == "2\n", done.stderr


@pytest.mark.long
def test_two_workers_give_one_devices_objective_and_gradient():
    for output, errors, _ in finish(workers(sys.executable, "-c", COMPARE, "multiworker")):
        assert output == "2\n", errors


@pytest.mark.long
def test_a_job_whose_worker_is_killed_fails_and_then_resumes_from_the_chiefs_checkpoint(tmp_path):
    command, run = [*MFGTF, "train", *SMALL, f"--out={tmp_path}/{{index}}"], tmp_path / "0"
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
