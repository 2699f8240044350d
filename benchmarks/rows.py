"""Time and peak memory of a whole solve between two clouds in eight dimensions, as their rows grow tenfold."""

from collections.abc import Iterator
from typing import Any

import mfgtf
from benchmarks.hard import known_map
from benchmarks.timing import Row, in_own_process, once, peak_megabytes


def cost(rows: int) -> Row:
    problem = known_map(8, rows).problem
    return {"rows": rows, "s": once(lambda: mfgtf.solve(problem)), "peak MB": round(peak_megabytes())}


def measure(options: Any) -> Iterator[Row]:
    small, large = (in_own_process(cost, rows) for rows in (10_000, 100_000))
    yield from (small, large, {name: large[name] / small[name] for name in small})
