"""The moving-window and EOF covariances with the rest of the shared model."""

import numpy as np
import pytest
import shapely
import synthetic
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.cli import main

METHODS = [ns.MovingWindow(window=12), ns.EOF(modes=2)]
PLAIN = {"transform": None, "crs": synthetic.CRS}
WHERE = synthetic.points(synthetic.places(6, 1))
DAY = "2001-01-03"


def height(xy):
    return np.sin(xy[..., 0] / 4e4) + np.cos(xy[..., 1] / 6e4)


@pytest.fixture(scope="module", params=METHODS, ids=lambda method: method.name)
def method(request):
    return request.param


@pytest.fixture(scope="module")
def uneven(data):
    """The east varies several times as much as the west."""
    return data * np.exp(1.5 * (data["x"] - data["x"].mean()) / synthetic.SIDE)


@pytest.fixture(scope="module")
def fitted(method, uneven):
    return uneven.nscov.fit(method, **PLAIN)


def test_local_parameters_are_the_covariances_and_grow_eastward(fitted):
    variance = fitted.local_parameters(resolution=50_000)["variance"].compute()
    assert_allclose(variance.values.ravel(), np.diag(fitted.covariance(synthetic.cell_points(variance))), rtol=1e-6)
    assert variance[:, -3].mean() > variance[:, 2].mean()


def test_a_fine_map_is_within_tolerance_of_exact_kriging(fitted):
    maps = fitted.krige(resolution=2500, time=DAY).compute().squeeze().isel(x=np.s_[::5], y=np.s_[::5])
    exact = fitted.predict(synthetic.cell_points(maps), time=DAY).squeeze()
    for name in ("prediction", "std_error"):
        assert np.abs((maps[name].values.ravel() - exact[name]) / exact["std_error"]).max(skipna=False) < 1e-3


def test_a_polygons_mean_is_that_of_its_points(fitted):
    steps = synthetic.SIDE * (0.2 + 0.4 * (np.arange(30) + 0.5) / 30)
    inside = synthetic.points(synthetic.ORIGIN + np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2))
    found = fitted.block_average(synthetic.polygons(shapely.box(0.2, 0.2, 0.6, 0.6)), time=DAY)
    expected = fitted.predict(inside, time=DAY)["prediction"].mean()
    assert abs(found["prediction"].item() - expected) < 0.05 * found["std_error"].item()


def test_realisations_have_the_kriging_errors(fitted):
    (draws,), kriged = fitted.simulate(WHERE, realisations=40).values(), fitted.predict(WHERE)
    scores = (draws - kriged["prediction"]) / kriged["std_error"]
    assert_allclose(np.sqrt((scores**2).mean(["realisation", "time"])), 1, atol=0.12)


def test_a_reloaded_model_is_the_same(fitted, method, uneven, tmp_path):
    fitted.save(tmp_path / "model.nc")
    again = ns.load_model(tmp_path / "model.nc")
    assert (repr(again), again._fitted.options.method) == (repr(fitted), method)
    xr.testing.assert_identical(again.simulate(WHERE), fitted.simulate(WHERE))
    xr.testing.assert_identical(again.with_data(uneven[:5]).predict(WHERE), fitted.with_data(uneven[:5]).predict(WHERE))


def test_neither_units_nor_the_order_of_stations_matter(fitted, method, uneven):
    other = (1000 * uneven[:, ::-1]).nscov.fit(method, **PLAIN)
    assert_allclose(other.covariance(WHERE) / 1e6, fitted.covariance(WHERE), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mean", ["auto", "constant"])
def test_a_map_with_a_covariate_a_transform_twins_and_known_errors(method, data, mean):
    xy = np.column_stack([data["x"], data["y"]])
    xy[1] = xy[0]
    values = data.values.copy()
    values[:, 1] = values[:, 0] + 0.2 * np.random.default_rng(0).standard_normal(len(values))
    skewed = synthetic.series(np.exp(0.4 * values + height(xy)), xy, height=height(xy))
    model = skewed.nscov.fit(method, covariates="height", transform="log", mean=mean, measurement_error=0.01)
    assert model.parameters["slope_height"] == pytest.approx(1, abs=0.15)
    terrain = synthetic.raster(height, 120)
    maps = model.krige(like=terrain, covariates={"height": terrain}, time=DAY).compute().squeeze()
    exact = model.predict(synthetic.cell_points(maps).assign(height=terrain.values.ravel()), time=DAY).squeeze()
    assert np.abs((maps["prediction"].values.ravel() - exact["prediction"]) / exact["std_error"]).max() < 1e-3


@pytest.mark.slow
def test_cross_validation_and_the_report(fitted, method, uneven, tmp_path):
    assert 0.82 < uneven.nscov.cross_validate(method, folds=3, **PLAIN)["coverage"] < 0.96
    fitted.report(tmp_path / "report.html")
    assert "Variance: map of the variance" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_secondary_network_lowers_the_errors(method):
    whole = synthetic.network(80, 30, gaps=0)
    first, sensors, held = whole[:, :20], 3 + 0.5 * whole[:, 20:65], whole[:, 65:]
    where = synthetic.points(np.column_stack([held["x"], held["y"]]))
    alone, joint = (first.nscov.fit(method, secondary=each, **PLAIN) for each in (None, {"sensors": sensors}))
    assert synthetic.held_out_crps(joint, where, held.values) < 0.9 * synthetic.held_out_crps(alone, where, held.values)


@pytest.mark.slow
def test_the_command(method, uneven, tmp_path):
    uneven.to_dataframe("level").drop(columns="spatial_ref").to_csv(tmp_path / "readings.csv")
    line = ["fit", tmp_path / "readings.csv", "--method", method.name, "--data-crs", synthetic.CRS]
    result = CliRunner().invoke(main, list(map(str, [*line, "-o", tmp_path / "model.nc"])))
    assert result.exit_code == 0, result.output
    assert f"{method.name}; sill" in repr(ns.load_model(tmp_path / "model.nc"))
