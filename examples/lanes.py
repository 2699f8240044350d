"""Solve lanes.toml from Python, and see how far the two crowds keep to lanes as they pass."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mfgtf


def main(picture: Path, **settings: Any) -> dict[str, Any]:
    problem = mfgtf.read_problem(Path(__file__).with_suffix(".toml"))
    solution, figure, shares = mfgtf.solve(problem, **settings), Figure(figsize=(8, 2.4), layout="constrained"), []
    axis = figure.subplots()
    for (name, own), colour in zip(problem.members.items(), ("C0", "C3"), strict=True):
        paths = solution[name].trajectory(own.initial.sample(256, np.random.default_rng(0), "sobol")).positions
        axis.plot(paths[:48, :, 0].T, paths[:48, :, 1].T, color=colour, linewidth=0.3)
        axis.scatter(*paths[:, 17].T, color=colour, s=5, label=name)
        shares.append(np.histogram(paths[:, 17, 1], 10, (-1.5, 1.5))[0] / len(paths))
    axis.plot(*problem.domain.region.rings[0].T, color="k")
    axis.set(title="Two crowds as they pass", aspect="equal")
    axis.legend(loc="center left")
    figure.savefig(picture, dpi=90)
    return {"overlap across the corridor": float(np.minimum(*shares).sum()), "verdict": solution.report["verdict"]}


if __name__ == "__main__":
    print(main(Path("lanes.png"), progress=True))
