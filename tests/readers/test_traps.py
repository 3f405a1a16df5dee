"""Files that look ordinary, but are easily misread or refused."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_nscov as ns

EPA_IDS = [f"06-037-000{number}" for number in range(5)]


@pytest.fixture
def epa(long):
    parts = {"State Code": "06", "County Code": "037", "Site Num": [f"{row % 5:04}" for row in long.index]}
    return long.drop(columns="station").assign(**parts, **{"Event Type": "Included"})


def test_ids_unpadded_by_a_spreadsheet(epa, write, check):
    resaved = epa[15:].astype({"State Code": int, "County Code": int, "Site Num": int})
    check(ns.read_stations([write(epa[:15]), write(resaved, "later.csv")]), ids=EPA_IDS)


def test_excluded_rows_count_only_where_they_stand_alone(epa, write, check):
    epa.loc[7, "Event Type"] = "Excluded"
    path = write(pd.concat([epa[:3].assign(ozone=1, **{"Event Type": "Concurred Events Excluded"}), epa]))
    with pytest.warns(ns.NscovWarning, match="3 duplicate readings with events excluded"):
        check(ns.read_stations(path), ids=EPA_IDS)
    with pytest.raises(ValueError, match="3 station-times"):
        ns.read_stations(path, duplicates="raise")


def test_zoned_times_are_ordinary_times(long, write, check):
    found = ns.read_stations(write(long.assign(time=long.time.dt.strftime("%Y-%m-%dT02:00+02:00"))))
    check(found)
    assert found.time.dt.day[0] == 10


@pytest.mark.parametrize("label", ["HR", "STN"])
def test_station_named_like_a_column(clean, write, check, label):
    clean = (clean // 3).assign_coords(station=[label, *"abcd"])
    sites = clean.isel(time=0, drop=True).to_dataframe()[["lon", "lat"]]
    wide = clean.to_pandas().reset_index()
    check(ns.read_stations(write(wide, float_format="%g"), sites=sites), clean)
    with pytest.raises(ValueError, match="time="):
        ns.read_stations(write(wide.drop(columns=["time", label])), sites=sites)


@pytest.mark.parametrize(("change", "message"), [(lambda t: t[:0], "no dated"), (lambda t: t.iloc[:, :4], "no column")])
def test_files_with_nothing_to_give(long, write, check, change, message):
    with pytest.warns(ns.NscovWarning, match=f"Skipped 1 file with {message}.*other.csv"):
        check(ns.read_stations([write(change(long), "other.csv"), write(long)], value="ozone"))


@pytest.mark.parametrize("code", [-99.9, -999.9, 9999])
def test_other_missing_codes_are_pointed_out(long, write, check, code):
    path = write(long.fillna(code))
    with pytest.warns(ns.NscovWarning, match=f"'ozone' has 1 value.*missing={code} "):
        ns.read_stations(path)
    check(ns.read_stations(path, missing=code))
    assert code in ns.read_stations(write(long.assign(ozone=(long.ozone - long.ozone[0] + code).round(2))))


def test_code_in_a_covariate(long, write):
    path = write(long.assign(elevation=np.tile([-999.9, 10, 200, 300, 40], 6)))
    with pytest.warns(ns.NscovWarning, match="'elevation' has 6 values of -999.9"):
        ns.read_stations(path, covariates="elevation")


def test_resurveyed_station(long, write, check):
    with pytest.warns(ns.NscovWarning, match="under 100 m at 1 station .'007'"):
        check(ns.read_stations(write(long.assign(lat=long.lat + 0.0005 * (long.index == 0)))))
    with pytest.raises(ValueError, match="location changes"):
        ns.read_stations(write(long.assign(lat=long.lat + 0.002 * (long.index == 0))))


def test_lost_sign(write):
    rows = pd.DataFrame({"lon": [*range(-99, -90), 95], "lat": [*range(35, 44), 40], "value": range(10)})
    with pytest.warns(ns.NscovWarning, match="wrong sign at 1 station .'9'"):
        ns.read_stations(write(rows))
    ns.read_stations(write(rows.assign(lon=[*range(171, 180), -178])))


def test_accents_stored_apart(long, sites, write, check):
    apart = sites.assign(station=[unicodedata.normalize("NFD", label) for label in sites.station])
    check(ns.read_stations(write(long), sites=apart))


def test_more_usual_names(long, write, check):
    check(ns.read_stations(write(long.set_axis(["sensor_id", "time", "lon_deg", "lat_deg", "ozone"], axis=1))))


def test_hemisphere_letters(long, write):
    with pytest.raises(ValueError, match="decimal degrees"):
        ns.read_stations(write(long.assign(lon=(-long.lon).astype(str) + "W")))


def test_curvilinear_grid(tmp_path):
    cells = ("row", "column"), np.arange(6.0).reshape(2, 3)
    xr.Dataset({"ozone": cells}, {"lon": cells, "lat": cells}).to_netcdf(path := tmp_path / "grid.nc")
    with pytest.raises(ValueError, match="Give a file of stations"):
        ns.read_stations(path)


@pytest.mark.parametrize("value", [None, "Ground ozone"])
def test_one_quantity_with_two_kinds_of_space(long, write, check, value):
    check(ns.read_stations(write(long.assign(parameter=["Ground ozone", "Ground\xa0ozone"] * 15)), value=value))
