"""Solve evacuation.toml from Python, and see who has left by when. `mfgtf plot` draws the crowd moving."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mfgtf

WEST, SOUTH = -0.4, 0.6  # the yards lie beyond these


def main(picture: Path, **settings: Any) -> dict[str, Any]:
    problem = mfgtf.read_problem(Path(__file__).with_suffix(".toml"))
    solution = mfgtf.solve(problem, **settings)
    times, paths = solution.trajectory(problem.initial.sample(256, np.random.default_rng(0), "sobol"))
    outside = ((paths[:, :, 0] < WEST) | (paths[:, :, 1] < SOUTH)).mean(0)

    figure = Figure(figsize=(8, 4), layout="constrained")
    floor, curve = figure.subplots(1, 2)
    floor.plot(paths[:, :, 0].T, paths[:, :, 1].T, color="C3", linewidth=0.3)
    for ring in problem.domain.region.rings:
        floor.plot(*ring.T, color="k")
    floor.set(title="Paths", aspect="equal")
    curve.plot(times[0], outside)
    curve.set(title="Share in a yard", xlabel="seconds")
    figure.savefig(picture, dpi=90)
    return {"in a yard": outside[-1]} | {key: solution.report[key] for key in ("objective", "through_walls", "verdict")}


if __name__ == "__main__":
    print(main(Path("evacuation.png"), progress=True))
