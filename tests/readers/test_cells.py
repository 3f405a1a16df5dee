"""Dates and numbers, and the mistakes that a file can hold."""

import numpy as np
import pandas as pd
import pytest

import xr_nscov as ns
from xr_nscov.readers import encodings, table, text


def series(write, times, values=None, header="date", **options):
    rows = [f"A;5;50;{time};{value}\n" for time, value in zip(times, values or [1] * len(times), strict=True)]
    return ns.read_stations(write(f"station;lon;lat;{header};pm\n" + "".join(rows)), **options)


@pytest.mark.parametrize(
    ("header", "written", "meant"),
    [
        ("date", "Tue, 14 January 2020", "2020-01-14"),
        ("date", "Jan 2nd, 2020 12:30 AM", "2020-01-02 00:30"),
        ("date", "2020-01-31 24:00", "2020-02-01"),
        ("date", "2020013107", "2020-01-31 07:00"),
        ("MESS_DATUM", "20200131.0", "2020-01-31"),
        ("date", "202003", "2020-03-01"),
        ("date", "03/2020", "2020-03-01"),
        ("date", "2020-01-31T23:30:00.5-05:30", "2020-02-01 05:00:00.5"),
        ("date;time", "31.01.2020;7:05 pm", "2020-01-31 19:05"),
        ("date;hour", "20200131;7", "2020-01-31 07:00"),
        ("Day;Month;Year", "2;1;2020", "2020-01-02"),
        ("year;month;day;hour;minute", "2020;1;2;3;4", "2020-01-02 03:04"),
        ("year;doy", "2020;60", "2020-02-29"),
        ("year", "2020", "2020-01-01"),
        ("sampled", "2020-01-02", "2020-01-02"),
    ],
)
def test_spellings_of_time(write, header, written, meant):
    assert series(write, [written], header=header).indexes["time"].tolist() == [pd.Timestamp(meant)]


def test_date_order(write):
    with pytest.raises(ValueError, match=r"2020-02-01 \(day first\).*date_order='dmy' or date_order='mdy'"):
        series(write, ["01/02/2020", "03/02/2020"])
    assert series(write, ["01/02/2020"], date_order="mdy").time.dt.day == 2
    with pytest.warns(ns.NscovWarning, match="two digits.*1999"):
        assert series(write, ["01/02/99"], date_order="dmy").time.dt.month == 2
    with pytest.raises(ValueError, match="mix orders"):
        series(write, ["13/01/2020", "01/14/2020"])


def test_points_that_may_part_thousands(write):
    header = "station,lon,lat,rain\n"
    assert ns.read_stations(write(header + "A,5,50,4.003\nB,6,51,7.250\n")).values.tolist() == [4.003, 7.25]
    with pytest.raises(ValueError, match="decimal="):
        ns.read_stations(write(header + "A,5,50,4.003\nB,6,51,725\n"))


def test_numbers_as_times(write):
    assert series(write, [10, 2], header="step").time.values.tolist() == [2, 10]
    for count, kind in (43831, "spreadsheet"), (1577836800, "since 1970"):
        with pytest.warns(ns.NscovWarning, match=kind):
            assert series(write, [count]).time == np.datetime64("2020-01-01")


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
def test_spellings_of_numbers(write, written, options, meant):
    np.testing.assert_array_equal(series(write, [2018, 2019, 2020], written, **options)[:, 0], meant)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([2019, 2020], ["1,234", "5"], "decimal=',' or decimal='.'"),
        ([2019, 2020], ["1,5", "2.5"], "conflicting decimal mark"),
        ([2019, 2020], ["1", "<5"], "'pm'.*'<5'.*missing='<5'"),
        ([2019, 2020], ["1", "inf"], "not a number"),
        (["2020-01-01", "2020-02-30"], None, "'2020-02-30'"),
        ([20200101, 20200102, 20200230], None, "'20200230'"),
        (["20,200,101", "20,200,102"], None, "as dates"),
        (["2020-01-01", "", "2020-01-03"], None, "time is missing"),
        (["2020-01-01 05:00Z", "2020-01-01 06:00"], None, "some have none"),
    ],
)
def test_bad_cells(write, times, values, message):
    with pytest.raises(ValueError, match=message):
        series(write, times, values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.rename(columns={"lon": "lat", "lat": "lon"}), "x='lat' and y='lon'"),
        (lambda t: t.assign(lon=t.lon * -5e3, lat=t.lat * 1e5), "look like metres.*as in crs="),
        (lambda t: t.assign(lon=t.lon.mask(t.station == "NA", 0), lat=t.lat.mask(t.station == "NA", 0)), "'NA'.*0, 0"),
        (lambda t: t.assign(lon=t.lon + (t.index == 0)), "location changes.*'007'.*sites="),
        (lambda t: t.drop(columns="lat"), "x= and y="),
        (lambda t: t.assign(ozone="high"), "value="),
        (lambda t: t.assign(date=t.time.max()), "time='time'"),
        (lambda t: pd.concat([t, t.ozone], axis=1), "which of 'ozone', 'ozone"),
        (lambda t: t[:0], "no rows"),
    ],
)
def test_bad_tables(long, write, change, message):
    with pytest.raises(ValueError, match=message):
        ns.read_stations(write(change(long)))


