"""What the benchmarks share."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

Row = dict[str, Any]


def once(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def typical(call: Callable[[], Any], seconds: float = 1.5, least: int = 3) -> float:
    """Return the median time of a call that is already warm."""
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        times.append(once(call))
    return statistics.median(times)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def in_own_process(function: Callable[..., Row], *arguments: Any) -> Row:
    """Return `function(*arguments)` from a fresh process, so that its peak memory is its own."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks", "mfgtf.serve.run", "mfgtf.games.product"])
    with context.Pool(1) as pool:
        return pool.apply(function, arguments)
