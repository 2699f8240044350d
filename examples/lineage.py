"""From a simulated AnnData to its fates: stem cells branch into nerve and skin, and skin divides the faster.

It needs the extra: pip install ".[anndata]"
"""

from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd

import mfgtf

DAYS = (0, 1, 2, 4)


def simulate(founders: int = 600) -> anndata.AnnData:
    """Each day's cells are a culture of their own, since measuring a cell destroys it."""
    rng, parts = np.random.default_rng(0), []
    for day in DAYS:
        cells = 0.25 * rng.normal(size=(founders, 4))
        for _ in range(20 * day):
            lean = cells[:, 1]
            pull = np.c_[1 + 0 * lean, lean * (1.4 - 0.5 * lean**2), -cells[:, 2:]]
            cells = cells + pull / 20 + rng.normal(size=cells.shape) * [0.02, 0.01, 0.06, 0.06]
            cells = np.concatenate([cells, cells[rng.random(len(cells)) < 0.35 / 20 * (lean > 0.2)]])
        kind = np.select([cells[:, 1] > 0.8, cells[:, 1] < -0.8], ["skin", "nerve"], "stem")
        parts.append((cells, pd.DataFrame({"day": f"day {day}", "kind": kind})))
    notes = pd.concat([part[1] for part in parts], ignore_index=True).rename(index=str)
    return anndata.AnnData(obs=notes, obsm={"X_pca": np.concatenate([part[0] for part in parts])})


def main(picture: Path, **settings: Any) -> dict[str, float]:
    cells = simulate()
    solution = mfgtf.solve(mfgtf.snapshots(cells, time="day", growth="auto"), **settings)
    fates = solution.fates(cells, "kind")
    fates.figure().savefig(picture, dpi=90)

    founders = (cells.obs["day"] == "day 0").to_numpy()
    truth = np.where(cells.obsm["X_pca"][founders, 1] > 0, "skin", "nerve")
    offspring = np.exp(solution.transport(cells[founders]).log_growth)
    return {
        "founders' fates right": np.mean(fates.fate[founders] == truth),
        **{f"offspring of a {kind} founder": offspring[truth == kind].mean() for kind in ("skin", "nerve")},
    }


if __name__ == "__main__":
    print(main(Path("lineage.png"), progress=True))
