"""A noisy swarm whose members repel each other passes a bottleneck, in any dimension.

mfgtf train --problem=examples/swarm.py:swarm --dim=100 --out=runs/swarm
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mfgtf


def swarm(dim: int = 2) -> mfgtf.Problem:
    start, cov = np.pad([0, 3], (0, dim - 2)), np.pad([1, 0.2], (0, dim - 2), constant_values=0.2)
    walls = [mfgtf.Obstacle(200, center=[side, 0], cov=[0.7, 0.3], axes=[0, 1]) for side in (-2.4, 2.4)]
    # Neighbours lie √dim apart, so the repulsion's reach grows with it.
    repulsion = mfgtf.Interaction("gaussian", weight=2, length=0.35 * np.sqrt(dim))
    arrive = mfgtf.KL(mfgtf.Gaussian(-start, cov), weight=5)
    return mfgtf.Problem(mfgtf.Gaussian(start, cov), [*walls, repulsion], [arrive], diffusion=0.05)


def main(picture: Path, dims: tuple[int, ...] = (2, 100), **settings: Any) -> dict[int, float]:
    figure, narrowing = Figure(figsize=(4 * len(dims), 4.3), layout="constrained"), {}
    x, y = np.meshgrid(np.linspace(-4, 4, 100), np.linspace(-4.5, 4.5, 100))
    for axis, dim in zip(figure.subplots(1, len(dims), squeeze=False)[0], dims, strict=True):
        solution = mfgtf.solve(swarm(dim), **settings)
        paths = solution.simulate(solution.problem.initial.sample(64, np.random.default_rng(0), "sobol")).positions
        axis.contourf(x, y, np.exp(-((np.abs(x) - 2.4) ** 2) / 1.4 - y**2 / 0.6), 8, cmap="Greys")
        axis.plot(paths[:, :, 0].T, paths[:, :, 1].T, color="C0", linewidth=0.6)
        axis.set(title=f"A swarm in {dim} dimensions", xlabel="x1", ylabel="x2", aspect="equal")
        narrowing[dim] = float(paths[:, 16, 0].std() / paths[:, 0, 0].std())
    figure.savefig(picture, dpi=90)
    return narrowing


if __name__ == "__main__":
    print(main(Path("swarm.png"), progress=True, max_minutes=5))
