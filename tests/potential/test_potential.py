import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import example, given
from hypothesis import strategies as st

import mfgtf
from mfgtf.clouds.maps.convex import ConvexPotential
from mfgtf.potential.networks.moving import MovingPotential
from tests.problems import shake

sizes = {"dim": st.integers(1, 7), "width": st.integers(1, 6), "depth": st.integers(0, 3), "shared": st.booleans()}


def assert_matches_autodiff(potential, shared_time, seed):
    rng = np.random.default_rng(seed)
    x, t = tf.constant(rng.normal(size=(3, potential.dim))), tf.constant(rng.uniform(size=3))
    t = tf.fill([3], t[0]) if shared_time else t
    with tf.GradientTape(persistent=True) as outer:
        outer.watch(x)
        with tf.GradientTape() as inner:
            inner.watch([x, t])
            phi = potential(x, t)["phi"]
        gradient, rate = inner.gradient(phi, [x, t])
        slopes = tf.unstack(gradient, axis=1)
    laplacian = sum(outer.gradient(slope, x)[:, axis] for axis, slope in enumerate(slopes))
    found = potential(x, t[0] if shared_time else t)
    for name, wanted in {"phi": phi, "gradient": gradient, "time_derivative": rate, "laplacian": laplacian}.items():
        np.testing.assert_allclose(found[name], wanted, rtol=1e-9, atol=1e-9, err_msg=name)


@given(**sizes, seed=st.integers(0, 99))
@example(dim=7, width=3, depth=1, shared=True, seed=0)
@example(dim=7, width=3, depth=3, shared=False, seed=0)
def test_the_papers_derivatives_equal_autodiff(dim, width, depth, shared, seed):
    assert_matches_autodiff(shake(mfgtf.Potential(dim, width, depth, dtype="float64"), seed, 1.0), shared, seed)


@given(**sizes, inert=st.integers(0, 2), seed=st.integers(0, 99))
@example(dim=6, width=3, depth=1, shared=True, inert=1, seed=0)
@example(dim=6, width=3, depth=2, shared=False, inert=0, seed=0)
def test_the_moving_potentials_derivatives_equal_autodiff(dim, width, depth, shared, inert, seed):
    potential, rng = (
        MovingPotential(dim + inert, dim, width, depth, warp=0.6, fading=seed % 2 == 0, dtype="float64"),
        np.random.default_rng(seed),
    )
    potential.assign({w.name: w.numpy() + rng.uniform(-0.2, 0.2, w.shape) for w in potential.non_trainable_weights})
    assert_matches_autodiff(shake(potential, seed, 0.5), shared, seed)


@given(**sizes, waves=st.integers(0, 3), seed=st.integers(0, 99))
def test_the_deep_potentials_derivatives_equal_autodiff(dim, width, depth, shared, waves, seed):
    potential = mfgtf.DeepPotential(dim, width, depth, waves, 5, dtype="float64")
    potential.assign({"travel": np.random.default_rng(seed).normal(size=(dim, 1)), "scales": np.array([[1.4, -0.8]])})
    assert_matches_autodiff(shake(potential, seed, 0.5), shared, seed)


@given(dim=st.integers(1, 5), depth=st.integers(0, 2), seed=st.integers(0, 99))
def test_the_convex_potential_solves_the_hjb_equation_and_its_derivatives_equal_differences(dim, depth, seed):
    potential, rng = (
        shake(ConvexPotential(dim, 5, depth, seed, dtype="float64"), seed, 0.5),
        np.random.default_rng(seed),
    )
    potential.assign({"stretch": rng.uniform(0.2, 5, (dim, 1)), "shift": rng.normal(size=(dim, 1))})
    point, step = np.append(rng.normal(size=dim), rng.uniform(0.1, 0.9)), 1e-4
    near = point + step * np.concatenate([np.zeros((1, dim + 1)), np.eye(dim + 1), -np.eye(dim + 1)])
    found = {name: value.numpy() for name, value in potential(near[:, :-1], near[:, -1]).items()}
    slopes, bends = ((found[name][1 : dim + 2] - found[name][dim + 2 :]) / (2 * step) for name in ("phi", "gradient"))
    np.testing.assert_allclose(np.append(found["gradient"][0], found["time_derivative"][0]), slopes, atol=1e-4)
    assert found["laplacian"][0] == pytest.approx(np.trace(bends[:dim]), abs=1e-4)
    assert slopes[-1] == pytest.approx(slopes[:-1] @ slopes[:-1] / 2, abs=1e-4)


def test_phi_is_the_papers_formula():
    potential = shake(mfgtf.Potential(3, 4, 1, dtype="float64"), 0, 1.0)
    w, s = potential.arrays(), np.array([[0.3], [-40.0], [0.8], [0.5]])
    first = np.logaddexp(w["kernel"] @ s + w["bias"], -w["kernel"] @ s - w["bias"])
    last = first + np.logaddexp(w["kernel_1"] @ first + w["bias_1"], -w["kernel_1"] @ first - w["bias_1"])
    wanted = w["readout"].T @ last + s.T @ (w["quadratic"] + w["quadratic"].T) @ s / 2 + w["linear"].T @ s + w["offset"]
    np.testing.assert_allclose(potential(s[:3].T, 0.5)["phi"], wanted[0], rtol=1e-12)


@pytest.mark.parametrize("depth", [1, 3])
def test_no_array_grows_as_width_times_dimension_for_each_agent(depth):
    dim, width, agents = 200, 8, 1009
    potential = mfgtf.Potential(dim, width, depth)
    graph = tf.function(potential).get_concrete_function(tf.TensorSpec([agents, dim]), tf.TensorSpec([agents])).graph
    shapes = [out.shape for op in graph.get_operations() for out in op.outputs if out.shape.is_fully_defined()]
    assert max(shape.num_elements() for shape in shapes) == agents * (dim + 1 + width)  # the one stacked product


def test_the_layers_train_and_reload_inside_a_users_model(tmp_path):
    problem = mfgtf.Problem(mfgtf.Gaussian([0, 0], 1), terminal=[mfgtf.Quadratic()])
    x = keras.Input((2,))
    moved = mfgtf.Characteristics(mfgtf.Potential(2, 4, seed=0), problem, steps=2)(x)["position"]
    model, points = keras.Model(x, moved), np.random.default_rng(0).normal(size=(64, 2)).astype("float32")
    model.compile(keras.optimizers.Adam(0.1), "mse", jit_compile=False)
    losses = model.fit(points, points + 1, epochs=8, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 4
    model.save(tmp_path / "own.keras")
    np.testing.assert_allclose(keras.saving.load_model(tmp_path / "own.keras")(points), model(points), atol=1e-6)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"x has shape \[4, 3\]. Give \[N, 2\]"):
        mfgtf.Potential(2)(np.zeros((4, 3)), 0.0)


def test_single_precision_keeps_the_change_of_volume_in_a_thousand_dimensions():
    dim, growth = 1000, 5e-4
    potential = MovingPotential(dim, 2, 2, 0, warp=1.0)
    potential.assign({"spread": np.full((dim, 1), 0.3627), "growth": np.full((dim, 1), growth)})
    start, end = (potential.schedule(potential.tensors(), tf.constant([[t]]))["log_volume"] for t in (0.0, 1.0))
    np.testing.assert_allclose(end - start, dim * np.log1p(growth), atol=1e-4)
