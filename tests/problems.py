"""Problems and helpers that several test files share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import mfgtf
from tests import happenings, textbook

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
MFGTF = [sys.executable, "-m", "mfgtf"]
HOSTILE = "<script>alert($x^$)</script>"


def cloud_rows(count, seed, moved):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(count, 2)) * [0.5, 0.3]
    rows[:, 1] += rng.choice([-1.0, 1.0], count) * moved
    return rows + [3.0 * moved, 0]


def clouds():
    columns = ["east", HOSTILE]
    source, target = (mfgtf.Points(cloud_rows(1500, side, side), columns=columns) for side in (0, 1))
    return mfgtf.Problem(source, terminal=[mfgtf.KL(target)])


def custom():
    """A TFP start with bounded support, a drift that holds a variable, a Python cost and a weight matrix."""
    import tensorflow as tf
    import tensorflow_probability as tfp

    gain = tf.Variable(0.3)

    def swirl(x, t):
        return gain * tf.stack([-x[:, 1], tf.sin(x[:, 0]) - t * x[:, 1]], 1)

    def crowding(x, t, log_density):
        return tf.exp(log_density) * (1 + t) / 4 + tf.cos(x[:, 0]) / 4

    tfd = tfp.distributions
    return mfgtf.Problem(
        tfd.Independent(tfd.Gamma([8.0, 6.0], 4.0), 1),
        running=[crowding],
        terminal=[mfgtf.KL(tfd.Independent(tfd.Logistic([0.0, 1.0], 0.4), 1), weight=3)],
        transport_weight=[[1.0, 0.3], [0.3, 2.0]],
        horizon=2.0,
        drift=swirl,
    )


def bent(x):
    """The gradient of a convex function, which no linear map comes near."""
    return x + 1.5 * np.tanh(2 * x) + (np.roll(x, 1, 1) + np.roll(x, -1, 1)) / 4


def known_map():
    x, other = np.random.default_rng(0).normal(size=(2, 20_000, 5))
    return mfgtf.snapshots([x, bent(other)])


def chain(masses):
    """Masses on springs, with a motor on the first. One alone is a double integrator."""
    links = np.diff(np.eye(masses), axis=0)
    state = np.block([[np.zeros((masses, masses)), np.eye(masses)], [-2 * links.T @ links, np.zeros((masses, masses))]])
    start = mfgtf.Gaussian(np.r_[np.cos(np.arange(masses)), np.zeros(masses)], 0.2)
    costs = [mfgtf.Quadratic(1, matrix=np.repeat([1, 0], masses))], [mfgtf.Quadratic(4)]
    return mfgtf.Problem(
        start, *costs, drift=state, control=np.eye(2 * masses)[masses], horizon=2, transport_weight=0.5
    )


def noisy_regulator():
    motion = {"drift": [[0, 1, 0], [0, -0.2, 1], [0.3, 0, 0]], "control": np.eye(3)[:, 1:], "diffusion": 0.05}
    costs = [mfgtf.Quadratic(1)], [mfgtf.Quadratic(2)]
    return mfgtf.Problem(mfgtf.Gaussian([1, 0, -1], 0.2), *costs, horizon=4, transport_weight=[0.3, 2], **motion)


def lineage():
    """A frame of two kinds of cell that drift apart over uneven days, while those of one kind multiply."""
    import pandas as pd

    rng, parts = np.random.default_rng(0), []
    for day in (2, 3, 6):
        for kind, side, count in (("up", 1, 100 * day), (HOSTILE, -1, 200)):
            a, b = (rng.normal(size=(count, 2)) * 0.3 + [day / 2, side * day / 2]).T
            parts.append(pd.DataFrame({"day": f"day {day}", "kind": kind, "a": a, "b": b}))
    return pd.concat(parts, ignore_index=True)


def building():
    """Two rooms with an exit each, and a speed limit that only the furthest feel."""
    floor = "POLYGON ((0 0, 3 0, 3 2, 3.1 2, 3.1 0, 8 0, 8 3, 0 3, 0 0), (5 1, 6 1, 6 2, 5 2, 5 1))"
    exits = mfgtf.Quadratic(50, region="MULTIPOINT (0 0.5, 8 2.5)")
    return mfgtf.Problem(mfgtf.Uniform(floor), terminal=[exits], domain=floor, horizon=4, max_speed=1.2)


def corner():
    """A crowd that minds its density walks round the corner of an L."""
    floor, start = "POLYGON ((0 0, 4 0, 4 4, 2 4, 2 2, 0 2, 0 0))", mfgtf.Uniform(low=[0.2, 0.6], high=[1.2, 1.6])
    return mfgtf.Problem(start, [mfgtf.Congestion(2)], [mfgtf.Quadratic(5, [3.5, 3.5])], domain=floor)


def wing(pairs):
    """Offices of 5 × 6 on both sides of a corridor, which runs 4 past them at each end."""
    import shapely

    lefts = 5.0 * np.arange(pairs)
    parts = [shapely.box(-4, -1, 5 * pairs + 4, 1)]
    for side in (-1, 1):
        doors = lefts + np.where((np.arange(pairs) + side) % 3, 1, 3.1)
        parts += [
            *shapely.box(lefts, 1.15 * side, lefts + 4.85, 7 * side),
            *shapely.box(doors, 0, doors + 0.9, 2 * side),
        ]
    return shapely.union_all(parts).simplify(0)


def offices(pairs):
    floor, ends = wing(pairs), mfgtf.Quadratic(1, region=f"MULTIPOINT (-3 0, {5 * pairs + 3} 0)")
    return mfgtf.Problem(mfgtf.Uniform(floor), [mfgtf.Congestion(20)], [ends], horizon=30, domain=floor)


def saver(debts=False, dim=1):
    """Wealth earns 3% and a wage, and spending c is worth −1/c. All must be spent, or with `debts` none overdrawn."""
    import tensorflow as tf

    def hamiltonian(x, p, t):
        patience = tf.exp(-0.05 * t)[:, None]
        spent = tf.clip_by_value(tf.sqrt(patience / tf.maximum(-p, 1e-6)), 0.02, 1.0)
        return tf.reduce_sum(p * spent - patience / spent, 1)

    def overdraft(x, t, log_density):
        return tf.reduce_sum(tf.nn.relu(-0.02 - x) ** 2, 1)

    terms = ([mfgtf.Cost(overdraft, 500)], [mfgtf.Cost(overdraft, 2000)]) if debts else ([], [mfgtf.Quadratic(400)])
    start = mfgtf.Uniform(low=[0] * dim, high=[1] * dim)
    return mfgtf.Problem(start, *terms, drift=lambda x, t: 0.03 * x + 0.1, horizon=20, hamiltonian=hamiltonian)


PURSUIT = ([[0, 4], [-1, 0]], [0, 4], [[-2, 0], [0, 0]], [[0, 0], [0, 2]])
ROOTS = np.c_[np.cos(2 * np.pi * np.arange(3) / 3), np.sin(2 * np.pi * np.arange(3) / 3)]
CYCLE = (3 * np.roll(np.eye(3), 1, 1) - np.roll(np.eye(3), -1, 1), [1, 1, 1], ROOTS, ROOTS)


def chase(pulls, weights, starts, goals, dim=2, **options):
    """Each population is drawn to the others by `pulls`, and at the end to its goal."""
    names, each = ["hound", HOSTILE, "third"][: len(pulls)], {}
    for name, row, weight, start, goal in zip(names, pulls, weights, starts, goals, strict=True):
        running = [
            mfgtf.Interaction("quadratic", pull, of=other) for pull, other in zip(row, names, strict=True) if pull
        ]
        start, goal = (np.pad(np.array(point, float), (0, dim - 2)) for point in (start, goal))
        each[name] = mfgtf.Problem(mfgtf.Gaussian(start, 0.1), running, [mfgtf.Quadratic(weight, goal)], **options)
    return mfgtf.Populations(each)


TOLLS = {"toll": (10, 100), "place": (-2, 2)}


def tolled(toll="toll", place="place", **options):
    """The paper's crowd, with another weight and place for its obstacle."""
    plain = mfgtf.crowd()
    running = [mfgtf.Obstacle(toll, center=[place, 0], cov=[1, 0.5]), mfgtf.Entropy(0.01)]
    return mfgtf.Problem(plain.initial, running, plain.terminal, transport_weight=plain.transport_weight, **options)


