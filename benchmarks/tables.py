"""Time and peak memory to read a table of ten coordinates and a label, and to fit its density."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.timing import Row, in_own_process, once, peak_megabytes
from mfgtf.io.files.clouds import CloudReader
from mfgtf.io.files.schema import PointsKeys


def cost(path: Path) -> Row:
    warnings.simplefilter("ignore")
    before = peak_megabytes()
    seconds = once(lambda: CloudReader(path.parent)(PointsKeys(file=path.name), None))
    return {"file MB": round(path.stat().st_size / 2**20), "s": seconds, "added MB": round(peak_megabytes() - before)}


def measure(options: Any) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path, rng = Path(folder, "points.csv"), np.random.default_rng(0)
        points = (rng.normal(size=(100_000, 10)) + rng.choice([-2, 2], (100_000, 1))).round(6)
        header, _, body = pd.DataFrame(points).add_prefix("x").assign(label="cell").to_csv(index=False).partition("\n")
        for copies in (1, 10):
            path.write_text(f"{header}\n{body * copies}")
            yield {"rows": copies * len(points)} | in_own_process(cost, path)
