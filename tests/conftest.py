import os

os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # some tests read all that a command writes to stderr
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the other test worker has the other core
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    # TensorFlow makes a thread for each core that it may use, and idle ones spin on the other worker's.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[int(worker[2:]) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])] or cores)

import pytest
from filelock import FileLock
from hypothesis import Phase, settings

import mfgtf
from tests import problems

mfgtf.tune()  # as the command does; it shortens every compile
settings.register_profile(
    "quick", max_examples=12, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """Return `name -> (solution, run folder)`. Each of `problems.TRAINED` is solved once for all test workers."""
    base, opened = tmp_path_factory.getbasetemp(), {}
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def get(name):
        if name not in opened:
            build, options = problems.TRAINED[name]
            with FileLock(base / f"{name}.lock"):
                opened[name] = mfgtf.solve(build(), base / f"run-{name}", **options), base / f"run-{name}"
        return opened[name]

    return get
