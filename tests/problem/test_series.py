"""Series whose times are dates, times of day or durations, and tables with gaps."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mfgtf import InputError
from mfgtf.problem.model import series

HOURS = pd.date_range("2024-03-30 23:00", periods=3, freq="h")


def of_table(folder, times, values=(5, 6, 7), horizon=2, **keys):
    (folder / "prices.csv").write_text(
        "when,price\n" + "".join(f"{a},{b}\n" for a, b in zip(times, values, strict=True))
    )
    return series.read("series.p", {"file": folder / "prices.csv", "time": "when", "column": "price"} | keys, horizon)


@pytest.mark.parametrize(
    "times", [HOURS - HOURS[0], (HOURS - HOURS[0]).to_numpy(), list(HOURS - HOURS[0]), HOURS, HOURS.to_pydatetime()]
)
def test_durations_and_dates_in_python_are_asked_about_and_a_unit_settles_them(times):
    with pytest.raises(InputError, match="Say so with unit"):
        series.read("series.p", (times, [5, 6, 7]), 2)
    found = series.read("series.p", {"times": times, "values": [5, 6, 7], "unit": "hour"}, 2)
    assert found.times.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (["0000", "0100", "0200"], "hour"),
        (["23:00", "00:00", "01:00"], "hours"),
        (["11:00 AM", "12:00 PM", "1:00 PM"], "hour"),
        (["2024-02-28", "2024-02-29", "2024-03-01"], "day"),
        (["20240228", "20240229", "20240301"], "day"),
        (["28/02/2024", "29/02/2024", "01/03/2024"], "day"),
        (["2/28/24", "2/29/24", "3/1/24"], "day"),
        (["01.02.2024", "02.02.2024", "03.02.2024"], "day"),
        (["28 Feb 2024", "29 Feb 2024", "1 Mar 2024"], "day"),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T02:00Z"], "hour"),
        (["2024-01", "2024-02", "2024-03"], "month"),
        (["2024-02-29", "2024-03-31", "2024-04-30"], "month"),
        (["2023Q4", "2024Q1", "2024Q2"], "quarter"),
    ],
)
def test_a_tables_times_count_from_the_first_in_the_stated_unit(tmp_path, times, unit):
    with pytest.raises(InputError, match="row 3, column when is .* Say so with unit"):
        of_table(tmp_path, times)
    for order in (1, -1):
        found = of_table(tmp_path, times[::order], (5, 6, 7)[::order], unit=unit)
        assert (found.times.tolist(), found.values.tolist()) == ([0, 1, 2], [5, 6, 7])


def test_dates_that_may_have_their_day_or_their_month_first_are_refused(tmp_path):
    with pytest.raises(InputError, match="Is its day first"):
        of_table(tmp_path, ["01/02/2024", "02/02/2024", "03/02/2024"], unit="day")


@pytest.mark.parametrize("cells", [HOURS.to_pydatetime(), [datetime.time(hour) for hour in range(3)]])
def test_a_spreadsheets_dates_and_times_are_read(tmp_path, cells):
    book = openpyxl.Workbook()
    for row in [("when", "price"), *zip(cells, (5.5, 6, 7), strict=True)]:
        book.active.append(row)
    book.save(path := tmp_path / "prices.xlsx")
    found = series.read("series.p", {"file": path, "time": "when", "column": "price", "unit": "hour"}, 2)
    assert (found.times.tolist(), found.values.tolist()) == ([0, 1, 2], [5.5, 6, 7])


@pytest.mark.parametrize("gap", ["", ".", "NA"])
def test_a_gap_matters_only_within_the_horizon(tmp_path, gap):
    assert of_table(tmp_path, range(5), (5, 6, 7, gap, 9)).values.tolist() == [5, 6, 7]
    with pytest.raises(InputError, match="row 5, column price"):
        of_table(tmp_path, range(5), (5, 6, 7, gap, 9), horizon=2.5)
    assert series.read("series.p", (range(4), [5, 6, 7, np.nan]), 2).values.tolist() == [5, 6, 7]


@pytest.mark.parametrize("first", [0, 5, 1.5])
def test_an_empty_time_in_the_first_row_is_named(tmp_path, first):
    with pytest.raises(InputError, match="row 2, column when has no time"):
        of_table(tmp_path, ["", 1, 2, 3], (first, 6, 7, 8))
