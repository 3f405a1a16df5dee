from dataclasses import replace

import numpy as np
import pytest
import shapely
import synthetic
import xarray as xr
from scipy.ndimage import gaussian_filter

import xr_nscov as ns
from xr_nscov.kriging import emulator
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Draw, Posterior
from xr_nscov.predict.cells import CellMeans

XY, DAY, DAYS = synthetic.places(25, seed=3), "2001-01-02", slice("2001-01-02", "2001-01-04")
RING = synthetic.polygons(shapely.Point(0.5, 0.5).buffer(0.5).difference(shapely.box(0.4, 0.4, 0.6, 0.6)))
TEXTBOOK = {"covariance": ns.Matern(sill=1, range=120_000, nugget=0.05), "mean": "constant", "crs": synthetic.CRS}


def terrain(seed, cells=176):
    """Return ridges and valleys that are rough from cell to cell."""
    noise = np.random.default_rng(seed).standard_normal((cells, cells))
    values = np.abs(sum(width * gaussian_filter(noise, width) for width in (12, 4)) + 0.05 * noise)
    return synthetic.raster(lambda _: np.minimum(values / values.std(), 3.5), cells, margin=0)


RASTERS = {
    "height": terrain(0),
    "coast": synthetic.raster(lambda xy: np.hypot(*(xy - synthetic.ORIGIN).T) / 2e5, 176, margin=0),
    "urban": (terrain(2) > 1.2).astype(float),
    "forecast": xr.concat(map(terrain, range(3, 23)), "time").assign_coords(time=xr.date_range("2001", periods=20)),
}
GRID = RASTERS["height"]


def fit(names, shape=lambda values: values, **options):
    """Fit to a field with gaps whose level, and whose anomalies too, follow some covariates."""
    rng, at = np.random.default_rng(0), {"x": xr.DataArray(XY[:, 0]), "y": xr.DataArray(XY[:, 1])}
    columns = {name: RASTERS[name].sel(at, method="nearest").values for name in names}
    stretched = np.column_stack([XY, *(30_000 * each for each in columns.values() if each.ndim == 1)])
    values = synthetic.draw(synthetic.exponential(stretched, stretched) + 0.05 * np.eye(len(XY)), 20, rng)
    values = synthetic.with_gaps(shape(values + 0.5 * sum(columns.values())), 0.1, rng)
    data = synthetic.series(values, XY, **columns)
    options = {"method": "stationary", "outliers": "keep"} | options if "covariance" not in options else options
    return data.nscov.fit(covariates=names, **{"crs": synthetic.CRS} | options), data


def assert_close(maps, mean, error):
    for name, exact in (("prediction", mean), ("std_error", error)):
        values, exact = maps[name].values.ravel(), np.ravel(exact)
        assert (np.isnan(values) == np.isnan(exact)).all()
        assert np.nanmax(np.abs(values - exact) / np.maximum(np.ravel(error), 1e-300)) <= 1e-3


def compare_with_every_cell(maps, monkeypatch, most_share=0.8):
    """Compute a lazy map as usual, and then with no cell interpolated."""
    counts, at_points, of_cells = [[], []], Predictor.at_points, CellMeans.__call__

    def points(self, targets, *arguments, exact):
        counts[0].append(len(targets.sites))
        return at_points(self, targets, *arguments, exact=exact or not emulator._LEVELS)

    def cells(self, chunk, latent, rows, columns):
        counts[1].append(rows.size)
        return of_cells(self, chunk, latent, rows, columns)

    monkeypatch.setattr(Predictor, "at_points", points)
    monkeypatch.setattr(CellMeans, "__call__", cells)
    quick, computed = maps.compute(), sum(counts[1] or counts[0])
    monkeypatch.setattr(emulator, "_LEVELS", ())
    counts[:] = [], []
    exact = maps.compute()
    assert computed <= most_share * sum(counts[1] or counts[0])
    assert_close(quick, exact["prediction"].values, exact["std_error"].values)
    return quick, exact


@pytest.mark.parametrize("chunks", [None, 50, {"y": 7, "x": -1}])
def test_a_map_with_a_covariate_is_universal_kriging(chunks):
    model, data = fit(["height"], **TEXTBOOK)
    maps = model.krige(like=GRID, covariates={"height": GRID}, time=DAY, chunks=chunks).compute()
    xy = synthetic.cell_points(maps).get_coordinates().to_numpy()
    matrix, drift = synthetic.exponential(XY, XY) + 0.05 * np.eye(25), np.c_[np.ones(25), data.height]
    means, errors = [], []
    for run in np.array_split(np.arange(len(xy)), 200):
        cross, at_cells = synthetic.exponential(xy[run], XY), np.c_[np.ones(len(run)), GRID.values.ravel()[run]]
        mean, covariance = synthetic.dense_kriging(matrix, cross, 1, data.sel(time=DAY).values, drift, at_cells)
        means, errors = [*means, *mean], [*errors, *np.sqrt(covariance.diagonal())]
    assert_close(maps, means, errors)


