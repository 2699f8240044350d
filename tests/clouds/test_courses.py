"""Time courses, against closed forms; and the ways that their times and files come."""

import json
import shutil

import anndata
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfgtf
from mfgtf.cli.main import main
from mfgtf.clouds.courses import chains
from mfgtf.io.tables import timeline
from mfgtf.problem.cloud import Cloud
from tests import problems, truth
from tests.problems import HOSTILE


@pytest.mark.long
def test_growth_in_place_meets_its_closed_form():
    rows = np.random.default_rng(0).normal(size=(2, 1500, 1))
    problem = mfgtf.snapshots([rows[0], mfgtf.Points(rows[1], np.full(1500, 4.0))], [-1, 1], growth=1.5)
    solution, line = mfgtf.solve(problem, width=8, iterations=20), np.linspace(-7, 7, 701)
    assert solution.report["objective"] == pytest.approx(2 * 1.5**2 * (2 - 1) ** 2 / 2, rel=0.01)
    for time in (-0.6, 0, 0.5, 1):
        mass = (1 + (time + 1) / 2) ** 2
        assert np.exp(solution.transport(rows[0], -1, time).log_growth).mean() == pytest.approx(mass, rel=0.01)
        assert solution.density(line, time).sum() * 0.02 == pytest.approx(mass, rel=0.01)
    np.testing.assert_allclose(solution.growth(line, 0.3), -solution.phi(line, 0.3) / 1.5**2, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("diffusion", "bound"), [(0, 0.05), (0.05, 0.1)])  # noisy bridges give a rougher control
def test_gaussian_snapshots_along_a_known_flow_give_its_velocity(diffusion, bound):
    def mean(t):
        return np.stack([t, 2 * np.sin(t * np.pi / 6)], -1)

    rng, times = np.random.default_rng(0), np.array([0, 0.7, 2, 3, 3.8, 5, 6])
    clouds = [mean(t) + (0.4 + 0.05 * t) * rng.normal(size=(2000, 2)) for t in times]
    solution, t = mfgtf.solve(mfgtf.snapshots(clouds, times, diffusion=diffusion)), rng.uniform(0, 6, 2000)
    noise, spread = rng.normal(size=(2000, 2)), (0.4 + 0.05 * t)[:, None]
    wanted = np.c_[1 + 0 * t, np.pi / 3 * np.cos(t * np.pi / 6)] + (0.05 - diffusion / spread) * noise
    assert truth.relative_rms(solution.velocity(mean(t) + spread * noise, t), wanted) < bound
    # With noise, 400 held-out rows at each time are just too few to show 2%.
    assert solution.report["verdict"] in ("good", *["unchecked"] * bool(diffusion))


@given(st.integers(0, 1000), st.sampled_from([None, 0.3, 3.0]), st.sampled_from([0.0, 0.5]))
def test_a_plan_passes_through_every_snapshot_with_its_mass(seed, growth, diffusion):
    rng, knots, masses = np.random.default_rng(seed), np.array([0, 0.2, 1]), np.array([1, 2, 0.5])
    clouds = [
        Cloud.of(rng.normal(shift, 1, (count, 2)), rng.uniform(1, 3, count)) for shift, count in enumerate((20, 31, 12))
    ]
    plan = chains.plan(clouds, knots, masses, growth, diffusion, rng)
    for time, cloud, mass in zip(knots, clouds, masses, strict=True):
        crowd, found = plan.crowd(time)
        assert found == pytest.approx(mass)
        np.testing.assert_allclose(crowd.mass @ crowd.position**3, cloud.weights @ cloud.points**3, atol=1e-4)


def test_a_stored_course_keeps_the_users_times_and_follows_each_kinds_growth(trained):
    solution, cells = mfgtf.load(trained("lineage")[1]), problems.lineage()
    first = cells[cells.day == "day 2"]
    moved = solution.transport(first)
    for kind, factor, side in (("up", 3, 3), (HOSTILE, 1, -3)):
        own = (first.kind == kind).to_numpy()
        assert np.exp(moved.log_growth[own]).mean() == pytest.approx(factor, rel=0.15)
        np.testing.assert_allclose(
            np.average(moved.position[own], 0, np.exp(moved.log_growth[own])), [3, side], atol=0.2
        )
    assert solution.trajectory(first[:1]).times[0, [0, -1]].tolist() == [2, 6]
    assert solution.evaluate()["objective"] == pytest.approx(solution.report["objective"], rel=0.02)
    with pytest.raises(mfgtf.InputError, match="from 2 to the horizon, 6"):
        solution.phi([0, 0], 1)


