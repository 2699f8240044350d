"""Times, Parquet and AnnData as people save them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mfgtf
from mfgtf.cli import query
from mfgtf.clouds.exact_coupling import earth_movers
from mfgtf.io.tables import annotated, binary, reader, timeline
from mfgtf.io.tables.options import TableOptions
from mfgtf.problem.cloud import Cloud

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])


def times(*labels, dtype=None):
    return timeline.read("day", pd.Series(labels, dtype=dtype))[0].tolist()


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [
        (["Day-1", "Day0", "Day1"], [-1, 0, 1]),
        (["D-2", "D0", "D3"], [-2, 0, 3]),
        (["day -1", "day 0", "day +2"], [-1, 0, 2]),
        (["t_−4", "t_0.5"], [-4, 0.5]),
        (["-2h", "0h", "6h"], [-2, 0, 6]),
        (["day-0", "day-3", "day-7"], [0, 3, 7]),
        (["day01", "day1", "day2"], [1, 1, 2]),
    ],
)
def test_a_hyphen_is_a_sign_where_other_labels_go_without(labels, wanted):
    with warnings.catch_warnings(action="error"):
        assert times(*labels) == wanted


@pytest.mark.parametrize(
    "labels",
    [["Day-1", "Day_2"], ["Day-0", "Day1"], ["Day-1", "Day 1", "Day2"], ["Day-3", "Day-2", "Day-1"], ["D-1", "D-3"]],
    ids=str,
)
def test_a_hyphen_that_may_be_either_is_asked_about(labels):
    with pytest.raises(mfgtf.InputError, match="Which time is each"):
        times(*labels)


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [
        ([20240131, 20240201], [0, 1]),
        ([20240228.0, 20240301.0], [0, 2]),
        (["202412311200", "202501010000"], [0, 0.5]),
        (["500 h", "1,000 h", "1,000,000 h"], [500, 1000, 1e6]),
        (["0,5 h", "1,125 h"], [0.5, 1.125]),
        (["E8.125", "E9.250"], [8.125, 9.25]),
        ([1200, 2000, 2400], [1200, 2000, 2400]),
    ],
    ids=str,
)
def test_packed_dates_count_in_days_and_marks_are_read_by_the_whole_column(labels, wanted):
    assert times(*labels) == wanted


@pytest.mark.parametrize(
    "labels",
    [
        [202412, 202501],
        [240131, 240201],
        [31012024, 1022024],
        ["0930", "1000"],
        ["500 h", "1,000 h"],
        ["500 h", "1.000 h"],
    ],
    ids=str,
)
def test_digits_that_may_mean_two_things_are_asked_about(labels):
    with pytest.raises(mfgtf.InputError, match="Which time is each"):
        times(*labels)


def test_a_spreadsheets_error_among_the_times_is_named_by_its_row():
    with pytest.raises(mfgtf.InputError, match="day is #DIV/0! in row 2"):
        times("1", "2", "#DIV/0!", "2")


def test_a_pca_is_found_under_any_name_and_two_are_asked_about():
    import anndata

    data = anndata.AnnData(np.ones((40, 40)), obsm={"X_PCA": FRAME.to_numpy(), "X_umap": np.zeros((40, 2))})
    assert annotated.as_frame(data, None)[1] == ["X_PCA_1", "X_PCA_2"]
    data.obsm["pca_harmony"] = FRAME.to_numpy()
    with pytest.raises(mfgtf.InputError, match="X_PCA, pca_harmony.*obsm"):
        annotated.as_frame(data, None)


def test_float32_days_are_those_that_were_written(tmp_path):
    assert times(7.2, 7.7, 8.4, dtype="float32") == [7.2, 7.7, 8.4]
    (tmp_path / "rows.csv").write_text("a,day\n1,8.4\n2,7.2\n")
    rows = reader.Table(tmp_path / "rows.csv", TableOptions()).read([0])
    stored = {"horizon": 1.2, "snapshots": {"times": np.float32([7.2, 8.4]).tolist()}}
    assert query._times("t", None, {"own": 1}, rows, stored).tolist() == [8.4, 7.2]


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (pd.concat([FRAME, FRAME], keys=[1, 2]), {}),
        (FRAME.set_axis(pd.Index(np.arange(40) * 7, name="well")), {}),
        (FRAME.assign(mask=[b"\xff\x00", b"ok"] * 20), {}),
        (FRAME.assign(day=[1, 2] * 20), {"partition_cols": ["day"]}),
    ],
    ids=["keys", "a named index", "bytes", "a folder"],
)
def test_parquet_gives_the_frames_own_coordinates(tmp_path, frame, options):
    frame.to_parquet(tmp_path / "rows.parquet", **options)
    table = reader.Table(tmp_path / "rows.parquet", TableOptions())
    columns = table.coordinates(None)
    assert [table.names[index] for index in columns] == ["a", "b"]
    assert table.read(columns).numbers(columns).sum() == pytest.approx(frame[["a", "b"]].to_numpy().sum())


def test_a_copy_of_an_h5ad_keeps_what_anndata_could_not_write_again_and_its_compression(tmp_path):
    import anndata
    import h5py

    data = anndata.AnnData(np.zeros((2000, 300), np.float32))
    data.raw = data
    data.write_h5ad(source := tmp_path / "cells.h5ad", compression="gzip")
    with h5py.File(source, "r+") as file:
        file["raw/var"].attrs["column-order"] = ["_index"]
    answers = {"phi": np.arange(2000.0), "position": np.ones((2000, 2)), "fate": np.array(["a", "b"] * 1000, object)}
    binary.write_annotated(source, answers, copy := tmp_path / "copy.h5ad")
    again = anndata.read_h5ad(copy)
    assert again.obs["mfgtf_phi"].iloc[-1] == 1999 and again.obs["mfgtf_fate"].iloc[1] == "b"
    assert again.obsm["mfgtf_position"].shape == (2000, 2) and copy.stat().st_size < source.stat().st_size + 100_000


def test_a_distance_between_float32_rows_far_from_the_origin_is_that_of_centred_ones():
    rows = np.random.default_rng(0).normal(size=(300, 2))
    far = (Cloud.of((points + 10_000).astype(np.float32)) for points in (rows, rows + [0.25, 0]))
    assert earth_movers(*far) == pytest.approx(0.25, abs=2e-3)
