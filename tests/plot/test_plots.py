import subprocess
import sys
from dataclasses import dataclass, replace

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.plot.biorthogonal_grid import biorthogonal_grid
from xr_nscov.plot.plots import Plots

MATERN = ns.Matern(sill=270, range=150_000, nugget=30)
FIXED = {"covariance": MATERN, "transform": None}
# Matplotlib cannot draw this if it takes it for mathematics.
DOLLARS = r"$\cost_$"
SHEAR = np.array([[2.0, 0.5], [0.5, 1.0]])


@dataclass(frozen=True, kw_only=True)
class Sheared(ns.Matern):
    dimensions: int = 2

    def terms(self, sites):
        return super().terms(replace(sites, xy=sites.xy @ SHEAR))

    def deform(self, sites):
        return np.column_stack([sites.xy @ SHEAR, 2e4 * np.sin(sites.xy[:, 0] / 2e5)])[:, : self.dimensions]


def sheared(data, dimensions=2, **arguments):
    covariance = Sheared(**vars(MATERN), dimensions=dimensions)
    return Plots(data.nscov.fit(covariance=covariance, transform=None, **arguments)._fitted)


def axes(count=1):
    return Figure(figsize=(4 * count, 3), dpi=30).subplots(1, count)


def render(ax):
    np.ravel(ax)[0].figure.draw_without_rendering()


@pytest.fixture(scope="module")
def ozone():
    ozone = ns.datasets.midwest_ozone()[:20].dropna("station")[:, ::9]
    ozone = ozone.assign_coords(station=[f"{DOLLARS}{number}" for number in range(ozone.sizes["station"])])
    return ozone.assign_attrs(units=DOLLARS, long_name=DOLLARS)


@pytest.fixture(scope="module")
def model(ozone):
    return ozone.nscov.fit(**FIXED)


@pytest.fixture(scope="module")
def plots(model):
    return Plots(model._fitted)


@pytest.fixture(scope="module")
def result(ozone):
    return ozone.nscov.cross_validate(folds=2, **FIXED)


@pytest.fixture(scope="module")
def states():
    return ns.datasets.us_states().query("code in ['IL', 'MI', 'TX']")


def test_matplotlib_is_imported_only_to_draw():
    code = "import sys, xr_nscov.plot.plots; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_prediction_shows_the_kriged_maps(model, plots, states):
    given, layout = axes(2), {"time": "1987-06-18", "resolution": 5e4, "mask": states[:2]}
    drawn, maps = plots.prediction(outlines=states, ax=given, **layout), model.krige(**layout)
    assert list(drawn) == list(given)
    for ax, name in zip(drawn, ["prediction", "std_error"], strict=True):
        assert_allclose(ax.images[0].get_array().filled(np.nan), maps[name])
    assert drawn[0].get_title() == f"{DOLLARS}, 1987-06-18"
    render(drawn)


def test_a_snapshot_with_a_covariate_in_feet(ozone, model):
    data = ozone.isel(time=0, drop=True).assign_coords(height=ozone["lat"].drop_attrs())
    plots = sheared(data, crs="EPSG:3435", covariates="height")
    height = 40 + 0 * model.krige(time="1987-06-18", resolution=1e5)["prediction"].drop_vars("time")
    ax = plots.prediction(resolution=1e5, covariates={"height": height}, ax=axes(2))[0]
    stations = gpd.GeoSeries.from_xy(data["lon"], data["lat"], crs=4326).to_crs(3435).get_coordinates() * 0.3048006e-3
    assert_allclose(np.sort(ax.collections[-1].get_offsets(), axis=0), np.sort(stations, axis=0), atol=1e-3)
    left, right, _, _ = ax.images[0].get_extent()
    assert left < stations["x"].min() < stations["x"].max() < right < left + 1300
    for picture in (plots.ellipses, plots.deformed_grid):
        assert "height at the stations' mean" in picture(ax=axes()).get_title()
    with pytest.raises(ValueError, match="variances over time"):
        plots.dispersions()


def test_correlation_contours_are_circles_of_the_right_size(ozone, plots):
    point = gpd.GeoSeries.from_xy(ozone["lon"][[3]], ozone["lat"][[3]], crs=4326)
    for site in (f"{DOLLARS}3", ozone["station"][3], point):
        ax = plots.correlation(site, ax=axes())
        filled, centre = ax.collections[0], ax.collections[-1].get_offsets()[0]
        radii = np.linalg.norm(filled.get_paths()[-1].vertices - centre, axis=1)
        assert_allclose(radii, -150 * np.log(filled.levels[-2]), rtol=0.05)
    render(plots.correlation(f"{DOLLARS}3", common=False, ax=axes()))


