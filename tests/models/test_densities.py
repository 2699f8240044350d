"""A neural density: its equation, its mass, and the judge's estimate of its error. And levels under common noise."""

from functools import partial

import numpy as np
import pytest
import tensorflow as tf
from scipy.integrate import solve_bvp, solve_ivp
from scipy.special import i0
from scipy.stats import norm

import mfgtf
from mfgtf import Gaussian, InputError, Uniform
from mfgtf.models import bridge_sampling
from mfgtf.models.fokker_planck import Motion
from mfgtf.models.networks import density_fit, first_weights, serving, sizing
from mfgtf.models.networks.levels import Levels
from mfgtf.models.policies.answer import Answer
from mfgtf.models.policies.interface import Ask
from mfgtf.models.policies.jet import Jet
from tests.textbook import FREE, model


def test_the_residual_is_that_of_the_equation_in_the_density_by_autodiff():
    rng, keys = np.random.default_rng(0), {"bounds": {"y": (0, 2)}, "periodic": ["y"], "controls": {"u": FREE}}
    motion = {"drift": {"x": "u - x*cos(pi*y)", "y": "sin(x)"}, "noise": {"x": "0.5 + 0.2*tanh(x)", "y": 0.3}}
    game = model(Gaussian([0, 1], 0.05), "u**2/2 + density", "x**2", columns=["x", "y"], **keys, **motion).game
    plan, scales, times = first_weights.Blueprint(game, 0), sizing.first(game, 0, rng), np.linspace(0, 1, 9)
    arrays = Levels.first(game, times) | serving.no_levels(game, times)
    arrays |= {f"0.{name}": own for name, own in (plan.choices(scales, rng)[0] | scales).items()}
    weights = {name: own + 0.03 * rng.normal(size=own.shape) for name, own in plan.of_a_density(scales, rng).items()}
    strategy = Answer(game, "network", arrays | density_fit.first_arrays(0, weights, arrays["level_times"])).strategy(
        "float64"
    )
    x, t = tf.constant(rng.normal([[0], [1]], 0.2, (2, 12))), tf.constant(rng.random((1, 12)))
    with tf.GradientTape() as outer:
        outer.watch(x)
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([x, t])
            density = tf.exp(strategy.log_density(0, Ask(x, t)))
            spread = [(0.5 + 0.2 * tf.tanh(x[:1])) ** 2 * density, 0.09 * density]
        drift = tf.concat([strategy.control(0, Ask(x, t)) - x[:1] * tf.cos(np.pi * x[1:]), tf.sin(x[:1])], 0)
        flux = drift * density - tf.stack([tape.gradient(own, x)[at] for at, own in enumerate(spread)]) / 2
    outflow = np.einsum("inin->n", outer.jacobian(flux, x, experimental_use_pfor=True))
    network = strategy.densities[0]
    found = Motion.of(strategy, 0, Ask(x, t)).residual(Jet(network, network.given(Ask(x, t))))
    np.testing.assert_allclose(found, -(tape.gradient(density, t) + outflow) / density, rtol=2e-3, atol=5e-3)


def test_a_bridge_finds_the_mass_of_a_density_on_a_torus_times_a_half_line():
    rng = np.random.default_rng(0)
    crowd = np.vstack([rng.vonmises(0, 2, (8, 4000)), rng.exponential(1, (1, 4000))])
    found, _ = bridge_sampling.log_mass(lambda x: 2 * np.cos(x[:8]).sum(0) - x[8], crowd, rng, 4)
    assert found == pytest.approx(8 * np.log(2 * np.pi * i0(2)), abs=0.03)


def spreading(dim=4, start=None, last=0, **keys):
    """A crowd that minds its density, drifts off and spreads. It stays Gaussian, and the bounds are never reached."""
    x, u = ([f"{letter}{at}" for at in range(dim)] for letter in "xu")
    return model(
        start or Gaussian([0] * dim, 0.2), "0.3*log(density) + " + " + ".join(f"{own}**2/2" for own in u),
        f"{last}*log(density) + " + " + ".join(f"({own} - 2)**2/2" for own in x), columns=x,
        controls=dict.fromkeys(u, (-50, 50)), drift=dict(zip(x, u, strict=True)), noise=dict.fromkeys(x, 0.7), **keys,
    )  # fmt: skip


