"""Whole runs on floor plans whose crowds mind each other, or are noisy."""

import numpy as np
import pytest
import shapely
import tensorflow as tf

import mfgtf
from mfgtf.floors.crowded import following
from mfgtf.floors.model import CrowdedFloorModel
from tests import problems, truth

HALL = shapely.box(0, 0, 12, 9).difference(shapely.box(0, 5, 12, 5.3)) | shapely.union_all(
    shapely.box([3, 8], 5, [3.8, 8.8], 5.3)
)
EXITS = np.array([[3.4, 8], [8.4, 8]])


def hall(congestion):
    goal = mfgtf.Quadratic(10, region=shapely.multipoints(EXITS))
    start = mfgtf.Uniform(low=[1, 0.5], high=[6.5, 3.5])
    return mfgtf.Problem(start, [mfgtf.Congestion(congestion)], [goal], domain=HALL)


def followed(served, x, horizon, steps=1000):
    """Return the paths of an export's velocity by the midpoint rule, `[steps + 1, N, 2]`."""

    def velocity(x, time):
        return served.signatures["velocity"](x=np.float32(x), t=np.full(len(x), time, np.float32))["velocity"].numpy()

    path, length = [x], horizon / steps
    for time in length * np.arange(steps):
        path.append(path[-1] + length * velocity(path[-1] + length / 2 * velocity(path[-1], time), time + length / 2))
    return np.array(path)


def mass(solution, time):
    floor = solution.problem.domain.region.shape
    return (
        floor.area
        * solution.density(mfgtf.Uniform(floor).sample(1 << 16, np.random.default_rng(0), "sobol"), time).mean()
    )


@pytest.mark.slow
def test_a_crowded_corner_is_served_by_the_meshs_own_flow_on_the_whole_floor(trained):
    (solution, run), rng = trained("corner"), np.random.default_rng(0)
    floor, served = solution.problem.domain.region.shape, tf.saved_model.load(str(run / "saved_model/1"))
    assert (solution.report["verdict"], solution.report["planner"]) == ("good", "mesh")
    anywhere = followed(served, mfgtf.Uniform(floor).sample(512, rng, "sobol"), 1.0)
    assert shapely.covers(floor.buffer(0.02), shapely.linestrings(anywhere.swapaxes(0, 1))).mean() > 0.997
    path = followed(served, solution.problem.initial.sample(512, rng, "sobol"), 1.0)
    crowding = np.mean([solution.density(path[at], at / 1000) for at in range(10, 1000, 20)], 0)
    paid = (
        500 * np.square(np.diff(path, axis=0)).sum((0, 2))
        + 2 * crowding
        + 2.5 * np.square(path[-1] - [3.5, 3.5]).sum(1)
    )
    assert truth.relative_rms(solution.phi(path[0], 0), paid) < 0.03
    assert np.mean(paid - crowding) == pytest.approx(solution.report["objective"], rel=0.01)
    np.testing.assert_allclose([mass(solution, time) for time in (0, 0.4, 1)], 1, atol=0.01)
    assert truth.relative_rms(mfgtf.load(run).transport(path[0]).position - path[0], path[-1] - path[0]) < 0.01


@pytest.mark.slow
def test_the_judge_of_a_floor_charges_agents_for_the_crowd_that_they_make(trained):
    """Slower agents stay denser than the served density says, and so pay more for it than it does."""
    model = trained("corner")[0].model
    slowed = CrowdedFloorModel().restore(model.problem, model.tables | {"flux": 0 * model.tables["flux"]})
    found = following.assess(slowed, 0, 4096)
    assert found.figures["running"] == pytest.approx(2 / 2 / 1, rel=0.02) and found.verdict == "poor"


@pytest.mark.long
def test_twelve_crowded_offices_are_served_near_their_optimum():
    solution = mfgtf.solve(problems.offices(6))
    assert solution.report["verdict"] == "good" and solution.report["through_walls"] <= 0.002
    assert 0.995 < solution.report["objective"] / solution.model.tables["optimum"][0] < 1.015


@pytest.mark.long
def test_in_a_crowded_hall_nobody_gains_much_by_changing_doors():
    """Agents on each side of the line between the doors' crowds start alike, so they must pay alike."""
    solution, times = mfgtf.solve(hall(60)), np.linspace(0, 1, 97)
    path = solution.positions(starts := solution.problem.initial.sample(1024, np.random.default_rng(0), "sobol"), times)
    crowding = np.trapezoid([solution.density(*pair) for pair in zip(path, times, strict=True)], times, axis=0)
    paid = 48 * np.square(np.diff(path, axis=0)).sum((0, 2)) + 60 * crowding
    paid += 5 * np.square(path[-1][:, None] - EXITS).sum(2).min(1)
    far = path[-1][:, 0] > 6
    border = starts[far][np.argsort(np.linalg.norm(starts[far, None] - starts[~far], axis=2).min(1))[:20]]
    design = np.c_[np.ones(len(far)), starts, starts**2, starts.prod(1)]
    guesses = [
        np.c_[np.ones(20), border, border**2, border.prod(1)] @ np.linalg.lstsq(design[side], paid[side])[0]
        for side in (far, ~far)
    ]
    assert solution.report["verdict"] == "good"
    assert far.mean() > 0.15 and np.mean(guesses[0]) == pytest.approx(np.mean(guesses[1]), rel=0.03)


@pytest.mark.slow
def test_noisy_agents_get_the_noisy_games_own_control_round_a_wall():
    """By Hopf and Cole, exp(−Φ/2ν) obeys the heat equation, here on square cells with no flow through the walls."""
    floor, goal, size = shapely.box(0, 0, 8, 6).difference(shapely.box(4, 0, 4.2, 4)), np.array([7.0, 1]), 0.05
    start, noise = mfgtf.Uniform(low=[1, 1], high=[3, 3]), 1.0
    solution = mfgtf.solve(mfgtf.Problem(start, terminal=[mfgtf.Quadratic(5, goal)], domain=floor, diffusion=noise))
    cells = size * (np.moveaxis(np.indices((160, 120)), 0, -1) + 0.5)
    inside = shapely.contains_xy(floor, *np.moveaxis(cells, -1, 0))
    heat = inside * np.exp(-2.5 * np.square(cells - goal).sum(2) / (2 * noise))
    for _ in range(steps := 4000):
        flows = [np.diff(heat, axis=axis) * (np.diff(1 * inside, axis=axis) == 0) for axis in (0, 1)]
        heat = heat + noise / steps / size**2 * sum(np.diff(own, 1, axis, 0, 0) for axis, own in enumerate(flows))
    phi = -2 * noise * np.log(heat[20:60, 20:60])
    x, wanted = cells[20:60, 20:60].reshape(-1, 2), -np.stack(np.gradient(phi, size, edge_order=2), -1).reshape(-1, 2)
    assert solution.report["objective"] == pytest.approx(phi.mean(), rel=0.015) and solution.report["verdict"] == "good"
    assert truth.relative_rms(solution.velocity(x, 0), wanted) < 0.03
    assert shapely.covers(floor.buffer(1e-9), shapely.multipoints(solution.simulate(x[::9]).positions.reshape(-1, 2)))


@pytest.mark.long
def test_noisy_classrooms_are_shown_good():
    quiet = mfgtf.read_problem(problems.ROOT / "examples" / "evacuation.toml")
    solution = mfgtf.solve(quiet.changed(diffusion=0.02))
    assert solution.report["verdict"] == "good" and mass(solution, 10) == pytest.approx(1, abs=0.01)
