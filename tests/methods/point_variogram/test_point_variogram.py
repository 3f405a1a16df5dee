"""The point-variogram method as a whole, and its diagnostic."""

import pickle
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.diagnostics.point_variogram import point_variograms
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.methods.point_variogram import PointVariogram
from xr_nscov.solvers.dense import station_covariance
from xr_nscov.stations import as_network

CURVES = pytest.mark.parametrize("variogram", ["matern", "shapiro-botha"])
SIDE, RANGE, NOISE, COMMON = 400e3, 100e3, 0.1, 9.0


def simulate(times=200, stations=30, twins=0, east_sill=1.0, seed=0):
    """An exponential field whose sill goes from one in the west to ``east_sill``, a common signal and noise."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, SIDE, (stations, 2))
    xy[:twins] = xy[twins : 2 * twins]
    amplitude = east_sill ** (xy[:, 0] / SIDE / 2)
    matrix = COMMON + np.outer(amplitude, amplitude) * np.exp(-cdist(xy, xy) / RANGE) + NOISE * np.eye(stations)
    values = rng.standard_normal((times, stations)) @ np.linalg.cholesky(matrix).T
    return Replicates(Sites.at(xy), values, 0, np.zeros(stations))


def estimate(sample, **options):
    return PointVariogram(**options).estimate(sample, None, np.random.default_rng(0))


def semivariance(covariance, place, lag):
    sites = Sites.at(np.array([place, np.add(place, [0, lag])]))
    matrix = covariance.between(sites, sites) + np.diag(covariance.noise(sites))
    return matrix.trace() / 2 - matrix[0, 1]


def labelled(sample):
    lon, lat = (sample.stations.xy / 111e3 + [20, 0]).T
    ids = [f"s{number}" for number in range(len(lon))]
    coords = {"time": np.arange(len(sample.values)), "station": ids, "lon": ("station", lon), "lat": ("station", lat)}
    return xr.DataArray(sample.values, dims=("time", "station"), coords=coords, name="z")


@CURVES
@pytest.mark.parametrize("drift_terms", [0, 1])
def test_a_stationary_variogram_is_recovered(variogram, drift_terms):
    sample = replace(simulate(400, 50), drift_terms=drift_terms)
    covariance = estimate(sample, variogram=variogram, bandwidth=np.inf).covariance
    for lag in (40e3, 100e3, 250e3):
        assert semivariance(covariance, [2e5, 1e5], lag) == pytest.approx(NOISE - np.expm1(-lag / RANGE), rel=0.15)
    if not drift_terms:
        assert covariance.variance(sample.stations) == pytest.approx(COMMON + 1, rel=0.2)


def test_cross_validation_finds_a_change_in_roughness():
    result = estimate(simulate(300, 60, east_sill=16))
    assert result.covariance.bandwidth < SIDE
    assert "chosen at held-out stations" in result.notes["bandwidth"]
    west, east = (semivariance(result.covariance, [x, 2e5], 50e3) for x in (0.1 * SIDE, 0.9 * SIDE))
    assert east > 3 * west


def test_cross_validation_leaves_a_stationary_field_nearly_stationary():
    covariance = estimate(simulate(300, 60)).covariance
    local = [semivariance(covariance, [x, y], 50e3) for x in (5e4, 2e5, 35e4) for y in (5e4, 3e5)]
    assert max(local) < 1.2 * min(local)


def test_what_the_splines_remove_is_back_in_the_covariance():
    sample, time = simulate(400, 40), np.linspace(0, 1, 400)
    slow = np.sqrt(2 / 8) * np.cos(np.pi * np.outer(time, np.arange(1, 9))) @ simulate(8, 40).values
    sample = replace(sample, values=sample.values + slow)
    with_splines, without = (estimate(sample, spline_size=size, bandwidth=np.inf).covariance for size in (13, 1))
    for lag in (40e3, 150e3):
        restored = semivariance(with_splines, [2e5, 1e5], lag)
        assert restored == pytest.approx(semivariance(without, [2e5, 1e5], lag), rel=0.1)
        assert restored > 1.5 * (NOISE - np.expm1(-lag / RANGE))


def test_collocated_pairs_give_the_nugget_and_microscale_variation_stays_in_the_field():
    sample = simulate(600, twins=3)
    own = np.random.default_rng(1).normal(0, 0.7, sample.values.shape)
    own[:, :3] = own[:, 3:6]
    result = estimate(replace(sample, values=sample.values + own), bandwidth=np.inf)
    assert result.notes["nugget"] == "from 3 collocated pairs"
    assert result.station_noise == pytest.approx(NOISE, rel=0.15)
    assert semivariance(result.covariance, [2e5, 2e5], 40e3) == pytest.approx(NOISE + 0.49 - np.expm1(-0.4), rel=0.15)


def test_a_record_entered_twice_is_no_measure_of_the_nugget():
    sample = simulate(twins=1)
    sample.values[:, 0] = sample.values[:, 1]
    assert estimate(sample, bandwidth=np.inf).notes["nugget"].startswith("fitted")


def test_known_noise_is_not_counted_twice():
    sample = replace(simulate(600, twins=3), known_noise=np.full(30, 0.06))
    assert estimate(sample, bandwidth=np.inf).station_noise == pytest.approx(NOISE - 0.06, abs=0.015)


@CURVES
def test_gaps_of_any_pattern_give_a_positive_semidefinite_covariance_anywhere(variogram):
    sample, rng = simulate(east_sill=9, twins=1), np.random.default_rng(1)
    values = sample.values
    values[rng.random(values.shape) < 0.3] = values[20:30] = values[:100, 5] = values[100:, 6] = np.nan
    values[:, 7], values[:2, 7] = np.nan, 1.0
    result = estimate(sample, variogram=variogram, bandwidth=30e3)
    assert "29 of 30 stations" in result.notes["variograms"]
    sites = Sites.at(np.vstack([sample.stations.xy, rng.uniform(-SIDE, 2 * SIDE, (200, 2)), [[1e9, -1e9]]]))
    eigenvalues = np.linalg.eigvalsh(result.covariance.between(sites, sites))
    assert eigenvalues[0] > -1e-11 * eigenvalues[-1]
    assert 0.5 * COMMON < result.covariance.variance(sites)[-1] < 2 * COMMON


@CURVES
def test_units_do_not_matter(variogram):
    sample = simulate(east_sill=16, twins=1)
    other = replace(sample, stations=Sites.at(sample.stations.xy / 1e3 + 5e3), values=sample.values * 1e-6)
    one, two = (station_covariance(each.field(estimate(each, variogram=variogram)).system) for each in (sample, other))
    np.testing.assert_allclose(two * 1e12, one, rtol=1e-6)


def test_station_order_does_not_matter():
    sample, order = simulate(east_sill=16), np.random.default_rng(0).permutation(30)
    other = replace(sample, stations=sample.stations[order], values=sample.values[:, order])
    one, two = (station_covariance(each.field(estimate(each, bandwidth=1e5)).system) for each in (sample, other))
    np.testing.assert_allclose(two, one[np.ix_(order, order)], rtol=1e-6)


def test_an_unknown_drift_does_not_matter():
    sample, rng = simulate(20), np.random.default_rng(1)
    sample.values[rng.random((20, 30)) < 0.1] = sample.values[3, 1:] = np.nan
    sample = replace(sample, stations=Sites(sample.stations.xy, rng.standard_normal((30, 1))), drift_terms=2)
    moved = replace(sample, values=sample.values + 100 * rng.standard_normal((20, 2)) @ sample.drift.T)
    np.testing.assert_allclose(
        *(station_covariance(sample.field(estimate(each)).system) for each in (sample, moved)), atol=1e-6
    )


@pytest.mark.parametrize("times", [1, 7])
def test_too_few_times_are_refused(times):
    data = labelled(simulate(times))
    with pytest.raises(ValueError, match=r"share 8 times.*method='adaptive'"):
        data.nscov.fit("point-variogram", transform=None)
    with pytest.raises(ValueError, match="share 8 times"):
        point_variograms(as_network(data))


def test_a_fit_that_rests_on_few_stations_warns():
    sample = simulate()
    sample.values[5:, 4:] = np.nan
    with pytest.warns(ns.NscovWarning, match="Only 4 of 30 stations"):
        estimate(sample)


@pytest.mark.parametrize(
    "options",
    [
        {"variogram": "spherical"},
        {"smoothness": 3},
        {"smoothness": 1, "variogram": "shapiro-botha"},
        {"spline_size": 0},
        {"spline_size": 2.5},
        {"bandwidth": 0},
        {"bandwidth": np.nan},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        PointVariogram(**options)


@pytest.mark.parametrize(
    "options",
    [
        PointVariogram(bandwidth=8e4),
        PointVariogram(bandwidth=8e4, mixture="stations"),
        PointVariogram(variogram="shapiro-botha", bandwidth=np.inf),
    ],
)
def test_a_model_is_saved_and_its_raster_matches_its_points(options, tmp_path):
    model = labelled(simulate(40, 15, east_sill=9)).nscov.fit(options, transform=None)
    assert "chosen by AIC" in repr(model)
    cells = model.krige(resolution=2_500, time=3).stack(cell=("y", "x")).compute().isel(cell=slice(None, None, 23))
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(cells.x, cells.y), crs=model.crs)
    exact = model.predict(points, time=3)
    for name in ("prediction", "std_error"):
        assert np.all(np.abs(cells[name].values - exact[name].values) < 1e-3 * exact["std_error"].values)
    model.save(tmp_path / "model.nc")
    for copy in (ns.load_model(tmp_path / "model.nc"), pickle.loads(pickle.dumps(model))):
        xr.testing.assert_allclose(copy.predict(points, time=3), exact)


@CURVES
def test_the_diagnostic_is_labelled_in_the_callers_order(variogram):
    sample = simulate(300, 20)
    sample.values[:150, 0] = sample.values[150:, 1] = sample.values[2:, 2] = np.nan
    data = labelled(sample)
    result = point_variograms(as_network(data), options=PointVariogram(variogram=variogram), level=0.9)
    assert result.station.values.tolist() == result.other.values.tolist() == data.station.values.tolist()
    assert result.fitted.dims == ("station", "lag")
    assert ("range" in result) == (variogram == "matern")
    np.testing.assert_allclose(result.distance, cdist(sample.stations.xy, sample.stations.xy), rtol=0.01)
    for name in ("semivariance", "lower", "upper"):
        np.testing.assert_array_equal(result[name].isnull(), result.overlap == 0)
    assert result.overlap[0, 1] == result.overlap[4, 4] == 0
    assert result.fitted.isnull().any("lag").values.nonzero()[0].tolist() == [2]

    whole = result.isel(station=slice(3, None), other=slice(3, None))
    truth = (NOISE - np.expm1(-whole.distance / RANGE)) / (COMMON + 1 + NOISE)
    assert float((whole.semivariance / truth).mean()) == pytest.approx(1, abs=0.2)
    assert not ((whole.lower > whole.semivariance) | (whole.upper < whole.semivariance)).any()
    assert float(np.abs(whole.fitted.interp(lag=whole.distance) / whole.semivariance - 1).mean()) < 0.1


def test_the_diagnostic_refuses_bad_arguments():
    network = as_network(labelled(simulate(20, 6)))
    with pytest.raises(ValueError, match="level"):
        point_variograms(network, level=95)
    with pytest.raises(TypeError, match="PointVariogram"):
        point_variograms(network, options="matern")
