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


def judged(answer, **more):
    from mfgtf.models.judge import assessment
    from mfgtf.models.judge.rig import Rig

    return assessment.of(answer, 0, Rig.of(answer, "float32"), **more)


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


class Tangle:
    """A noisy game whose Φ is chosen first: (1 + t) Σ √(1 + (aₖ·x − cₖ)²), with more slanted aₖ than there are axes.

    The running cost is what makes that solve the HJB equation, and agents are drawn further wherever the crowd strays.
    """

    NOISE = 0.5

    def __init__(self, dim):
        rng, count = np.random.default_rng(dim), 3 * dim // 2
        self.dim, self.centres, self.slants = dim, rng.uniform(-1, 1.5, count).round(2), np.zeros((count, dim))
        for at, row in enumerate(self.slants):
            row[[at % dim, (at + 1 + at // dim) % dim]] = rng.uniform([0.6, -0.7], [1, 0.7]).round(2)
        x, self.times, means = 0.5 * rng.normal(size=(1 << 14, dim)), np.linspace(0, 1, 101), []
        x = np.vstack([x, -x])
        for t in self.times:
            means.append(np.tanh(x).reshape(2, 16, -1).mean((0, 2)))
            noise = self.NOISE * 0.1 * rng.normal(size=(len(x) // 2, dim))
            noise, here = np.vstack([noise, -noise]), self.control(x, t)
            x = x + noise + 0.005 * (here + self.control(x + noise + 0.01 * here, t + 0.01))
        self.means, self.error = np.mean(means, 1), np.std(means, 1).max() / 4  # the standard error of those

    def control(self, x, t):
        along = x @ self.slants.T - self.centres
        return -(1 + t) * (along / np.sqrt(1 + along**2)) @ self.slants

    def aggregates(self, times):
        return np.interp(times, self.times, self.means)[:, None]

    def problem(self):
        def summed(weights, terms):
            return "(" + " + ".join(f"{a:.6g}*{term}" for a, term in zip(weights, terms, strict=True) if a) + ")"

        axes, each, define = [f"x{axis}" for axis in range(self.dim)], range(len(self.slants)), {}
        for at, (slant, centre) in enumerate(zip(self.slants, self.centres, strict=True)):
            define |= {f"y{at}": f"{summed(slant, axes)} - {centre}", f"r{at}": f"sqrt(1 + y{at}**2)"}
        whole, ones = " + ".join(f"r{at}" for at in each), np.ones(self.dim)
        slopes = [summed(own, [f"y{at}/r{at}" for at in each]) + "**2" for own in self.slants.T]
        bend = summed(np.square(self.slants).sum(1), [f"r{at}**-3" for at in each])
        leaning, controls = summed(ones, [f"tanh({own})" for own in axes]), [f"u{axis}" for axis in range(self.dim)]
        running = (
            f"{summed(ones, [own + '**2' for own in controls])}/2 + (1 + t)**2*{summed(ones, slopes)}/2 - ({whole})"
            f" - {self.NOISE**2 / 2}*(1 + t)*{bend} - (lean - usual)*{leaning}"
        )
        return model(
            mfgtf.Gaussian(np.zeros(self.dim), 0.25), running, f"2*({whole})", columns=axes, define=define,
            series={"usual": {"times": self.times, "values": self.means}}, aggregates={"lean": f"{leaning}/{self.dim}"},
            controls=dict.fromkeys(controls, FREE), drift=dict(zip(axes, controls, strict=True)),
            noise=dict.fromkeys(axes, self.NOISE),
        )  # fmt: skip


def market(bound=np.inf, **keys):
    """A linear-quadratic game with a price. A `bound` that no agent reaches keeps it from Riccati's equation."""
    return model(
        mfgtf.Gaussian([1, 0, -1, 0], 0.1),
        "u**2/2 + v**2/2 + fee*u + (x1 + x3 - middle)**2 + flow*v", "x2**2 + (x4 - 1)**2",
        controls={"u": (-bound, bound), "v": FREE}, aggregates={"middle": "x2", "flow": "v"},
        prices={"fee": {"clears": "u - sin(4*t)"}}, drift={"x1": "u", "x2": "x1", "x3": "-x3", "x4": "v"},
        noise=dict.fromkeys(["x1", "x2", "x3", "x4"], 0.3), **keys,
    )  # fmt: skip


def saver():
    """With a logarithmic utility, no return on wealth changes what is spent of it."""
    return model(
        mfgtf.Gaussian([2, 0.03, 0], [0.04, 1e-4, 1e-4]), "-log(u)", "-log(a)", columns=["a", "r", "z"],
        horizon=5, discount=0.05, controls={"u": (0, np.inf)}, bounds={"a": (0, np.inf)},
        drift={"a": "(r + z)*a - u", "r": "0.3*(0.03 - r)", "z": "-z"}, noise={"r": 0.01, "z": 0.02},
    )  # fmt: skip


def saver_control(x, t):
    fade = np.exp(-0.05 * (5 - t))
    return np.asarray(x)[:, :1] / ((1 - fade) / 0.05 + fade)


def investors():
    """Merton's investors, who differ in their taste for risk and in their stock. The crowd's wealth is only watched."""
    return model(
        mfgtf.Uniform(low=[0, 1.5, 0.1, 0.3], high=[2, 2.5, 0.2, 0.4]), None, "-wealth**power/power",
        columns=["wealth", "tolerance", "gain", "risk"], define={"power": "1 - 1/tolerance"},
        controls={"share": FREE}, bounds={"wealth": (0, np.inf)}, aggregates={"log_wealth": "log(wealth)"},
        drift={"wealth": "share*gain*wealth"}, noise={"wealth": "share*risk*wealth"},
    )  # fmt: skip


def investors_control(x, t):
    return x[:, 1:2] * x[:, 2:3] / x[:, 3:] ** 2


def investors_log_wealth(times):
    """It grows by the mean of (tolerance − tolerance²/2)·gain²/risk², whose three factors are independent."""
    growth = (2 - (4 + 1 / 12) / 2) * (0.15**2 + 0.01 / 12) / (0.3 * 0.4)
    return (np.log(2) - 1 + growth * np.asarray(times))[:, None]


def crowded(dim=5, **keys):
    """Each axis has Φ = log cosh x, and the density is in proportion to exp(−2Φ/0.36). Agents mind its logarithm."""
    each = "0.2*log(cosh(x)) + tanh(x)**2/2 - 0.18*(1 - tanh(x)**2) + 0.3*2/0.36*log(cosh(x))"
    x, u = ([f"{letter}{at}" for at in range(dim)] for letter in "xu")
    cost = " + ".join(f"{push}**2/2 + {each.replace('x', own)}" for own, push in zip(x, u, strict=True))
    return model(
        mfgtf.Gaussian([0.8] * dim, 0.1), f"0.3*log(density) + {cost}", columns=x, controls=dict.fromkeys(u, FREE),
        drift=dict(zip(x, u, strict=True)), noise=dict.fromkeys(x, 0.6), **{"horizon": np.inf, "discount": 0.2} | keys,
    )  # fmt: skip


def control_errors(solution, truth):
    """Return each control's relative distance from `truth(x, t)`, along simulated agents of the crowd."""
    problem = solution.problem
    starts = problem.game.starts(0, 1024, np.random.default_rng(1))
    if problem.game.long_run:
        starts = solution.sample(1024, seed=1)[list(problem.names)].to_numpy()
    paths, sums = solution.simulate(starts, 1), 0.0
    for at in range(paths.positions.shape[1] - 1):
        x, t = paths.positions[:, at], paths.times[0, at : at + 2].mean()
        sums += np.square([solution.control(x, t) - truth(x, t), truth(x, t)]).sum(1)
    return np.sqrt(sums[0] / sums[1])
