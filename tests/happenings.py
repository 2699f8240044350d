"""Models with states, jumps, exits and entry, and what is known of each without the package."""

from functools import cache

import numpy as np
from scipy.integrate import solve_bvp
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

import mfgtf
from mfgtf import Gaussian, Uniform
from tests.textbook import model

FREE = (-np.inf, np.inf)
SIZE, SIZE_SQUARED = 0.4, 0.4**2 + 0.4**2 / 12  # the moments of a jolt
JOLTED_MOMENTS = 0.25 + 2 * SIZE / 2, 0.01 + (0.09 + 2 * SIZE_SQUARED) / 2  # of the crowd at the end


def jolted(dim=1, rate=2, **keys):
    """Agents steer to zero, and every axis jumps up by one drawn size."""
    x, u = ([f"{letter}{at}" for at in range(dim)] for letter in "xu")
    return model(
        Gaussian([0.5] * dim, 0.04), *(" + ".join(f"{own}**2/2" for own in each) for each in (u, x)),
        columns=x, controls=dict.fromkeys(u, FREE), drift=dict(zip(x, u, strict=True)), noise=dict.fromkeys(x, 0.3),
        draws={"size": Uniform(low=0.2, high=0.6)}, jump={"rate": rate, "to": {own: f"{own} + size" for own in x}},
        **keys,
    )  # fmt: skip


def jolted_control(x, t, rate=2):
    return -(x + rate * SIZE * (1 - t)) / (2 - t)


def jolted_phi(x):
    return (x + 2 * SIZE) ** 2 / 4 + (0.09 + 2 * SIZE_SQUARED) / 2 * np.log(2)


def ladder(**keys):
    """That of `examples/ladder.toml`, with any other keys."""
    return model(
        None, "effort**2/2 - 0.4*rung + density", horizon=4, controls={"effort": (0, 2)},
        states={"rung": {"values": range(5), "start": [0.6, 0.4, 0, 0, 0]}},
        jump=[
            {"rate": "effort*(rung < 4)", "to": {"rung": "rung + 1"}},
            {"rate": "0.5*(rung > 0)", "to": {"rung": "rung - 1"}},
        ],
        **keys,
    )  # fmt: skip


def ladder_truth(crowding=1):
    """Return times, and at each Φ, the shares and the effort, by collocation on the ten equations."""

    def effort(phi):
        return np.clip(-np.diff(phi, axis=0, append=phi[-1:]), 0, 2)

    def slopes(_, both):
        phi, shares = np.split(both, 2)
        up, down = effort(phi), 0.5 * (np.arange(5) > 0)[:, None]
        paid = up**2 / 2 - 0.4 * np.arange(5)[:, None] + crowding * shares
        change = up * (np.roll(phi, -1, 0) - phi) + down * (np.roll(phi, 1, 0) - phi)
        flows = np.roll(up * shares, 1, 0) + np.roll(down * shares, -1, 0) - (up + down) * shares
        return np.vstack([-paid - change, flows])

    times = np.linspace(0, 4, 201)
    found = solve_bvp(
        slopes, lambda a, b: np.r_[b[:5], a[5:] - [0.6, 0.4, 0, 0, 0]], times, np.zeros((10, 201)), tol=1e-5
    )
    assert found.success
    phi, shares = np.split(found.sol(times), 2)
    return times, phi.T, shares.T, effort(phi).T


def crashing():
    """An investor's stock loses between a fifth and a half, once in four years."""
    return model(
        Uniform(low=0.8, high=1.2), None, "1/wealth", horizon=2, columns=["wealth"], bounds={"wealth": (0, np.inf)},
        controls={"share": (0, 1)}, drift={"wealth": "0.15*share*wealth"}, noise={"wealth": "0.2*share*wealth"},
        draws={"loss": Uniform(low=0.2, high=0.5)}, jump={"rate": 0.25, "to": {"wealth": "wealth*(1 - share*loss)"}},
    )  # fmt: skip