@pytest.mark.parametrize(
    ("names", "shape", "options", "arguments"),
    [
        (["height"], np.positive, {"method": "adaptive"}, {"target": "measurement", "mask": RING}),
        (["height", "coast", "urban"], np.positive, {}, {}),
        (["height"], np.exp, {"transform": "log"}, {"period": "all"}),
        (["height"], lambda values: values.clip(0) ** 2, {"transform": "sqrt"}, {"chunks": 100}),
        (["height"], lambda values: values.clip(-1, 2), {"limits": (-1, 2), "transform": None}, {}),
        (["forecast"], np.positive, {}, {}),
        (["height", "forecast"], lambda values: (values + 1).clip(0) ** 2, {"transform": "sqrt"}, {}),
        (["height", "forecast"], lambda values: np.exp(values / 3), {"transform": "log"}, {}),
    ],
)
def test_maps_with_covariates_are_within_tolerance(names, shape, options, arguments, monkeypatch):
    model, rasters = fit(names, shape, **options)[0], {name: RASTERS[name] for name in names}
    maps = model.krige(like=GRID, covariates=rasters, time=DAYS, **arguments)
    compare_with_every_cell(maps, monkeypatch, most_share=0.9)


def test_nodata_stays_nodata_and_quantiles_follow(monkeypatch):
    model = fit(["height", "forecast"], np.exp, transform="log")[0]
    rasters = {"height": GRID.where(GRID < 3), "forecast": RASTERS["forecast"].where(RASTERS["forecast"] > 0.1)}
    maps = model.krige(like=GRID, covariates=rasters, time=DAYS, quantiles=[0.9], exceed=[3])
    quick, exact = compare_with_every_cell(maps, monkeypatch)
    present = (rasters["forecast"].sel(time=DAYS) + rasters["height"]).notnull().values
    assert all((each.notnull().values == present).all() for each in quick.data_vars.values())
    np.testing.assert_allclose(quick["quantiles"], exact["quantiles"], rtol=2e-3)
    np.testing.assert_allclose(quick["exceedance"], exact["exceedance"], atol=1e-3)


def test_period_means_over_a_varying_covariate_are_those_of_the_days():
    model, rasters = fit(["forecast"], np.exp, transform="log")[0], {"forecast": RASTERS["forecast"]}
    arguments = {"like": GRID[:40, :40], "covariates": rasters, "time": DAYS}
    days, mean = model.krige(**arguments), model.krige(**arguments, period="all")
    np.testing.assert_allclose(mean["prediction"], days["prediction"].mean("time"), rtol=1e-3)


@pytest.mark.parametrize("chunks", [None, 37])
def test_cell_means_are_block_kriging(chunks):
    model, data = fit([], **TEXTBOOK)
    maps = model.krige(like=GRID[40:104, 40:120], time=DAY, support="cell", chunks=chunks).compute()
    lattice = maps.rio.resolution()[0] * (np.indices((4, 4)).reshape(2, -1).T - 1.5) / 4
    xy = synthetic.cell_points(maps).get_coordinates().to_numpy()
    matrix, own = synthetic.exponential(XY, XY) + 0.05 * np.eye(25), synthetic.exponential(lattice, lattice).mean()
    means, errors = [], []
    for run in np.array_split(xy, 40):
        cross, values = np.mean([synthetic.exponential(run + node, XY) for node in lattice], 0), data.sel(time=DAY)
        mean, covariance = synthetic.dense_kriging(matrix, cross, own, values.values, np.ones((25, 1)), run[:, :1] ** 0)
        means, errors = [*means, *mean], [*errors, *np.sqrt(covariance.diagonal())]
    assert_close(maps, means, errors)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [("none", {"time": DAYS, "mask": RING}), ("none", {"time": DAYS, "period": "all"}), ("log", {"time": DAY})],
)
def test_cell_means_are_within_tolerance(models, kind, arguments, monkeypatch):
    maps = models[kind].krige(like=GRID[40:88, 40:88], support="cell", **arguments)
    compare_with_every_cell(maps, monkeypatch, most_share=0.5)


@pytest.mark.parametrize("support", ["point", "cell"])
def test_a_mixture_over_draws_is_within_tolerance(support, monkeypatch):
    names, window = (["height"], GRID) if support == "point" else ([], GRID[40:88, 40:88])
    fitted = fit(names)[0]._fitted
    noise, ranges = fitted.process.anomalies.noise, (40_000, 200_000)
    draws = tuple(Draw(ns.Matern(sill=1, range=each), noise) for each in ranges)
    model = ns.Model(replace(fitted, process=replace(fitted.process, posterior=Posterior(draws, {}, {}))))
    maps = model.krige(like=window, covariates=dict.fromkeys(names, GRID), time=DAY, support=support)
    compare_with_every_cell(maps, monkeypatch)


def test_a_global_map_with_a_covariate_is_within_tolerance(monkeypatch):
    (lon, lat), rng = synthetic.globe(60), np.random.default_rng(0)
    axes = {"y": np.linspace(90, -90, 176), "x": (np.arange(176) + 0.5) * 360 / 176 - 180}
    height = xr.DataArray(GRID.values, axes).rio.write_crs(4326)
    at_stations = height.sel(x=xr.DataArray(lon), y=xr.DataArray(lat), method="nearest").values
    columns = {"lon": ("station", lon), "lat": ("station", lat), "height": ("station", at_stations)}
    data = xr.DataArray(at_stations + rng.standard_normal(60), columns, "station")
    model = data.nscov.fit(covariance=ns.Matern(sill=1, range=3e6, nugget=0.1), mean="constant", covariates=["height"])
    compare_with_every_cell(model.krige(like=height, covariates={"height": height}), monkeypatch)
