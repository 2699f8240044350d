"""One model for a family of problems, against Riccati's equation and single solves."""

import json
import pickle

import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import multivariate_normal

import mfgtf
from mfgtf.grid.options import GridSettings
from mfgtf.grid.solver import solve_on_grid
from mfgtf.io.files import problem_store
from mfgtf.io.files.schema import build_problem
from mfgtf.problem.system import System
from mfgtf.problem.terms import Crowd
from mfgtf.serve import signatures
from mfgtf.serve.figures import page
from mfgtf.units import Units
from tests import truth
from tests.games.test_populations import velocity_errors
from tests.problems import MFGTF, TOLLS, shell, tolled
from tests.serve.conftest import c_program  # noqa: F401
from tests.serve.test_export import assert_live, questions

FILE = """
[parameters]
price = [0.5, 2]
pull = [1, 4]
gx = [-1, 1]
[initial]
type = "gaussian"
mean = [2, 1]
cov = 0.3
[transport]
weight = "price"
[[terminal]]
type = "quadratic"
weight = "pull"
center = ["gx", 0]
"""


def mixed(toll="toll", gx="gx", parameters=None):
    def hill(x, t, log_density, gx=gx):
        return tf.exp(-((x[:, 0] - gx) ** 2)) * (1 + t) + 0.1 * log_density

    def wind(x, t, toll=toll):
        return tf.sin(x) * tf.reshape(toll + 0 * t, [-1, 1])

    running = [mfgtf.Obstacle(toll, center=[gx], cov=0.5, axes=[1]), mfgtf.Cost(hill, toll), mfgtf.Congestion(toll)]
    terminal = [mfgtf.Quadratic(2, [1, gx]), mfgtf.KL(mfgtf.Gaussian([0, 0], 1), 3)]
    return mfgtf.Problem(mfgtf.Gaussian([0, 1], 0.5), running, terminal, drift=wind, horizon=2, parameters=parameters)


def behaviour(problem, points):
    """Return the costs and the drift at points in the user's units, through solver units that mix nothing up."""
    scales = np.linspace(1, 2, problem.dim) if problem.steering else np.full(problem.dim, 1.5)
    units = Units(np.full(problem.dim, 0.5), np.diag(scales), np.diag(1 / scales), 2.0, 3.0)
    system, position = System(problem, units), tf.constant(units.points(points).T)
    crowd = Crowd(position, 0.3 + 0 * position[:1], system.initial.log_density(position), 1 + 0 * position[:1])
    drift = units.inverse @ system.drift.velocity(position, crowd.time)
    return np.vstack([*system.running(crowd)[:2], *system.terminal(crowd)[:2], drift[:2]])


def test_the_lifted_problem_is_each_single_one_even_after_it_is_stored(tmp_path):
    family = mixed(parameters={"toll": (1, 5), "gx": (-2, 2)})
    problem_store.write(family, tmp_path)
    stored = problem_store.read(tmp_path)
    assert stored.describe() == family.describe()

    for toll, gx in [(1.0, 2.0), (3.7, -0.4)]:
        x = np.random.default_rng(0).normal(size=(7, 2))
        wanted = behaviour(mixed(toll, gx), x)
        np.testing.assert_allclose(behaviour(stored.lifted, np.c_[x, [[toll, gx]] * 7]), wanted, rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(behaviour(stored.at({"toll": toll, "gx": gx}), x), wanted, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('weight = "pull"', 'weight = "pul"', "terminal.0..weight holds 'pul'.*pull"),
        ('center = ["gx", 0]', "", "Nothing reads the parameter gx"),
        ("pull = [1, 4]", "pull = [-1, 4]", "weight is -1"),
        ("gx = [-1, 1]", "gx = [1, 1]", "parameters.gx is"),
        ("gx = [-1, 1]", "gx = [-1, 1]\nt = [0, 1]", "'t' cannot name"),
        ("[initial]", '[domain]\nwkt = "POLYGON ((-9 -9, 9 -9, 9 9, -9 -9))"\n[initial]', "do not go with domain"),
    ],
)
def test_a_fault_in_a_family_is_named(tmp_path, old, new, message):
    (tmp_path / "family.toml").write_text(FILE.replace(old, new))
    with pytest.raises(mfgtf.InputError, match=message):
        mfgtf.read_problem(tmp_path / "family.toml")


