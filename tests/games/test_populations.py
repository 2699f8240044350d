"""Several populations, and games with no potential, against the equations of their means."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.integrate import solve_bvp, solve_ivp

import mfgtf
from mfgtf import Solution
from mfgtf.cli.main import main
from mfgtf.core.devices import Devices
from mfgtf.core.evidence import optimum
from mfgtf.core.finding import Finding, largest_first
from mfgtf.core.job import Job
from mfgtf.games.populations import couplings, equilibria, exploitation, first_moves
from mfgtf.settings import Settings
from mfgtf.solver import product_of
from tests import problems, truth
from tests.problems import CYCLE, HOSTILE, MFGTF, shell

pytestmark = pytest.mark.xdist_group(
    "beside serving"
)  # so that one worker trains these while the other trains the rest


def velocity_errors(solution, pulls, weights, starts, goals):
    """Return each population's relative error, where mᵢ″ = Σ qᵢⱼ(mᵢ − mⱼ) and the spread follows Riccati's equation."""
    pulls, weights, dim, rng = (
        np.array(pulls, float),
        np.array(weights, float),
        solution[0].problem.dim,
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
        errors.append(truth.relative_rms(solution[index].velocity(x, t), wanted))
    return errors


def test_a_pursuer_and_its_evader_train_to_their_equilibrium(trained):
    solution = mfgtf.load(trained("pursuit")[1])
    assert max(velocity_errors(solution, *problems.PURSUIT)) < 0.02 and solution.report["verdict"] == "good"
    assert list(solution.report["populations"]) == ["hound", HOSTILE] and solution.report["planner"] == "play"
    for name, own in solution.report["populations"].items():
        x = solution[name].problem.initial.sample(256, np.random.default_rng(0), "sobol")
        assert solution[name].phi(x, 0).mean() == pytest.approx(own["cost"], abs=0.01 * own["scale"])
        assert solution[name].report["export"] == own["export"] != solution.report["export"]


def closed_form(problem):
    play = first_moves.solved(Job(problem, Settings(), Devices()))
    return play and [Solution(model, Settings(), {}, [], product_of) for model in play.models]


@pytest.mark.parametrize(("stated", "dim", "noise"), [(CYCLE, 2, 0), (problems.PURSUIT, 5, 0.1)])
def test_the_closed_form_meets_the_equations_of_the_means(stated, dim, noise):
    assert max(velocity_errors(closed_form(problems.chase(*stated, dim=dim, diffusion=noise)), *stated)) < 1e-3


def test_the_closed_form_prices_the_traders_own_selling():
    running = [mfgtf.Quadratic(0.2), mfgtf.Impact(weight=-0.4)]
    market = mfgtf.Problem(mfgtf.Gaussian([10], 4), running, [mfgtf.Quadratic(5)], transport_weight=0.4, horizon=5)
    assert closed_form(market)[0].transport([10.0], 0, 1).position == pytest.approx(2.54941, rel=1e-3)


def test_the_closed_form_goes_with_vehicles_and_masses():
    def cart(name, start, pull):
        running, last = ([mfgtf.Interaction("quadratic", weight, of=name)] for weight in (pull, 1))
        return mfgtf.Problem(mfgtf.Gaussian(start, 0.1), running, last, drift=[[0, 1], [0, 0]], control=[0, 1])

    def rates(_, y):
        (a, b), (p, q) = y.reshape(2, 2, 2, -1)
        moves = [a[1], -p[1], b[1], -q[1]]
        return np.vstack([*moves, *(-2 * 3 * (a - b) - [0 * p[0], p[0]]), *(0.5 * (b - a) - [0 * q[0], q[0]])])

    def ends(first, last):
        apart = last[:2] - last[2:4]
        return np.r_[first[:4] - [1, 0, -1, 2], last[4:] - np.r_[3 * apart, -apart]]

    means = solve_bvp(rates, ends, np.linspace(0, 1, 20), np.zeros((8, 20)), tol=1e-6).sol(0.6)
    both = closed_form(mfgtf.Populations({"a": cart("b", [1, 0], 2), "b": cart("a", [-1, 2], -0.5)}, [1, 3]))
    found = [own.transport(start, 0, 0.6).position for own, start in zip(both, ([1, 0], [-1, 2]), strict=True)]
    np.testing.assert_allclose(np.ravel(found), means[:4], atol=1e-3)


def test_there_is_no_closed_form_for_one_who_gains_without_end_by_fleeing():
    assert closed_form(problems.chase([[0, 4], [-9, 0]], [0, 0], *problems.PURSUIT[2:])) is None


@pytest.mark.long
def test_a_noisy_cycle_in_fifty_dimensions_is_judged_good():
    solution = mfgtf.solve(problems.chase(*CYCLE, dim=50, diffusion=0.1))
    assert max(velocity_errors(solution, *CYCLE)) < 0.02 and solution.report["verdict"] == "good"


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


def test_every_command_takes_a_population(trained, tmp_path, capsys):
    (solution, run), table = trained("pursuit"), tmp_path / "rows.csv"
    table.write_text(f"x1,population,x2\n0,{HOSTILE},0.1\n-2,hound,0\n0.2,1,0\n")
    done = shell(*MFGTF, "query", run, f"--points={table}", "--signature=phi", "--t=0")
    wanted = [solution[HOSTILE].phi([0, 0.1], 0), solution["hound"].phi([-2, 0], 0), solution[1].phi([0.2, 0], 0)]
    np.testing.assert_allclose([float(line.split(",")[-1]) for line in done.stdout.splitlines()[1:]], np.ravel(wanted))
    assert main(["query", str(run), f"--points={table}", "--population=fox"]) == 2
    assert "'fox'. Give one of 0 (hound), 1 (" in capsys.readouterr().err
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
    assert np.mean(couplings.paid(term.settled(start), own, [crowd], 0.3)) == pytest.approx(wanted, rel=0.03)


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
    assert Finding({}, largest_first([saved(0.001, 0.001), saved(*second)])).verdict == word


def saved(saving, error, crossing=0.0):
    figures = {"exploitability": saving, "exploitability_error": error, "scale": 1.0}
    return [exploitation.saving("some", figures), optimum.crossing(crossing)]


@pytest.mark.parametrize("saving", [0.001, 0.011, 0.013, 0.019, 0.05])
def test_a_second_round_follows_any_saving_that_is_too_large_to_be_good(saving):
    found = Finding({}, saved(saving, 0.0))
    assert equilibria._settled(found) == (found.verdict == "good")
