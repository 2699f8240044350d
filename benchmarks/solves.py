"""Many variants of one problem in one process: each one's seconds, and the memory that is held. Linux only."""

import gc
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import mfgtf
from benchmarks.timing import Row, once

SOLVES, SHOWN = 20, (1, 2, 10, 20)


def _held() -> Row:
    gc.collect()
    megabytes = int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]) / 1024
    return {"maps": Path("/proc/self/maps").read_text().count("\n"), "MB": megabytes}


def measure(options: Any) -> Iterator[Row]:
    """Training is cut short, so that what is timed is all the rest."""
    warnings.simplefilter("ignore")
    first = None
    for count in range(1, SOLVES + 1):
        size = 1.1 + count / 97
        start, target = mfgtf.Mixture([[-2.3, size], [-2.2, -1.3]], 0.3 * size), mfgtf.Gaussian([2.1 * size, 0.2], 0.4)
        problem = mfgtf.Problem(start, [mfgtf.Entropy(0.03 * size)], [mfgtf.KL(target, 5 * size)])
        seconds = once(partial(mfgtf.solve, problem, iterations=2))
        first = first or seconds
        if count in SHOWN:
            yield {"solves": count, "s": seconds, "of the first": seconds / first} | _held()
