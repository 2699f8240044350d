import sys
from unittest.mock import Mock

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import mfgtf
from mfgtf.models.networks import first_weights, hidden_ridges, neighbours, residual, sizing
from mfgtf.models.networks.jacobian import Recorder
from mfgtf.models.networks.progress import Progress
from mfgtf.models.policies import marginals, mixture, network
from mfgtf.models.policies.interface import Ask
from mfgtf.problem.formulas import ridges
from tests import textbook
from tests.problems import shell
from tests.textbook import FREE, model


def awkward(common):
    """It has a periodic axis, a geometric one, noise that depends on the state and on the control, and a discount."""
    noise = {"common_noise": {"a": "0.3*u", "b": "0.2*b"}} if common else {}
    return model(
        mfgtf.Gaussian([0.3, 1, 0], 0.02), "u**2 + a*middle", "cos(2*pi*a) + (b - middle)**2*c",
        columns=["a", "b", "c"], horizon=2, discount=0.3,
        controls={"u": FREE}, bounds={"a": (0, 1), "b": (0, np.inf)}, periodic=["a"], aggregates={"middle": "b"},
        drift={"a": "u", "b": "a*b - b*c"}, noise={"a": 0.4, "b": "0.5*b", "c": "0.2 + u/5"}, **noise,
    ).game  # fmt: skip


def shaken(game, rng):
    """Return a blueprint, its weights with every one of them in play, and the other arrays."""
    plan, scales = first_weights.Blueprint(game, 0, 8), sizing.first(game, 0, rng)
    weights = plan.choices(scales, rng)[0] | {"quadratic_output": np.zeros((plan.inputs, plan.inputs, 4))}
    weights = {name: own + 0.1 * rng.normal(size=own.shape) for name, own in weights.items()}
    bends = weights["quadratic_output"]
    weights["quadratic_output"] = (bends + bends.swapaxes(0, 1)).reshape(-1, 4)
    count = len(scales["center"])
    scales |= {"center": rng.random((count, 1)), "spread": 0.1 + rng.random((count, 1)) / 9}
    scales |= {"costs": np.array([[0.01], [1], [0.2], [0.7]]), "last_levels": np.ones((1, 1))}
    return plan, weights, scales | {"level_times": np.array([0.0, 2]), "level": np.zeros((2, 1))}


def policy_of(game, *arrays):
    return network.Network(game, 0, {name: tf.constant(own) for each in arrays for name, own in each.items()})


def given_at(point):
    return {"x": point[:3], "level": point[3:4], "t": point[4:]}


@pytest.mark.parametrize("common", [False, True])
def test_a_networks_residual_is_that_of_automatic_differentiation(common):
    game, rng = awkward(common), np.random.default_rng(0)
    policy = policy_of(game, *shaken(game, rng)[1:])
    point, motion = tf.constant(0.4 + rng.random((5, 6)) / 2), tf.constant(rng.normal(size=(2, 6)))
    with tf.GradientTape(persistent=True) as outer:
        outer.watch(point)
        with tf.GradientTape() as inner:
            inner.watch(point)
            phi = policy.value(given_at(point))[0]
        slopes = tf.unstack(inner.gradient(phi, point))
    hessian = np.array([outer.gradient(own, point, unconnected_gradients="zero") for own in slopes])
    found = residual.of(policy, given_at(point), motion)
    (a, b, c, middle, _), u, zero = point.numpy(), found.control[0].numpy(), np.zeros(6)
    drift = [u, a * b - b * c, zero, motion[0] * common, 1]
    shared = np.array([0.3 * u, 0.2 * b, zero, motion[1], zero])
    wanted = u**2 + a * middle - 0.3 * phi + sum(own * slope for own, slope in zip(drift, slopes, strict=True))
    wanted += sum(own**2 / 2 * hessian[at, at] for at, own in enumerate([0.4, 0.5 * b, 0.2 + u / 5]))
    wanted += common * np.einsum("in,ijn,jn->n", shared, hessian, shared) / 2
    assert game.geometric.tolist() == [False, True, False]
    np.testing.assert_allclose(found.value[0], wanted, rtol=1e-3, atol=2e-3)


def test_each_points_gradient_by_the_weights_is_that_of_differences():
    game, rng = awkward(common=True), np.random.default_rng(1)
    plan, weights, scales = shaken(game, rng)
    trained = {name: rng.random(own.shape) < 0.8 for name, own in plan.trained(weights, actor=False).items()}
    point, motion = tf.constant(0.4 + rng.random((5, 6)) / 2), tf.constant(rng.normal(size=(2, 6)))
    policy = policy_of(game, weights, scales)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        policy.layers = recorder = Recorder(policy.weights, trained, tape)
        row = residual.of(policy, given_at(point), motion).value
    way = {name: mask * rng.normal(size=mask.shape) for name, mask in trained.items()}
    moved = ({name: weights[name] + sign * 1e-6 * own for name, own in way.items()} for sign in (1, -1))
    ahead, behind = (residual.of(policy_of(game, weights, own, scales), given_at(point), motion).value for own in moved)
    along = np.concatenate([own[trained[name]] for name, own in way.items()]) @ recorder.jacobian(row).numpy()
    np.testing.assert_allclose(along, (ahead - behind)[0] / 2e-6, rtol=1e-5)


