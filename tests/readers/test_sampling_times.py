from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import xr_nscov as ns


@pytest.mark.parametrize("clock", ["00:00+10:00", "09:00+10:00", "22:00-06:00"])
def test_daily_values_keep_their_local_date(long, write, check, clock):
    check(ns.read_stations(write(long.assign(time=long.time.dt.strftime(f"%Y-%m-%dT{clock}")))))


def test_midnights_across_a_change_of_clocks(series):
    found = series(["2023-03-26T00:00+01:00", "2023-03-27T00:00+02:00"])
    assert_array_equal(found.time, pd.to_datetime(["2023-03-26", "2023-03-27"]))


@pytest.mark.parametrize(
    ("day", "spell"), [("31/01/2020", "{:02}:00"), ("15/01/2020", "{:02}:00"), ("31/01/2020", "{}")]
)
def test_hours_that_end_at_24_keep_their_day(series, day, spell):
    stamps = [f"{day};{spell.format(hour)}" for hour in range(1, 25)]
    with pytest.warns(ns.NscovWarning, match="1 h back.*stamps='start'"):
        found = series(stamps, header="date;time")
    assert_array_equal(found.time, pd.date_range(f"2020-01-{day[:2]}", periods=24, freq="h"))
    assert found.time[1] == series(stamps, header="date;time", stamps="start").time[0]


def test_numbered_hours_may_be_observations(series):
    stamps = [f"20210301;{hour}" for hour in range(1, 25)]
    with pytest.warns(ns.NscovWarning, match="stamps='end'"):
        assert series(stamps, header="YYYYMMDD;HH").time[-1] == np.datetime64("2021-03-02")
    assert series(stamps, header="YYYYMMDD;HH", stamps="end").time[0] == np.datetime64("2021-03-01")


def test_months_stamped_at_their_ends(series):
    assert series(["2021-02-01", "2021-03-01", "2021-04-01"], stamps="end").time.dt.month.values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "zones"),
    [
        ("tz_cd", ["EST", "CST", "MST"]),
        ("Vyöhyke", ["America/New_York", "America/Chicago", "America/Denver"]),
        ("UTC offset", [-5, -6, -7]),
    ],
)
def test_a_column_of_zones(hourly, write, name, zones):
    local = hourly.index - pd.to_timedelta([5, 6, 7] * 48, unit="h")
    with pytest.warns(ns.NscovWarning, match="add 'UTC'") if "/" in str(zones) else nullcontext():
        found = ns.read_stations(write(hourly.assign(date=local.date, hour=local.hour, **{name: zones * 48})))
    assert_array_equal(found.time, hourly.index.unique())
    assert_array_equal(found.values.ravel(), hourly.value)
    assert found.attrs["read_zone"] == "UTC"


def test_one_zone_and_unknown_ones(hourly, write):
    found = ns.read_stations(write(hourly.assign(tz="CST")))
    assert (found.time[0], found.attrs["read_zone"]) == (hourly.index[0], "CST, as in the file")
    with pytest.raises(ValueError, match="'CST', which is unknown or ambiguous"):
        ns.read_stations(write(hourly.assign(tz=["CST", "JST", "KST"] * 48)))


def test_times_that_say_they_are_universal(hourly, write):
    table = hourly.assign(tz=["Europe/Rome", "Europe/London", "Europe/Athens"] * 48).rename(
        columns={"hour": "hour (UTC)"}
    )
    assert_array_equal(ns.read_stations(write(table)).time, hourly.index.unique())
