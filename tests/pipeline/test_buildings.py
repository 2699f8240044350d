"""Whole runs on floor plans whose crowds mind each other, or are noisy."""

import numpy as np
import pytest
import shapely
import tensorflow as tf

import mfgtf
from mfgtf.planning.survey import Survey
from mfgtf.settings import Settings
from mfgtf.simulation.devices import Devices
from mfgtf.simulation.job import Job
from tests import truth

HALL = shapely.box(0, 0, 12, 9).difference(shapely.box(0, 5, 12, 5.3)) | shapely.union_all(
    shapely.box([3, 8], 5, [3.8, 8.8], 5.3)
)
EXITS = np.array([[3.4, 8], [8.4, 8]])


def hall(congestion):
    goal = mfgtf.Quadratic(10, region=shapely.multipoints(EXITS))
    start = mfgtf.Uniform(low=[1, 0.5], high=[6.5, 3.5])
    return mfgtf.Problem(start, [mfgtf.Congestion(congestion)], [goal], domain=HALL)


def test_more_congestion_plans_more_of_the_crowd_through_the_far_door(monkeypatch):
    monkeypatch.setattr("mfgtf.planning.meshed.TOLERANCE", 0.05)
    shares = []
    for congestion in (2, 60):
        survey = Survey(Job(hall(congestion), Settings(), Devices()))
        (grid,), units = survey.mesh.grids, survey.blocks.units
        shares.append(grid["mass"][-1] @ (units.user_points(grid["corners"].mean(1))[:, 0] > 6))
    assert 0.05 < shares[0] < shares[1] - 0.05 < 0.4


@pytest.mark.long
def test_in_a_crowded_hall_nobody_gains_much_by_changing_doors():
    """Agents on each side of the line between the doors' crowds start alike, so they must pay alike.

    J hardly feels where that line lies, and single agents' costs ripple by 2%, so they agree less closely than J does.
    """
    solution, times = mfgtf.solve(hall(60)), np.linspace(0, 1, 97)
    x = starts = solution.problem.initial.sample(1024, np.random.default_rng(0), "sobol")
    level, paid = solution.problem.initial.log_density(tf.constant(x.T)).numpy()[0], 0
    for earlier, later in zip(times, times[1:], strict=False):
        there, log_det = solution.transport(x, earlier, later)
        paid += 48 * np.square(there - x).sum(1) + 60 * np.exp(level - log_det / 2) / 96
        x, level = there, level - log_det
    paid += 5 * np.square(x[:, None] - EXITS).sum(2).min(1)
    far = x[:, 0] > 6
    border = starts[far][np.argsort(np.linalg.norm(starts[far, None] - starts[~far], axis=2).min(1))[:20]]
    design = np.c_[np.ones(len(x)), starts, starts**2, starts.prod(1)]
    guesses = [
        np.c_[np.ones(20), border, border**2, border.prod(1)] @ np.linalg.lstsq(design[side], paid[side])[0]
        for side in (far, ~far)
    ]
    assert solution.report["gap"] < 0.02 * solution.report["objective"]
    assert far.mean() > 0.15 and np.mean(guesses[0]) == pytest.approx(np.mean(guesses[1]), rel=0.05)


@pytest.mark.long
def test_noisy_agents_find_their_way_round_a_wall():
    floor, goal = shapely.box(0, 0, 8, 6).difference(shapely.box(4, 0, 4.2, 4)), np.array([7.0, 1])
    start = mfgtf.Uniform(low=[1, 1], high=[3, 3])
    solution = mfgtf.solve(mfgtf.Problem(start, terminal=[mfgtf.Quadratic(5, goal)], domain=floor, diffusion=0.05))
    x, times = start.sample(1024, rng := np.random.default_rng(0), "sobol"), np.linspace(0, 1, 257)
    path = list(solution.wander(x, times, rng))
    effort = np.mean([np.square(solution.velocity(*pair)).sum(1) / 2 for pair in zip(path, times, strict=True)])
    paid, quiet = (
        effort + 2.5 * np.square(path[-1] - goal).sum(1).mean(),
        truth.shortest_ways(floor, goal[None], x) ** 2 * 5 / 12,
    )
    print(
        paid, quiet.mean(), solution.report["objective"], solution.report["verdict_reason"], solution.report["seconds"]
    )
    assert quiet.mean() < paid < 1.2 * quiet.mean() and solution.report["verdict"] != "good"
