"""CSV files and GeoPackages, read back with the standard library."""

import csv
import datetime
import sqlite3
from contextlib import closing
from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import xarray as xr

from xr_nscov.export import write_csv, write_geopackage
from xr_nscov.messages import NscovWarning

SQUARES = [shapely.box(0, 0, 1, 1), shapely.MultiPolygon([shapely.box(2, 0, 3, 1), shapely.box(4, 0, 5, 1)])]


def table(columns=None, geometry=SQUARES, index=None, crs=4326):
    frame = gpd.GeoDataFrame(pd.DataFrame(columns, index=range(2)), geometry=geometry, crs=crs)
    return frame if index is None else frame.set_axis(index)


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def fields(path):
    with closing(sqlite3.connect(path)) as database:
        cursor = database.execute("select * from results")
        columns = zip((column[0] for column in cursor.description), zip(*cursor, strict=True), strict=True)
        return {name: list(values) for name, values in list(columns)[2:]}


@pytest.mark.parametrize("text", ["=1+1", "+x", "-x", "@x", "\tx", " =1", '=A1,"b"\n'])
def test_text_is_never_a_formula(tmp_path, text):
    frame = pd.DataFrame({text: [text], "kind": pd.Categorical([text]), -1: [-1.5]}, pd.Index([text], name=text + "i"))
    safe = "'" + text
    assert rows(write_csv(frame, tmp_path / "a.csv")) == [[safe + "i", safe, "kind", "-1"], [safe, safe, safe, "-1.5"]]


@pytest.mark.parametrize(
    ("text", "safe"),
    [
        ("x;=1+1", "x;'=1+1"),
        ("\r=1", "'\r'=1"),
        ('a,b;"@SUM(1)";\t+1', "a,b;'\"@SUM(1)\";\t'+1"),
        ("two\n -lines", "two\n' -lines"),
        ("north; south-east", "north; south-east"),
    ],
)
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_cell_is_a_formula_wherever_a_spreadsheet_splits_the_row(tmp_path, text, safe, separator):
    path = write_csv(pd.DataFrame({"id": ["a"], text: [text]}), tmp_path / "a.csv")
    assert rows(path) == [["id", safe], ["a", safe]]
    with path.open(encoding="utf-8-sig", newline="") as file:
        cells = [cell.strip() for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]


def test_numbers_and_ordinary_text_are_unchanged(tmp_path):
    columns = {"mixed": [-2, "-x"], "name": ["São-Tomé µ", None], "n": pd.array([-3, None]), "d": [Decimal(-1), None]}
    path = table(columns | {"value": [-1 / 3, np.nan]}).nscov.to_csv(tmp_path / "a.csv")
    assert rows(path) == [[*columns, "value"], ["-2", "São-Tomé µ", "-3", "-1", repr(-1 / 3)], ["'-x", "", "", "", ""]]
    assert path.read_bytes().startswith(b"\xef\xbb\xbfmixed,name,n,d,value\r\n")


@pytest.mark.parametrize(
    ("times", "in_csv", "in_geopackage"),
    [
        (pd.to_datetime(["2020-01-02", None]), "2020-01-02", "2020-01-02T00:00:00"),
        (pd.date_range("2020-01-02", periods=2, freq="h"), "2020-01-02 00:00:00", "2020-01-02T00:00:00"),
        (pd.date_range("2020-01-02", periods=2, tz="Etc/GMT+6"), "2020-01-02 00:00:00-06:00", "2020-01-02T06:00:00"),
        (xr.date_range("2020-02-30", periods=2, calendar="360_day"), "2020-02-30", "2020-02-30"),
        (pd.period_range("2020-01", periods=2, freq="M"), "2020-01", "2020-01"),
    ],
)
def test_dates(tmp_path, times, in_csv, in_geopackage):
    frame = table({"time": times, "n": 1})
    lines = rows(frame.nscov.to_csv(tmp_path / "a.csv"))
    stored = fields(frame.nscov.to_geopackage(tmp_path / "a.gpkg"))["time"]
    assert lines[1][0] == in_csv
    assert stored[0].startswith(in_geopackage)
    assert (lines[2][0] == "") == (stored[1] is None) == pd.isna(times[1])


@pytest.mark.parametrize(("crs", "names"), [(4326, ["lon", "lat"]), (5070, ["x", "y"])])
def test_points_give_coordinates_once(tmp_path, crs, names):
    points = table({"id": [1, 2]}, [shapely.Point(-88, 41), None], crs=crs)
    expected = [["id", *names], ["1", "-88.0", "41.0"], ["2", "", ""]]
    assert rows(points.nscov.to_csv(tmp_path / "a.csv")) == expected
    assert rows(points.assign(**{names[0]: points.geometry.x}).nscov.to_csv(tmp_path / "a.csv")) == expected


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (None, {}),
        (pd.Index([4, 4]), {"index": [4, 4]}),
        (pd.Index([1, 2], name="n"), {}),
        (pd.MultiIndex.from_arrays([["a", "a"], [5, 6]], names=["fid", "day"]), {"fid": ["a", "a"], "day": [5, 6]}),
    ],
)
def test_the_index_is_kept_if_it_says_something(tmp_path, index, expected):
    frame = table({"n": [1, 2]}, index=index)
    assert fields(frame.nscov.to_geopackage(tmp_path / "a.gpkg")) == expected | {"n": [1, 2]}
    assert rows(frame.nscov.to_csv(tmp_path / "a.csv"))[0] == [*expected, "n"]


