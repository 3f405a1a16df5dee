import numpy as np
import pytest

import xr_nscov as ns


def test_points_that_may_part_thousands(write):
    header = "station,lon,lat,rain\n"
    assert ns.read_stations(write(header + "A,5,50,4.003\nB,6,51,7.250\n")).values.tolist() == [4.003, 7.25]
    with pytest.raises(ValueError, match="decimal="):
        ns.read_stations(write(header + "A,5,50,4.003\nB,6,51,725\n"))


@pytest.mark.parametrize(
    ("written", "options", "meant"),
    [
        (["1.234,5", "−2", "1 000"], {}, [1234.5, -2, 1000]),
        (["1,234.5", "+2e1", ".5"], {}, [1234.5, 20, 0.5]),
        (["1,234", "5", "N/A"], {"decimal": ","}, [1.234, 5, np.nan]),
        (["1,234", "5", "-"], {"decimal": "."}, [1234, 5, np.nan]),
        (["-99.0", "5", "<2"], {"missing": [-99, "<2"]}, [np.nan, 5, np.nan]),
    ],
)
def test_spellings_of_numbers(series, written, options, meant):
    np.testing.assert_array_equal(series([2018, 2019, 2020], written, **options)[:, 0], meant)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([2019, 2020], ["1,234", "5"], "decimal=',' or decimal='.'"),
        ([2019, 2020], ["1,5", "2.5"], "conflicting decimal mark"),
        ([2019, 2020], ["1", "off"], "'pm'.*'off'.*missing='off'"),
        ([2019, 2020], ["1", ">5"], "'>5'.*would bias"),
        ([2019, 2020], ["1", "<LOD"], "no detection limit.*would bias"),
        ([2019, 2020], ["-3", "T"], "not a number: 'T'"),
        ([2019, 2020], ["1", "inf"], "not a number"),
        (["2020-01-01", "2020-02-30"], None, "'2020-02-30'"),
        ([20200101, 20200102, 20200230], None, "'20200230'"),
        (["20,200,101", "20,200,102"], None, "as dates"),
        (["2020-01-01", "", "2020-01-03"], None, "time is missing"),
        (["2020-01-01 05:00Z", "2020-01-01 06:00"], None, "some have none"),
    ],
)
def test_bad_cells(series, times, values, message):
    with pytest.raises(ValueError, match=message):
        series(times, values)


def test_hemisphere_letters(long, write, check):
    check(ns.read_stations(write(long.assign(lon=(-long.lon).astype(str) + "W"))))
    with pytest.raises(ValueError, match="decimal degrees") as error:
        ns.read_stations(write(long.assign(lon=(-long.lon).astype(str) + "O")))
    assert "missing=" not in str(error.value)


@pytest.mark.parametrize(
    ("lon", "lat", "meant"),
    [
        ("75°59'W", "5°39'N", (-75.98333, 5.65)),
        ("E 7º 30´ 36,0″", "S 0º 15´ 00″", (7.51, -0.25)),
        ("-000:30:00", "+52:06:18", (-0.5, 52.105)),
        ("07530W", "4 12 36 S", (-75.5, -4.21)),
    ],
)
def test_degrees_and_minutes(write, lon, lat, meant):
    found = ns.read_stations(write(f"station;lon;lat;rain\nA;{lon};{lat};1\n"))
    assert (found.lon.item(), found.lat.item()) == pytest.approx(meant)


@pytest.mark.parametrize(("lon", "lat"), [("-46.656.800", "-23.573.900"), ("8,682,127", "50,110,924")])
def test_coordinates_mangled_by_a_spreadsheet(write, lon, lat):
    with pytest.raises(ValueError, match=f"'{lon}', whose decimal mark is damaged") as error:
        ns.read_stations(write(f"station;lon;lat;rain\nA;{lon};{lat};20,6\n"))
    assert "crs=" not in str(error.value)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["+0092,1", "-0040,1", "+0006,5"], [92, -40, 6]),
        ([f"101{each},1" for each in range(30, 42)], range(10130, 10142)),
    ],
)
def test_a_value_and_its_flag(series, written, meant):
    years = range(2000, 2000 + len(written))
    with pytest.raises(ValueError, match=r"quality flag.*decimal='\.'.*decimal=','"):
        series(years, written)
    with pytest.warns(ns.NscovWarning, match="a value and a flag"):
        assert series(years, written, decimal=".")[:, 0].values.tolist() == list(meant)
    assert series(years, written, decimal=",")[0, 0] == pytest.approx(meant[0] + 0.1)


@pytest.mark.parametrize(
    ("written", "values", "limits"),
    [
        (["0.08", "T", "0.0"], [0.08, 0, 0], [np.nan, 0, np.nan]),
        (["Ip", "1,5", "trace"], [0, 1.5, 0], [0, np.nan, 0]),
        (["<0.5", "2", ""], [0.5, 2, np.nan], [0.5, np.nan, np.nan]),
        (["< 0,5", "≤1", "0,2"], [0.5, 1, 0.2], [0.5, 1, np.nan]),
    ],
)
def test_censored_cells(series, written, values, limits):
    with pytest.warns(ns.NscovWarning, match=f"{np.isfinite(limits).sum()} censored reading"):
        found = series([2018, 2019, 2020], written)
    np.testing.assert_array_equal(found[:, 0], values)
    np.testing.assert_array_equal(found.detection_limit[:, 0], limits)


def test_traces_can_be_dropped(series):
    found = series([2019, 2020], ["T", "3"], missing="T")
    np.testing.assert_array_equal(found[:, 0], [np.nan, 3])
    assert "detection_limit" not in found.coords


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("sign,lead", "<,0.5", ",2"),
        ("lead,remark", "0.5,<", "2,"),
        ("s1,zinc,s2,lead", ",7,<,0.5", "<,1,,2"),
        ("lead,s1,zinc,s2", "0.5,<,7,", "2,,1,<"),
        ("lead,Detection limit", "ND,0.5", "2,0.5"),
    ],
)
def test_censoring_in_a_column_of_its_own(write, header, first, second):
    path = write(f"station,lon,lat,{header}\nA,5,50,{first}\nB,6,51,{second}\n")
    with pytest.warns(ns.NscovWarning, match="1 censored reading"):
        found = ns.read_stations(path, value="lead")
    np.testing.assert_array_equal([found, found.detection_limit], [[0.5, 2], [0.5, np.nan]])


@pytest.mark.parametrize("name", ["Longitude (°W)", "Longitud Oeste", "lon_deg_west"])
def test_a_hemisphere_in_the_columns_name(long, write, check, name):
    with pytest.warns(ns.NscovWarning, match="longitudes were made negative"):
        check(ns.read_stations(write(long.assign(lon=-long.lon).rename(columns={"lon": name}))))
    check(ns.read_stations(write(long.rename(columns={"lon": name}))))


@pytest.mark.parametrize("name", ["Latitude (N/S)", "lat_s"])
def test_a_name_that_gives_no_hemisphere(long, write, check, name):
    check(ns.read_stations(write(long.rename(columns={"lat": name}))))
