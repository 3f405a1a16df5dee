import numpy as np
import pytest
import shapely
import synthetic
import xarray as xr
from numpy.testing import assert_allclose

import xr_nscov as ns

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
    xr.testing.assert_allclose(model.simulate(**arguments, chunks={"time": 25, "y": 20, "x": 13}), whole, atol=1e-5)
    xr.testing.assert_allclose(model.simulate(**arguments, time="2001-01-20"), whole.sel(time="2001-01-20"), atol=1e-5)
    at_points = model.simulate(synthetic.cell_points(whole), realisations=2, seed=5)
    assert_allclose(at_points["simulation"].values.ravel(), whole["simulation"].values.ravel(), atol=1e-5)
    other = model.simulate(**arguments | {"seed": 6})
    assert abs(other - whole)["simulation"].mean() > 0.2


def test_mixed_up_arguments_are_refused(model):
    with pytest.raises(ValueError, match="mask="):
        model.simulate(BOXES, resolution=1000)
    with pytest.raises(ValueError, match="realisations"):
        model.simulate(POINTS, realisations=0)
