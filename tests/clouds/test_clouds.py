"""Arriving at a cloud's rows, against known maps and awkward inputs."""

import json
import shutil

import numpy as np
import pytest
from sklearn.datasets import load_digits

import mfgtf
from mfgtf.clouds.maps import arrival
from mfgtf.core.evidence import far_rows
from mfgtf.potential.flow.walker import Walked, Walker
from mfgtf.potential.served.model import SolutionModel
from mfgtf.problem.cloud import Cloud
from mfgtf.units import Units
from tests import problems, truth


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.slow
def test_the_dual_finds_a_known_map_and_its_inverse(trained):
    solution, x = trained("known map")[0], normal(5, 2000, 5)
    y, moved = problems.bent(x), solution.transport(x)
    linear = x @ np.linalg.lstsq(x, y)[0]
    assert solution.report["planner"] == "dual"
    assert ((moved.position - y) ** 2).mean() < 0.25 * ((linear - y) ** 2).mean()
    back = solution.transport(moved.position, 1, 0)
    np.testing.assert_allclose(back.position, x, atol=1e-7)
    np.testing.assert_allclose(back.log_det, -moved.log_det, atol=1e-6)
    jacobian = (solution.transport(x[0] + 1e-6 * np.eye(5)).position - moved.position[0]) / 1e-6
    assert moved.log_det[0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)
    assert solution.report["objective"] == pytest.approx(((y - x) ** 2).sum(1).mean() / 2, rel=0.05)


@pytest.mark.parametrize("name", ["clouds", pytest.param("known map", marks=pytest.mark.slow)])
def test_phi_falls_by_the_work_done_and_a_stored_run_scores_again(trained, name):
    solution = mfgtf.load(trained(name)[1])
    x = solution.problem.initial.shown[:200]
    y = solution.transport(x).position
    work, fall = ((y - x) ** 2).sum(1) / 2, solution.phi(x, 0) - solution.phi(y, 1)
    assert np.abs(fall - work).mean() < 0.05 * work.mean()
    assert solution.evaluate()["objective"] == pytest.approx(solution.report["objective"], rel=0.05)


def test_the_report_shows_the_match_beside_its_floor_and_the_linear_maps(trained):
    match = trained("clouds")[0].report["match"]
    assert max(match["energy_distance"], match["energy_distance_floor"]) < match["energy_distance_linear"]


@pytest.mark.slow
@pytest.mark.parametrize("side", ["source", "target"])
def test_a_stray_row_is_named_and_does_not_bend_the_map(side):
    clouds = {"source": normal(0, 1000), "target": 3 + normal(1, 1000)}
    clouds[side][17] = 999
    solution = mfgtf.solve(mfgtf.snapshots(list(clouds.values())))
    moved = solution.transport(normal(2, 5000)).position
    np.testing.assert_allclose(np.quantile(moved, [0.05, 0.95]), [1.35, 4.65], atol=0.25)
    assert [warning for warning in solution.report["warnings"] if f"Row 17 of the {side}" in warning]
    assert solution.report["verdict"] == "poor" and "far from the rest" in solution.report["verdict_reason"]


def with_rare_kind():
    rows = 3 + normal(1, 5000, 2)
    rows[:15, 0] += 30
    return rows


@pytest.mark.parametrize(
    "target", [with_rare_kind(), np.random.default_rng(0).pareto(2, (5000, 2))], ids=["rare", "long"]
)
def test_far_rows_are_kept_and_a_map_without_them_is_off_by_their_share(target):
    cloud = mfgtf.Points(target).cloud
    assert len(cloud) == 5000 and len(cloud.strays) > 0 and far_rows.error(cloud, cloud) < 1e-9
    lost = 1 - np.trace(cloud.core.moments[1]) / np.trace(cloud.moments[1])
    assert lost / 5 < far_rows.error(cloud.core, cloud) < lost


def test_a_fitted_density_holds_a_rare_kind_and_a_game_is_unchecked_without_a_lone_row():
    rows = with_rare_kind()
    assert np.mean(mfgtf.Points(rows).sample(1 << 15, np.random.default_rng(0), "sobol")[:, 0] > 20) == pytest.approx(
        0.003, rel=0.1
    )
    assert far_rows.unmodelled(mfgtf.Problem(mfgtf.Points(rows), terminal=[mfgtf.Quadratic()])).most == 0
    rows[20] = 999
    share = far_rows.unmodelled(mfgtf.Problem(mfgtf.Points(rows), terminal=[mfgtf.Quadratic()]))
    assert share.word == "unchecked"


@pytest.mark.long
@pytest.mark.parametrize("between", [[], [with_rare_kind() * 0.5]], ids=["two clouds", "a course"])
def test_a_rare_kind_gets_its_share_of_the_source(between):
    """The best map sends it those beyond the source's fifteenth row from the right, who are 0.4% of these points."""
    solution = mfgtf.solve(mfgtf.snapshots([source := normal(0, 5000, 2), *between, with_rare_kind()]))
    moved = solution.transport(x := normal(2, 20_000, 2)).position
    assert np.mean(moved[:, 0] > 20) == pytest.approx(np.mean(x[:, 0] > np.sort(source[:, 0])[-15]), rel=0.35)
    assert np.median(np.abs(moved - x - 3)) < 0.1


