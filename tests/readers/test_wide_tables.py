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


@pytest.mark.parametrize("columns", [[str(month) for month in range(1, 13)], MONTHS, [f"{m}月" for m in range(1, 13)]])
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
