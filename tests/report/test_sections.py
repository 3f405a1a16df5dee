import numpy as np
import pytest
import shapely
import synthetic
import xarray as xr

import xr_nscov as ns
from xr_nscov.report import page as assembly
from xr_nscov.report import write_report
from xr_nscov.report.sections import network, polygons
from xr_nscov.report.subject import choose_views


@pytest.fixture(scope="module")
def small():
    return synthetic.network(stations=8, times=6, gaps=0)


@pytest.fixture(scope="module")
def snapshot(small):
    return small.isel(time=0, drop=True)


def test_a_tiny_snapshot_says_what_it_lacks(sketch, snapshot, fixed):
    page = sketch(snapshot[:4].nscov.fit(**fixed))
    assert "accuracy is unknown" in page.text("verdict")
    assert "only 3 distinct places" in page.text("validation")
    assert "needs cross-validation" in page.text("suspects")
    assert "needs 20 times" in page.text("covariance")
    assert "No polygons were given" in page.text("polygons")
    assert "not kept with the model" in page.text("fit")


def test_covariates_without_rasters(sketch, snapshot, halves):
    model = snapshot.assign_coords(height=np.sin(snapshot.x / 1e5)).nscov.fit(
        covariance=ns.Matern(sill=1, range=1e5), covariates="height", transform=None
    )
    page = sketch(model, polygons=halves, folds=0)
    assert "skipped (folds=0)" in page.text("validation")
    assert all("'height'" in page.text(anchor) and "raster" in page.text(anchor) for anchor in ("maps", "polygons"))
    page = sketch(model, polygons=halves, folds=0, covariates={"height": synthetic.raster(lambda xy: xy[..., 0] * 0)})
    assert len(page.section("maps").findall(".//img")) == 2
    assert len(page.tables("polygons")) == 1


def test_a_varying_covariance_is_mapped(sketch):
    model = synthetic.network(stations=12, times=20).nscov.fit(ns.Adaptive(flexibility=3), transform=None)
    page = sketch(model, folds=0, time="2001-01-02")
    assert len(page.section("covariance").findall(".//img")) == 4
    assert "66 pairs of stations" in page.text("covariance")
    assert "ns.Adaptive(flexibility=3)" in page.text("fit")


def test_long_tables_are_cut_and_warnings_shown(sketch, snapshot, fixed, monkeypatch):
    monkeypatch.setattr(network, "MOST_STATIONS", 3)
    monkeypatch.setattr(polygons, "MOST_POLYGONS", 1)
    model, shapes = snapshot.nscov.fit(**fixed), synthetic.polygons(shapely.Polygon(), shapely.box(0, 0, 1, 1))
    with pytest.warns(ns.NscovWarning, match="zero-area") as raised:
        page = sketch(model, polygons=shapes, folds=0)
    assert len(raised) == 1
    assert "zero-area" in page.text("fit")
    assert list(page.tables("polygons")[0]) == ["1"]
    assert "1 highest of 2" in page.text("polygons")
    assert len(page.tables("stations")[0]) == 3
    assert "The 3 of 8 stations" in page.text("stations")


@pytest.mark.parametrize(
    ("times", "third"),
    [
        (xr.date_range("2001-02-28", periods=6, calendar="360_day"), "2001-02-30"),
        (xr.date_range("2001-01-01", periods=6, freq="h", tz="UTC"), "2001-01-01 02:00 UTC"),
        (np.arange(6) / 2, "time 1"),
    ],
)
def test_the_highest_time_needs_a_network(small, fixed, times, third):
    data = small.assign_coords(time=times) + np.array([0, 0, 10, 0, 50, 0])[:, None]
    data[4, 1:] = np.nan
    (mean, peak), _ = choose_views(data.nscov.fit(**fixed)._fitted, None)
    assert (mean.title, peak.title) == ("Mean of 6 times", third)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"folds": 1}, ValueError, "0 to skip"),
        ({"folds": 2.5}, ValueError, "whole number"),
        ({"label": "county"}, KeyError, "no column 'county'; they have 'NAME'"),
        ({"label": "county", "polygons": None}, ValueError, "Pass polygons="),
        ({"polygons": synthetic.points(synthetic.places(2))}, ValueError, "Polygon geometry"),
        ({"time": "1990"}, KeyError, "not in the record|selects nothing"),
        ({"covariates": {"height": None}}, ValueError, "no covariate 'height'"),
    ],
)
def test_bad_arguments(reported_model, halves, tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        write_report(reported_model._fitted, tmp_path / "report.html", **{"polygons": halves} | options)
    assert not list(tmp_path.iterdir())


def test_an_interruption_keeps_the_earlier_report(reported_model, tmp_path, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(assembly, "krige_views", interrupt)
    (path := tmp_path / "report.html").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        write_report(reported_model._fitted, path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        write_report(reported_model._fitted, tmp_path / "absent" / "report.html")
