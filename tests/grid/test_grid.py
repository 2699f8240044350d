import json

import numpy as np
import pytest

import mfgtf
from experiments import finite_volume
from mfgtf.cli import flags, grid, plot
from mfgtf.grid.mesh import Mesh
from mfgtf.grid.options import GridSettings
from mfgtf.grid.solver import solve_on_grid
from tests import truth

ENDS = (np.array([-1.0]), np.array([[0.2]]), np.array([1.5]), np.array([[0.5]]))
EXACT = truth.GaussianBridge(*ENDS, 2, 5, 1.5)


def bridge(**options):
    target = mfgtf.KL(mfgtf.Gaussian(*ENDS[2:]), 5)
    return mfgtf.Problem(mfgtf.Gaussian(*ENDS[:2]), terminal=[target], transport_weight=2, horizon=1.5, **options)


@pytest.mark.slow
def test_the_grid_converges_to_a_closed_form_and_keeps_its_mass():
    answers = [solve_on_grid(bridge(), GridSettings(cells, 1e-6, 4000)) for cells in (16, 32, 128)]
    errors = [abs(answer.report["objective"] / EXACT.objective - 1) for answer in answers]
    assert errors[2] < 2e-4 and errors[2] < errors[1] < errors[0] / 2
    assert answers[-1].report["residuals"]["mass"] < 1e-11
    x, t, velocity, phi = EXACT.along_paths(300, np.random.default_rng(0))
    assert truth.relative_rms(answers[-1].velocity(x, t), velocity) < 0.02
    assert truth.relative_rms(answers[-1].phi(x, t), phi) < 0.02


def test_rounding_puts_no_floor_under_the_residual_of_a_fine_grid():
    report = solve_on_grid(bridge(), GridSettings(256, 2e-5, 3000)).report
    assert report["stop_reason"] == "converged" and report["residuals"]["splitting"] < 2e-5


def test_a_python_cost_and_a_steady_wind_equal_what_they_stand_for():
    def solve(running, shift=0.0, drift=None):
        terminal = [mfgtf.Quadratic(2, [1 + shift])]
        problem = mfgtf.Problem(mfgtf.Gaussian(0, 0.3), [running], terminal, drift=drift)
        return solve_on_grid(problem, GridSettings(48, iterations=400)).report["objective"]

    own = solve(lambda x, t, log_density: 0.3 * log_density, 1.0, lambda x, t: 0 * x + 1)
    assert own == pytest.approx(solve(mfgtf.Entropy(0.3)), abs=3e-3)


def test_the_command_writes_a_run_that_plots(tmp_path):
    for command, words in (
        (grid, ["--problem=crowd", "--cells=32", f"--out={tmp_path}"]),
        (plot, [str(tmp_path), "--noanimation"]),
    ):
        positional, options = flags.parse(words, command.OPTIONS)
        command.run(*positional, *options)
    assert json.loads((tmp_path / "report.json").read_text())["objective"] == pytest.approx(19.690, rel=5e-3)
    assert np.load(tmp_path / "grid.npz")["velocity"].shape == (16, 32, 32, 2)
    with pytest.raises(mfgtf.InputError, match="grid run"):
        mfgtf.load(tmp_path)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mfgtf.ot(3), "1 or 2 dimensions"),
        (lambda: bridge(diffusion=0.1, drift=lambda x, t: x), "not both"),
        (lambda: bridge(diffusion=1e-5), "too weak"),
        (lambda: bridge(running=[lambda x, t, log_density: -log_density]), "not convex"),
    ],
)
def test_what_the_grid_cannot_solve_is_refused_with_the_reason(build, message):
    with pytest.raises(mfgtf.InputError, match=message):
        solve_on_grid(build(), GridSettings())


@pytest.mark.slow
def test_the_finite_volume_score_converges_at_first_order_and_checks_its_cfl_number():
    def velocity(x, t):
        share, stretch = t / 1.5, EXACT.map[0, 0] - 1
        offset = (x - ENDS[0] - share * (EXACT.mean - ENDS[0])) / (1 + share * stretch)
        return (EXACT.mean - ENDS[0] + stretch * offset) / 1.5

    def scored(cells, steps):
        mesh = Mesh(np.array([-4.0]), np.array([5.0]), cells, steps, 1.5)
        return finite_volume.score(bridge(), finite_volume.sampled(velocity, mesh), mesh)

    coarse, fine = scored(2048, 4096), scored(4096, 8192)
    assert fine["mass"] == pytest.approx(1, abs=1e-12)
    assert (coarse["objective"] - EXACT.objective) / (fine["objective"] - EXACT.objective) == pytest.approx(2, abs=0.4)
    with pytest.raises(mfgtf.InputError, match="CFL"):
        scored(512, 64)


@pytest.mark.parametrize("constant", [-3000, 5000])
def test_a_constant_in_a_cost_adds_to_the_objective_and_to_phi_and_changes_nothing_else(constant):
    def solved(added):
        costs = [lambda x, t, log_density: added + 0 * t]
        problem = mfgtf.Problem(mfgtf.Gaussian([1], 0.1), costs, [*costs, mfgtf.Quadratic(1)], horizon=2)
        return solve_on_grid(problem, GridSettings(64, 1e-3, 500))

    plain, raised = solved(0.0), solved(float(constant))
    assert raised.report["objective"] - 3 * constant == pytest.approx(1.1 / 6, rel=0.01)
    assert raised.phi([[0.8]], 0.5) - 2.5 * constant == pytest.approx(plain.phi([[0.8]], 0.5), abs=1e-3)