def test_a_price_of_motion_that_varies_still_gives_the_hamiltonians_minimum():
    game = model(
        mfgtf.Gaussian([1, 2], 0.1), "(1 + x1**2)*u**2 + x2**2*v**2/2 + v", "x1**2 + 3*x2",
        controls={"u": FREE, "v": FREE}, drift={"x1": "u", "x2": "2*v"},
    ).game  # fmt: skip
    scales = sizing.first(game, 0, rng := np.random.default_rng(0)) | {"last_levels": np.zeros((0, 1))}
    policy, x = (
        policy_of(game, first_weights.Blueprint(game, 0).choices(scales, rng)[0], scales),
        1 + rng.random((2, 4)),
    )
    found = policy.control({"x": tf.constant(x), "t": tf.zeros([1, 4], "float64")})
    np.testing.assert_allclose(found, [-x[0] / (1 + x[0] ** 2), -7 / x[1] ** 2])


def test_ridges_are_the_directions_in_which_a_formula_is_more_than_quadratic():
    running = "u**2 + tanh(x1 + 2*x2) + x3**2 + (x1 + 2*x2)**4 + x3*sin(x4) + sqrt(1 + x1**2 + x3**2)"
    game = model(mfgtf.Gaussian(np.zeros(4), 1), running, controls={"u": FREE}, drift={"x1": "u"}).game
    found = np.abs(ridges.directions(game.players[0].formulas, 4))
    np.testing.assert_allclose(sorted(found.tolist()), [[0, 0, 0, 1], [0.2**0.5, 0.8**0.5, 0, 0]])


def test_neighbours_are_the_axes_that_a_cost_or_a_drift_ties_together():
    running = "u**2 + sin(x1)*tanh(x2) + cos(x3) + cos(x4) + cos(x5)"
    game = model(mfgtf.Gaussian(np.zeros(5), 1), running, controls={"u": FREE}, drift={"x1": "u", "x4": "x5"}).game
    assert [own.tolist() for own in neighbours.of(game, 0).neighbours] == [[1], [0], [], [4], [3]]


@pytest.mark.parametrize(("floor", "reason"), [(0.0, "converged"), (0.1, "stalled")])
@given(st.floats(0.6, 0.9))
@settings(max_examples=10, derandomize=True)
def test_training_stops_soon_after_its_error_is_small_or_falls_no_further(floor, reason, rate):
    progress, checks = Progress(), 0
    while not progress.outcome(0.02):
        progress.step((error := floor + rate**progress.steps) ** 2)
        if progress.due(0.02):
            progress.check(error, 0.02)
            checks += 1
    needed = np.log(0.01) / np.log(rate)
    assert progress.outcome(0.02) == reason and checks < 9
    assert progress.steps < (3 * needed + 12 if floor else needed + 12) and (floor or error < 0.02)


def test_a_density_beside_a_bound_has_a_mass_of_one_and_the_right_height_there():
    """The first axis is exponential, and the second follows it."""
    keys = {"controls": {"u": FREE}, "drift": {"x1": "u"}, "bounds": {"x1": (0, np.inf)}}
    game = model(mfgtf.Uniform(low=[0, 0], high=[1, 1]), "u**2", **keys).game
    rng, times = np.random.default_rng(0), np.array([0.0, 1.0])
    first = rng.exponential(0.2, (2, 24_000))
    weights, scored = marginals.fitted(game, times, np.stack([first, first + rng.normal(size=first.shape)], 2), 4000)
    density = marginals.density(
        game, 0, {k: tf.constant(v) for k, v in (weights | mixture.fitted(times, scored)).items()}
    )
    across, up = np.linspace(0, 3, 601), np.linspace(-6, 8, 57)
    places = np.stack(np.meshgrid(across, up)).reshape(2, -1)
    heights = np.exp(density.log_density(Ask(tf.constant(places), tf.constant(0.5 + 0 * places[:1])))).reshape(57, -1)
    marginal = np.trapezoid(heights, up, axis=0)
    assert np.trapezoid(marginal, across) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(marginal[[0, 20, 80]], 5 * np.exp(-5 * across[[0, 20, 80]]), rtol=0.08)


@pytest.mark.slow
def test_a_coupled_game_stops_by_itself_with_errors_that_cover_the_true_ones():
    tangle, times = textbook.Tangle(4), np.linspace(0, 1, 21)
    report = (solution := mfgtf.solve(tangle.problem())).report
    assert (report["planner"], report["verdict"], report["stop_reason"]) == ("networks", "good", "converged")
    x = np.random.default_rng(0).normal(0.2, 0.5, (512, 4))
    assert np.linalg.norm(solution.control(x, 0.3) - tangle.control(x, 0.3)) < 0.02 * np.linalg.norm(
        tangle.control(x, 0.3)
    )
    assert np.abs(solution.aggregates(times) - tangle.aggregates(times)).max() < report["aggregates"]["lean"]["error"]


