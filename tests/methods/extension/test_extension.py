"""The extension as a method: local fits, tuning, and use through a model."""

import pickle
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import xr_nscov as ns
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.extension import ExtendedCovariance
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.estimation.reml import maximise
from xr_nscov.methods.extension import Extension, local_fits
from xr_nscov.methods.extension.local_fits import fit_window, implied_dispersions, wls_criterion


def pilot_for(sample):
    family = AdaptiveFamily(sample, RadialBasis.around(sample.stations.xy, 0))
    return family.estimate(maximise(family, family.prior(), family.prior().centre).parameters)


def fit(sample, **options):
    return Extension(**options).estimate(sample, pilot_for(sample), np.random.default_rng(0))


def two_regimes(xy):
    """A field that is rough in the east of the unit square and smooth in the west, over a common signal."""
    east, distance = ndtr((xy[:, 0] - 0.5) * 10), cdist(xy, xy)
    rough, smooth = (np.sqrt(np.outer(share, share)) for share in (east, 1 - east))
    return 4 + 2 * rough * np.exp(-distance / 0.2) + 0.3 * smooth * np.exp(-distance)


def simulate(stations, times, gaps=0.0, xy=None):
    rng = np.random.default_rng(1)
    xy = rng.random((stations, 2)) if xy is None else xy
    values = rng.multivariate_normal(np.zeros(stations), two_regimes(xy) + 0.02 * np.eye(stations), times)
    values[rng.random(values.shape) < gaps] = np.nan
    return Replicates(Sites.at(xy), values - np.nanmean(values, axis=0), 0, np.zeros(stations))


def on_a_line(positions):
    return Sites.at(np.column_stack([positions, np.zeros_like(positions)]))


def line_truth(positions):
    share, lag = ndtr(positions), np.abs(np.subtract.outer(positions, positions))
    rough, smooth = (np.sqrt(np.outer(each, each)) for each in (share, 1 - share))
    return rough * np.exp(-2 * lag) + smooth * np.exp(-lag / 2)


def extend_on_a_line(matrix, positions):
    """Section 3's settings: exponential fits to the ten sites nearest to -2 and to 2, and η = 1."""
    sample = Replicates(on_a_line(positions), np.empty((0, 20)), 0, np.zeros(20))
    family = AdaptiveFamily(sample, RadialBasis.around(sample.stations.xy, 0), ((0.5, 0.4, 1.0),))
    start = AdaptiveFamily(simulate(20, 5), family.basis, family.terms).prior().centre
    start["levels"] = np.array([-20.0, 0, -20])
    parts = tuple(family.covariance(fit_window(family, start, matrix, half)) for half in np.split(np.arange(20), 2))
    return ExtendedCovariance(sample.stations, matrix, np.array([[-2.0, 0], [2, 0]]), 1.0, parts)


def least_squares_decay(positions):
    j, k = np.triu_indices(len(positions), 1)
    true, lag = implied_dispersions(line_truth(positions))[j, k], positions[k] - positions[j]
    return least_squares(lambda each: true / (2 * each[0] * (1 - np.exp(-each[1] * lag))) - 1, [1, 1]).x[1]


def test_the_papers_example_on_a_line():
    positions, fine = np.linspace(-4, 4, 20), np.linspace(-4, 4, 81)
    truth, grid = line_truth(fine), on_a_line(fine)
    exact = extend_on_a_line(line_truth(positions), positions)
    decays = [-np.log(part.between(grid[:1], grid[10:11]) / part.variance(grid[:1])).item() for part in exact.parts]
    assert_allclose(decays, [least_squares_decay(half) for half in np.split(positions, 2)], rtol=0.1)
    assert np.abs(exact.between(grid, grid) - truth).max() < 0.1

    values = np.random.default_rng(0).multivariate_normal(np.zeros(20), line_truth(positions), 50)
    estimate = extend_on_a_line(np.cov(values.T, bias=True), positions).between(grid, grid)
    # A covariance from 50 replicates has a standard error of at least 1 / √50.
    assert np.sqrt(np.mean((estimate - truth) ** 2)) < 1.2 / np.sqrt(50)
    at_lag_one = estimate.diagonal(10)
    assert at_lag_one[:25].mean() > at_lag_one[-25:].mean() + 0.2


