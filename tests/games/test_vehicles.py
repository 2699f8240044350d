"""Dynamics, powers and speed limits, against Riccati's equation and closed forms."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize

import mfgtf
from mfgtf.core.devices import Devices
from mfgtf.core.job import Job
from mfgtf.games.deep import guide
from mfgtf.games.survey import Survey
from mfgtf.potential.flow.dynamics import Flow, State
from mfgtf.potential.networks.guided import GuidedPotential
from mfgtf.problem.hamiltonian import Costate
from mfgtf.problem.system import System
from mfgtf.settings import Settings
from mfgtf.units import Units
from tests import problems, truth


def assert_meets_riccati(solution, stated):
    gain, rng = truth.matrix_riccati(stated), np.random.default_rng(0)
    mean, cov = stated.initial.moments()
    assert solution.report["objective"] == pytest.approx((mean @ gain(0) @ mean + np.sum(gain(0) * cov)) / 2, rel=3e-3)
    t = rng.uniform(0, stated.horizon, 400)
    x = solution.transport(stated.initial.sample(400, rng), 0, t).position
    wanted = -np.einsum("ni,nij->nj", x, gain(t)) @ stated.control / stated.transport_weight[0, 0]
    assert truth.relative_rms(solution.control(x, t), wanted) < 0.02
    assert truth.relative_rms(solution.velocity(x, t), x @ stated.state_matrix.T + wanted @ stated.control.T) < 0.02
    assert solution.report["verdict"] == "good"


def mass_at(solution, time, reach=8):
    line = np.linspace(-reach, reach, 161 if solution.problem.dim > 1 else 2001)
    points = np.stack(np.meshgrid(*[line] * solution.problem.dim), -1).reshape(-1, solution.problem.dim)
    return solution.density(points, time).sum() * (line[1] - line[0]) ** solution.problem.dim


def test_a_double_integrator_starts_at_its_riccati_solution(trained):
    solution = mfgtf.load(trained("cart")[1])
    assert_meets_riccati(solution, problems.chain(1))
    assert solution.report["iterations"] == 0 and mass_at(solution, 0.7, 4) == pytest.approx(1, abs=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("masses", [2, 20])
def test_a_chain_of_masses_with_one_motor_meets_its_riccati_solution(masses):
    assert_meets_riccati(mfgtf.solve(problems.chain(masses)), problems.chain(masses))


@pytest.mark.long
def test_training_reaches_the_riccati_solution_from_another_start(monkeypatch):
    stated = problems.chain(1)
    hidden = [lambda x, t, log_density: x[:, 0] ** 2 / 2]  # its running cost, which the start will not see
    monkeypatch.setattr("mfgtf.games.linear.riccati.NEARLY_QUADRATIC", 2)
    options = {"drift": stated.state_matrix, "control": stated.control, "horizon": 2, "transport_weight": 0.5}
    problem = mfgtf.Problem(stated.initial, hidden, stated.terminal, **options)
    solution = mfgtf.solve(problem)
    x = problem.initial.sample(100, np.random.default_rng(0))
    assert truth.relative_rms(mfgtf.solve(problem, iterations=0).control(x, 0), solution.control(x, 0)) > 0.1
    assert_meets_riccati(solution, stated)


@pytest.mark.long
def test_a_regulator_with_noise_and_a_weight_matrix_meets_riccati():
    state, control = np.array([[0, 1, 0], [-1, 0, 0.5], [0, 0, -0.3]]), np.array([[0, 0], [1, 0], [0.5, 1.0]])
    weight, start = np.array([[0.5, 0.2], [0.2, 1.0]]), mfgtf.Gaussian([1, 0, -1], 0.2)
    motion = {"drift": state, "control": control, "transport_weight": weight, "diffusion": 0.1, "horizon": 2}
    solution = mfgtf.solve(mfgtf.Problem(start, [mfgtf.Quadratic(1)], [mfgtf.Quadratic(3)], **motion))
    steer = np.linalg.solve(weight, control.T)

    def backward(_, values):
        gain = values[:-1].reshape(3, 3)
        return np.append(
            np.eye(3) + state.T @ gain + gain @ state - gain @ control @ steer @ gain, 0.1 * np.trace(gain)
        )

    *gain, level = solve_ivp(backward, (0, 2), np.append(3 * np.eye(3), 0), rtol=1e-9).y[:, -1]
    gain, (mean, cov), x = np.reshape(gain, (3, 3)), start.moments(), start.sample(50, np.random.default_rng(0))
    assert solution.report["objective"] == pytest.approx(
        (mean @ gain @ mean + np.sum(gain * cov)) / 2 + level, rel=3e-3
    )
    assert truth.relative_rms(solution.control(x, 0), -x @ gain @ steer.T) < 3e-3
    assert solution.report["verdict"] == "good"


def regulated(state, control, start, horizon, weight=1.0):
    costs = [mfgtf.Quadratic(1)], [mfgtf.Quadratic(1)]
    return mfgtf.Problem(
        mfgtf.Gaussian(start, 0.01), *costs, drift=state, control=control, horizon=horizon, transport_weight=weight
    )


LONG_AND_STIFF = {
    "horizon 200": regulated([[0, 1], [0, 0]], [[0], [1]], [1, 0], 200),
    "cart-pole": regulated(
        [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 22, 0]], [[0], [1], [0], [-2]], [1, 0, 0.1, 0], 10, [[0.1]]
    ),
    "fast pole": regulated([[0, 1], [0, -5000]], [[0], [5000]], [1, 0], 1),
}


@pytest.mark.long
@pytest.mark.parametrize("name", LONG_AND_STIFF)
def test_a_long_or_stiff_regulator_meets_riccati(name):
    problem = LONG_AND_STIFF[name]
    gain, (mean, cov), report = truth.matrix_riccati(problem)(0), problem.initial.moments(), mfgtf.solve(problem).report
    assert report["objective"] == pytest.approx((mean @ gain @ mean + np.sum(gain * cov)) / 2, rel=5e-3)
    assert report["verdict"] == "good"


def test_a_gain_that_soars_at_the_last_instant_is_followed_throughout():
    problem = LONG_AND_STIFF["fast pole"]
    regulator = Survey(Job(problem, Settings(), Devices())).landscape.regulator
    potential, units, t = guide.guided(regulator, Settings()), regulator.system.units, np.array([0, 0.3, 0.99, 0.9995])
    x = np.tile([1.0, -0.5], (4, 1))
    costate = potential(units.points(x), t)["gradient"].numpy() @ units.basis * units.cost
    wanted = truth.matrix_riccati(problem)(t) @ x[0]
    np.testing.assert_allclose(costate[:3], wanted[:3], rtol=1e-3)
    np.testing.assert_allclose(costate[3], wanted[3], rtol=0.1)  # within the last instant


@given(st.integers(0, 1000), st.sampled_from([0.7, [0.3, 1.5]]))
def test_a_bounded_control_is_the_best_within_its_bounds(seed, limit):
    rng, weight, control = np.random.default_rng(seed), np.array([[2, 0.8], [0.8, 1]]), np.array([[1, 0.5], [0, 1]])
    motion = {"control": control, "transport_weight": weight, "max_speed": limit}
    system = System(mfgtf.Problem(mfgtf.Gaussian([0, 0], 1), terminal=[mfgtf.Quadratic()], **motion), Units.identity(2))
    costate = tf.constant(2 * rng.normal(size=(2, 1)))
    found = system.hamiltonian.at(0 * costate, 0 * costate[:1], Costate(costate)).control.numpy()[:, 0]
    within = {"type": "ineq", "fun": lambda u: limit - (np.abs(u) if np.ndim(limit) else np.linalg.norm(u))}
    best = minimize(
        lambda u: u @ weight @ u / 2 + costate.numpy()[:, 0] @ control @ u, [0.01, 0.01], constraints=within, tol=1e-12
    )
    np.testing.assert_allclose(found, best.x, atol=5e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "wording",
    [
        {"control": np.eye(4), "drift": np.zeros((4, 4)), "max_speed": 500.0},
        {"drift": lambda x, t: 0 * x},
    ],
    ids="+".join,
)
def test_the_wording_of_a_motion_does_not_change_the_answer(trained, wording):
    plain = trained("crowd")[0]
    stated = plain.problem
    problem = mfgtf.Problem(
        stated.initial, stated.running, stated.terminal, transport_weight=stated.transport_weight, **wording
    )
    report = mfgtf.solve(problem, iterations=150).report
    assert report["objective"] == pytest.approx(plain.report["objective"], rel=1e-3)
    assert (report["planner"], report["iterations"]) == (plain.report["planner"], plain.report["iterations"])


@pytest.mark.long
def test_noisy_agents_reflect_at_the_walls_of_a_floor():
    """In a corridor the way along it is a regulator's, and the crowd across it stays even."""
    floor, goal = "POLYGON ((-9 0, 9 0, 9 1, -9 1, -9 0))", mfgtf.Quadratic(4, [0, 0.5], matrix=[1, 0])
    problem = mfgtf.Problem(
        mfgtf.Uniform(low=[2, 0], high=[3, 1]), terminal=[goal], domain=floor, diffusion=0.2, max_speed=20.0
    )
    solution, x = mfgtf.solve(problem), problem.initial.sample(1000, np.random.default_rng(0))
    across = solution.simulate(x).positions[:, -1, 1]
    assert solution.report["objective"] == pytest.approx(0.8 * (2.5**2 + 1 / 12) / 2 + 0.2 * np.log(5), rel=0.02)
    assert 0 <= across.min() < across.max() <= 1 and across.std() == pytest.approx(12**-0.5, rel=0.1)


