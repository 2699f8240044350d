"""A swarm of quadcopters flies round a pillar, and hovers beyond it. Metres, seconds and radians.

mfgtf train --problem=examples/quadcopters.py:swarm --out=runs/quadcopters
"""

from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

import mfgtf

GRAVITY = 9.81
AGILITY = 3.0  # angular acceleration for each unit of torque
START, GOAL, PILLAR = [-3.0, 0.0, 1.0], [3.0, 0.0, 2.0], [0.0, 0.0]
COLUMNS = [f"{rate}{name}" for rate in ("", "d") for name in ("x", "y", "z", "yaw", "pitch", "roll")]


def thrust_axis(x: Any) -> Any:
    sin, cos = tf.unstack(tf.sin(x[:, 3:6]), axis=1), tf.unstack(tf.cos(x[:, 3:6]), axis=1)
    lean = sin[1] * cos[2]
    return tf.stack([cos[0] * lean + sin[0] * sin[2], sin[0] * lean - cos[0] * sin[2], cos[1] * cos[2]], 1)


def hovering(x: Any, t: Any) -> Any:
    """With no control, the rotors carry the weight, along whichever way the craft leans."""
    return tf.concat([x[:, 6:], GRAVITY * (thrust_axis(x) - [0, 0, 1]), 0 * x[:, :3]], 1)


def rotors(x: Any, t: Any) -> Any:
    """Four controls: more thrust, and a torque about each axis."""
    thrust = tf.pad(thrust_axis(x), [(0, 0), (6, 3)])
    return thrust[:, :, None] * [1, 0, 0, 0] + AGILITY * np.pad(np.eye(3), [(9, 0), (1, 0)])


def swarm(repulsion: float = 1.0) -> mfgtf.Problem:
    def nearness(x: Any, y: Any) -> Any:
        return tf.exp(-tf.reduce_sum((x[:, :3] - y[:, :3]) ** 2, 1) / 0.3)

    start = mfgtf.Gaussian(np.pad(START, (0, 9)), np.repeat([0.16, 0.003, 0.01, 0.003], 3))
    pillar = mfgtf.Obstacle(40, center=PILLAR, cov=0.3, axes=[0, 1])
    running = [pillar, *[mfgtf.Interaction(nearness, repulsion)] * bool(repulsion)]
    hover = mfgtf.Quadratic(10, np.pad(GOAL, (0, 9)), matrix=np.repeat([1, 1, 0.5, 0.5], 3))
    return mfgtf.Problem(start, running, [hover], horizon=3, drift=hovering, control=rotors, columns=COLUMNS)


def draw(solution: mfgtf.Solution, picture: Path) -> dict[str, float]:
    times, paths = solution.trajectory(solution.problem.initial.sample(64, np.random.default_rng(0), "sobol"))
    controls = solution.control(paths[0], times[0])
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    above, side, effort = figure.subplots(1, 3, width_ratios=[1.5, 1, 1])
    x, y = np.meshgrid(np.linspace(-4.5, 4, 100), np.linspace(-2.5, 2.5, 60))
    above.contourf(x, y, np.exp(-((x - PILLAR[0]) ** 2 + (y - PILLAR[1]) ** 2) / 0.6), 8, cmap="Greys")
    above.plot(paths[:, :, 0].T, paths[:, :, 1].T, color="C0", linewidth=0.6)
    above.set(title="From above", xlabel="x", ylabel="y", aspect="equal")
    side.plot(times.T, paths[:, :, 4].T, color="C0", linewidth=0.6)
    side.set(title="Pitch", xlabel="seconds")
    effort.plot(times[0], controls, label=["thrust", "yaw", "pitch", "roll"])
    effort.set(title="One craft's controls", xlabel="seconds")
    effort.legend()
    figure.savefig(picture, dpi=90)
    apart = np.linalg.norm(paths[:, :, :2] - PILLAR, axis=2)
    return {
        "clearance": np.median(apart.min(1)),
        "to the left": np.mean(paths[range(len(paths)), apart.argmin(1), 1] > PILLAR[1]),
        "miss": np.linalg.norm(paths[:, -1, :3] - GOAL, axis=1).mean(),
    }


def main(picture: Path, **settings: Any) -> dict[str, float]:
    return draw(mfgtf.solve(swarm(), **settings), picture)


if __name__ == "__main__":
    print(main(Path("quadcopters.png"), progress=True))
