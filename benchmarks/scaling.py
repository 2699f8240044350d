"""Time and peak memory of one objective and gradient as each size grows tenfold, with no direction left out.

The rows with `pairs` have a Gaussian interaction as their running cost.
"""

from collections.abc import Iterator
from typing import Any

import mfgtf
from benchmarks.kernel import timed
from benchmarks.timing import Row, in_own_process, peak_megabytes
from mfgtf.potential.fitting.start import default_start
from mfgtf.settings import Settings

BASE = {"dim": 20, "agents": 4096, "width": 32, "steps": 4}


def cost(sizes: dict[str, int], pairs: bool) -> Row:
    problem = mfgtf.crowd(sizes["dim"])
    if pairs:
        problem = mfgtf.Problem(problem.initial, [mfgtf.Interaction("gaussian", length=2)], problem.terminal)
    settings = Settings(reduce=False, agents=sizes["agents"], width=sizes["width"], steps=sizes["steps"])
    compiling, seconds, _ = timed(problem, settings, default_start(problem, settings))
    return sizes | {"pairs": pairs, "compile s": compiling, "s": seconds, "peak MB": round(peak_megabytes())}


def measure(options: Any) -> Iterator[Row]:
    for pairs, grown in ((False, BASE), (True, ["agents"])):
        rows = [in_own_process(cost, BASE | change, pairs) for change in [{}, *({n: 10 * BASE[n]} for n in grown)]]
        for row in rows:
            yield row | {"× time": row["s"] / rows[0]["s"], "× memory": row["peak MB"] / rows[0]["peak MB"]}
