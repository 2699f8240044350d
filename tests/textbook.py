"""Models in formulas whose answers are known, and what several test files ask of them."""

from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

import mfgtf
from mfgtf import Formula
from mfgtf.models.lattice import refinement
from mfgtf.models.policies.answer import Answer

FREE = (-np.inf, np.inf)


def model(initial, running=None, terminal=None, **keys):
    """A problem whose costs are each one formula."""
    return mfgtf.Problem(initial, *([Formula(own)] if own else [] for own in (running, terminal)), **keys)


def on_a_lattice(problem, effort=0):
    chain = refinement.solved(problem.game, effort, np.random.default_rng(0), lambda _: None, lambda: False)
    return Answer(problem.game, "table", refinement.tables(chain))


def asked(answer, name, x, t, index=0):
    """Return `control` or `value` at rows x."""
    import tensorflow as tf

    from mfgtf.models.policies.interface import Ask

    rows = tf.constant(np.asarray(x, float).T)
    return getattr(answer.strategy("float64"), name)(index, Ask(rows, t + 0 * rows[:1])).numpy().T


def herd(pull=2.0, **keys):
    """Each agent is drawn to the crowd's mean, and in the end to 1."""
    start, running = mfgtf.Gaussian([-1], 0.2), f"u**2/2 + {pull}/2*(x - middle)**2"
    motion = {"controls": {"u": FREE}, "drift": {"x": "u"}, "noise": {"x": 0.4}, "aggregates": {"middle": "x"}}
    return model(start, running, "3/2*(x - 1)**2", columns=["x"], **motion | keys)


def herd_control(x, t, pull=2.0):
    """The mean goes straight, and the spread about it has a Riccati equation of its own."""
    gain = solve_ivp(lambda _, p: p * p - pull, (1, t), [3.0], rtol=1e-10).y[0, -1] if t < 1 else 3.0
    return 1.5 - gain * (np.asarray(x) - (-1 + 1.5 * t))


def ridge(dim=1, **keys):
    """Noisy agents who end in either of two troughs along each axis. Cole and Hopf's transform solves it."""
    names = [f"x{axis}" for axis in range(dim)]
    return model(
        mfgtf.Gaussian(np.full(dim, 0.2), 0.1),
        " + ".join(f"u{axis}**2/2" for axis in range(dim)),
        " + ".join(f"1.5*cos(2*{name}) + 0.3*{name}**2" for name in names),
        columns=names,
        controls={f"u{axis}": FREE for axis in range(dim)},
        drift={name: f"u{axis}" for axis, name in enumerate(names)},
        noise=dict.fromkeys(names, 0.8),
        **keys,
    )


def ridge_phi(x, t):
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    ends = np.asarray(x)[..., None] + 0.8 * np.sqrt(1 - t) * nodes
    return -0.64 * np.log(np.exp(-(1.5 * np.cos(2 * ends) + 0.3 * ends**2) / 0.64) @ weights / weights.sum())


def ridge_control(x, t):
    return (ridge_phi(x - 1e-4, t) - ridge_phi(x + 1e-4, t)) / 2e-4


def ridge_optimum():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return ridge_phi(0.2 + np.sqrt(0.1) * nodes, 0) @ weights / weights.sum()


def households(extra=0.0, states=4, **keys):
    """A long-run economy. Beyond wealth and skill, health and luck with returns move by `extra` times their rates."""
    names = ["wealth", "skill", "health", "luck"][:states]
    more = {"health": 0, "luck": 0} if states == 2 else {}
    return model(
        mfgtf.Uniform(low=[0, 0.6, -0.1, -0.1][:states], high=[10, 1.4, 0.1, 0.1][:states]),
        "-log(spending)",
        columns=names,
        horizon=np.inf,
        discount=0.06,
        controls={"spending": (0.02, np.inf)},
        bounds=dict(zip(names, [(0, np.inf), (0.2, 1.8), (-0.5, 0.5), (-0.5, 0.5)], strict=False)),
        define={"rent": "0.3*capital**-0.7 - 0.08", "pay": "0.7*capital**0.3", "extra": extra} | more,
        drift={"wealth": "pay*(skill + extra*health) + (rent + 0.05*extra*luck)*wealth - spending"}
        | dict(zip(names[1:], ["0.2*(1 - skill)", "-0.3*extra*health", "-0.4*extra*luck"], strict=False)),
        noise=dict(zip(names[1:], [0.3, "0.2*extra", "0.25*extra"], strict=False)),
        **{"aggregates": {"capital": "wealth"}} | keys,
    )


def shocked(rate=1.0):
    """Everyone is shaken at once, and each wants to end at half the crowd's mean. See `shocked_control`."""
    return model(
        mfgtf.Gaussian([0.5], 0.2),
        "u**2/2",
        "2*(x - middle/2)**2",
        columns=["x"],
        controls={"u": FREE},
        aggregates={"middle": "x"},
        drift={"x": "u"},
        noise={"x": 0.3},
        common_noise={"x": 0.5 * rate},
    )


def shocked_control(x, t, middle):
    """The costate is p(t)(x − middle) + q(t)·middle, where each solves ṗ = p², from 4 and from 2."""
    return -4 / (1 + 4 * (1 - t)) * (x - middle) - 2 / (1 + 2 * (1 - t)) * middle


FAMILY = partial(herd, "pull", parameters={"pull": (0.5, 4)})