@pytest.mark.parametrize(
    "options",
    [{"value": "no2"}, {"x": "lon"}, {"crs": "no"}, {"encoding": "no"}, {"date_order": "d"}, {"covariates": "no"}],
)
def test_bad_options(long, write, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ns.read_stations(write(long), **options)


def test_missing_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"none\*\.csv"):
        ns.read_stations(tmp_path / "none*.csv")
    with pytest.raises(IsADirectoryError):
        ns.read_stations(tmp_path)


def test_bad_sites(long, sites, write):
    with pytest.raises(ValueError, match=r"'007'.*Keep one row"):
        ns.read_stations(write(long), sites=pd.concat([sites, sites[:1].assign(lon=-90)]))
    with pytest.raises(ValueError, match="None of '007'"):
        ns.read_stations(write(long), sites=sites.assign(station=list("vwxyz")))


def test_notes_around_the_rows(long, write, check):
    header, *rows = long.to_csv(index=False).splitlines()
    lines = [header, ",UTC,deg,deg,ppb", *rows[:9], ",,,,", "# checked", header, *rows[9:], "Total,,,,812"]
    with pytest.warns(ns.NscovWarning, match="Skipped 1 line.*Total 812"):
        found = ns.read_stations(write("\n".join(lines)))
    check(found)
    assert found.attrs == {"units": "ppb"}


@pytest.mark.parametrize("block", [200, 10_000])
def test_broken_lines_are_named(long, write, check, monkeypatch, block):
    monkeypatch.setattr(text, "next_block", lambda stream, name, size=block: encodings.next_block(stream, name, size))
    lines = long.assign(remark="fine").to_csv(index=False).splitlines()
    check(ns.read_stations(write("\n".join(lines).replace("fine", '"two\nlines"'))))
    for broken, message in (lines[20] + ",9", "has 7 cells"), (lines[20].replace("fine", '"fine'), "opens a quote"):
        with pytest.raises(ValueError, match=f"Line 21 .* {message}"):
            ns.read_stations(write("\n".join([*lines[:20], broken, *lines[21:]])))


def test_other_code_pages(long, write):
    path = write(long.replace("Süd", "Białystok"), encoding="cp1250")
    with pytest.warns(ns.NscovWarning, match="encoding="):
        ns.read_stations(path)
    assert ns.read_stations(path, encoding="cp1250").station[4] == "Białystok"


def test_limits(long, write, monkeypatch):
    rows = np.arange(40_001)
    for stations, message in (10_001, "has over"), (5_001, "5,001 stations"), (5_000, "station-times"):
        sparse = pd.DataFrame({"station": rows % stations, "step": rows, "lon": 5, "lat": 50, "pm": 1})
        with pytest.raises(ValueError, match=message):
            ns.read_stations(write(sparse if stations == 5_000 else sparse[:stations]))
    monkeypatch.setattr(table, "MAX_ROWS", 20)
    monkeypatch.setattr(text, "MAX_ROWS", 20)
    monkeypatch.setattr(text._Text, "_parse_regular", lambda *_: pytest.fail("parsed"))
    with pytest.raises(ValueError, match="limit is 20"):
        ns.read_stations(write(long))