@pytest.mark.long
def test_investors_whose_wealth_starts_at_nothing_hold_mertons_share():
    report = (solution := mfgtf.solve(textbook.investors())).report
    assert report["verdict"] == "good" and textbook.control_errors(solution, textbook.investors_control)[0] < 0.02
    stated = report["aggregates"]["log_wealth"]
    assert abs(stated["last"] - textbook.investors_log_wealth([1.0])[0, 0]) < stated["error"]


@pytest.mark.long
def test_networks_serve_the_density_of_a_crowd_that_is_pressed_to_a_wall():
    """Four idle controls keep it from the lattice, which is its truth without them."""

    def pressed(idle):
        names = ["u", *(f"v{at}" for at in range(idle))]
        return model(
            mfgtf.Uniform(low=[0], high=[0.5]), " + ".join(f"{own}**2/2" for own in names) + " + x1", horizon=2,
            controls=dict.fromkeys(names, FREE), drift={"x1": "u"}, noise={"x1": 0.3}, bounds={"x1": (0, np.inf)},
        )  # fmt: skip

    trained, true, x = mfgtf.solve(pressed(4)), mfgtf.solve(pressed(0)), np.linspace(0, 2, 801)[:, None]
    assert (trained.report["planner"], trained.report["verdict"]) == ("networks", "good")
    assert np.trapezoid(trained.density(x, 1.0), x[:, 0]) == pytest.approx(1, abs=0.01)
    assert trained.density(x[:1], 1.0) == pytest.approx(true.density(x[:1], 1.0), rel=0.06)


@pytest.mark.long
def test_an_unstable_vehicle_starts_from_a_regulator_and_stays_up():
    """A pendulum on its head, beside two idle axes. Only the torque's effect on the angle's rate holds it."""

    def pendulum(gravity):
        return model(
            mfgtf.Gaussian(np.zeros(4), 0.003), "u**2/2 + 2*angle**2", "angle**2", horizon=3,
            columns=["angle", "rate", "a", "b"], controls={"u": FREE},
            drift={"angle": "rate", "rate": f"{gravity} + u"}, noise={"rate": 0.1},
        )  # fmt: skip

    report, nearest = (mfgtf.solve(pendulum(own)).report for own in ("9*sin(angle)", "9*angle"))
    assert report["verdict"] == "good" and report["objective"] == pytest.approx(nearest["objective"], rel=0.03)


REPLICAS = """
import tensorflow as tf
tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)
import mfgtf
from tests import textbook
both = [mfgtf.solve(textbook.ridge(4), strategy=own, iterations=3, width=8) for own in ("mirrored", "single")]
assert len(both[0].report["devices"]) == 2 and both[0].history[2]["loss"] < both[0].history[0]["loss"]
assert abs(both[0].history[2]["loss"] / both[1].history[2]["loss"] - 1) < 0.01
"""


@pytest.mark.long
def test_two_replicas_share_the_walks_and_train_as_one_device_does():
    done = shell(sys.executable, "-c", REPLICAS)
    assert done.returncode == 0, done.stderr


@pytest.mark.long
def test_networks_that_are_stopped_go_on_from_their_last_step(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("mfgtf.core.job.CHECKPOINT_SHARE", 1e9)
        patch.setattr(Progress, "check", Mock(side_effect=KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            mfgtf.solve(textbook.ridge(4), tmp_path / "run")
    stored = np.load(tmp_path / "run/checkpoints/policy-iteration-1.npz")["rows"]
    solution = mfgtf.solve(textbook.ridge(4), tmp_path / "run")
    assert [row["loss"] for row in solution.history[: len(stored)]] == stored[:, 2].tolist() and len(stored) > 10
    assert solution.report["verdict"] == "good"


@pytest.mark.parametrize(("count", "seed"), [(1, 0), (3, 1), (5, 2)])
def test_the_slanted_directions_of_a_cost_in_python_are_found(count, seed):
    slants = np.random.default_rng(seed).normal(size=(count, 5))
    slants /= np.linalg.norm(slants, axis=1, keepdims=True)

    def ridges(cost):
        start = mfgtf.Gaussian(np.zeros(5), [0.2, 1, 0.5, 2, 1])
        return hidden_ridges.of(mfgtf.Problem(start, terminal=[mfgtf.Formula(cost)], diffusion=0.2).game, 0)

    found = ridges(lambda x, t: tf.reduce_sum(tf.cos(x @ tf.constant(slants.T, x.dtype)), 1) + x[:, 0] ** 2)
    assert len(found) == count and np.abs(slants @ found.T).max(1).min() > 0.999
    assert not len(ridges(lambda x, t: tf.sqrt(1 + tf.reduce_sum(x**2, 1))))
