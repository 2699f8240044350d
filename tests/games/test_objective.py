import numpy as np
import pytest
import tensorflow as tf

import mfgtf
from mfgtf.core import devices
from mfgtf.games.deep.rollouts import _misfit
from mfgtf.games.gaussian import objective
from mfgtf.potential.fitting.start import default_start, paper_start
from mfgtf.potential.flow import agents
from mfgtf.potential.flow.scoring import Scorer
from mfgtf.problem.system import System
from mfgtf.settings import Settings
from tests.problems import shake


def busy():
    """A problem with every kind of dependence: on position, time and density."""
    return mfgtf.Problem(
        mfgtf.Mixture([[0, 1, 0], [1, 0, 0]], 0.4),
        running=[mfgtf.Congestion(2, 1.5), lambda x, t, log_density: t * tf.sin(x[:, 0]) * tf.tanh(log_density)],
        terminal=[mfgtf.LeastSquares(mfgtf.Gaussian([1, 1, 1], 0.5), 30), mfgtf.Quadratic()],
        drift=lambda x, t: tf.sin(x * tf.roll(x, 1, 1)) / 4,
        proposal=mfgtf.Gaussian([0.5, 0.5, 0], 1),
        horizon=1.5,
    )


def build(problem, recipe, dtype="float64", capacity=4, jit=False, depth=1):
    paper = recipe == "paper"
    start = (paper_start if paper else default_start)(problem, Settings(width=4, depth=depth))
    system, penalty = System(problem, start.units), objective.absolute if paper else objective.centered_square
    loss = objective.Objective(system, shake(start.potential, 0, 0.05), penalty, capacity, dtype)
    (chunk,) = agents.draw(system, 32, 32, np.random.default_rng(0), "random", dtype)
    rest = [tf.constant(value) for value in (np.array([0.7, 1.3], dtype), *loss.timetable.times(3), *chunk)]
    traced = tf.function(lambda flat, value_only=False: loss(flat, value_only, *rest), jit_compile=jit, autograph=False)
    return traced, loss.layout.flatten(start.potential.arrays()).astype(dtype), start.potential, chunk


def wide(diffusion=0.0):
    """The crowd, in more dimensions than the network has units."""
    crowd = mfgtf.crowd(5)
    return mfgtf.Problem(crowd.initial, crowd.running, crowd.terminal, diffusion=diffusion)


@pytest.mark.parametrize(
    ("problem", "recipe", "depth"),
    [(wide, "paper", 1), (mfgtf.crowd, "paper", 2), (busy, "default", 1), (mfgtf.ot, "default", 0)],
)
def test_the_gradient_equals_finite_differences(problem, recipe, depth):
    loss, flat, *_ = build(problem(), recipe, depth=depth)
    gradient = loss(flat).numpy()[2:]
    for direction in np.random.default_rng(0).normal(size=(4, len(flat))):
        above, below = (loss(flat + step * direction).numpy()[:2].sum() for step in (1e-7, -1e-7))
        assert (above - below) / 2e-7 == pytest.approx(gradient @ direction, rel=1e-5)


def test_the_tuned_kernel_equals_the_public_layer():
    problem = mfgtf.crowd()
    loss, flat, potential, chunk = build(problem, "paper")
    moved = mfgtf.Characteristics(potential, problem, steps=3)(chunk.position.T)
    log_ratio = moved["log_density"] - problem.target.log_density(tf.transpose(moved["position"]))[0]
    miss = tf.abs(potential(moved["position"], 1.0)["phi"] - 5 * (log_ratio + 1))
    wanted = [np.mean(moved["transport"] + moved["running"] + 5 * log_ratio), np.mean(0.7 * moved["hjb"] + 1.3 * miss)]
    for value_only in (False, True):
        np.testing.assert_allclose(loss(flat, tf.constant(value_only))[:2], wanted, rtol=1e-10)


@pytest.mark.slow
def test_the_objective_scores_as_the_scorer_does_even_beyond_its_capacity():
    start, device = default_start(busy(), Settings(width=4)), devices.Devices()
    system, potential = System(busy(), start.units), shake(start.potential, 0, 0.05)
    loss = objective.Objective(system, potential, objective.centered_square, 2, "float64", scored_steps=5)
    kernel, scorer = devices.Kernel(loss), Scorer(system, potential, device, "float64")
    flat = scorer.layout.flatten(potential.arrays())
    placed = device.place(agents.draw(system, 64, 32, np.random.default_rng(0), "random", "float64"))
    for steps in (1, 2, 5):
        rows = device.map(kernel, [flat, np.array(True), np.array([0.7, 1.3, 0]), *loss.timetable.times(steps)], placed)
        np.testing.assert_allclose(rows[:, -4:] * system.units.cost, scorer(flat, steps, placed).parts, rtol=1e-9)


def test_the_step_suits_an_accelerator_and_its_program_does_not_grow_with_the_steps():
    programs = []
    for capacity in (4, 64):
        loss, flat, *_ = build(mfgtf.crowd(), "default", "float32", capacity, jit=True)
        programs.append(loss.experimental_get_compiler_ir(tf.constant(flat), tf.constant(False))("hlo"))  # all of it
    for unwanted in ("f64[", "<=", "outfeed", "infeed", " send(", " recv(", "custom-call"):
        assert unwanted not in programs[0]
    assert len(programs[1].splitlines()) < 1.02 * len(programs[0].splitlines())


def test_importance_weights_give_the_starts_expectations():
    system = System(busy(), paper_start(busy(), Settings()).units)
    (chunk,) = agents.draw(system, 1 << 15, 1 << 15, np.random.default_rng(0), "matched", "float64")
    assert chunk.position[2].var() == pytest.approx(1, abs=0.02)
    assert (chunk.share * chunk.position[2] ** 2).sum() == pytest.approx(0.4, abs=0.005)


def test_stored_results_change_nothing_under_diffusion(monkeypatch):
    loss, flat, *_ = build(wide(0.2), "paper")
    stored = loss(flat)
    jet = mfgtf.Potential.jet
    monkeypatch.setattr(mfgtf.Potential, "jet", lambda *arguments: jet(*arguments[:4]))
    np.testing.assert_allclose(stored, build(wide(0.2), "paper")[0](flat), rtol=1e-9, atol=1e-9)


def test_a_short_last_chunk_is_padded_at_no_weight_and_every_agent_has_its_own_density():
    system = System(mfgtf.ot(), paper_start(mfgtf.ot(), Settings()).units)
    chunks = agents.draw(system, 11, 8, np.random.default_rng(0), "random", "float64")
    np.testing.assert_allclose(chunks[1].share, [[1 / 3] * 3 + [0] * 5])
    for chunk in chunks:
        np.testing.assert_allclose(chunk.log_density, system.initial.log_density(tf.constant(chunk.position)))


def test_the_error_of_phi_does_not_push_its_level_however_skewed_it_is():
    error = tf.constant(np.random.default_rng(0).exponential(size=(3, 64)) ** 3)
    with tf.GradientTape() as tape:
        tape.watch(error)
        misfit = tf.reduce_sum(_misfit(error, tf.ones_like(error) / 64, 0.05))
    slope = tape.gradient(misfit, error).numpy()
    assert np.abs(slope.sum(1)).max() < 1e-9 and np.abs(slope).mean() > 0.5