@pytest.mark.slow
def test_a_small_family_is_right_across_its_range():
    """The velocity is (2 − x)/(1/pull + 1 − t)."""
    problem = mfgtf.Problem(
        mfgtf.Gaussian([0], 0.2), terminal=[mfgtf.Quadratic("pull", [2])], parameters={"pull": (1, 4)}
    )
    solution, x = mfgtf.solve(problem, iterations=300, width=16), np.linspace(-0.7, 0.7, 9)[:, None]
    assert (solution.report["planner"], solution.report["verdict"]) == ("network", "good")
    for pull in (1, 2.3, 4):
        assert truth.relative_rms(solution.velocity(x, 0, pull=pull), (2 - x) / (1 / pull + 1)) < 0.03


@pytest.mark.long
def test_a_linear_quadratic_family_meets_its_closed_form_and_is_served(tmp_path, c_program):  # noqa: F811
    (tmp_path / "family.toml").write_text(FILE)
    mfgtf.solve(mfgtf.read_problem(tmp_path / "family.toml"), run := tmp_path / "run")
    solution, rng = pickle.loads(pickle.dumps(mfgtf.load(run))), np.random.default_rng(0)
    assert solution.report["verdict"] == "good" and "price = " in solution.report["verdict_reason"]
    for price, pull, gx in [(0.5, 4, -1), (2, 1, 1), (0.8, 2.9, 0.3)]:
        own, t = solution.at(price=price, pull=pull, gx=gx), rng.random(300)
        x = own.transport(own.problem.initial.sample(300, rng), 0, t).position
        wanted = ([gx, 0] - x) / (price / pull + 1 - t[:, None])
        assert truth.relative_rms(own.velocity(x, t), wanted) < 0.01
        np.testing.assert_allclose(solution.velocity(x, t, parameters=[price, pull, gx]), own.velocity(x, t), atol=1e-9)
        least = ((2 - gx) ** 2 + 1.6) / 2 / (1 / pull + 1 / price)
        assert own.evaluate(agents=8192)["objective"] == pytest.approx(least, rel=3e-3)
    words = [
        word
        for signature, inputs in questions(solution)
        for word in (
            signature,
            7,
            *(f"{key}={','.join(map(repr, np.ravel(own).tolist()))}" for key, own in inputs.items()),
        )
    ]
    done = shell(c_program, run / "saved_model/1", *words, "phi", 1, "x=0,0", "t=0", "parameters=1,9,0")
    assert_live(solution, [json.loads(line) for line in done.stdout.splitlines()])
    assert "parameters must be price from 0.5 to 2, pull from 1 to 4" in done.stderr
    (tmp_path / "rows.csv").write_text("x1,x2,gx\n2,1,0.5\n")
    done = shell(
        *MFGTF, "query", run, f"--points={tmp_path}/rows.csv", "--signature=phi", "--parameters=price=1,pull=2"
    )
    assert float(done.stdout.split(",")[-1]) == pytest.approx(3.25 / 3, rel=0.02)


def test_noise_leaves_the_parameters_alone():
    ranges = {"pull": (1, 4)}
    family = mfgtf.Problem(
        mfgtf.Gaussian([2, 1], 0.3), terminal=[mfgtf.Quadratic("pull")], diffusion=0.5, parameters=ranges
    )
    root = System(family.lifted, Units.identity(3)).noise_root
    np.testing.assert_allclose(root @ root.T, np.diag([1, 1, 0]))


@pytest.mark.long
def test_a_noisy_family_meets_riccati():
    start, ranges = mfgtf.Gaussian([2, 1], 0.3), {"pull": (1, 4)}
    solution = mfgtf.solve(mfgtf.Problem(start, terminal=[mfgtf.Quadratic("pull")], diffusion=0.2, parameters=ranges))
    x = start.sample(2000, np.random.default_rng(0), "sobol")
    for pull in (1, 2.7):
        own, variance = solution.at(pull=pull), (0.3 + 0.4 * (1 + pull)) / (1 + pull) ** 2
        assert truth.relative_rms(own.velocity(x, 0), -x * pull / (1 + pull)) < 0.02
        least = 2.8 * pull / (1 + pull) + 0.4 * np.log(1 + pull)
        assert own.evaluate(agents=4096)["objective"] == pytest.approx(least, rel=0.02)
        for ends in (own.transport(x).position, solution.simulate(x, pull=pull).positions[:, -1]):
            assert ends.var(0).mean() == pytest.approx(variance, rel=0.08)
    assert solution.report["verdict"] == "good"