@pytest.mark.long
@pytest.mark.parametrize("last", [0, 0.3])
def test_networks_carry_a_density_that_agents_feel_over_time(last):
    """The mean goes straight to 1. The gain p and the variance v solve ṗ = p² + 0.3/v and v̇ = 0.49 − 2pv."""
    slopes, times = (lambda _, y: np.array([y[0] ** 2 + 0.3 / y[1], 0.49 - 2 * y[0] * y[1]])), np.linspace(0, 1, 50)
    exact = solve_bvp(slopes, lambda a, b: [a[1] - 0.2, b[0] - 1 + last / b[1]], times, np.full((2, 50), 0.3)).sol
    solution, rng = mfgtf.solve(spreading(last=last)), np.random.default_rng(0)
    (gain, variance), t = exact(t := rng.random(2000))[..., None], t
    x = t[:, None] + np.sqrt(variance) * rng.normal(size=(2000, 4))
    control, errors = (
        1 - gain * (x - t[:, None]),
        solution.log_density(x, t) - norm.logpdf(x, t[:, None], variance**0.5).sum(1),
    )
    assert solution.report["planner"] == "networks" and solution.report["verdict"] == "good"
    assert np.linalg.norm(solution.control(x, t) - control) < 0.03 * np.linalg.norm(control)
    assert np.sqrt(np.mean(errors**2)) < 0.1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"start": Uniform(low=[0] * 4, high=[1] * 4)},
            "from a start with edges needs a grid.*a gaussian or a mixture",
        ),
        ({"kind": "control"}, "planner's cost that reads the density needs a grid"),
        ({"exit": [{"rate": 1}]}, "beside states, events"),
    ],
)
def test_a_density_that_networks_cannot_carry_is_refused_with_a_remedy(keys, message):
    with pytest.raises(InputError, match=message):
        spreading(bounds={"x0": (-9, 9)}, **keys)


@pytest.mark.long
def test_networks_find_the_price_that_holds_a_stock_to_a_path():
    """The mean's own equation gives the rent, t²/2 − t."""
    others = dict.fromkeys(["z1", "z2", "z3"], 0.3)
    problem = model(
        Gaussian([0] * 4, 0.2), "u**2/2 + (a - 1 - t - z1 - z2 - z3)**2/2 + rent*a", "(a - 2)**2", horizon=2,
        columns=["a", *others], controls={"u": (-50, 50)}, noise={"a": 0.3} | others,
        prices={"rent": "a - 2*t + t**2/2"},
        drift={"a": "u"} | {name: f"-{name}" for name in others},
    )  # fmt: skip
    solution, times = mfgtf.solve(problem, width=32), np.linspace(0, 2, 9)
    errors = np.abs(solution.aggregates(times)[:, 0] - (times**2 / 2 - times))
    assert errors.max() < solution.report["aggregates"]["rent"]["error"] and errors[1:-1].max() < 0.02


sellers = partial(
    model,
    Gaussian([1], 0.1),
    columns=["q"],
    controls={"v": FREE},
    drift={"q": "v"},
    noise={"q": 0.5},
    common_noise={"q": 0.4},
)


@pytest.mark.parametrize(
    ("running", "keys"),
    [
        pytest.param("v**2/2 + q**2 + flow*v", {"aggregates": {"held": "q", "flow": "v"}}, marks=pytest.mark.slow),
        pytest.param(
            "v**2/2 + q**2 + flow*v",
            {"aggregates": {"held": "q"}, "prices": {"flow": "v - flow"}},
            marks=pytest.mark.long,
        ),
    ],
    ids=["aggregate", "price"],
)
def test_under_common_noise_a_level_that_reads_the_control_follows_from_the_observed_one(running, keys):
    """The mean's costate is η·held, with η̇ = η²/2 − 2, and the flow is half of minus that."""
    gain = solve_ivp(lambda _, own: own**2 / 2 - 2, (1, 0.5), [0.0], rtol=1e-9).y[0, -1]
    solution, held = mfgtf.solve(sellers(running, **keys)), np.array([0.5, 0.7, 0.9])
    assert solution.report["verdict"] == "good" and list(solution.report["aggregates"]) == ["flow"]
    np.testing.assert_allclose(solution.aggregates([0.5] * 3, held=held).T, [held, -gain * held / 2], rtol=0.015)