def test_ellipses_lie_along_the_least_stretch(ozone, states):
    ax = sheared(ozone).ellipses(outlines=states, ax=axes())
    shapes, (stretches, directions) = ax.collections[0], np.linalg.eigh(SHEAR)
    assert_allclose(shapes.get_array(), 150 / np.sqrt(stretches.prod()))
    assert_allclose(np.tan(np.radians(shapes.get_angles())), directions[1, 0] / directions[0, 0])
    assert_allclose(shapes.get_widths() / shapes.get_heights(), stretches[1] / stretches[0])


@pytest.mark.parametrize("dimensions", [2, 3])
def test_pictures_of_a_deformation(ozone, states, dimensions):
    plots = sheared(ozone, dimensions)
    render(plots.deformed_grid(outlines=states, ax=axes()))
    render(plots.biorthogonal_grid(outlines=states.boundary, ax=axes()))
    for ax in plots.dispersions(ax=axes(2)):
        dispersions = ax.collections[0].get_offsets()[:, 1]
        assert len(dispersions) == ozone.sizes["station"] * (ozone.sizes["station"] - 1) // 2
        assert 0 < dispersions.min() < dispersions.max() < 4


def test_the_biorthogonal_grid_of_a_linear_map_follows_its_axes():
    stretches, directions = np.linalg.eigh(SHEAR)
    families = biorthogonal_grid(lambda xy: xy @ SHEAR, np.array([[0.0, 0], [3e5, 2e5]]))
    for (segments, stretch), expected, across in zip(families, stretches[::-1], directions.T, strict=True):
        assert_allclose(stretch, expected)
        assert_allclose((segments[:, 1] - segments[:, 0]) @ across, 0, atol=1e-3)


def test_point_variograms(plots):
    ids, distance = [f"{DOLLARS}{number}" for number in range(8)], 1e4 * np.abs(np.arange(8) - np.arange(8)[:, None])
    pairs = xr.DataArray(distance, {"station": ids, "other": ids})
    variograms = xr.Dataset({"distance": pairs, "semivariance": pairs, "lower": pairs / 2, "upper": 2 * pairs})
    variograms["semivariance"].attrs["units"] = DOLLARS
    variograms["fitted"] = xr.DataArray(np.ones((8, 2)), {"station": ids, "lag": [0, 7e4]})
    (ax,) = plots.point_variograms(variograms, stations=ids[0], ax=axes())
    assert_allclose(ax.lines[0].get_xydata(), np.arange(1, 8)[:, None] * [10, 1e4])
    render(ax)
    assert len({ax.get_title() for ax in plots.point_variograms(variograms)}) == 6
    plt.close()
    with pytest.raises(KeyError, match="'nowhere'"):
        plots.point_variograms(variograms, stations=["nowhere"])


@pytest.mark.parametrize(
    "times",
    [
        xr.date_range("2001", periods=20, tz="Asia/Tokyo"),
        xr.date_range("2001", periods=20, calendar="360_day", use_cftime=True),
        np.arange(20),
    ],
)
def test_validation_over_any_kind_of_time(plots, result, times):
    result = result.assign_coords(time=times)
    drawn, ax = plots.cross_validation(result, ax=axes(2)), plots.coverage(result, ax=axes())
    assert_allclose(drawn[1].lines[0].get_ydata(), result["rmse_by_time"])
    assert_allclose(ax.lines[0].get_ydata(), 100 * result["coverage_by_time"])
    render(drawn)


def test_validation_of_a_snapshot(ozone, plots):
    result = ozone.isel(time=0, drop=True).nscov.cross_validate(folds=2, **FIXED)
    render(plots.cross_validation(result, ax=axes(2)))
    with pytest.raises(ValueError, match="snapshot"):
        plots.coverage(result)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda plots: plots.prediction(), ValueError, "one time, not 20"),
        (lambda plots: plots.prediction("1987-06-18", resolution=1e5, ax=axes()), ValueError, "needs 2"),
        (lambda plots: plots.correlation((-88, 41)), KeyError, "GeoSeries"),
        (lambda plots: plots.correlation(ns.datasets.us_states()), ValueError, "one point"),
        (lambda plots: plots.deformed_grid(), ValueError, "no deformed plane"),
        (lambda plots: plots.biorthogonal_grid(), ValueError, "no deformed plane"),
        (lambda plots: plots.dispersions(), ValueError, "no deformed plane"),
        (lambda plots: plots.coverage(xr.Dataset()), TypeError, "cross_validate"),
        (lambda plots: plots.point_variograms(xr.Dataset()), TypeError, "point_variogram"),
    ],
)
def test_refusals_open_no_figure(plots, call, error, message):
    with pytest.raises(error, match=message):
        call(plots)
    assert not plt.get_fignums()
