"""Commuters head for one spot and dislike a crush. Left to themselves they crowd it more than a planner would."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mfgtf

CRUSH = 3.0


def commute(kind: str, crush: float = CRUSH) -> mfgtf.Problem:
    terminal = [mfgtf.Quadratic(4, center=[2]), mfgtf.Congestion(crush)]
    return mfgtf.Problem(mfgtf.Gaussian([0], 0.25), [mfgtf.Congestion(crush)], terminal, kind=kind)


def social_cost(solution: mfgtf.Solution) -> float:
    """Return the mean of what the agents themselves pay, each CRUSH × the density around them."""
    starts, t = solution.problem.initial.sample(1024, np.random.default_rng(0), "sobol"), (np.arange(16) + 0.5) / 16
    t = np.tile(t, len(starts))
    x, ends = solution.transport(np.repeat(starts, 16, 0), 0, t).position, solution.transport(starts).position
    on_the_way = solution.velocity(x, t)[:, 0] ** 2 / 2 + CRUSH * solution.density(x, t)
    return float(on_the_way.mean() + np.mean(2 * (ends[:, 0] - 2) ** 2 + CRUSH * solution.density(ends, 1)))


def main(picture: Path, **settings: Any) -> dict[str, float]:
    solutions = {kind: mfgtf.solve(commute(kind), **settings) for kind in ("game", "control")}
    costs = {kind: social_cost(solution) for kind, solution in solutions.items()}

    figure, x = Figure(figsize=(6, 3.2), layout="constrained"), np.linspace(-2, 4, 400)
    axis = figure.subplots()
    axis.plot(x, solutions["game"].density(x, 0), color="grey", label="start")
    for kind, solution in solutions.items():
        axis.plot(x, solution.density(x, 1), label=f"{kind}: society pays {costs[kind]:.3f}")
    axis.set(title="Where the commuters end up", xlabel="x", ylabel="density", ylim=(0, 1.1))
    axis.legend(loc="upper right")
    figure.savefig(picture, dpi=90)
    return costs | {"control's objective": solutions["control"].report["objective"]}


if __name__ == "__main__":
    print(main(Path("game_or_control.png"), progress=True))