def ring(count):
    """Populations on a circle each cross to the far side, and keep away from all the others."""
    names, each = "abcdefgh"[:count], {}
    for name, angle in zip(names, 2 * np.pi * np.arange(count) / count, strict=True):
        place = 4 * np.array([np.cos(angle), np.sin(angle)])
        running = [mfgtf.Interaction("gaussian", 20, 0.5, of=[other for other in names if other != name])]
        each[name] = mfgtf.Problem(mfgtf.Gaussian(place, 0.1), running, [mfgtf.Quadratic(10, -place)])
    return mfgtf.Populations(each)


def evacuation(floor, exits, people, start=None, **keys):
    import shapely

    keys = {"horizon": 200, "max_speed": 1.4, "jam_density": 3.76, "exits": shapely.MultiLineString(exits)} | keys
    return mfgtf.Problem(start or mfgtf.Uniform(region=floor), domain=floor, people=people, **keys)


def two_doors():
    """A room with a pillar, a narrow door and one that is twice as wide."""
    floor = "POLYGON ((0 0, 8 0, 8 6, 0 6, 0 0), (3.5 2.5, 4.5 2.5, 4.5 3.5, 3.5 3.5, 3.5 2.5))"
    return evacuation(floor, [[(0, 2.7), (0, 3.3)], [(8, 2.4), (8, 3.6)]], 90)


TRAINED = {
    "cart": (lambda: chain(1), {}),
    "lineage": (
        lambda: mfgtf.snapshots(lineage(), time="day", growth=1.0, columns=["a", "b"]),
        {"iterations": 30, "width": 24},
    ),
    "known map": (known_map, {"iterations": 30, "width": 32}),
    "crowd": (lambda: mfgtf.crowd(4), {"iterations": 150}),
    "clouds": (clouds, {"iterations": 100, "width": 24}),
    "custom": (custom, {"iterations": 25, "width": 8, "agents": 512}),
    "pursuit": (lambda: chase(*PURSUIT), {"width": 24, "depth": 1, "steps": 8}),
    "building": (building, {}),
    "corner": (corner, {}),
    "oil": (lambda: mfgtf.read_problem(ROOT / "examples" / "oil.toml"), {}),
    "evacuation": (two_doors, {}),
    "shocked": (textbook.shocked, {}),
    "careers": (happenings.careers, {}),
}


def shell(*command, env=None, **options):
    """Run a command to its end, and return its status and text."""
    words = [str(word) for word in command]
    return subprocess.run(words, capture_output=True, text=True, timeout=600, env=os.environ | (env or {}), **options)


def shake(potential, seed, size=0.3):
    """Give a potential weights at which no term vanishes."""
    rng = np.random.default_rng(seed)
    for variable in potential.trainable_weights:
        variable.assign(variable.numpy() + size * rng.normal(size=variable.shape) / np.sqrt(variable.shape[1]))
    return potential
