"""Cucker and Smale's flock as a game, in three places and three velocities.

Each bird pays for its acceleration, and for flying unlike the others: the nearer they are, the more. Gusts shake its
velocity alone. Two groups that set out across each other come to fly as one.
"""

from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

import mfgtf

PLACES, VELOCITIES = ["x", "y", "z"], ["vx", "vy", "vz"]
WEIGHT, GUSTS, HORIZON = 2.0, 0.2, 3.0


def flock(decay: float = 0.5) -> mfgtf.Problem:
    """`decay` is Cucker and Smale's β. At zero, distance does not matter."""

    def unlike(own: tf.Tensor, other: tf.Tensor) -> tf.Tensor:
        squares = tf.square(own - other)
        return tf.reduce_sum(squares[:, 3:], 1) / 2 / (1 + tf.reduce_sum(squares[:, :3], 1)) ** decay

    return mfgtf.Problem(
        mfgtf.Mixture([[0, -1, 0, 1, 0.8, 0.3], [0, 1, 0, 1, -0.8, -0.3]], [0.2] * 3 + [0.05] * 3),
        running=[mfgtf.Formula("(ax**2 + ay**2 + az**2)/2"), mfgtf.Interaction(unlike, WEIGHT)],
        columns=PLACES + VELOCITIES,
        horizon=HORIZON,
        controls={f"a{place}": (-np.inf, np.inf) for place in PLACES},
        drift={place: f"v{place}" for place in PLACES} | {f"v{place}": f"a{place}" for place in PLACES},
        noise=dict.fromkeys(VELOCITIES, GUSTS),
    )


def main(picture: Path, **settings: Any) -> dict[str, Any]:
    solution = mfgtf.solve(problem := flock(), **settings)
    times, paths = solution.simulate(problem.initial.sample(500, np.random.default_rng(0), "sobol"))
    disorder = np.sqrt(paths[:, :, 3:].var(0).sum(1))

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    above, curve = figure.subplots(1, 2)
    for path in paths[:80]:
        above.plot(*path[:, :2].T, color="C0" if path[0, 4] > 0 else "C3", linewidth=0.6)
    above.set(title="The flock from above", xlabel="x", ylabel="y", aspect="equal")
    curve.plot(times[0], disorder)
    curve.set(title="Spread of the velocities", xlabel="t", ylim=(0, None))
    figure.savefig(picture, dpi=90)
    return {"disorder": disorder[[0, -1]], "verdict": solution.report["verdict"]}


if __name__ == "__main__":
    print(main(Path("flock.png"), progress=True))
