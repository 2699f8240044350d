"""A solution's objective on fresh agents and a converged time grid, with its errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.interpolate import CubicSpline

from mfgtf.backend import Array
from mfgtf.errors import SolverError
from mfgtf.potential.flow import agents, rk4
from mfgtf.potential.flow.scoring import MAX_STEPS, Score, Scorer
from mfgtf.potential.networks.deep import MANY_AXES

AGENTS = 65_536
REPLICATES = 16  # independent draws, whose spread gives the standard error of quasi-random agents
STEP_TOLERANCE = 2e-5  # of the objective's size
COSTLY_AGENTS, COSTLY_TOLERANCE = 8192, 3e-4  # for a deep potential, whose own error is larger too
FORESEEN = 16_384  # agents for each draw, whose Φ alone is taken
EVALUATION = 4  # random stream


@dataclass(frozen=True)
class Evaluation:
    """`figures` go into the report. `score` is the mean over all agents, on `figures["steps"]` steps."""

    figures: dict[str, Any]
    score: Score


def evaluate(scorer: Scorer, seed: int, count: int | None = None, steps: int | None = None) -> Evaluation:
    """Score the scorer's potential on at least `count` agents. Without `steps`, double them until the score settles."""
    weights = scorer.layout.flatten(scorer.potential.arrays())
    size = scorer.devices.chunk(scorer.system.dim, scorer.potential.costly)
    costly = scorer.potential.costly
    thrifty = costly and not count
    count = count or (
        COSTLY_AGENTS // (1 + 3 * (2 * scorer.potential.least_steps > MAX_STEPS or scorer.system.dim > MANY_AXES))
        if costly
        else AGENTS * (1 if scorer.system.initial.quasi_random else 2)
    )
    tolerance, most = (COSTLY_TOLERANCE, scorer.potential.most_steps) if costly else (STEP_TOLERANCE, MAX_STEPS // 4)
    each = -(-count // REPLICATES)
    size = min(size, each)
    each += -each % size

    def drawn(index: int, count: int = each) -> list[agents.Chunk]:
        rng = np.random.default_rng([seed, EVALUATION, index])
        return agents.draw(scorer.system, count, size, rng, "sobol", scorer.dtype)

    def replicate(index: int) -> Any:
        return scorer.devices.place(drawn(index))

    def foreseen(chunks: list[agents.Chunk]) -> float:
        starts = np.hstack([chunk.position for chunk in chunks]).T.astype(float)
        return float(np.mean(scorer.potential(starts, 0.0)["phi"])) * scorer.system.units.cost

    first, automatic = replicate(0), steps is None
    steps = steps or max(32 if costly else 16, 2 * scorer.potential.least_steps)
    coarse, fine = (scorer(weights, n, first) for n in (max(steps // 2, 1) if steps > 1 else 2, steps))
    # Halving the step of RK4 divides its error by up to 16; an eighth of the change is a safe estimate of it.
    while automatic and steps < most and not abs(fine.objective - coarse.objective) / 8 <= tolerance * fine.size:
        steps *= 2
        coarse, fine = fine, scorer(weights, steps, first)
    replicates = max(REPLICATES * 128 // max(steps, 128), 4) if thrifty else REPLICATES  # a stiff flow is slow to score
    scores = [fine, *(scorer(weights, steps, replicate(index)) for index in range(1, replicates))]
    score = Score(np.array([s.parts.mean(0) for s in scores]), np.mean([s.residuals for s in scores], 0))
    if scorer.potential.straight:  # a closed form's Φ foretells each cost, so many more agents can correct the sample
        score.parts[:, 0] += [foreseen(drawn(i + REPLICATES, FORESEEN)) - foreseen(drawn(i)) for i in range(replicates)]
    if not (np.isfinite(score.parts).all() and np.isfinite(score.residuals).all()):
        raise SolverError("The objective is not finite on fresh agents. Check the costs, or use dtype=float64.")
    change = abs(fine.objective - coarse.objective)
    figures = score.means() | {
        "standard_error": float(score.parts[:, :3].sum(1).std(ddof=1) / np.sqrt(replicates)),
        "time_step_error": float(change / 8 if np.isfinite(change) else score.size),
        "agents": each * replicates,
        "steps": steps,
    }
    return Evaluation(figures, score)


def true_level(score: Score, warp: float, points: int) -> Array:
    """Return the function of time that Φ lacks, at equally spaced times.

    The cost to go has a mean HJB residual of zero at every time, and equals the marginal terminal cost at the end.
    """
    rates, at_end = score.residuals[:-1].reshape(-1, rk4.STAGES), score.residuals[-1]
    zero = tf.zeros([1, 1], tf.float64)
    stages = rk4.Grid(zero, zero + 1, len(rates), warp).stage(tf.range(rates.size))
    gained = np.append(0, (stages.weight.numpy().reshape(rates.shape) * rates).sum(1).cumsum())
    nodes = np.append(stages.time.numpy()[0, :: rk4.STAGES], 1)
    spline = CubicSpline(nodes, gained[-1] - gained - at_end, bc_type=((1, -rates[0, 0]), (1, -rates[-1, -1])))
    return spline(np.linspace(0, 1, points))
