"""Swimmers cross a river, against its current and around a boat that comes down it.

mfgtf train --problem=examples/custom_cost.py --out=runs/river
"""

from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

import mfgtf


def boat(x: tf.Tensor, t: tf.Tensor, log_density: tf.Tensor) -> tf.Tensor:
    return 12 * tf.exp(-((x[:, 0] - (2 * t - 1)) ** 2 + x[:, 1] ** 2) / 0.5)


def current(x: tf.Tensor, t: tf.Tensor) -> tf.Tensor:
    return tf.stack([2 * tf.exp(-(x[:, 1] ** 2) / 2), 0 * t], axis=1)


problem = mfgtf.Problem(
    initial=mfgtf.Gaussian([0, -2], 0.15),
    running=[boat, mfgtf.Entropy(0.1)],
    terminal=[mfgtf.KL(mfgtf.Gaussian([0, 2], 0.15), weight=4)],
    drift=current,
)


def main(picture: Path, **settings: Any) -> dict[str, float]:
    solution = mfgtf.solve(problem, **settings)
    paths = solution.trajectory(problem.initial.sample(256, np.random.default_rng(0), "sobol")).positions

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axis, index in zip(figure.subplots(1, 3), (10, 16, 22), strict=True):
        axis.plot(paths[:32, :, 0].T, paths[:32, :, 1].T, color="lightgrey", linewidth=0.6, zorder=0)
        axis.scatter(*paths[:, index].T, s=5)
        axis.scatter(2 * index / 32 - 1, 0, s=250, marker=">", color="C3")
        axis.set(title=f"t = {index / 32:.2f}", xlim=(-3, 3), ylim=(-3, 3), aspect="equal")
    figure.savefig(picture, dpi=90)
    return {"distance from the boat at half time": float(np.median(np.linalg.norm(paths[:, 16], axis=1)))}


if __name__ == "__main__":
    print(main(Path("custom_cost.png"), progress=True))