def cubic(x, p, t):
    return tf.reduce_sum(p * p, 1) ** 0.75 / 1.5


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"transport_power": 1.5},
        {"transport_power": 3},
        {"hamiltonian": cubic},
        {"max_speed": 0.8},
    ],
    ids="+".join,
)
def test_agents_go_straight_at_the_speed_that_their_own_small_problem_gives(options):
    power, limit = (
        options.get("transport_power", 3 if "hamiltonian" in options else 2),
        options.get("max_speed", np.inf),
    )
    problem = mfgtf.Problem(mfgtf.Gaussian([1.5, 0.5], 0.4), terminal=[mfgtf.Quadratic(2)], horizon=1.5, **options)
    solution, x = mfgtf.solve(problem), problem.initial.sample(4096, np.random.default_rng(0), "sobol")
    far = np.linalg.norm(x, axis=1)
    speed = np.minimum([brentq(lambda s, r=r: s ** (power - 1) - 2 * (r - 1.5 * s), 0, r) for r in far], limit)
    least = np.mean(1.5 * speed**power / power + (far - 1.5 * speed) ** 2)
    assert solution.report["objective"] == pytest.approx(least, rel=5e-3) and solution.report["verdict"] == "good"
    assert truth.relative_rms(solution.transport(x).position - x, -1.5 * x * (speed / far)[:, None]) < 0.01
    assert np.linalg.norm(solution.velocity(x * np.geomspace(1, 1e12, len(x))[:, None], 0.3), axis=1).max() <= limit
    assert mass_at(solution, 0.5, 5) == pytest.approx(1, abs=5e-3)


