import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mfgtf
from mfgtf.cli import train
from mfgtf.io.tables.options import TableOptions
from tests.problems import HOSTILE

ROWS = np.random.default_rng(0).normal(size=(40, 2)) + [0, 10]
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])


def test_a_targets_columns_are_matched_to_the_sources_by_name():
    problem = mfgtf.snapshots([FRAME, FRAME[["b", "a"]].rename(columns=str.upper)])
    np.testing.assert_array_equal(problem.target.cloud.points, ROWS)
    with pytest.raises(mfgtf.InputError, match="has the column 'a' but not 'b'"):
        mfgtf.snapshots([FRAME, FRAME.rename(columns={"b": "c"})])


def test_a_querys_columns_are_matched_by_name(trained):
    solution, frame = trained("clouds")[0], pd.DataFrame({"id": [7, 8], HOSTILE: [0.1, -0.2], "east": [0.5, 0.3]})
    wanted = solution.velocity([[0.5, 0.1], [0.3, -0.2]], 0)
    np.testing.assert_array_equal(solution.velocity(frame, 0), wanted)
    np.testing.assert_allclose(solution.velocity(frame.iloc[1], 0), wanted[1:])


def test_columns_with_other_names_are_never_matched_by_position(trained, tmp_path):
    source, target = (
        FRAME.set_axis(["lat", "lon"], axis=1),
        FRAME[["b", "a"]].set_axis(["longitude", "latitude"], axis=1),
    )
    source.to_csv(tmp_path / "a.csv", index=False)
    target.to_csv(tmp_path / "b.csv", index=False)

    def of_files(**flags):
        clouds = train.Clouds(str(tmp_path / "a.csv"), str(tmp_path / "b.csv"), **flags)
        return train._problem(train.Task(), clouds, train.Series(), TableOptions())

    for attempt in (
        of_files,
        lambda: mfgtf.snapshots([source, target]),
        lambda: mfgtf.snapshots([source, target], columns=["lat", "lon"]),
        lambda: mfgtf.snapshots([source, target, source]),
        lambda: trained("clouds")[0].velocity(target, 0),
    ):
        with pytest.raises(mfgtf.InputError, match="longitude, latitude.*Which is which"):
            attempt()
    for problem in (of_files(target_columns="latitude,longitude"), mfgtf.snapshots([source, pd.DataFrame(ROWS)])):
        np.testing.assert_array_equal(problem.target.cloud.points, ROWS)


def test_columns_picks_a_frames_own_and_names_any_others():
    np.testing.assert_array_equal(mfgtf.Points(FRAME, columns=["b", "a"]).cloud.points, ROWS[:, ::-1])
    renamed = mfgtf.Points(FRAME, columns=["u", "v"])
    assert renamed.columns == ["u", "v"] and (renamed.cloud.points == ROWS).all()


def test_labels_dates_and_row_numbers_are_set_aside():
    frame = FRAME.assign(kind="cell", day=pd.Timestamp("2024-03-01"), cell_id=range(40), mass=2.0).convert_dtypes()
    with pytest.warns(UserWarning, match="not used as coordinates: kind, day, cell_id"):
        points = mfgtf.Points(frame, weights="mass")
    assert points.columns == ["a", "b"] and (points.cloud.points == ROWS).all()


def test_sparse_rows_are_read():
    np.testing.assert_array_equal(mfgtf.Points(sparse.csr_matrix(ROWS)).cloud.points, ROWS)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.ma.masked_equal([[1, 2], [3, -999], [-999, 5]], -999), "in row 1 and column 1, is masked"),
        (FRAME.convert_dtypes().mask(ROWS[3, 1] == FRAME, pd.NA), "row 3, column b is missing"),
        (FRAME.astype(object).mask(ROWS[5, 0] == FRAME, "n/a"), "row 5, column a is 'n/a'"),
        ([[1, 2], [pd.NA, 3]], r"rows\[1\]\[0\] is not finite"),
        (ROWS * 1j, "real numbers"),
    ],
)
def test_a_missing_value_is_named_by_its_row_and_column(rows, message):
    with pytest.raises(mfgtf.InputError, match=message):
        mfgtf.Points(rows)
