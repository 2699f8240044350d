"""What is served where paths merge: a density of mass one, and true origins, wherever the plan lies."""

import numpy as np
import pytest
import shapely
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc

import mfgtf
from mfgtf.core.devices import Devices
from mfgtf.core.job import Job
from mfgtf.floors.product import Floor
from mfgtf.potential.densities import blurring
from mfgtf.potential.served.model import SolutionModel
from mfgtf.serve import fidelity
from mfgtf.serve.live import LiveModel
from mfgtf.settings import Settings
from tests.problems import FIXTURES

ROOM = shapely.box(0, 0, 10, 6) - shapely.box(4, 0, 4.2, 4)


def served(problem):
    """Return the closed form with its density, but without the checks of a whole solve."""
    start = Floor(Job(problem, Settings(), Devices())).shortest.start()
    model = SolutionModel.of(problem, start.units, start.potential)
    return LiveModel(model), blurring.blur(model, 0.0)


def mass(density, low, high, count=1 << 13):
    points = qmc.scale(qmc.Sobol(len(low), seed=0).random(count), low, high)
    return density(points).mean() * np.prod(np.subtract(high, low))


@pytest.mark.long
@settings(max_examples=4)
@given(st.integers(0, 999))
def test_on_any_plan_the_density_has_mass_one_and_the_answer_is_that_at_the_origin(seed):
    rng = np.random.default_rng(seed)
    (left, right), (pillar, up, down) = rng.uniform([2, 6], [4, 8]), rng.uniform(2, 4.5, 3)
    floor = (
        shapely.box(0, 0, 10, 6) - shapely.box(left, 0, left + 0.2, up) - shapely.box(right, 6 - down, right + 0.2, 6)
    )
    floor, door = floor - shapely.box(4.7, pillar, 5.3, pillar + 0.6), np.array([0.3, rng.uniform(0.5, 5.5)])
    angle, unit = rng.uniform(0, 2 * np.pi), 10.0 ** rng.integers(-1, 4)
    turn = unit * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    offset = unit * np.array([5e5, 5.6e6]) * 10.0 ** -rng.integers(3)

    def placed(points):
        return points @ turn + offset

    def problem(plan, goal, unit):
        pull = [mfgtf.Quadratic(20 / unit**2, goal)]
        return mfgtf.Problem(mfgtf.Uniform(plan), terminal=pull, domain=plan, horizon=10, transport_weight=unit**-2)

    plain, (far, width) = (
        served(problem(floor, door, 1))[0],
        served(problem(shapely.transform(floor, placed), placed(door), unit)),
    )
    x = plain.problem.initial.sample(500, rng)
    for time in (rng.uniform(0, 5), rng.uniform(5, 9)):
        crowd = plain.transport(x, 0, time).position
        box = np.maximum(crowd.min(0) - 0.7, 0), np.minimum(crowd.max(0) + 0.7, [10, 6])
        found = mass(lambda points, time=time: far.density(placed(points), time) * unit**2, *box, 1 << 15)
        assert found == pytest.approx(1, abs=0.02)
        assert np.quantile(np.abs(far.transport(placed(x), 0, time).position - placed(crowd)), 0.98) < 0.01 * unit
    np.testing.assert_allclose(far.phi(placed(x), 0), plain.phi(x, 0), rtol=2e-3, atol=1e-4)
    assert 0 < width < 0.2 * unit and (fidelity.float_type(plain), fidelity.float_type(far)) == ("float32", "float64")


@pytest.mark.parametrize("start", [ROOM, shapely.box(5, 0.5, 7, 2)], ids=["everywhere", "in a corner"])
def test_the_way_back_past_a_merge_leads_to_a_true_origin(start):
    problem = mfgtf.Problem(mfgtf.Uniform(start), terminal=[mfgtf.Quadratic(20, [0, 1])], domain=ROOM, horizon=10)
    plan = Floor(Job(problem, Settings(), Devices())).shortest.start()
    live, x = (
        LiveModel(SolutionModel.of(problem, plan.units, plan.potential)),
        problem.initial.sample(500, np.random.default_rng(1)),
    )
    there = live.transport(x, 0, 8).position.astype(np.float32)
    origins = live.transport(there, 8, 0).position
    assert shapely.dwithin(start, shapely.points(origins), 0.1).all()
    np.testing.assert_allclose(live.transport(origins, 0, 8).position, there, atol=2e-3)
    assert shapely.dwithin(ROOM, shapely.points(live.transport(x, 8, 0).position), 0.02).all()  # nobody came by most


@pytest.mark.slow
def test_a_floor_with_a_further_axis_has_mass_one():
    start, pull = mfgtf.Gaussian([6, 2, 1], [0.2, 0.2, 0.5]), mfgtf.Quadratic(20, [0, 1, 0])
    live = served(mfgtf.Problem(start, terminal=[pull], domain=ROOM, horizon=5))[0]
    crowd = live.transport(live.problem.initial.sample(2000, np.random.default_rng(0)), 0, 3.5).position
    assert mass(lambda x: live.density(x, 3.5), crowd.min(0) - 0.3, crowd.max(0) + 0.3, 1 << 15) == pytest.approx(
        1, abs=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["floor-3", "vehicle-2", "family-3"])
def test_any_answers_blur_has_mass_one_where_its_agents_are(name):
    solution = mfgtf.load(FIXTURES / name)
    model, named = getattr(solution.model, "lifted", solution.model), {}
    if ranges := solution.problem.ranges:
        named = ranges.named(ranges.middle)
    assert blurring.blur(model, lost=1.0) > 0
    time = 0.8 * solution.problem.horizon
    crowd = solution.transport(
        solution.problem.initial.sample(2000, np.random.default_rng(0)), 0, time, **named
    ).position
    box = crowd.min(0) - crowd.std(0) - 0.2, crowd.max(0) + crowd.std(0) + 0.2
    assert mass(lambda x: solution.density(x, time, **named), *box) == pytest.approx(1, abs=0.02)
    middle = [mass(lambda x, a=a: x[:, a] * solution.density(x, time, **named), *box) for a in range(crowd.shape[1])]
    np.testing.assert_allclose(
        middle, crowd.mean(0), atol=0.15 * crowd.std(0).max() + 0.02 * np.abs(crowd.mean(0)).max()
    )


@pytest.mark.slow
def test_a_floor_is_published_and_converts_to_tflite(trained, tmp_path):
    from ai_edge_litert.interpreter import Interpreter

    solution = trained("building")[0]
    x, t = np.float32([[4, 0.5], [2, 2.5]]), np.float32([0, 1])
    lite = Interpreter(str(solution.export_tflite(tmp_path / "a.tflite"))).get_signature_runner("velocity")
    np.testing.assert_allclose(lite(x=x, t=t)["velocity"], solution.velocity(x, t), atol=1e-4)
    density = tf.saved_model.load(str(solution.export(tmp_path / "served"))).signatures["density"]
    found = mass(lambda x: density(x=np.float32(x), t=np.full(len(x), 2, "f4"))["density"].numpy(), [0, 0], [8, 3])
    assert found == pytest.approx(1, abs=0.02)