def test_the_misfit_is_criterion_4_with_its_gradient():
    sample, window, rng = simulate(12, 30), np.arange(2, 12), np.random.default_rng(0)
    sample = replace(sample, stations=Sites(sample.stations.xy, rng.standard_normal((12, 1))))
    family = AdaptiveFamily(sample, RadialBasis.around(sample.stations.xy, 0))
    prior, observed = family.prior(), implied_dispersions(np.cov(sample.values[:, window].T))
    vector = prior.pack(prior.centre) + rng.normal(0, 0.2, len(prior.spreads))
    value, gradient = wls_criterion(family, prior.unpack(vector), window, observed)

    matrix, (j, k) = family.matrix(prior.unpack(vector), window)[0], np.triu_indices(10, 1)
    fitted = matrix[j, j] + matrix[k, k] - 2 * matrix[j, k]
    empirical = np.var(sample.values[:, window[j]] - sample.values[:, window[k]], axis=0, ddof=1)
    assert value == pytest.approx(np.sum(((empirical - fitted) / fitted) ** 2))
    steps = 1e-6 * np.eye(len(vector))
    up, down = (
        [wls_criterion(family, prior.unpack(at), window, observed)[0] for at in vector + s] for s in (steps, -steps)
    )
    assert_allclose(prior.pack(gradient), np.subtract(up, down) / 2e-6, rtol=1e-5, atol=1e-5)


def test_two_regimes_are_found():
    sample = simulate(60, 150, gaps=0.05)
    estimate = fit(sample)
    assert len(estimate.covariance.centres) > 1
    assert set(estimate.notes) == {"shrinkage", "centres", "bandwidth"}
    lines = [Sites.at(np.column_stack([np.full(9, x), np.linspace(0.1, 0.9, 9)])) for x in (0.15, 0.85)]
    true = np.array([implied_dispersions(two_regimes(line.xy))[0, 2] for line in lines])
    fitted, stationary = (
        np.array([implied_dispersions(covariance.between(line, line)).diagonal(2).mean() for line in lines])
        for covariance in (estimate.covariance, pilot_for(sample).covariance)
    )
    # Shrinkage keeps a share of the stationary fit, so the truth itself is out of reach.
    assert np.all(np.abs(fitted - true) < np.abs(stationary - true) / 2)


def test_a_stationary_field_gets_one_centre_and_much_shrinkage():
    rng = np.random.default_rng(2)
    xy = rng.random((30, 2))
    values = rng.multivariate_normal(np.zeros(30), np.exp(-cdist(xy, xy) / 0.4) + 0.1 * np.eye(30), 80)
    estimate = fit(Replicates(Sites.at(xy), values - values.mean(axis=0), 0, np.zeros(30)))
    assert estimate.notes["centres"] == "1, chosen at held-out stations"
    # The estimate compares the spread of 465 covariances with sampling error, so its own error is √(2 / 465).
    assert float(estimate.notes["shrinkage"].split()[0]) > 1 - 3 * np.sqrt(2 / 465)
    assert estimate.station_noise.mean() == pytest.approx(0.1, rel=0.3)


def test_units_and_station_order_do_not_matter():
    sample, order = simulate(22, 30, gaps=0.1), np.random.default_rng(0).permutation(22)
    other = Replicates(Sites.at(sample.stations.xy[order] * 1e5 + 3e6), sample.values[:, order] * 1e-3, 0, np.zeros(22))
    one, two = fit(sample, centres=2), fit(other, centres=2)
    xy = np.random.default_rng(0).uniform(-0.2, 1.2, (10, 2))
    here, there = Sites.at(xy), Sites.at(xy * 1e5 + 3e6)
    expected = implied_dispersions(one.covariance.between(here, here))
    assert_allclose(implied_dispersions(two.covariance.between(there, there)) * 1e6, expected, rtol=1e-2)
    assert_allclose(two.station_noise * 1e6, one.station_noise[order], rtol=1e-2)


