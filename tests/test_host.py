"""The library as a guest in another program."""

import copy
import pickle
import sys

import numpy as np
import pytest

from mfgtf import host
from tests.problems import shell


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda solution: pickle.loads(pickle.dumps(solution))])
def test_a_solution_can_be_copied_and_pickled(trained, twin):
    solution = trained("custom")[0]
    other = twin(solution)
    np.testing.assert_array_equal(other.velocity([[2.0, 1.5]], 0.7), solution.velocity([[2.0, 1.5]], 0.7))
    assert other.report == solution.report and other.report is not solution.report


@pytest.mark.parametrize(("limit", "warned"), [("100\n", 1), ("1000\n", 0), (None, 0)])
def test_a_process_near_its_last_memory_map_is_warned(tmp_path, monkeypatch, recwarn, limit, warned):
    monkeypatch.setattr(host, "MAPS", tmp_path / "maps")
    monkeypatch.setattr(host, "MOST_MAPS", tmp_path / "most")
    host.MAPS.write_text("a map\n" * 90)
    if limit:
        host.MOST_MAPS.write_text(limit)
    host.warn_if_nearly_full()
    assert sum("90 of its 100 memory maps" in str(each.message) for each in recwarn) == len(recwarn) == warned


@pytest.mark.long
def test_solves_leave_the_hosts_settings_free_their_graphs_and_keep_quiet(tmp_path):
    script = """import gc, logging, os, sys, tensorflow as tf, mfgtf
environment, graphs = dict(os.environ), []
for index in range(6):
    problem = mfgtf.Problem(mfgtf.Gaussian([index], 1), terminal=[mfgtf.Quadratic(3)])
    mfgtf.solve(problem, None if index else sys.argv[1]).velocity([0.0], 0)
    gc.collect()
    graphs.append(sum(issubclass(type(thing), tf.Graph) for thing in gc.get_objects()))
assert graphs[-1] <= graphs[0], graphs
tf32 = tf.config.experimental.tensor_float_32_execution_enabled()
print(logging.root.handlers, tf32, "XLA_FLAGS" in os.environ.keys() - environment)"""
    done = shell(sys.executable, "-c", script, tmp_path)
    assert done.stdout == "[] True False\n" and "retracing" not in done.stderr, done.stderr
