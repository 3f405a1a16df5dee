"""Mixing over a posterior, with draws set by hand so that the answer is known."""

from dataclasses import replace

import numpy as np
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose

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


def test_simulations_take_the_draws_in_turn(members, mixture):
    # The draws of a posterior share one model of time.
    fitted, autoregression = members[2]._fitted, mixture._fitted.process.autoregression
    third = ns.Model(replace(fitted, process=replace(fitted.process, autoregression=autoregression)))
    xr.testing.assert_allclose(
        *(model.simulate(WHERE, realisations=3).isel(realisation=2) for model in (mixture, third))
    )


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