def annotated(cells):
    return anndata.AnnData(
        cells[["a", "b"]].to_numpy(), cells[["day", "kind"]].rename(index=str), {"var_names": ["a", "b"]}
    )


def test_query_writes_fates_to_a_copy_of_the_anndata_with_their_transitions(trained, tmp_path):
    cells = problems.lineage()
    annotated(cells).write_h5ad(tmp_path / "cells.h5ad")
    flags = [f"--points={tmp_path}/cells.h5ad", "--label=kind", "--t1=3", f"--out={tmp_path}/fates.h5ad"]
    assert main(["query", str(trained("lineage")[1]), *flags]) == 0
    copy, table = anndata.read_h5ad(tmp_path / "fates.h5ad"), pd.read_csv(tmp_path / "fates-transitions.csv")
    assert np.mean(copy.obs["mfgtf_fate"].to_numpy() == cells.kind.to_numpy()) > 0.98
    assert copy.obsm["mfgtf_position"].shape == (len(cells), 2) and table.time.tolist() == [2, 2, 6, 6]
    assert table.up[table.label == "up"].min() > 0.98 and (tmp_path / "fates-transitions.png").exists()
    assert trained("lineage")[0].fates(annotated(cells), "kind", 3).fate.tolist() == copy.obs["mfgtf_fate"].tolist()


@pytest.mark.long
def test_leaving_a_time_out_beats_staying_put(trained, capsys, tmp_path):
    assert (
        main(["evaluate", str(shutil.copytree(trained("lineage")[1], tmp_path / "run")), "--leave_one_out", "--json"])
        == 0
    )
    (row,) = json.loads(capsys.readouterr().out)["leave_one_out"]
    assert row["time"] == 3 and row["w1"] < 0.7 * row["w1_staying"]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "h5ad"])
def test_every_format_states_the_same_course(tmp_path, suffix):
    cells, path = problems.lineage(), tmp_path / f"cells.{suffix}"
    annotated(cells).write_h5ad(path) if suffix == "h5ad" else getattr(cells, f"to_{suffix}")(path, index=False)
    (tmp_path / "course.toml").write_text(f'[snapshots]\nfile = "{path.name}"\ntime = "Day"\ngrowth = 1.0\n')
    problem, wanted = mfgtf.read_problem(tmp_path / "course.toml"), mfgtf.snapshots(annotated(cells), time="day")
    assert (problem.times.tolist(), problem.masses.tolist(), problem.columns) == ([2, 3, 6], [1, 1.25, 2], ["a", "b"])
    assert [cloud.digest for cloud in problem.clouds] == [cloud.digest for cloud in wanted.clouds]


@pytest.mark.parametrize(
    ("cells", "times"),
    [
        (["day 10", "Day 2", "day 2"], [10, 2, 2]),
        (["E8.5", "E10"], [8.5, 10]),
        (["1 day", "3 days"], [1, 3]),
        (["2024-03-01", "2024/02/28", "4 Mar 2024"], [2, 0, 5]),
        (pd.to_datetime(["2024-03-01 12:00", "2024-03-01 00:00"]), [0.5, 0]),
        (pd.Categorical(["late", "early"], ["early", "late"], ordered=True), [1, 0]),
        (pd.Categorical(["10", "9"]), [10, 9]),
    ],
)
def test_times_may_be_text_or_dates(cells, times):
    found, labels = timeline.read("day", pd.Series(cells))
    assert found.tolist() == times == timeline.read("day", pd.Series(cells), labels)[0].tolist()


@pytest.mark.parametrize(
    ("days", "message"),
    [
        (["12h"] * 20 + ["2d"] * 20, "Which time is each"),
        (["03/04/2024"] * 20 + ["04/03/2024"] * 20, "Which time is each"),
        (["early"] * 20 + ["late"] * 20, "Which time is each"),
        ([3] * 40, "only one time, 3"),
        ([0] * 37 + [1] * 3, "too few rows at time 1: 3"),
        ([0] * 20 + [None] + [1] * 19, "missing in row 20"),
    ],
)
def test_times_that_cannot_be_used_are_named(days, message):
    with pytest.raises(mfgtf.InputError, match=message):
        mfgtf.snapshots(pd.DataFrame({"day": days, "a": np.sin(np.arange(40))}), time="day")


def test_a_space_after_each_comma_does_not_split_a_days_label(tmp_path):
    cells = problems.lineage().round(3)[["day", "a", "b"]]
    (tmp_path / "cells.csv").write_text(cells.to_csv(index=False).replace(",", ", "))
    (tmp_path / "course.toml").write_text('[snapshots]\nfile = "cells.csv"\ntime = "day"\n')
    assert mfgtf.read_problem(tmp_path / "course.toml").times.tolist() == [2, 3, 6]
