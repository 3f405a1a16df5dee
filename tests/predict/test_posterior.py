"""Mixing over a posterior, with draws set by hand so that the answer is known."""

from dataclasses import replace

import numpy as np
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import norm

import xr_nscov as ns
from xr_nscov.kriging.process import Draw, Posterior, Trace

COVARIANCES = [ns.Matern(sill=sill, range=range_, nugget=0.1) for sill, range_ in [(0.5, 2e4), (1, 1e5), (3, 6e5)]]
WHERE = synthetic.points(synthetic.places(5, seed=9))


@pytest.fixture(scope="module")
def members(data):
    return [data.nscov.fit(covariance=each, mean="constant", crs=synthetic.CRS) for each in COVARIANCES]


@pytest.fixture(scope="module")
def mixture(members, tmp_path_factory):
    draws = tuple(Draw(each, np.full(30, 0.1)) for each in COVARIANCES)
    traces = {"noise": Trace(("station",), np.ones((2, 5, 30)))}
    fitted = members[1]._fitted
    process = replace(
        fitted.process, posterior=Posterior(draws, traces, {"diverging": Trace((), np.zeros((2, 5), bool))})
    )
    path = tmp_path_factory.mktemp("posterior") / "model.nc"
    ns.Model(replace(fitted, process=process)).save(path)
    return ns.load_model(path)


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.predict(WHERE, target="measurement"),
        lambda model: model.block_average(WHERE.buffer(20_000)),
        lambda model: model.block_average(WHERE.buffer(20_000), weights=synthetic.raster(lambda xy: xy[..., 0] ** 9)),
        lambda model: model.krige(resolution=60_000).compute(),
    ],
)
def test_results_obey_the_law_of_total_variance(members, mixture, use):
    each, mixed = xr.concat([use(member) for member in members], "draw"), use(mixture)
    assert_allclose(mixed["prediction"], each["prediction"].mean("draw"))
    assert_allclose(mixed["std_error"] ** 2, (each["std_error"] ** 2).mean("draw") + each["prediction"].var("draw"))


USES = {
    "points": lambda model, **asked: model.predict(WHERE, target="measurement", **asked),
    "polygons": lambda model, **asked: model.block_average(WHERE.buffer(20_000), **asked),
    "raster": lambda model, **asked: model.krige(resolution=60_000, chunks=5, **asked).compute(),
    "cells": lambda model, **asked: model.krige(resolution=150_000, support="cell", **asked).compute(),
}


@pytest.fixture(scope="module")
def skewed(data):
    fitted = np.exp(data / 2).nscov.fit(covariance=COVARIANCES[1], transform="log", crs=synthetic.CRS)._fitted
    posterior = Posterior(tuple(Draw(each, np.full(30, 0.1)) for each in COVARIANCES), {}, {})
    distribution = replace(fitted.process.distribution, tails=0.2)
    return ns.Model(replace(fitted, process=replace(fitted.process, posterior=posterior, distribution=distribution)))


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_quantiles_and_exceedances_are_those_of_the_mixture(members, mixture, use):
    levels, thresholds = [0.001, 0.3, 0.95], np.array([9.0, 11])
    each = xr.concat([use(member) for member in members], "draw")
    mixed, draws = use(mixture, quantiles=levels, exceed=thresholds), norm(each["prediction"], each["std_error"])
    for level in levels:
        assert_allclose(draws.cdf(mixed["quantiles"].sel(level=level)).mean(axis=0), level, rtol=5e-3)
    for threshold in thresholds:
        assert_allclose(mixed["exceedance"].sel(threshold=threshold), draws.sf(threshold).mean(axis=0), atol=1e-3)
    xr.testing.assert_allclose(mixed[["prediction", "std_error"]], use(mixture)[["prediction", "std_error"]])
    as_one_gaussian = mixed["prediction"] + norm.ppf(0.001) * mixed["std_error"]
    assert np.max((as_one_gaussian - mixed["quantiles"][0]) / mixed["std_error"]) > 0.3


