import datetime
import importlib.resources
from pathlib import Path

import pandas as pd
import pytest
import synthetic
from dateutil import tz

import xr_nscov as ns
from xr_nscov.storage.indexes import decode_index, encode_index

FIXTURES = Path(__file__).parents[1] / "fixtures"
WHERE = synthetic.points(synthetic.places(2, seed=9))


def fixed(hours, name):
    return datetime.timezone(datetime.timedelta(hours=hours), name)


def clock(times):
    return [time.isoformat() for time in times]


def over_a_year(zone, freq="50D"):
    return pd.date_range("2001-01-01", periods=8, freq=freq, tz=zone)


def as_first_released(times):
    return decode_index(**encode_index(times) | {"zone": str(times.tz)})


ZONES = [
    "America/Argentina/Salta",
    tz.gettz("Australia/Lord_Howe"),
    tz.tzutc(),
    tz.tzlocal(),
    tz.tzoffset("NST", -12_600),
    tz.tzoffset(None, 19_800),
    tz.gettz("UTC+3"),
    "-03:30",
    fixed(-8, "PST"),
    fixed(8, "CST"),
]


@pytest.mark.parametrize("zone", [*ZONES, fixed(1, "CET"), fixed(-7, "Mountain time")], ids=str)
def test_a_model_in_any_zone_loads_with_its_clock_times(tmp_path, zone):
    data = synthetic.network(6, 8).assign_coords(time=over_a_year(zone))
    data.nscov.fit(covariance=ns.Matern(sill=1, range=1e5), transform=None).save(tmp_path / "model.nc")
    assert clock(ns.load_model(tmp_path / "model.nc").predict(WHERE).indexes["time"]) == clock(over_a_year(zone))


def test_a_zone_read_from_a_file_of_any_name_is_found_by_its_clock_times(tmp_path):
    copy = tmp_path / "office"
    copy.write_bytes(importlib.resources.files("tzdata").joinpath("zoneinfo/Europe/London").read_bytes())
    times = over_a_year(tz.tzfile(str(copy)))
    assert clock(decode_index(**encode_index(times))) == clock(times)


@pytest.mark.parametrize(
    ("name", "first", "last"),
    [("dateutil", "+01:00", "+02:00"), ("named_offset", "-06:00", "-06:00")],
)
def test_files_of_the_first_release_load(name, first, last):
    times = clock(ns.load_model(FIXTURES / f"zone_{name}.nc").predict(WHERE).indexes["time"])
    assert (times[0], times[-1]) == (f"2001-03-23T00:00:00{first}", f"2001-03-26T00:00:00{last}")


@pytest.mark.parametrize("zone", ZONES, ids=str)
def test_the_names_that_it_stored_are_understood(zone):
    assert clock(as_first_released(over_a_year(zone))) == clock(over_a_year(zone))


@pytest.mark.parametrize("path", ["Europe/Berlin", r"C:\\Python\\tzdata\\zoneinfo\\Europe\\Berlin"])
def test_so_are_those_from_windows(path):
    times = over_a_year("Europe/Berlin")
    assert clock(decode_index(**encode_index(times) | {"zone": f"tzfile('{path}')"})) == clock(times)


@pytest.mark.parametrize("zone", [fixed(-7, "Mountain time"), fixed(-6, "CST")], ids=str)
def test_a_name_that_does_not_tell_the_offset_keeps_the_instants_and_warns(zone):
    times = over_a_year(zone, freq="h")
    with pytest.warns(ns.NscovWarning, match="shown in UTC"):
        assert clock(as_first_released(times)) == clock(times.tz_convert("UTC"))
