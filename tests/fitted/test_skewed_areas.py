import geopandas as gpd
import numpy as np
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose

import xr_nscov as ns

SIDE, STEP, RANGE = 8, 5000, 80_000
KNOWN = {"support": "cell", "crs": synthetic.CRS, "mean": "constant", "covariance": ns.Matern(sill=1, range=RANGE)}


def gaussian_field(cells, times=1, seed=0):
    """An exponential field of unit variance, at 8 × 8 points in each of so many cells a side."""
    rng, size = np.random.default_rng(seed), SIDE * cells
    lags = STEP * np.fft.fftfreq(256, 1 / 256)
    root = np.sqrt(np.fft.rfft2(np.exp(-np.hypot(lags, lags[:, None]) / RANGE)).real.clip(0))
    values = np.fft.irfft2(root * np.fft.rfft2(rng.standard_normal((times, 256, 256))))[:, :size, :size]
    (x, y), steps = synthetic.ORIGIN, STEP * np.arange(size)
    coords = {"time": xr.date_range("2001", periods=times), "y": y + steps[::-1], "x": x + steps}
    return xr.DataArray(values, coords, name="level").rio.write_crs(synthetic.CRS)


def cell_means(field):
    return field.coarsen(x=SIDE, y=SIDE).mean()


@pytest.mark.parametrize(("transform", "inverse"), [("log", np.exp), ("sqrt", lambda y: np.maximum(y + 1.5, 0) ** 2)])
def test_predictions_average_back_on_the_datas_scale(transform, inverse, tmp_path):
    cells = cell_means(inverse(gaussian_field(9, 4)))
    cells[:2].nscov.fit(transform=transform, **KNOWN).save(tmp_path / "model.nc")
    model = ns.load_model(tmp_path / "model.nc")
    for each, given in ((model, cells[:2]), (model.with_data(cells[2:]), cells[2:])):
        back = each.krige(like=cells, support="cell")["prediction"]
        # The transform of a reading, taken for the Gaussian mean, would leave the logarithm's 11% too high.
        assert_allclose(back, given, rtol=0.025, atol=0.02 * float(given.mean()))


@pytest.mark.parametrize("limits", [(0, None), (-0.5, 0.5)], ids=["rain", "cloud"])
def test_cells_that_are_partly_at_a_limit_average_back(limits):
    cells = cell_means(gaussian_field(6, 2, seed=1).clip(*limits))
    back = cells.nscov.fit(transform=None, limits=limits, **KNOWN).krige(like=cells, support="cell")["prediction"]
    # Taken for the Gaussian means, the readings would come back about 0.09 further from the limit.
    assert abs(back - cells).mean() < 0.01


def test_a_missing_cell_in_the_middle_of_a_dry_region_is_dry():
    field = gaussian_field(7)[0].drop_vars("time")
    east = (field.x - field.x.min()) / (7 * SIDE * STEP)
    cells = cell_means(np.maximum(field + 12 * east - 8, 0) ** 2)
    missing = (cells.x == cells.x[1]) & (cells.y == cells.y[3])
    model = cells.where(~missing).nscov.fit(transform="sqrt", **KNOWN)
    held_out = model.check_monitors(cells.where(missing), support="cell")
    assert held_out["upper"].max() < 0.05


def test_cells_that_are_held_out_or_missing_are_predicted_without_bias():
    cells = cell_means(np.exp(gaussian_field(9, 30)))
    missing = xr.DataArray(np.random.default_rng(0).random(cells.shape) < 0.3, cells.coords)
    model = cells.where(~missing).nscov.fit(transform="log", **KNOWN)
    held_out = model.check_monitors(cells.where(missing), support="cell")
    assert (held_out["observed"] / held_out["prediction"]).mean() == pytest.approx(1, abs=0.04)
    assert held_out["coverage"] == pytest.approx(0.9, abs=0.04)
    filled = model.fill_gaps()["prediction"].where(held_out["observed"].notnull())
    assert (held_out["observed"] / filled).mean() == pytest.approx(1, abs=0.04)


def test_areas_beside_other_readings_take_no_transform():
    cells = cell_means(np.exp(gaussian_field(4)))[0].drop_vars("time")
    stations = synthetic.points(synthetic.places(8)).assign(level=np.arange(1.0, 9))
    with pytest.raises(ValueError, match="no transform"):
        stations.nscov.fit(areas=cells, transform="log")
    with pytest.raises(ValueError, match="no transform"):
        cells.nscov.fit(support="cell", secondary={"monitors": stations}, transform="log")


def coverage_in_the_highest_cells(seed):
    field = np.exp(gaussian_field(14, seed=seed))[0].drop_vars("time")
    cells = cell_means(field)
    own_cell = cells.sel(x=field.x, y=field.y, method="nearest").values
    rows, columns = np.argwhere(own_cell > np.quantile(cells, 0.8))[::5].T
    places = gpd.points_from_xy(field.x[columns], field.y[rows], crs=synthetic.CRS)
    model = cells.nscov.fit("stationary", support="cell", crs=synthetic.CRS)
    monitors = gpd.GeoDataFrame({"level": field.values[rows, columns]}, geometry=places)
    return float(model.check_monitors(monitors)["coverage"])


@pytest.mark.slow
def test_intervals_hold_in_the_highest_fifth_of_lognormal_cells():
    coverage = [coverage_in_the_highest_cells(seed) for seed in range(10)]
    assert 0.85 < np.mean(coverage) < 0.95