@pytest.mark.parametrize("drift_terms", [0, 1])
def test_few_times_collocated_stations_and_awkward_gaps(drift_terms):
    rng = np.random.default_rng(3)
    xy = rng.random((30, 2))
    xy[1], xy[2], xy[4] = xy[0], xy[0], xy[3] + 1e-9
    sample = replace(simulate(30, 12, xy=xy), drift_terms=drift_terms)
    values = sample.values
    values[:, 2] = values[:, 0]
    values[5] = values[2:, 10] = values[:6, 11] = values[6:, 12] = np.nan
    estimate = fit(sample, centres=3)
    sites = Sites.at(np.vstack([xy, rng.random((60, 2)), rng.normal(0, 30, (20, 2))]))
    matrix = estimate.covariance.between(sites, sites)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-8
    assert matrix.diagonal().max() < 5 * two_regimes(xy).max()
    assert_allclose(matrix[0], matrix[1], atol=1e-8)
    assert estimate.station_noise.min() > 0


def test_a_local_fit_says_when_it_gives_up(monkeypatch):
    monkeypatch.setattr(local_fits, "_MOST_STEPS", 1)
    with pytest.warns(ns.NscovWarning, match="local covariance did not converge"):
        fit(simulate(12, 20), centres=2)


@pytest.mark.parametrize(
    ("stations", "times", "options", "message"),
    [(12, 4, {}, "at least 5 times"), (4, 20, {}, "at least 5 stations"), (8, 20, {"centres": 2}, "most centres=1")],
)
def test_too_little_data_is_refused(stations, times, options, message):
    with pytest.raises(ValueError, match=message):
        fit(simulate(stations, times), **options)


@pytest.mark.parametrize(
    ("name", "value"),
    [("centres", each) for each in (0, 2.5, True, "4", [], [(0, 95)], [(1, 2), (1, 2)])]
    + [("bandwidth", each) for each in (0, np.inf, np.nan)]
    + [("shrinkage", each) for each in (-0.1, 1.1)],
)
def test_bad_options_are_refused(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        Extension(**{name: value})


@pytest.fixture(scope="module")
def data():
    sample = simulate(25, 40, gaps=0.05)
    lon, lat = (sample.stations.xy + np.array([-90, 40])).T
    coords = {"time": pd.date_range("2020", periods=40), "lon": ("station", lon), "lat": ("station", lat)}
    return xr.DataArray(sample.values + 3 * lat, dims=("time", "station"), coords=coords, name="value")


@pytest.fixture(scope="module")
def model(data):
    return data.nscov.fit(Extension(centres=2, bandwidth=40_000, shrinkage=0.5), transform=None)


def test_given_options_are_reported(model):
    for note in ("0.5 toward a stationary fit, as given", "2, as given", "40 km, as given"):
        assert note in repr(model)


def test_a_snapshot_is_refused(data):
    with pytest.raises(ValueError, match=r"at least 5 times.*'adaptive'"):
        data.isel(time=0).dropna("station").nscov.fit("extension", transform=None)


def test_a_saved_or_pickled_model_predicts_the_same(model, tmp_path):
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy([-89.5, -88], [40.5, 42]), crs=4326)
    expected = model.predict(points)
    model.save(tmp_path / "model.nc")
    for copy in (ns.load_model(tmp_path / "model.nc"), pickle.loads(pickle.dumps(model))):
        xr.testing.assert_allclose(copy.predict(points), expected, rtol=1e-9)


def test_a_raster_agrees_with_points(model):
    raster = model.krige(resolution=600, time="2020-01-03").compute().isel(x=slice(0, None, 5), y=slice(0, None, 5))
    x, y = np.meshgrid(raster.x, raster.y)
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(x.ravel(), y.ravel()), crs=model.crs)
    exact = model.predict(points, time="2020-01-03")
    for name in ("prediction", "std_error"):
        assert np.all(np.abs(raster[name].values.ravel() - exact[name].values) < 1e-3 * exact.std_error.values)


def test_simulated_polygon_means_match_block_kriging(model):
    box = gpd.GeoDataFrame(geometry=[shapely.box(-89.6, 40.4, -89.4, 40.6)], crs=4326)
    block, draws = model.block_average(box), model.simulate(box, realisations=6).simulation
    assert float((((draws - block.prediction) / block.std_error) ** 2).mean()) == pytest.approx(1, abs=0.35)