def test_a_geopackage_takes_any_columns(tmp_path):
    columns = {"FID": [1, 1], "geom": ["=1+1", None], "kind": pd.Categorical(["a", None]), 1990: [1, None]}
    frame = table(columns | {"list": [[1], []], "area": [1, 2], "AREA": [3, 4], "area_2": [5, 6]})
    frame["centre"] = gpd.GeoSeries([shapely.Point(1, 2), None])
    with pytest.warns(NscovWarning, match="'AREA' as 'AREA_3'"):
        path = frame.nscov.to_geopackage(tmp_path / "a.gpkg")
    assert fields(path) == {
        "FID": [1, 1],
        "geom": ["=1+1", None],
        "kind": ["a", None],
        "1990": [1, None],
        "list": ["[1]", "[]"],
        "area": [1, 2],
        "AREA_3": [3, 4],
        "area_2": [5, 6],
        "centre": ["POINT (1 2)", None],
    }
    assert pyogrio.list_layers(path).tolist() == [["results", "MultiPolygon"]]
    assert gpd.read_file(path).geom_equals(frame.geometry).all()


def test_empty_tables(tmp_path):
    empty = table({"name": ["a", "b"], "time": pd.Timestamp(0)}).iloc[:0]
    assert rows(empty.nscov.to_csv(tmp_path / "a.csv")) == [["name", "time"]]
    assert list(gpd.read_file(empty.nscov.to_geopackage(tmp_path / "a.gpkg"))) == ["name", "time", "geometry"]


def test_a_geopackage_is_replaced_whole_or_not_at_all(tmp_path):
    path = write_geopackage({"old": table()}, tmp_path / "a.gpkg")
    before = path.read_bytes()
    with pytest.raises(OSError, match="reserved"):
        write_geopackage({"new": table(), "gpkg_contents": table()}, path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)
    (tmp_path / "a.gpkg-wal").touch()
    write_geopackage({"new": table()}, path)
    assert list(tmp_path.iterdir()) == [path]
    assert pyogrio.list_layers(path)[:, 0].tolist() == ["new"]


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("name", ["a.csv", "a.gpkg"])
def test_a_full_disk_is_an_error(tmp_path, name, share):
    resource = pytest.importorskip("resource")
    many = table({"text": "x" * 100}).iloc[[0, 1] * 500].nscov
    write = many.to_csv if name == "a.csv" else many.to_geopackage
    path = write(tmp_path / name)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(before)), limits[1]))
    try:
        with pytest.raises(OSError, match=r"free space|too large"):
            write(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_refusals(tmp_path):
    with pytest.raises(ValueError, match="no CRS"):
        table(crs=None).nscov.to_geopackage(tmp_path / "a.gpkg")
    with pytest.raises(ValueError, match=r"end in \.gpkg"):
        table().nscov.to_geopackage(tmp_path / "a.shp")
    with pytest.raises(TypeError, match="stations= must be a Model"):
        table().nscov.to_geopackage(tmp_path / "a.gpkg", stations=table())
    assert not list(tmp_path.iterdir())


def test_whole_numbers_beside_a_gap_keep_their_digits(tmp_path):
    columns = {"county": pd.Categorical([17031, None]), "long": pd.Series([2**60 + 1, None], dtype=object)}
    table = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy([0, 1], [0, 1]), crs=4326)
    assert "17031,1152921504606846977," in table.nscov.to_csv(tmp_path / "ids.csv").read_text(encoding="utf-8")
    with closing(sqlite3.connect(table.nscov.to_geopackage(tmp_path / "ids.gpkg"))) as file:
        assert repr(file.execute("select county, long from results").fetchall()) == repr(
            [(17031, 2**60 + 1), (None, None)]
        )


@pytest.mark.parametrize(
    "times",
    [
        pd.to_datetime(["2020-01-02", None]),
        pd.date_range("1850-01-02 03:00:00.25", periods=2, freq="h"),
        pd.date_range("2020-01-02", periods=2, tz="Asia/Kolkata"),
        [datetime.datetime(2020, 1, 2, 3), None],
    ],
)
def test_gdal_validates_a_geopackage_with_dates(tmp_path, small_model, validate_geopackage, times):
    frame = table({"time": pd.Series(times, dtype=object if isinstance(times, list) else None), "wet": [True, False]})
    path = frame.nscov.to_geopackage(tmp_path / "a.gpkg", stations=small_model)
    validate_geopackage(path)
    assert pd.Timestamp(fields(path)["time"][0]) == pd.to_datetime(times[0], utc=True)
