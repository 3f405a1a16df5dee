import numpy as np
import pytest
import rioxarray
import shapely
import synthetic
import xarray as xr
from numpy.testing import assert_allclose

import xr_nscov as ns
from xr_nscov.solvers.dense import DenseSolver

POINTS = synthetic.points(synthetic.places(6, seed=7))
BOXES = synthetic.polygons(shapely.box(0.1, 0.1, 0.45, 0.4), shapely.box(0.6, 0.7, 0.7, 0.8))
# A sample variance says little about the fourth model, whose errors span orders of magnitude.
light_tailed = pytest.mark.parametrize("each_model", ["none", "sqrt", "log"], indirect=True)


def assert_moments_match(draws, kriged):
    """Pool over times, whose draws are nearly independent, to judge by thousands of values."""
    weight = (kriged["std_error"] ** 2).mean("time")
    error = draws - kriged["prediction"]
    assert_allclose(error.mean(["realisation", "time"]) / np.sqrt(weight), 0, atol=0.1)
    assert_allclose(np.sqrt((error**2).mean(["realisation", "time"]) / weight), 1, atol=0.07)


@light_tailed
def test_points_match_krigings_means_and_variances(each_model):
    assert_moments_match(each_model.simulate(POINTS, realisations=600)["simulation"], each_model.predict(POINTS))


@light_tailed
def test_polygons_match_block_krigings_means_variances_and_quantiles(each_model):
    draws = each_model.simulate(BOXES, realisations=120)["simulation"]
    kriged = each_model.block_average(BOXES, quantiles=[0.95])
    assert_moments_match(draws, kriged)
    assert (draws > kriged["quantiles"]).mean() == pytest.approx(0.05, abs=0.015)


def test_points_match_krigings_quantiles(models):
    draws = models["log with zeros"].simulate(POINTS, realisations=40)["simulation"]
    kriged = models["log with zeros"].predict(POINTS, quantiles=[0.97], exceed=[0])
    assert float((draws > 0).mean()) == pytest.approx(float(kriged["exceedance"].mean()), abs=0.02)
    wet = kriged["quantiles"] > 0
    assert float((draws > kriged["quantiles"]).where(wet).mean()) == pytest.approx(0.03, abs=0.01)


def test_draws_have_the_dense_error_covariance(data):
    model = data.nscov.fit(covariance=ns.Matern(sill=1, range=120_000, nugget=0.05), mean="constant", crs=synthetic.CRS)
    xy, targets = np.c_[data.x, data.y], synthetic.ORIGIN + 150_000 + np.outer([0, 2e3, 15e3, 60e3], [1, 0.5])
    draws = model.simulate(synthetic.points(targets), realisations=1000, time="2001-01-02")["simulation"]
    expected = synthetic.dense_kriging(
        synthetic.exponential(xy, xy) + 0.05 * np.eye(30),
        synthetic.exponential(targets, xy),
        synthetic.exponential(targets, targets),
        data.values[1],
        np.ones((30, 1)),
        np.ones((4, 1)),
    )[1]
    contrasts = np.vstack([np.eye(4), np.eye(4)[1:] - np.eye(4)[0]])
    assert_allclose(np.var(draws.values @ contrasts.T, axis=0), np.diag(contrasts @ expected @ contrasts.T), rtol=0.15)


def test_one_seed_is_one_field_whatever_the_chunks_times_or_support(model):
    arguments = {"resolution": 12_000, "realisations": 2, "seed": 5}
    whole = model.simulate(**arguments).compute()
    xr.testing.assert_allclose(model.simulate(**arguments, chunks={"time": 25, "y": 20, "x": 13}), whole, atol=1e-9)
    xr.testing.assert_allclose(model.simulate(**arguments, time="2001-01-20"), whole.sel(time="2001-01-20"), atol=1e-9)
    at_points = model.simulate(synthetic.cell_points(whole), realisations=2, seed=5)
    assert_allclose(at_points["simulation"].values.ravel(), whole["simulation"].values.ravel(), atol=1e-5)
    other = model.simulate(**arguments | {"seed": 6})
    assert abs(other - whole)["simulation"].mean() > 0.2


def test_a_realisation_is_the_same_in_any_group_file_or_saved_model(model, tmp_path):
    arguments = {"resolution": 30_000, "time": slice("2001-01-03", "2001-01-04"), "chunks": 8}
    many = model.simulate(**arguments, realisations=18)
    assert many["simulation"].chunks[0] == (16, 2)
    values = many["simulation"].values
    assert_allclose(model.simulate(**arguments, realisations=3)["simulation"], values[:3], atol=1e-9)
    assert_allclose(many["simulation"][17, 1, 2:5], values[17, 1, 2:5], atol=1e-5)
    files = many.nscov.to_geotiff(tmp_path)
    assert_allclose([rioxarray.open_rasterio(file).load() for file in files], values, atol=1e-5)
    model.save(tmp_path / "model.nc")
    saved = ns.load_model(tmp_path / "model.nc")
    assert_allclose(saved.simulate(**arguments, realisations=3)["simulation"], values[:3], atol=1e-9)


