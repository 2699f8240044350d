import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import mfgtf
from mfgtf.core import compiled
from mfgtf.core.compiled import Program
from mfgtf.potential.networks.waves import sine_and_cosine

X = np.linspace(-1, 1, 5)
NUMBERS = st.sampled_from([0.0, 1.0, -1.0, 2.0, 0.3, 0.7, -4.5])


def looped(rate, turn, shift):
    """Each number lies at another depth, and the last is of both float types."""

    def step(index, x):
        return index + 1, tf.cond(index % 2 == 0, lambda: tf.sin(turn * x), lambda: x + shift * X)

    def function(x):
        return rate * tf.while_loop(lambda index, _: index < 3, step, (0, x))[1] + tf.cast(tf.constant(shift), x.dtype)

    return function


@settings(max_examples=20)
@given(NUMBERS, NUMBERS, NUMBERS)
def test_a_program_computes_with_its_own_numbers_whichever_came_before(rate, turn, shift):
    wanted = rate * np.sin(turn * (np.sin(turn * X) + shift * X)) + np.float32(shift)
    np.testing.assert_allclose(Program(looped(rate, turn, shift), [x := tf.constant(X)])(x), wanted, atol=1e-12)


def test_functions_that_differ_in_more_than_numbers_share_no_code():
    x, counter = tf.constant(X), tf.Variable(5.0, dtype="float64")
    pairs = [(lambda x: 0.3 - x, 0.3 - X), (lambda x: x - 0.3, X - 0.3), (lambda x: x * counter, 5 * X)]
    pairs += [(lambda x, by=by: tf.roll(x, by, 0), np.roll(X, by)) for by in (1, 2)]
    for function, wanted in pairs:
        np.testing.assert_allclose(Program(function, [x])(x), wanted)


def gaussian(size):
    start, target = mfgtf.Mixture([[-2.3, size], [-2.2, -1.3]], 0.3 * size), mfgtf.Gaussian([2.1 * size, 0.2], 0.4)
    return mfgtf.Problem(start, [mfgtf.Entropy(0.03 * size)], [mfgtf.KL(target, 5 * size)])


def coupled(size):
    def hill(x, t, log_density):
        return 7 * size * tf.exp(-tf.reduce_sum(tf.square(x - 0.1 * size), 1))

    return mfgtf.Problem(
        mfgtf.Gaussian([-3.1, 0.2, 0.1 * size], 0.1), [hill], [mfgtf.Quadratic(9 * size, [3.2, 0, 0.3])]
    )


@pytest.mark.parametrize(
    ("problem", "effort"), [(gaussian, {"iterations": 2}), pytest.param(coupled, {}, marks=pytest.mark.long)]
)
@pytest.mark.filterwarnings("ignore:The answer is poor")
def test_a_second_solve_with_other_numbers_compiles_nothing(problem, effort):
    first = mfgtf.solve(problem(1.1), **effort).report["objective"]
    before = list(compiled._templates)
    second = mfgtf.solve(problem(1.23), **effort).report["objective"]
    assert before and compiled._templates == before and second > 1.001 * first


def test_a_program_without_state_may_run_beside_another():
    program = Program(looped(0.3, 0.7, 0.2), [x := tf.constant(X)])
    assert not tf.function(lambda x: program(x)).get_concrete_function(x).function_def.signature.is_stateful


def test_compiled_waves_and_their_derivatives_are_right_to_the_rounding_of_their_angles():
    def derivatives(x):
        with tf.GradientTape() as outer:
            outer.watch(x)
            with tf.GradientTape() as inner:
                inner.watch(x)
                sine, cosine = sine_and_cosine(x)
                both = sine + 2 * cosine
            slope = inner.gradient(both, x)
        return tf.stack([sine, cosine, slope, outer.gradient(slope, x)])

    x = tf.constant(np.linspace(-60, 60, 5001), tf.float32)
    sine, cosine = np.sin(angles := x.numpy().astype(float)), np.cos(angles)
    errors = np.abs(Program(derivatives, [x])(x) - np.array([sine, cosine, cosine - 2 * sine, -sine - 2 * cosine]))
    assert (errors < np.array([[4e-7], [4e-7], [1e-6], [3e-6]]) * (1 + np.abs(angles))).all()
