"""The library as a guest in another program."""

import copy
import os
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from configparser import ConfigParser
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import tensorflow as tf
from packaging.requirements import Requirement

import mfgtf
from mfgtf import host
from mfgtf.core import compiled
from mfgtf.core.devices import Kernel
from tests.problems import ROOT, shell


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda solution: pickle.loads(pickle.dumps(solution))])
def test_a_solution_can_be_copied_and_pickled(trained, twin):
    solution = trained("custom")[0]
    other = twin(solution)
    np.testing.assert_array_equal(other.velocity([[2.0, 1.5]], 0.7), solution.velocity([[2.0, 1.5]], 0.7))
    assert other.report == solution.report and other.report is not solution.report


def compile_some(sizes):
    for index in sizes:
        assert Kernel(lambda x: tf.tanh(x) + x @ x)(tf.zeros([index + 2] * 2)).sum() == 0


def maps():
    return Path("/proc/self/maps").read_text().count("\n")


@pytest.fixture
def alone(monkeypatch):
    """Other tests have compiled functions of their own."""
    monkeypatch.setattr(compiled, "_others_have_compiled", lambda: False)


@pytest.mark.slow
def test_no_code_is_freed_while_the_host_has_some_or_an_iterator_that_may_run_it():
    script = """import gc, tensorflow as tf
from unittest.mock import Mock
from mfgtf.core import compiled
from mfgtf.core.devices import Kernel
compiled.KEPT, tf.raw_ops.DestroyResourceOp = -1, Mock()
def frees():
    gc.collect()
    compiled.mark_left_over()
    compiled.make_room()
    return tf.raw_ops.DestroyResourceOp.called
(ours := Kernel(tf.sin))(tf.ones(2))
(own := tf.function(lambda x: 2 * x, jit_compile=True))(tf.ones(2))
print(frees())
rows = iter(tf.data.Dataset.range(9).map(own).prefetch(4))
del own
print(frees())
del rows
print(frees())"""
    done = shell(sys.executable, "-c", script)
    assert done.stdout == "False\nFalse\nTrue\n", done.stderr


def test_a_thread_gets_its_own_template_though_another_adds_one_meanwhile(monkeypatch):
    class Interrupted(list):
        def append(self, template):
            super().append(template)
            if len(self) == 1:
                Kernel(tf.cos)(tf.zeros(1))

    monkeypatch.setattr(compiled, "_templates", Interrupted())
    assert Kernel(tf.sin)(tf.zeros(1)) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory maps")
def test_an_earlier_solves_code_stays_until_a_later_one_compiles_and_then_goes(alone):
    kept = Kernel(lambda x: 2 * x)
    kept(tf.ones(3))
    compile_some(range(compiled.KEPT + 1))
    full = maps()
    compiled.mark_left_over()
    assert kept(tf.ones(3)).tolist() == [2, 2, 2] and maps() >= full - 5
    compile_some([99])
    assert maps() < full - 40 and kept(tf.ones(3)).tolist() == [2, 2, 2]


def test_code_is_not_freed_under_a_thread_that_may_be_running_it(monkeypatch, alone):
    inside, done, freed = threading.Event(), threading.Event(), Mock()
    waiting = tf.function(lambda: tf.py_function(lambda: (inside.set(), done.wait(60))[1], [], tf.bool))
    monkeypatch.setattr(compiled, "KEPT", -1)
    monkeypatch.setattr(tf.raw_ops, "DestroyResourceOp", freed)
    compiled.mark_left_over()
    with ThreadPoolExecutor(1) as other:
        other.submit(waiting)
        inside.wait(60)
        compiled.make_room()
        done.set()
    assert not freed.called
    compiled.make_room()
    assert freed.called


def test_a_solve_marks_the_code_before_it_as_left_over(monkeypatch):
    monkeypatch.setattr(compiled, "mark_left_over", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        mfgtf.solve(mfgtf.ot())


@pytest.mark.parametrize(("version", "measured"), [("2.20.0", False), (f"{host.MEASURED_ON}1", True)])
def test_xlas_flags_go_by_the_version_that_was_imported(monkeypatch, version, measured):
    monkeypatch.delenv("XLA_FLAGS")
    monkeypatch.setattr(tf, "__version__", version)
    mfgtf.tune()
    assert (host.MEASURED_FLAGS[-1] in os.environ["XLA_FLAGS"]) == measured


def test_the_tpu_extra_asks_for_a_tensorflow_that_the_package_allows():
    (setup := ConfigParser()).read(ROOT / "setup.cfg")
    lists = setup["options"]["install_requires"], setup["options.extras_require"]["tpu"]
    wanted = [Requirement(line) for line in "\n".join(lists).split("\n") if line.startswith(("tensorflow", "tf-keras"))]
    assert "tensorflow-tpu" in {own.name for own in wanted} and all("2.20.0" in own.specifier for own in wanted)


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
