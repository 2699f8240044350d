"""Several populations, and games with no potential, against the equations of their means."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.integrate import solve_bvp, solve_ivp

import mfgtf
from mfgtf.diagnostics import verdict
from mfgtf.diagnostics.verdict import PlayerEvidence
from mfgtf.training import couplings
from tests import problems, truth
from tests.problems import HOSTILE, MFGTF, shell

pytestmark = pytest.mark.xdist_group(
    "beside serving"
)  # so that one worker trains these while the other trains the rest
ROOTS = np.c_[np.cos(2 * np.pi * np.arange(3) / 3), np.sin(2 * np.pi * np.arange(3) / 3)]
CYCLE = (3 * np.roll(np.eye(3), 1, 1) - np.roll(np.eye(3), -1, 1), [1, 1, 1], ROOTS, ROOTS)


def velocity_errors(solution, pulls, weights, starts, goals):
    """Return each population's relative error, where mᵢ″ = Σ qᵢⱼ(mᵢ − mⱼ) and the spread follows Riccati's equation."""
    pulls, weights, dim, rng = (
        np.array(pulls, float),
        np.array(weights, float),
        solution.problem.dim,
        np.random.default_rng(0),
    )
    starts, goals = (np.pad(np.array(points, float), [(0, 0), (0, dim - 2)]) for points in (starts, goals))
    count, coupling, t = len(pulls), np.diag(pulls.sum(1)) - pulls, rng.random(500)
    means = np.array(
        [
            solve_bvp(
                lambda _, y: np.vstack([y[count:], coupling @ y[:count]]),
                lambda a, b, k=axis: np.r_[a[:count] - starts[:, k], b[count:] + weights * (b[:count] - goals[:, k])],
                np.linspace(0, 1, 20),
                np.zeros((2 * count, 20)),
            ).sol(t)
            for axis in range(dim)
        ]
    ).transpose(1, 2, 0)
    gains, errors = (
        solve_ivp(lambda _, p: p * p - pulls.sum(1), (1, 0), weights, dense_output=True, rtol=1e-8).sol(t),
        [],
    )
    for index in range(count):
        x = solution[index].transport(solution[index].problem.initial.sample(500, rng), 0, t).position
        wanted = means[count + index] - gains[index][:, None] * (x - means[index])
        errors.append(truth.relative_rms(solution.velocity(x, t, population=index), wanted))
    return errors


def test_a_pursuer_and_its_evader_train_to_their_equilibrium(trained):
    solution = mfgtf.load(trained("pursuit")[1])
    assert max(velocity_errors(solution, *problems.PURSUIT)) < 0.02 and solution.report["verdict"] == "good"
    assert list(solution.report["populations"]) == ["hound", HOSTILE]
    for name, own in solution.report["populations"].items():
        x = solution[name].problem.initial.sample(256, np.random.default_rng(0), "sobol")
        assert solution[name].phi(x, 0).mean() == pytest.approx(own["cost"], abs=0.01 * own["scale"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("game", "dim", "noise"), [("cycle", 2, 0), ("cycle", 2, 0.1), ("pursuit", 50, 0), ("pursuit", 50, 0.1)]
)
def test_linear_quadratic_games_meet_their_equations(game, dim, noise):
    stated = CYCLE if game == "cycle" else problems.PURSUIT
    solution = mfgtf.solve(problems.chase(*stated, dim=dim, diffusion=noise))
    assert max(velocity_errors(solution, *stated)) < 0.02 and solution.report["verdict"] == "good"


@pytest.mark.long
def test_untrained_populations_are_poor_and_say_why():
    with pytest.warns(UserWarning, match="No equilibrium was found"):
        mfgtf.solve(problems.chase(*CYCLE), iterations=0, width=8, depth=0)


@pytest.mark.long
def test_a_crowd_cut_in_two_costs_what_the_whole_does():
    def crowd(**of):
        plain = mfgtf.crowd()
        running = [*plain.running, mfgtf.Congestion(5, **of)]
        return mfgtf.Problem(plain.initial, running, plain.terminal, transport_weight=plain.transport_weight)

    halves = mfgtf.Populations({name: crowd(of=["a", "b"]) for name in "ab"}, [0.3, 0.7])
    assert mfgtf.solve(halves).report["objective"] == pytest.approx(mfgtf.solve(crowd()).report["objective"], rel=5e-3)


@pytest.mark.long
def test_eight_populations_cross_a_circle():
    names, each = list("abcdefgh"), {}
    for name, angle in zip(names, np.arange(8) * np.pi / 4, strict=True):
        place, others = 4 * np.array([np.cos(angle), np.sin(angle)]), [other for other in names if other != name]
        running = [mfgtf.Interaction("gaussian", 20, 0.5, of=others)]
        each[name] = mfgtf.Problem(mfgtf.Gaussian(place, 0.1), running, [mfgtf.Quadratic(10, -place)])
    report = mfgtf.solve(mfgtf.Populations(each)).report
    shares = [own["exploitability"] / own["cost"] for own in report["populations"].values()]
    print(
        np.round(shares, 4), report["verdict"], report["training_seconds"], report["bound_seconds"], report["seconds"]
    )
    assert max(shares) < 0.02


def test_every_command_takes_a_population(trained, tmp_path):
    (solution, run), table = trained("pursuit"), tmp_path / "rows.csv"
    table.write_text(f"x1,population,x2\n0,{HOSTILE},0.1\n-2,hound,0\n0.2,1,0\n")
    done = shell(*MFGTF, "query", run, f"--points={table}", "--signature=phi", "--t=0")
    wanted = [solution[HOSTILE].phi([0, 0.1], 0), solution["hound"].phi([-2, 0], 0), solution[1].phi([0.2, 0], 0)]
    np.testing.assert_allclose([float(line.split(",")[-1]) for line in done.stdout.splitlines()[1:]], np.ravel(wanted))
    wrong = shell(*MFGTF, "query", run, f"--points={table}", "--population=fox")
    assert wrong.returncode == 2 and "'fox'. Give one of 0 (hound), 1 (" in wrong.stderr
    with pytest.raises(tf.errors.InvalidArgumentError, match=r"population must be one of 0 \(hound\)"):
        tf.saved_model.load(str(run / "saved_model/1")).signatures["phi"](x=[[0.0, 0]], t=[0.0], population=[2])
    assert HOSTILE not in (run / "report.html").read_text()


def test_a_file_states_populations(tmp_path):
    (tmp_path / "two.toml").write_text(FILE)
    problem = mfgtf.read_problem(tmp_path / "two.toml")
    assert problem.masses_by_name == {"north": 1, "south": 0.5} and problem.members["south"].diffusion == 0.1
    assert [term.of for term in problem.members["north"].running] == [("south",), ("north", "south")]


FILE = """
horizon = 2
[[population]]
name = "north"
initial = { type = "gaussian", mean = [0, 3], cov = 0.1 }
running = [{ type = "congestion", weight = -1, of = "south" }, { type = "impact", of = ["north", "south"] }]
[[population]]
name = "south"
mass = 0.5
diffusion = 0.1
initial = { type = "gaussian", mean = [0, -3], cov = 0.1 }
terminal = [{ type = "quadratic" }]
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('of = "south"', 'of = "suoth"', "north: running.0..of names 'suoth'.*They are north, south"),
        ('name = "south"', 'name = "north"', "'north' again"),
        ("mass = 0.5", "mass = 0", "mass of 'south'"),
        ("mass = 0.5", "horizon = 3", "horizon is shared"),
        ("horizon = 2", "diffusion = 2", "Give it in each"),
        ("mean = [0, -3]", "mean = [0]", "dim of 'south'"),
    ],
)
def test_a_fault_among_populations_is_named(tmp_path, old, new, message):
    (tmp_path / "two.toml").write_text(FILE.replace(old, new))
    with pytest.raises(mfgtf.InputError, match=message):
        mfgtf.read_problem(tmp_path / "two.toml")