def test_the_stations_are_solved_once_for_all_the_chunks_and_not_before(model, monkeypatch):
    calls, solve = [], DenseSolver.solve_simulated
    monkeypatch.setattr(DenseSolver, "solve_simulated", lambda *given: calls.append(1) or solve(*given))
    maps = model.simulate(resolution=30_000, time="2001-01-03", chunks=5, realisations=3)
    assert not calls
    maps.compute()
    assert len(calls) == 3 * (1 + len(model._fitted.process.mean_fields))


def dense_errors(field, sites, row):
    """Return the covariance of one row's kriging errors, from a plain solve."""
    between, stations, terms = field.covariance.between, field.stations, field.drift_terms
    system = between(stations, stations) + np.diag(field.noise), between(sites, stations), between(sites, sites)
    drifts = (stations.drift(terms), sites.drift(terms)) if terms else ()
    return field.scales[row] * synthetic.dense_kriging(*system, field.values[row], *drifts)[1]


def test_a_nonstationary_model_with_a_covariate_gaps_and_a_transform_has_the_dense_error_covariance():
    def height(xy):
        return np.sin(xy[:, 0] / 50_000) + np.cos(xy[:, 1] / 30_000)

    rng, xy = np.random.default_rng(0), synthetic.places(40)
    across = (xy[:, :1] - synthetic.ORIGIN[0]) / synthetic.SIDE
    warped, deviation = np.column_stack([synthetic.SIDE * across**2, xy[:, 1]]), 0.2 + 0.5 * across
    covariance = deviation * (synthetic.exponential(warped, warped) + 0.02 * np.eye(40)) * deviation.T
    latent = synthetic.draw(covariance, 60, rng) + 0.2 * synthetic.draw(covariance, 1, rng) + height(xy)
    data = synthetic.series(np.exp(synthetic.with_gaps(latent, 0.2, rng)), xy, height=height(xy))
    model = data.nscov.fit(covariates=["height"], transform="log", crs=synthetic.CRS)
    process, frame = model._fitted.process, model._fitted.frame
    assert process.anomalies.covariance.variation.any()

    lags = np.outer([0, 100, 2e3, 15e3, 60e3], [1, 0.5])
    places = synthetic.ORIGIN + np.vstack([lags + synthetic.SIDE * np.array([east, 0.4]) for east in (0.1, 0.75)])
    sites = frame.targets(places, {"height": height(places)}, 1).sites
    of_means = [
        (dense_errors(field, sites, row), loadings[:, row])
        for field, loadings in process.mean_loadings()
        for row in range(len(field.values))
    ]
    local = process.anomalies.local_scale and process.anomalies.local_scale(places)
    local = np.ones((60, 10)) if local is None else local
    expected = np.mean([dense_errors(process.anomalies, sites, t) * np.outer(local[t], local[t]) for t in range(60)], 0)
    expected += sum(errors * np.mean(loadings**2) for errors, loadings in of_means)

    points = synthetic.points(places, height=height(places))
    draws = process.distribution.transform.forward(model.simulate(points, realisations=200)["simulation"].values)
    medians = process.distribution.transform.forward(model.predict(points, quantiles=[0.5])["quantiles"].values)
    contrasts = np.vstack([np.eye(10), np.kron(np.eye(2), np.eye(5)[1:] - np.eye(5)[0])])
    errors = (draws - medians).reshape(-1, 10) @ contrasts.T / np.sqrt(np.diag(contrasts @ expected @ contrasts.T))
    assert_allclose(errors.mean(axis=0), 0, atol=0.08)
    assert_allclose(errors.std(axis=0), 1, atol=0.05)


@pytest.mark.slow
def test_each_realisation_among_dense_stations_has_gaussian_errors_of_the_right_size():
    rng, xy = np.random.default_rng(0), synthetic.places(2500)
    covariance = ns.Matern(sill=1, range=2 * synthetic.SIDE, smoothness=1.5, nugget=1e-7)
    data = synthetic.series(np.sin(xy[None, :, 0] / 1e5) + 3e-4 * rng.normal(size=2500), xy)
    model = data.nscov.fit(covariance=covariance, mean="constant", solver="vecchia", crs=synthetic.CRS)
    layout = {"like": synthetic.raster(lambda xy: xy[..., 0], cells=60, margin=-0.05)}
    draws, kriged = model.simulate(**layout, realisations=6)["simulation"].compute(), model.krige(**layout).compute()
    assert_allclose(model.simulate(**layout, chunks=37)["simulation"][0], draws[0], atol=1e-6)
    errors = ((draws - kriged["prediction"]) / kriged["std_error"]).values.reshape(6, -1)
    assert_allclose(errors.std(axis=1), 1, atol=0.25)
    assert errors.std() == pytest.approx(1, abs=0.08)
    assert_allclose(np.mean(errors**4, axis=1) / errors.var(axis=1) ** 2, 3, atol=0.5)


def test_mixed_up_arguments_are_refused(model):
    with pytest.raises(ValueError, match="mask="):
        model.simulate(BOXES, resolution=1000)
    with pytest.raises(ValueError, match="realisations"):
        model.simulate(POINTS, realisations=0)
