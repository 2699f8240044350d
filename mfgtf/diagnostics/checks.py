"""Checks by simulation that share nothing with training: walls crossed, and where noisy agents end up."""

import numpy as np

from mfgtf.diagnostics.match import Comparison, Yardstick
from mfgtf.layers.live import LiveModel
from mfgtf.layers.model import SolutionModel
from mfgtf.problem.cloud import Cloud
from mfgtf.simulation.walker import Walker

AGENTS, LEGS = 2048, 200
SLACK = 0.002  # of the mean path's length: how far a path may graze a wall


def through_walls(model: SolutionModel) -> float | None:
    """Return the share of agents whose paths leave the domain, if there is one."""
    problem = model.problem
    if not problem.domain:
        return None
    starts, times = (
        problem.initial.sample(AGENTS, np.random.default_rng(2), "sobol"),
        np.linspace(*problem.span, LEGS + 1),
    )
    paths = Walker.of(model.system, model.potential).paths(starts, times).position[:, :, problem.domain.axes]
    length = np.linalg.norm(np.diff(paths, axis=0), axis=2).sum(0).mean()
    return float(1 - problem.domain.region.covers(paths.swapaxes(0, 1), SLACK * length).mean())


def noisy_arrival(model: SolutionModel) -> Comparison:
    """Compare where noisy agents end under the control with where the flow carries the density."""
    problem, rng = model.problem, np.random.default_rng(2)
    starts = problem.initial.sample(3 * AGENTS // 2, rng)
    own, *others = np.split(starts, 3)
    walker = Walker.of(model.system, model.potential)
    flowed = (Cloud.of(walker.walk(points, *problem.span, model.steps).position) for points in others)
    return Yardstick.of(*flowed).compare(Cloud.of(LiveModel(model).simulate(own).positions[:, -1]))