def chase(hunger="hunger", far="far", **options):
    hound = mfgtf.Problem(mfgtf.Gaussian([-2, 0], 0.1), [mfgtf.Interaction("quadratic", hunger, of="hare")], **options)
    fear = [mfgtf.Interaction("quadratic", -1, of="hound")]
    hare = mfgtf.Problem(mfgtf.Gaussian([0, 0], 0.1), fear, [mfgtf.Quadratic(4, [0, far])], **options)
    return mfgtf.Populations({"hound": hound, "hare": hare})


def test_populations_share_their_parameters():
    family = chase(parameters={"hunger": (2, 5), "far": (1, 3)})
    assert family.at({"hunger": 3, "far": 1}).describe() == chase(3, 1).describe()
    assert build_problem(family.describe()).describe() == family.lifted.stated.describe() == family.describe()
    assert ("parameters", "far from 1 to 3") in page._problem_rows(family.describe())
    assert signatures.of(family)["phi"] == ("x", "t", "population", "parameters")
    with pytest.raises(mfgtf.InputError, match="Nothing reads the parameter far"):
        mfgtf.solve(chase(far=2, parameters={"hunger": (2, 5), "far": (1, 3)}))
    with pytest.raises(mfgtf.InputError, match="parameters of 'hare' differs"):
        mfgtf.Populations({"hound": family.members["hound"], "hare": chase(3, 1).members["hare"]})


@pytest.mark.long
def test_a_family_of_pursuits_meets_the_equations_of_its_means_and_is_served(tmp_path):
    mfgtf.solve(chase(parameters={"hunger": (2, 5), "far": (1, 3)}), tmp_path)
    solution, served = mfgtf.load(tmp_path), tf.saved_model.load(str(tmp_path / "saved_model/1")).signatures["phi"]
    assert solution.report["verdict"] == "good" and "hunger = " in solution.report["verdict_reason"]
    for hunger, far in [(2, 3), (4.3, 1.6)]:
        own = solution.at(hunger=hunger, far=far)
        assert max(velocity_errors(own, [[0, hunger], [-1, 0]], [0, 4], [[-2, 0], [0, 0]], [[0, 0], [0, far]])) < 0.02
        found = [
            solution.phi([0, 0.1], 0, population="hare", hunger=hunger, far=far),
            solution["hare"].phi([0, 0.1], 0, [hunger, far]),
            served(x=[[0, 0.1]], t=[0.0], population=[1], parameters=[[float(hunger), far]])["phi"],
        ]
        np.testing.assert_allclose(np.ravel(found), own["hare"].phi([0, 0.1], 0)[0], atol=1e-4)


def paid(solution, problem, rate, **values):
    """Return the mean cost along served paths, with `rate(x, log_density)` on the way, and where they end."""
    x, path = problem.initial.sample(1024, np.random.default_rng(0), "sobol"), []
    level = problem.initial.log_density(tf.constant(x.T)).numpy()[0]
    for end in np.linspace(0, 1, 49):
        x, log_det = solution.transport(x, max(end - 1 / 48, 0), end, **values)
        path.append((x, level := level - log_det))
    effort = 24 * problem.transport_weight[0, 0] * np.square(np.diff([x for x, _ in path], axis=0)).sum((0, 2))
    return np.mean(effort + np.trapezoid([rate(*pair) for pair in path], dx=1 / 48, axis=0)), x, level


@pytest.mark.long
def test_the_papers_crowd_with_a_moving_obstacle_meets_the_grid_at_every_value():
    solution, gaps = mfgtf.solve(tolled(parameters=TOLLS)), []
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 121)] * 2), -1).reshape(-1, 2)
    for toll, place in [
        (10, -2),
        (10, 2),
        (100, -2),
        (100, 2),
        *np.random.default_rng(0).uniform([10, -2], [100, 2], (8, 2)),
    ]:
        single, bump = tolled(toll, place), multivariate_normal([place, 0], [1, 0.5])
        cost, ends, level = paid(
            solution, single, lambda x, own, w=toll, b=bump: w * b.pdf(x) + 0.01 * own, toll=toll, place=place
        )
        cost += 5 * np.mean(level - single.target.log_density(tf.constant(ends.T)))
        gaps.append(cost / solve_on_grid(single, GridSettings(48, 1e-3)).report["objective"] - 1)
        assert solution.density(grid, 0.6, toll=toll, place=place).sum() / 100 == pytest.approx(1, abs=0.02)
    print(np.round(gaps, 4), solution.report["verdict_reason"], solution.report["seconds"], solution.report["export"])
    assert np.abs(gaps).max() < 0.01
