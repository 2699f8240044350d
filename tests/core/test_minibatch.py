import numpy as np
import pytest
import tensorflow as tf

import mfgtf
from mfgtf.core.devices import WIDER, Devices
from mfgtf.core.job import Job
from mfgtf.core.optimize.minibatch import ROUND, Descent, Schedule
from mfgtf.settings import Settings


def descend(loss, schedule, devices, **settings):
    """Return the one weight that `loss` reads, after a descent from zero, and the most samples drawn at once."""
    potential, counts = mfgtf.DeepPotential(1, 1, 0, 0, 3, dtype="float64"), []
    potential.assign({name: 0 * array for name, array in potential.arrays().items()})
    job = Job(mfgtf.ot(), Settings(dtype="float64", **settings), devices)
    descent = Descent.on(job, potential, lambda weights, _: loss(weights["linear"][0, 0]))
    descent.run("fit", lambda count, rng: counts.append(count) or [np.zeros((1, count))], schedule)
    return potential.arrays()["linear"][0, 0], max(counts)


def test_a_descent_that_steps_where_the_loss_is_undefined_goes_back_and_finds_the_least():
    """The least of −w − log(1.1 − w)/10 is at 1, and momentum carries the first steps past 1.1."""
    found, _ = descend(lambda w: -w - tf.math.log(1.1 - w) / 10, Schedule(1000, 2, 0.3), Devices())
    assert found == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("on_cpu", "agents", "batch"), [(True, None, 16), (False, None, 16 * WIDER), (False, 16, 16)])
def test_an_accelerator_takes_wider_batches_unless_the_user_has_set_them(on_cpu, agents, batch):
    devices = Devices()
    devices.on_cpu = on_cpu
    assert descend(tf.square, Schedule(ROUND, 16, 0.1), devices, agents=agents)[1] == ROUND * batch


@pytest.mark.parametrize(("far", "outcome"), [(1, "converged"), (1000, "full_length")])
def test_a_descent_ends_early_once_it_no_longer_gains_and_says_if_it_never_did(far, outcome):
    potential, job = mfgtf.DeepPotential(1, 1, 0, 0, 3, dtype="float64"), Job(mfgtf.ot(), Settings(), Devices())
    descent = Descent.on(job, potential, lambda weights, _: tf.square(weights["linear"][0, 0] - far))
    descent.run("fit", lambda count, rng: [np.zeros((1, count))], Schedule(20 * ROUND, 2, 0.1, tolerance=1e-2))
    assert job.outcome == outcome and (job.history[-1]["iteration"] < 14) == (outcome == "converged")
    assert far > 1 or potential.arrays()["linear"][0, 0] == pytest.approx(1, abs=0.01)