@pytest.mark.parametrize(
    ("term", "wanted"),
    [
        (mfgtf.Congestion(), 0.5 / (4 * np.pi)),
        (mfgtf.Interaction("gaussian", length=1), 0.5 / 3),
        (mfgtf.Interaction("quadratic"), 0.5 * 2),
        (mfgtf.Interaction(lambda x, y: tf.reduce_sum((x - y) ** 2, 1)), 0.5 * 4),
        (mfgtf.Impact(), 0.5 * 3),
        (mfgtf.Impact(lambda x, y, w: y[:, 0] * w[:, 0] + x[:, 1]), 0.5 * 3),
    ],
    ids=lambda value: getattr(value, "type", ""),
)
def test_a_coupling_is_its_integral_over_a_gaussian_of_half_a_mass(term, wanted):
    start, rng = mfgtf.Gaussian([1, 0], 1), np.random.default_rng(0)
    own, others = (tf.constant(rng.permutation(start.sample(1024, rng, "sobol"))[None]) for _ in range(2))
    crowd = couplings.Seen(others, 0 * others + [3, 0], tf.fill([1024], np.float64(0.5 / 1024)))
    assert np.mean(couplings.paid(term.settled(start), own, [crowd])) == pytest.approx(wanted, rel=0.03)


@pytest.mark.parametrize(
    ("second", "word"),
    [
        ((0.005, 0.001), "good"),
        ((0.015, 0.001), "unchecked"),
        ((None, None), "unchecked"),
        ((np.nan, 0), "unchecked"),
        ((0.1, 0.01), "poor"),
        ((0, 0, 0.05), "poor"),
    ],
)
def test_the_verdict_is_that_of_the_worst_population(second, word):
    assert verdict.of_play([PlayerEvidence("first", 0.001, 0.001), PlayerEvidence("second", *second)]).word == word
