"""A hundred solves in one process: its memory maps and its memory, which must stay level. Linux only."""

import gc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mfgtf
from benchmarks.timing import Row

SOLVES, SETTLED = 100, 10


def _held() -> tuple[int, float]:
    gc.collect()
    megabytes = int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]) / 1024
    return Path("/proc/self/maps").read_text().count("\n"), megabytes


def measure(options: Any) -> Iterator[Row]:
    """No two problems are alike, so each compiles its own code. The ratios are to the figures after the tenth."""
    for count in range(1, SOLVES + 1):
        mfgtf.solve(mfgtf.Problem(mfgtf.Gaussian([count / 10], 1), terminal=[mfgtf.Quadratic(2 + count / 50)]))
        maps, megabytes = _held()
        if count == SETTLED:
            first = maps, megabytes
        if count % SETTLED == 0:
            ratios = {"maps, ratio": maps / first[0], "memory, ratio": megabytes / first[1]}
            yield {"solves": count, "maps": maps, "MB": megabytes} | ratios
