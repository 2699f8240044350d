import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from mfgtf.potential.flow import adaptive


@tf.function(
    input_signature=[tf.TensorSpec([2, None], tf.float64)] * 2 + [tf.TensorSpec([], tf.float64)], autograph=False
)
def carried(state, times, tolerance):
    """The first row turns at the rate of the second: dy/dt = k cos(kt) y."""

    def slope_at(time, state):
        return tf.concat([state[1:] * tf.cos(state[1:] * time) * state[:1], 0 * time], 0)

    return adaptive.integrate(slope_at, state, times[:1], times[1:], tolerance + tf.zeros([2, 1], tf.float64))


@given(st.integers(0, 1000))
def test_every_row_meets_the_closed_form_in_either_direction_whatever_the_others_are(seed):
    rng = np.random.default_rng(seed)
    state, times = np.array([np.ones(9), np.geomspace(0.1, 20, 9)]), rng.random((2, 9))
    times[1, 4] = times[0, 4]
    found = carried(state, times, 1e-7)[0].numpy()
    np.testing.assert_allclose(found[0], np.exp(np.diff(np.sin(state[1] * times), axis=0)[0]), rtol=3e-5)
    np.testing.assert_allclose(carried(state[:, 6:7], times[:, 6:7], 1e-7)[0], found[:, 6:7], rtol=1e-12)


def test_steps_follow_the_need_and_grow_as_the_fifth_root_of_the_accuracy():
    state, times = np.array([[1, 1.0], [0.1, 20]]), np.array([[0, 0], [1, 1.0]])
    (calm, quick), (_, exact) = (carried(state, times, tolerance)[1].numpy()[0] for tolerance in (1e-5, 1e-8))
    assert calm < 10 < quick / 3 and exact / quick == pytest.approx(1000**0.2, rel=0.4)


def test_no_rows_and_rows_that_blow_up_come_back():
    assert carried(np.zeros((2, 0)), np.zeros((2, 0)), 1e-5)[0].shape == (2, 0)
    assert carried(np.array([[1e308], [1e9]]), np.array([[0], [1.0]]), 1e-5)[1] <= adaptive.MOST_SLOPES / 6 + 3


@pytest.mark.parametrize("pair", [adaptive.DORMAND_PRINCE, adaptive.THREE_EIGHTHS], ids=lambda pair: str(pair.order))
def test_each_pair_has_its_two_orders(pair):
    def errors(length):
        """Of one step of dy/dt = −y², from one."""
        slopes = np.zeros(len(pair.lower))
        for index, row in enumerate(pair.tableau):
            slopes[index] = -((1 + length * row @ slopes) ** 2)
        return np.abs(1 + length * np.array([pair.tableau[-1], pair.lower]) @ slopes - 1 / (1 + length))

    assert (np.log2(errors(0.02) / errors(0.01)) > [pair.order + 0.7, pair.order - 0.3]).all()


def test_the_lower_order_crosses_jumps_more_truly_for_fewer_slopes():
    def slope_at(time, state):
        return tf.concat([tf.sign(tf.sin(state[1:] * time)), 0 * time], 0)

    rates, zero, found = np.linspace(4, 20, 200), tf.zeros([1, 1], tf.float64), []
    wanted = np.arccos(np.cos(rates)) / rates
    for pair, allowed in ((adaptive.DORMAND_PRINCE, 1e-5), (adaptive.THREE_EIGHTHS, 1e-4)):
        carry = tf.function(adaptive.integrate, autograph=False)
        ends, steps = carry(slope_at, tf.constant([0 * rates, rates]), zero, zero + 1, zero + allowed, pair=pair)
        found.append([np.quantile(np.abs(ends[0] - wanted), 0.9), np.mean(steps) * len(pair.rows)])
    assert np.all(np.less(found[1], found[0]))
