"""Time and peak memory of one objective and gradient as each size grows tenfold, with no direction left out."""

from collections.abc import Iterator
from typing import Any

import mfgtf
from benchmarks.kernel import timed
from benchmarks.timing import Row, in_own_process, peak_megabytes
from mfgtf.training.settings import Settings
from mfgtf.training.start import default_start

BASE = {"dim": 20, "agents": 4096, "width": 32, "steps": 4}


def cost(sizes: dict[str, int]) -> Row:
    problem = mfgtf.crowd(sizes["dim"])
    settings = Settings(reduce=False, agents=sizes["agents"], width=sizes["width"], steps=sizes["steps"])
    compiling, seconds, _ = timed(problem, settings, default_start(problem, settings))
    return sizes | {"compile s": compiling, "s": seconds, "peak MB": round(peak_megabytes())}


def measure(options: Any) -> Iterator[Row]:
    base = in_own_process(cost, BASE)
    for row in [base, *(in_own_process(cost, BASE | {name: 10 * size}) for name, size in BASE.items())]:
        yield row | {"× time": row["s"] / base["s"], "× memory": row["peak MB"] / base["peak MB"]}
