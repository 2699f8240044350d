"""Traders sell off their stock, and their selling moves the price (Cardaliaguet and Lehalle, 2018).

A trader with the inventory q pays κv² + φq² − αq·E v, and Aq² at the end. Each sells early to beat the others, so the
crowd sells sooner than a planner would have it.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mfgtf

ALPHA, KAPPA, PHI, A = 0.4, 0.2, 0.1, 2.5


def market(kind: str) -> mfgtf.Problem:
    running = [mfgtf.Quadratic(2 * PHI), mfgtf.Impact(weight=-ALPHA)]
    start, terminal = mfgtf.Gaussian([10], 4), [mfgtf.Quadratic(2 * A)]
    return mfgtf.Problem(start, running, terminal, transport_weight=2 * KAPPA, horizon=5, kind=kind)


def main(picture: Path, **settings: Any) -> dict[str, float]:
    figure, found = Figure(figsize=(5.5, 3.6), layout="constrained"), {}
    axis = figure.subplots()
    for kind, colour in (("game", "C3"), ("control", "C0")):
        solution = mfgtf.solve(market(kind), **settings)
        x = solution.problem.initial.sample(64, np.random.default_rng(0), "sobol")
        times, paths = solution.trajectory(x - x.mean() + 10)
        axis.plot(times[0], paths[:, :, 0].T, color=colour, linewidth=0.3, alpha=0.4)
        axis.plot(times[0], paths[:, :, 0].mean(0), color=colour, linewidth=2, label=kind)
        found[kind] = float(solution.transport(x - x.mean() + 10, 0, 1).position.mean())
    axis.set(title="Traders sell off their stock", xlabel="time", ylabel="inventory")
    axis.legend()
    figure.savefig(picture, dpi=90)
    return found


if __name__ == "__main__":
    print("The mean inventory at time 1:", main(Path("traders.png"), progress=True))
