import numpy as np
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import mfgtf
from mfgtf.games.gaussian.timetable import Timetable
from mfgtf.potential.networks.moving import MovingPotential
from tests.problems import shake


def assert_table_is_the_schedule(potential, steps, seed):
    timetable = Timetable(potential, 4, "float64")
    times = timetable.times(steps)
    weights = shake(potential, seed, 0.5).tensors()  # trained after the times were worked out
    scheduled = potential.schedule(weights, tf.transpose(times.clock[:, :1]))
    wanted = np.concatenate([scheduled[name] for name in timetable.sizes]).T
    np.testing.assert_allclose(timetable.table(weights, times), wanted, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose([times.clock[-1, 0], np.sum(times.clock[: times.stages, 2])], 1)


@given(active=st.integers(1, 4), inert=st.integers(0, 2), steps=st.integers(1, 4), seed=st.integers(0, 99))
def test_the_moving_potentials_table_is_its_schedule_at_each_stage(active, inert, steps, seed):
    potential = MovingPotential(active + inert, active, 3, 0, warp=0.6, fading=seed % 2 == 0, dtype="float64")
    rng = np.random.default_rng(seed)
    potential.assign({w.name: w.numpy() + rng.uniform(-0.2, 0.2, w.shape) for w in potential.non_trainable_weights})
    assert_table_is_the_schedule(potential, steps, seed)


def test_the_papers_table_is_its_schedule_at_each_stage():
    assert_table_is_the_schedule(mfgtf.Potential(3, 4, dtype="float64"), 3, 0)