@pytest.mark.long
def test_a_heavy_row_keeps_its_mass():
    rows, weights = normal(0, 100), np.ones(100)
    rows[5], weights[5] = 10, 99
    solution = mfgtf.solve(mfgtf.snapshots([normal(1, 1000), mfgtf.Points(rows, weights)]), iterations=50)
    moved = solution.transport(normal(2, 5000)).position
    assert moved.mean() == pytest.approx(5, abs=0.3) and np.mean(np.abs(moved - 5) < 2) < 0.15


@pytest.mark.long
def test_a_histograms_equal_bumps_get_halves():
    bins = np.linspace(-5, 5, 100)
    target = mfgtf.Points(bins, np.exp(-2 * (np.abs(bins) - 2.5) ** 2))
    assert target.moments()[0] == pytest.approx(0, abs=0.03)  # what a kl of stated weight aims at
    solution = mfgtf.solve(mfgtf.Problem(mfgtf.Gaussian(0, 1), terminal=[mfgtf.KL(target)]), iterations=50)
    moved = solution.transport(normal(2, 20_000)).position
    assert np.mean(moved > 0) == pytest.approx(0.5, abs=0.02) and np.mean(np.abs(moved) < 1) < 0.05


@pytest.mark.slow
def test_a_tie_in_the_source_is_warned_of():
    problem = mfgtf.snapshots([np.r_[np.zeros(400), normal(0, 600)], normal(1, 1000)])
    warnings = mfgtf.solve(problem, max_minutes=0).report["warnings"]
    assert any("40% of the source is tied" in warning and "split a tie" in warning for warning in warnings)


@pytest.mark.slow
def test_rows_moved_to_themselves_stay_put_without_a_warning():
    rows = normal(0, 300, 2) ** 3
    solution = mfgtf.solve(mfgtf.snapshots([rows, rows]))
    np.testing.assert_allclose(solution.transport(rows).position, rows, atol=1e-6)
    assert solution.report["warnings"] == []


@pytest.mark.long
def test_digits_stay_near_the_data():
    pixels, labels = load_digits(return_X_y=True)
    source, target = pixels[labels < 5], pixels[labels >= 5]
    moved = mfgtf.solve(mfgtf.snapshots([source[::2], target[::2]]), iterations=20).transport(source[1::2]).position
    assert moved.min() > -16 and moved.max() < 32
    assert truth.energy_distance(moved, target[1::2]) < 0.1 * truth.energy_distance(source, target[1::2])


@pytest.mark.long
def test_a_run_killed_in_its_fit_resumes_to_the_same_answer(tmp_path, monkeypatch):
    from mfgtf.core.job import Job

    def killed_after_a_while(job, stage, arrays, origin=None, force=True, save=Job.save):
        save(job, stage, arrays, origin)
        if stage == "fit" and arrays["round"] == 3:
            raise KeyboardInterrupt

    options = {"iterations": 8, "width": 8}
    monkeypatch.setattr("mfgtf.serve.run.write_results", lambda *_: None)
    unbroken = mfgtf.solve(problems.clouds(), **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "save", killed_after_a_while)
        mfgtf.solve(problems.clouds(), tmp_path, **options)
    assert mfgtf.solve(problems.clouds(), tmp_path, **options).report["objective"] == unbroken.report["objective"]


@pytest.mark.long
def test_a_run_out_of_time_gives_the_linear_map_and_goes_on_later(trained, tmp_path):
    hurried = mfgtf.solve(problems.known_map(), tmp_path, max_minutes=0, **problems.TRAINED["known map"][1])
    assert (hurried.report["planner"], hurried.report["stop_reason"]) == ("linear", "max_minutes")
    shutil.copytree(trained("known map")[1] / "checkpoints", tmp_path / "checkpoints")
    mfgtf.solve(problems.known_map(), tmp_path, **problems.TRAINED["known map"][1])
    assert json.loads((tmp_path / "report.json").read_text())["planner"] == "dual"


@pytest.mark.parametrize(("degrees", "waste"), [(25, 0.18), (0, 0.0)])
def test_a_turn_in_many_dimensions_shows_as_waste(monkeypatch, degrees, waste):
    angle, rows = np.radians(degrees), np.random.default_rng(0).normal(size=(3000, 16))

    def turned(_, x, start, end, *__):
        cosine, sine = np.cos(angle * (end - start)), np.sin(angle * (end - start))
        return Walked(x @ np.kron(np.eye(8), [[cosine, sine], [-sine, cosine]]), 0 * x[:, 0])

    monkeypatch.setattr(Walker, "walk", turned)
    model = SolutionModel.of(mfgtf.snapshots([rows, rows]), Units.identity(16), mfgtf.DeepPotential(16, 1, 0))
    assert 2 * arrival.evaluate(model, Cloud.of(rows), 0)[0]["gap"] / 16 == pytest.approx(waste, abs=0.02)