@pytest.mark.parametrize(
    "use", ["points", *(pytest.param(name, marks=pytest.mark.slow) for name in ("polygons", "raster"))]
)
@pytest.mark.parametrize("periods", [{}, {"period": "7D"}, {"period": "7D", "statistic": "sum"}], ids=str)
@pytest.mark.filterwarnings("ignore:The statistic is of the selected times")
def test_a_skewed_mixtures_exceedance_is_its_draws_mean_and_inverts_its_quantile(skewed, use, periods):
    use, asked, fitted = USES[use], periods | {"time": slice(None, "2001-01-09")}, skewed._fitted
    threshold = use(skewed, quantiles=[0.9], **asked)["quantiles"].values.flat[0]
    mixed = use(skewed, exceed=[threshold], **asked)["exceedance"]
    assert mixed.values.flat[0] == pytest.approx(0.1, abs=1e-4)
    members = [ns.Model(replace(fitted, process=each)) for each in fitted.process.members()]
    each = [use(member, exceed=[threshold], **asked)["exceedance"] for member in members]
    # The draws share the central one's split of their errors into field and noise, which only periods need.
    assert_allclose(mixed, np.mean(each, axis=0), atol=0.02 if periods else 1e-3)


def test_a_mask_may_leave_a_chunk_nothing_to_mix(mixture):
    maps = mixture.krige(resolution=20_000, mask=WHERE.buffer(20_000), chunks=4, quantiles=[0.1], time="2001-01-02")
    assert_allclose(maps["quantiles"][0].isnull(), maps["prediction"].isnull())


def test_monitors_are_checked_against_the_mixtures_intervals(data, mixture):
    monitors = data.isel(station=[0, 1])
    checked = mixture.check_monitors(monitors.assign_coords(x=monitors.x + 9000))
    places = synthetic.points(np.column_stack([monitors.x + 9000, monitors.y]))
    limits = mixture.predict(places, target="measurement", quantiles=[0.05, 0.95])["quantiles"]
    assert_allclose([checked["lower"], checked["upper"]], limits)


def test_simulations_take_the_draws_in_turn(members, mixture):
    # The draws of a posterior share one model of time.
    fitted, autoregression = members[2]._fitted, mixture._fitted.process.autoregression
    third = ns.Model(replace(fitted, process=replace(fitted.process, autoregression=autoregression)))
    xr.testing.assert_allclose(
        *(model.simulate(WHERE, realisations=3).isel(realisation=2) for model in (mixture, third))
    )


def test_the_covariance_is_the_mean_over_the_draws_that_predictions_mix(members, mixture):
    assert_allclose(mixture.covariance(WHERE), np.mean([member.covariance(WHERE) for member in members], axis=0))


def test_credible_limits_are_quantiles_over_the_draws(mixture):
    limits = mixture.covariance(WHERE, quantiles=[0.25, 0.5, 0.75])
    assert_allclose(limits[:, 0, 0], [0.5, 1, 3])
    maps = mixture.local_parameters(resolution=100_000, quantiles=[0.25, 0.75])
    assert_allclose(maps["variance"].mean(["y", "x"]), [0.5, 3])
    assert maps.rio.crs == synthetic.CRS
    with pytest.raises(ValueError, match="rest on 3 draws"):
        mixture.covariance(WHERE, quantiles=[0.05])


def test_the_chains_are_labelled(data, members, mixture):
    assert set(mixture.posterior["posterior"]["station"].values) == set(data.station.values)
    assert mixture.posterior["sample_stats"]["diverging"].dims == ("chain", "draw")
    assert mixture.posterior["sample_stats"]["diverging"].dtype == bool
    with pytest.raises(ValueError, match="no posterior"):
        members[0].covariance(WHERE, quantiles=[0.5])
