import numpy as np
import pytest
import tensorflow as tf

import mfgtf
from mfgtf.models.networks import residual
from mfgtf.models.policies import network
from tests.textbook import FREE, model


@pytest.mark.parametrize("common", [False, True])
def test_a_networks_residual_is_that_of_automatic_differentiation(common):
    """It has a periodic axis, noise that depends on the state and on the control, and a discount."""
    noise = {"common_noise": {"a": "0.3*u", "b": 0.2}} if common else {}
    game = model(
        mfgtf.Gaussian([0.3, 1, 0], 0.05), "u**2 + a*middle", "cos(2*pi*a) + (b - middle)**2*c",
        columns=["a", "b", "c"], horizon=2, discount=0.3,
        controls={"u": FREE}, bounds={"a": (0, 1)}, periodic=["a"], aggregates={"middle": "b"},
        drift={"a": "u", "b": "a - b*c"}, noise={"a": 0.4, "b": "0.5*b", "c": "0.2 + u/5"}, **noise,
    ).game  # fmt: skip
    rng, count = np.random.default_rng(0), network.input_count(game)
    arrays = {
        name: own + 0.1 * rng.normal(size=own.shape) for name, own in network.first_weights(game, 0, 8, rng).items()
    }
    arrays |= {
        "center": rng.random((count, 1)),
        "spread": 0.1 + rng.random((count, 1)) / 9,
        "last_levels": np.ones((1, 1)),
    }
    arrays |= {
        "costs": np.array([[0.01], [1], [0.2], [0.7]]),
        "level_times": np.array([0.0, 2]),
        "level": np.zeros((2, 1)),
    }
    policy = network.Network(game, 0, {name: tf.constant(own) for name, own in arrays.items()})
    point, motion = tf.constant(rng.random((5, 6))), tf.constant(rng.normal(size=(2, 6)))

    def given(point):
        return {"x": point[:3], "level": point[3:4], "t": point[4:]}

    with tf.GradientTape(persistent=True) as outer:
        outer.watch(point)
        with tf.GradientTape() as inner:
            inner.watch(point)
            phi = policy.value(given(point))[0]
        slopes = tf.unstack(inner.gradient(phi, point))
    hessian = np.array([outer.gradient(own, point, unconnected_gradients="zero") for own in slopes])
    found = residual.of(policy, given(point), motion)
    (a, b, c, middle, _), u, zero = point.numpy(), found.control[0].numpy(), np.zeros(6)
    drift, shared = [u, a - b * c, zero, motion[0] * common, 1], np.array([0.3 * u, 0.2 + zero, zero, motion[1], zero])
    wanted = u**2 + a * middle - 0.3 * phi + sum(own * slope for own, slope in zip(drift, slopes, strict=True))
    wanted += sum(own**2 / 2 * hessian[at, at] for at, own in enumerate([0.4, 0.5 * b, 0.2 + u / 5]))
    wanted += common * np.einsum("in,ijn,jn->n", shared, hessian, shared) / 2
    np.testing.assert_allclose(found.value[0], wanted, atol=2e-3)
