import json
from types import SimpleNamespace

import numpy as np
import pytest

import mfgtf
from mfgtf.cli import flags, grid, plot
from mfgtf.eulerian import finite_volume
from mfgtf.eulerian.mesh import Mesh
from mfgtf.eulerian.options import GridSettings
from mfgtf.eulerian.solver import _converge, solve_on_grid
from tests import truth

ENDS = (np.array([-1.0]), np.array([[0.2]]), np.array([1.5]), np.array([[0.5]]))
EXACT = truth.GaussianBridge(*ENDS, 2, 5, 1.5)


def bridge(**options):
    target = mfgtf.KL(mfgtf.Gaussian(*ENDS[2:]), 5)
    return mfgtf.Problem(mfgtf.Gaussian(*ENDS[:2]), terminal=[target], transport_weight=2, horizon=1.5, **options)


def test_the_grid_converges_to_a_closed_form_and_keeps_its_mass():
    answers = [solve_on_grid(bridge(), GridSettings(cells, 1e-6, 4000)) for cells in (16, 32, 128)]
    errors = [abs(answer.report["objective"] / EXACT.objective - 1) for answer in answers]
    assert errors[2] < 2e-4 and errors[2] < errors[1] < errors[0] / 2
    assert answers[-1].report["residuals"]["mass"] < 1e-11
    x, t, velocity, phi = EXACT.along_paths(300, np.random.default_rng(0))
    assert truth.relative_rms(answers[-1].velocity(x, t), velocity) < 0.02
    assert truth.relative_rms(answers[-1].phi(x, t), phi) < 0.02


@pytest.mark.parametrize(
    ("residuals", "looks", "settled"),
    [([3e-4] * 8, 3, True), ([3e-3] * 8, 8, False), (9e-4 * 0.7 ** np.arange(8), 6, True)],
    ids=["at a low floor", "at a high floor", "still falling"],
)
def test_a_residual_just_over_the_tolerance_is_enough_only_once_it_has_stopped_falling(residuals, looks, settled):
    rows = ({"objective": 1, "transport": 1, "running": 0, "terminal": 0, "residual": value} for value in residuals)
    splitting = SimpleNamespace(iterate=lambda _: next(rows), scales=SimpleNamespace(cost=1))
    seen, verdict = _converge(splitting, 2e-4, 400)
    assert (len(seen), verdict) == (looks, settled)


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
        (lambda: bridge(diffusion=0.1), "no diffusion"),
        (lambda: bridge(running=[mfgtf.Interaction("quadratic")]), "only local costs"),
        (lambda: bridge(running=[lambda x, t, log_density: -log_density]), "not convex"),
    ],
)
def test_what_the_grid_cannot_solve_is_refused_with_the_reason(build, message):
    with pytest.raises(mfgtf.InputError, match=message):
        solve_on_grid(build(), GridSettings())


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
