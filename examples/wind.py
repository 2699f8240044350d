"""One model for every wind: a drone flies round a mast, and its drift reads the wind's strength and direction."""

from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

import mfgtf


def wind(x: tf.Tensor, t: tf.Tensor, strength: tf.Tensor, angle: tf.Tensor) -> tf.Tensor:
    """It blows hardest halfway."""
    return (strength * tf.exp(-(x[:, 0] ** 2) / 8))[:, None] * tf.stack([tf.cos(angle), tf.sin(angle)], 1)


problem = mfgtf.Problem(
    mfgtf.Gaussian([-3, 0], 0.05),
    [mfgtf.Obstacle(6, center=[0, -0.6], cov=0.3)],
    [mfgtf.Quadratic(10, [3, 0])],
    horizon=2,
    drift=wind,
    parameters={"strength": (0, 2), "angle": (0, np.pi)},
)


def main(picture: Path, **settings: Any) -> dict[str, Any]:
    solution, figure, costs = mfgtf.solve(problem, **settings), Figure(figsize=(7, 3.2), layout="constrained"), {}
    axis, x = figure.subplots(), problem.initial.sample(16, np.random.default_rng(0), "sobol")
    for index, (name, angle) in enumerate({"tailwind": 0, "crosswind": np.pi / 2, "headwind": np.pi}.items()):
        paths = solution.trajectory(x, strength=2, angle=angle).positions
        axis.plot(paths[:, :, 0].T, paths[:, :, 1].T, color=f"C{index}", linewidth=0.6)[0].set_label(name)
        costs[name] = float(solution.phi(x, 0, strength=2, angle=angle).mean())
    axis.plot(0, -0.6, "ko")
    axis.set(title="Three winds, one model", aspect="equal")
    axis.legend()
    figure.savefig(picture, dpi=90)
    return costs | {"verdict": solution.report["verdict"]}


if __name__ == "__main__":
    print(main(Path("wind.png"), progress=True))
