"""Solve bottleneck.toml from Python, and draw the paths."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mfgtf


def main(picture: Path, **settings: Any) -> dict[str, float]:
    problem = mfgtf.read_problem(Path(__file__).with_suffix(".toml"))
    solution = mfgtf.solve(problem, **settings)
    paths = solution.trajectory(problem.initial.sample(128, np.random.default_rng(0), "sobol")).positions

    figure = Figure(figsize=(5, 4.5), layout="constrained")
    axis, (x, y) = figure.subplots(), np.meshgrid(np.linspace(-4, 4, 100), np.linspace(-4.5, 4.5, 100))
    axis.contourf(x, y, np.exp(-((np.abs(x) - 2.4) ** 2) / 1.4 - y**2 / 0.6), 8, cmap="Greys")
    axis.plot(paths[:, :, 0].T, paths[:, :, 1].T, color="C3", linewidth=0.5)
    axis.set(title="A crowd through a bottleneck", aspect="equal")
    figure.savefig(picture, dpi=90)
    return {"width at the start": paths[:, 0, 0].std(), "width in the gap": paths[:, 16, 0].std()}


if __name__ == "__main__":
    print(main(Path("bottleneck.png"), progress=True))
