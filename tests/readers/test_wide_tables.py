import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import xr_nscov as ns

MONTHS = ["ene", "feb", "mar", "abr", "may", "jun", "jul", "ago", "sep", "oct", "nov", "dic"]


def wide(write, before, rows, columns, **options):
    values = np.arange(len(rows) * len(columns)).reshape(len(rows), -1) + 0.5
    lines = [f"station,lon,lat,{before}{','.join(columns)}"]
    lines += [f"A,5,50,{row}{','.join(map(str, cells))}" for row, cells in zip(rows, values, strict=True)]
    return ns.read_stations(write("\n".join(lines)), **options)[:, 0].to_series()


@pytest.mark.parametrize(
    "columns",
    [
        [str(month) for month in range(1, 13)],
        MONTHS,
        [f"{month}月" for month in range(1, 13)],
        ["jan", "feb", "mar", "apr", "mai", "jun", "jul", "aug", "sep", "okt", "nov", "des"],
        ["Jän", *MONTHS[1:]],
        ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"],
    ],
)
def test_a_column_for_each_month(write, columns):
    assert wide(write, "", [""], columns).to_dict() == {month: month - 0.5 for month in range(1, 13)}
    found = wide(write, "year,", ["2019,", "2020,"], columns)
    assert_array_equal(found.index, pd.date_range("2019", periods=24, freq="MS"))
    assert_array_equal(found, np.arange(24) + 0.5)


def test_a_column_for_each_day(write):
    found = wide(write, "ANO,MES,", ["2021,2,", "2021,3,"], [f"D{day:02}" for day in range(1, 32)])
    assert_array_equal(found.index, pd.date_range("2021-02-01", "2021-03-31"))
    assert found["2021-03-01"] == 31.5


def test_a_column_for_each_hour(write):
    found = wide(write, "date,", ["2021-02-20,"], [f"H{hour:02}" for hour in range(1, 25)], stamps="end")
    assert_array_equal(found.index, pd.date_range("2021-02-20", periods=24, freq="h"))


def test_numbered_quantities_are_not_times(write):
    with pytest.raises(ValueError, match="is the value"):
        wide(write, "", [""], ["PM1", "PM2", "PM3"])


def test_a_total_after_november_is_not_december(write):
    assert list(wide(write, "year,", ["2019,"], [*MONTHS[:11], "Total"]).index.month) == list(range(1, 12))


def test_years_under_any_name(write):
    found = wide(write, "Vuosi,", ["2019,", "2020,"], MONTHS)
    assert_array_equal(found.index, pd.date_range("2019", periods=24, freq="MS"))
    found = wide(write, "Vuosi,Kk,", ["2021,2,", "2021,3,"], [str(day) for day in range(1, 32)])
    assert_array_equal(found.index, pd.date_range("2021-02-01", "2021-03-31"))


def test_a_water_year_is_not_taken_for_a_calendar_year(write):
    with pytest.raises(ValueError, match=r"start at 'oct'.*each calendar year"):
        wide(write, "year,", ["2019,", "2020,"], MONTHS[9:] + MONTHS[:9])
    assert wide(write, "year,", ["2019,"], sorted(MONTHS))["2019-04-01"] == 0.5