def crashing_truth():
    """Return the best share, and the rate at which 1/wealth grows under it."""
    losses = np.linspace(0.2, 0.5, 20001)
    best = minimize_scalar(lambda s: -0.15 * s + 0.04 * s**2 + 0.25 * np.mean(1 / (1 - s * losses) - 1), bounds=(0, 1))
    return best.x, best.fun


def put():
    return model(
        Uniform(low=0.8, high=1.3), horizon=np.inf, discount=0.06, columns=["price"], bounds={"price": (0, np.inf)},
        controls={}, drift={"price": "0.06*price"}, noise={"price": "0.35*price"},
        exit={"optional": True, "cost": "-max(1 - price, 0)"},
    )  # fmt: skip


def put_truth(prices):
    """Return the price at which it is exercised, and its values (McKean, 1965)."""
    power = 2 * 0.06 / 0.35**2
    edge = power / (1 + power)
    return edge, np.where(prices > edge, (1 - edge) * (prices / edge) ** -power, 1 - prices)


def basket(count, joined):
    """An American put on the geometric mean of `count` assets, each of which is that of so many `joined` ones."""
    names, drift = [f"s{at}" for at in range(count)], 0.05 - 0.045 * (1 - 1 / joined)
    mean = f"exp(({' + '.join(f'log({own})' for own in names)})/{count})"
    return model(
        Uniform(low=[0.85] * count, high=[1.15] * count), None, "-payoff", discount=0.05, columns=names, controls={},
        define={"payoff": f"max(1 - {mean}, 0)"}, bounds=dict.fromkeys(names, (0, np.inf)),
        drift={own: f"{drift}*{own}" for own in names}, noise={own: f"{0.3 / joined**0.5}*{own}" for own in names},
        exit={"optional": True, "cost": "-payoff"},
    )  # fmt: skip


def lifetimes(rate, **keys):
    """People die at the rate ½, and are born between the ages of 0 and 1. Each pays for how many they are."""
    usual = {"horizon": 4, "drift": {"age": 1}, "exit": {"rate": 0.5}}
    return model(
        Uniform(low=1, high=2), "people", columns=["age"], controls={}, aggregates={"people": "1", "years": "age"},
        entry={"rate": rate, "at": Uniform(low=0, high=1)}, **usual | keys,
    )  # fmt: skip


def lifetimes_truth(arriving, replacing):
    """Return the mass and the sum of the ages at the end."""
    born = np.array([replacing / 2, 0, arriving])
    return (expm(4 * np.array([born - [0.5, 0, 0], born / 2 + [1, -0.5, 0], [0, 0, 0]])) @ [1, 1.5, 1])[:2]


@cache
def free_entry():
    return lifetimes("exp(-phi)", horizon=np.inf, discount=0.1)


def careers():
    """Workers study, find and lose jobs, die, and give up if they like. The young arrive without a job."""
    return mfgtf.Problem(
        Uniform(low=0.4, high=1), [mfgtf.Formula("study**2 + 0.4 - job*skill/sqrt(people)")], horizon=3, discount=0.1,
        columns=["skill", "job"], states={"job": {"values": ["idle", "busy"], "start": [0.3, 0.7]}},
        bounds={"skill": (0, 3)}, controls={"study": (0, 1)}, aggregates={"people": "1"},
        drift={"skill": "study*skill*(1 - skill/3) - 0.1*skill"}, noise={"skill": "0.1*skill*(1 - skill/3)"},
        draws={"kept": Uniform(low=0.7, high=1)},
        jump=[
            {"rate": "2*(job == idle)", "to": {"job": "busy"}, "cost": 0.05},
            {"rate": "0.3*(job == busy)", "to": {"job": "idle", "skill": "kept*skill"}},
        ],
        exit=[{"rate": 0.1}, {"optional": True, "cost": 0.3}],
        entry={"rate": 0.2, "at": Uniform(low=0.5, high=0.8), "states": {"job": "idle"}},
    )  # fmt: skip
