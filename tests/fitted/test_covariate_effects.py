"""Useless covariates cost nothing, and useful ones are found, whatever their shape. The truths are known."""

import numpy as np
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.covariates import _ScoreTest
from xr_nscov.kriging.field import LatentField

XY, FITTED, TIMES = synthetic.places(100), 50, 48
OPTIONS = {"method": "stationary", "transform": None, "crs": synthetic.CRS, "outliers": "keep"}


def network(effect=0.0, **covariates):
    rng, covariance = np.random.default_rng(0), synthetic.exponential(XY, XY) + 0.05 * np.eye(len(XY))
    field = 0.3 * synthetic.draw(covariance, TIMES, rng) + 0.2 * synthetic.draw(covariance, 1, rng)
    return synthetic.series(field + effect, XY, freq="MS", **covariates)


def held_out(data, names, **options):
    model = data[:, :FITTED].nscov.fit(covariates=names, **OPTIONS | options)
    return model, model.check_monitors(data[:, FITTED:])


def normals(*shape, seed=1):
    return np.random.default_rng(seed).standard_normal((*shape, len(XY)))


@pytest.fixture(scope="module")
def best():
    """The scores that knowing the effects exactly would give."""
    return held_out(network(), [])[1]


@pytest.mark.parametrize("shape", [(), (TIMES,)], ids=["fixed", "varying"])
def test_ten_covariates_of_noise_cost_under_one_percent(best, shape):
    noise = {f"noise{k}": each for k, each in enumerate(normals(10, *shape))}
    model, scores = held_out(network(**noise), list(noise))
    assert scores["crps"] < 1.01 * best["crps"]
    assert "no effect of 'noise" in " ".join(repr(model).split())
    assert not [name for name in model.parameters if name.startswith("range_")]


def test_elevation_is_in_the_drift_whatever_the_evidence():
    model = held_out(network(Elevation=normals(), other=normals(seed=2)), ["other", "Elevation"])[0]
    assert [name for name in model.parameters if name.startswith("range_")] == ["range_Elevation"]


SEASON = np.cos(2 * np.pi * np.arange(TIMES) / 12)[:, None]
EAST = (XY[:, 0] - XY[:, 0].mean()) / XY[:, 0].std()


@pytest.mark.parametrize(
    ("shape", "effect", "words"),
    [
        ((TIMES,), lambda x: np.sqrt(1 + x.clip(-2, 2) ** 2), "curved"),
        ((), lambda x: np.sqrt(1 + x.clip(-1.5, 1.5) ** 2), "curved"),
        ((TIMES,), lambda x: 0.5 * x * SEASON, "with the season"),
        ((TIMES,), lambda x: 0.5 * x * np.tanh(EAST), "with the place"),
    ],
)
def test_effects_that_no_straight_line_shows(best, shape, effect, words):
    x = normals(*shape)
    model, scores = held_out(network(effect(x), c=x), ["c"])
    ignored = held_out(network(effect(x)), [])[1]
    assert scores["rmse"] ** 2 - best["rmse"] ** 2 < 0.3 * (ignored["rmse"] ** 2 - best["rmse"] ** 2)
    assert 0.85 < scores["coverage"] < 0.95
    assert words in " ".join(repr(model).split())


@pytest.mark.slow
def test_more_collinear_covariates_than_stations(best):
    common = normals(seed=2)
    proxies = {f"proxy{k}": common + 0.1 * each for k, each in enumerate(normals(60))}
    data = network(common, **proxies, again=proxies["proxy0"])
    together, one = (held_out(data, names)[1]["rmse"] for names in ([*proxies, "again"], ["proxy0"]))
    assert best["rmse"] < together < one


@pytest.mark.slow
def test_a_snapshot_finds_two_covariates_among_twenty(best):
    columns = {f"x{k}": each for k, each in enumerate(normals(20))}
    data = network(columns["x3"] - 0.5 * columns["x7"], **columns)[:1]
    model, scores = held_out(data, list(columns))
    assert scores["rmse"] < 1.1 * held_out(network()[:1], [])[1]["rmse"]
    assert_allclose([model.parameters[f"slope_x{k}"] for k in (3, 7, 0)], [1, -0.5, 0], atol=0.08)


@pytest.mark.slow
def test_the_error_of_a_leading_slope_grows_with_the_covariate():
    x = normals()
    model = held_out(network(x, c=x), ["c"], method="convolution")[0]
    errors = model.predict(synthetic.points(XY[[70, 70]], c=[0, 4]), period="all")["std_error"]
    assert errors[1] > 1.1 * errors[0]


def test_a_slope_within_stations_is_not_forced_on_their_levels():
    """The covariate's lasting differences are far the larger, and mean nothing."""
    lasting, passing = 3 * normals(seed=2), 0.3 * normals(TIMES)
    data = network(0.2 * passing, c=lasting + passing)
    assert held_out(data, ["c"])[1]["crps"] < 1.02 * held_out(data, [])[1]["crps"]


def test_clouds_cost_only_what_they_hide_and_widen_the_errors_there(best):
    x, clouds = normals(TIMES) + 10 * SEASON, normals(TIMES, seed=3) > 0.5
    clouds[5] = clouds[:, 7] = True
    data = network(0.4 * x, c=np.where(clouds, np.nan, x))
    scores, hidden = held_out(data, ["c"])[1], xr.DataArray(clouds[:, FITTED:], dims=("time", "station"))
    without = held_out(data, [])[1]
    clear, clouded, plain = (
        float(np.sqrt(((each["prediction"] - each["observed"]) ** 2).where(where).mean()))
        for each, where in ((scores, ~hidden), (scores, hidden), (without, hidden))
    )
    assert clear < 0.55 * plain
    assert clouded < 1.03 * plain
    assert_allclose([scores["inside"].where(each).mean() for each in (hidden, ~hidden)], 0.9, atol=0.04)


def test_the_score_test_of_one_row_is_the_t_test():
    rng, covariance = np.random.default_rng(0), ns.Matern(sill=1, range=120_000)
    xy, (values, x) = XY[:30], rng.standard_normal((2, 30))
    field = LatentField(covariance, Sites.at(xy), np.full(30, 0.1), (values + 0.5 * x)[None], np.ones(1), 1)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance.between(field.stations, field.stations) + 0.1 * np.eye(30)))
    design = whiten @ np.column_stack([np.ones(30), x])
    coefficients, squares = np.linalg.lstsq(design, whiten @ field.values[0])[:2]
    t = coefficients[1] / np.sqrt(squares / 28 * np.linalg.inv(design.T @ design)[1, 1])
    assert_allclose(_ScoreTest(field)(x[None], np.ones((30, 1)))[0], 2 * stats.t.sf(abs(t), 28), rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.full((TIMES, len(XY)), 3.0), "'c' is 3 at every station"),
        (np.full(len(XY), "urban"), "'c' is 'urban' at every station"),
        (np.full(len(XY), np.nan), "'c' has no value where there is a reading"),
    ],
)
def test_a_covariate_that_says_nothing_is_refused(values, message):
    with pytest.raises(ValueError, match=message):
        network(c=values).nscov.fit(covariates="c")