WAYS = [
    {"control": [[0, 1], [1, 0.5], [0, 2]], "transport_power": 3, "drift": np.arange(9).reshape(3, 3) / 9},
    {"control": lambda x, t: tf.stack([tf.sin(x), x * t[:, None] + 1], 2), "max_speed": 0.7},
    {"transport_power": 1.5, "max_speed": 1.0, "transport_weight": 2},
    {"control": [[0, 1], [1, 0.5], [0, 2]], "transport_weight": [[2, 0.5], [0.5, 1]], "max_speed": [0.4, 3]},
    {"transport_weight": [1, 2, 3], "max_speed": 0.6},
    {"hamiltonian": lambda x, p, t: (2 + tf.sin(x[:, 0] + t)) * tf.reduce_logsumexp(p, 1) + p[:, 1] ** 2},
]


@pytest.mark.parametrize("way", WAYS, ids=lambda way: "+".join(way))
def test_the_divergence_and_the_time_derivative_are_those_of_autodiff(way):
    problem = mfgtf.Problem(mfgtf.Gaussian([0, 0, 0], 1), terminal=[mfgtf.Quadratic()], **way)
    system = System(problem, Units(np.ones(3), np.diag([1, 2, 0.5]), np.diag([1, 0.5, 2]), 2.0, 3.0))
    potential = GuidedPotential(
        3, 6, 1, 2, 4, squares=3, guide_terms=3, curved=True, knots=[0, 0.2, 1], warp=0.5, dtype="float64"
    )
    rng = np.random.default_rng(0)
    weights = {name: value + 0.2 * rng.normal(size=value.shape) for name, value in potential.arrays().items()}
    halves = weights["hessians"].reshape(3, 3, 3)
    potential.assign(weights | {"hessians": (halves + halves.swapaxes(1, 2)).reshape(9, 3)})

    @tf.function(autograph=False)
    def both(position, time):
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([position, time])
            now = Flow(system, potential, potential.tensors()).at(time, State(position, 0 * time))
            parts, phi = tf.unstack(now.velocity), now.jet.phi
        divergence = sum(tape.gradient(part, position)[axis] for axis, part in enumerate(parts))
        own = [-now.slope.log_mass, now.jet.time_derivative, now.jet.gradient]
        return tf.concat(own, 0), tf.concat([divergence[None], *tape.gradient(phi, [time, position])], 0)

    @given(st.integers(0, 1000))
    def check(seed):
        rng = np.random.default_rng(seed)
        np.testing.assert_allclose(*both(rng.normal(size=(3, 5)), rng.uniform(size=(1, 5))), rtol=1e-6, atol=1e-7)

    check()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": [[1], [0]], "domain": "POLYGON ((-9 -9, 9 -9, 9 9, -9 9, -9 -9))"}, "needs a free velocity"),
        ({"transport_power": 1}, "power is 1"),
        ({"transport_power": 3, "transport_weight": [1, 2]}, "one number"),
        ({"control": [[1, 0]]}, "1 rows but dim is 2"),
        ({"drift": [[1, 0]]}, "Give 2 × 2"),
        ({"hamiltonian": lambda x, p, t: -tf.reduce_sum(p * p, 1)}, "not convex"),
        ({"hamiltonian": cubic, "max_speed": 1}, "whole price"),
    ],
)
def test_what_does_not_combine_is_refused_up_front(options, message):
    with pytest.raises(mfgtf.InputError, match=message):
        mfgtf.Problem(mfgtf.Gaussian([0, 0], 1), terminal=[mfgtf.Quadratic()], **options)
