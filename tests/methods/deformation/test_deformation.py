"""The deformation method, on fields whose deformation is known."""

import pickle
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import procrustes
from scipy.spatial.distance import cdist

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.methods import Deformation
from xr_nscov.methods.deformation import fit_deviation_field, scaling, standardise

RADIUS = 1e5
XY = RADIUS * np.random.default_rng(0).uniform(-1, 1, (36, 2))
NEW = RADIUS * np.random.default_rng(1).uniform(-0.8, 0.8, (25, 2))
FLAT = Deformation(dimensions=2, smoothing=1e-2)


def warp(xy):
    z = xy @ [1, 1j] / RADIUS
    return RADIUS * np.column_stack([np.exp(0.8 * z).real, np.exp(0.8 * z).imag])


def truth(xy, warp=warp):
    deviation = np.exp(0.2 * xy[:, 1] / RADIUS)
    distance = cdist(warp(xy), warp(xy)) / (0.5 * RADIUS)
    return np.outer(deviation, deviation) * (2 + (1 + distance) * np.exp(-distance)), 0.05 * deviation**2


def simulate(xy=XY, times=1000, warp=warp):
    field, noise = truth(xy, warp)
    values = np.random.default_rng(2).standard_normal((times, len(xy))) @ np.linalg.cholesky(field + np.diag(noise)).T
    return Replicates(Sites.at(xy), values, 0, np.zeros(len(xy)))


def pilot_for(sample):
    variance = np.nanvar(sample.values)
    covariance = ns.Matern(sill=variance, range=np.ptp(sample.stations.xy), smoothness=1.5, nugget=variance / 50)
    return CovarianceEstimate(covariance, covariance.noise(sample.stations))


def estimate(sample, method=FLAT):
    return method.estimate(sample, pilot_for(sample), np.random.default_rng(0))


def between(fit, xy=NEW):
    return fit.covariance.between(Sites.at(xy), Sites.at(xy))


def labelled(sample):
    xy = sample.stations.xy
    coords = {"lon": ("station", -90 + xy[:, 0] / 9e4), "lat": ("station", 40 + xy[:, 1] / 11e4)}
    times = pd.date_range("2000", periods=len(sample.values))
    return xr.DataArray(sample.values, {"time": times, **coords}, ("time", "station"), name="z")


@pytest.fixture(scope="module")
def automatic():
    return estimate(simulate(), Deformation())


@pytest.fixture(scope="module")
def model():
    return labelled(simulate(times=60)).nscov.fit(FLAT, transform=None)


def test_recovers_the_deformation_and_the_covariance_at_new_places(automatic):
    deformed = automatic.covariance.deform(Sites.at(NEW))
    assert procrustes(warp(NEW), deformed[:, :2])[2] < procrustes(warp(NEW), NEW)[2] / 10
    np.testing.assert_allclose(between(automatic), truth(NEW)[0], rtol=0.15)
    np.testing.assert_allclose(automatic.covariance.noise(Sites.at(NEW)), truth(NEW)[1], rtol=0.3)
    assert "does not fold" in automatic.notes["smoothing"]


def test_a_stationary_field_is_hardly_bent():
    fit = estimate(simulate(warp=lambda xy: xy * [1.5, 0.75]), Deformation(dimensions=2))
    assert procrustes(NEW * [1.5, 0.75], fit.covariance.deform(Sites.at(NEW)))[2] < 0.003


def test_deformed_coordinates_have_the_maps_centre_and_size(automatic):
    deformed = automatic.covariance.deform(Sites.at(XY))
    np.testing.assert_allclose(deformed.mean(axis=0)[:2], XY.mean(axis=0))
    assert deformed.var(axis=0).sum() == pytest.approx(XY.var(axis=0).sum())


@pytest.mark.parametrize("dimensions", [2, 3])
def test_is_positive_semidefinite_and_bounded_everywhere(dimensions):
    fit = estimate(simulate(times=30), Deformation(dimensions=dimensions, smoothing=0.03))
    places = np.vstack([XY, NEW, 3 * NEW, 1e3 * NEW])
    matrix = between(fit, places)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12 * matrix.max()
    np.testing.assert_allclose(matrix.diagonal(), fit.covariance.variance(Sites.at(places)))
    assert matrix.max() < 2 * between(fit, XY).max()
    assert fit.covariance.deform(Sites.at(NEW)).shape == (len(NEW), dimensions)


def test_units_do_not_matter():
    sample, method = simulate(times=100), Deformation(dimensions=2)
    rescaled = replace(sample, stations=Sites.at(XY / 1e3 + 7), values=sample.values * 1e-6)
    expected = between(estimate(sample, method))
    np.testing.assert_allclose(between(estimate(rescaled, method), NEW / 1e3 + 7) * 1e12, expected, rtol=1e-6)


def test_the_order_of_stations_does_not_matter():
    sample, method = simulate(times=100), Deformation(dimensions=3, smoothing=0.01)
    one, other = (
        estimate(replace(sample, stations=Sites.at(XY[order]), values=sample.values[:, order]), method)
        for order in (slice(None), slice(None, None, -1))
    )
    np.testing.assert_allclose(between(one), between(other), rtol=1e-6)
    np.testing.assert_allclose(one.covariance.deform(Sites.at(NEW)), other.covariance.deform(Sites.at(NEW)), atol=1)


def test_features_average_to_the_covariance_and_ignore_the_other_sites(automatic):
    def features(xy, seed):
        return automatic.covariance.features(Sites.at(xy), np.random.default_rng(seed))

    columns = np.hstack([features(NEW, seed) for seed in range(100)])
    np.testing.assert_allclose(columns @ columns.T / 100, between(automatic), rtol=0.02)
    np.testing.assert_allclose(features(NEW[:3], 0), features(NEW, 0)[:3], atol=1e-9)


def test_dispersions_use_shared_times_net_of_known_noise():
    sample = replace(simulate(times=40), known_noise=np.full(len(XY), 0.01))
    sample.values[:10, 0] = sample.values[30:, 1] = sample.values[10:, 2] = np.nan
    field, dispersions = standardise(sample, pilot_for(sample))
    scaled, noise = sample.values / field(XY), 0.01 / field(XY) ** 2
    assert dispersions.values[0, 1] == pytest.approx(np.nanmean((scaled[:, 0] - scaled[:, 1]) ** 2) - noise[:2].sum())
    assert dispersions.counts[0, :3].tolist() == [0, 20, 0]


def test_gaps_and_collocated_stations():
    sample = simulate(np.vstack([XY, XY[:3]]))
    values = sample.values
    values[np.random.default_rng(3).random(values.shape) < 0.2] = np.nan
    values[:500, 4:10] = values[500:, 10:16] = values[2:, 20] = values[7] = np.nan
    fit = estimate(sample, Deformation(dimensions=2))
    np.testing.assert_allclose(between(fit), truth(NEW)[0], rtol=0.15)
    assert "without 1 station" in fit.notes["scaling"]


def test_a_drift_in_each_row_changes_no_correlation():
    stations = Sites(XY, np.random.default_rng(4).standard_normal((len(XY), 1)))
    sample = replace(simulate(times=50), stations=stations, drift_terms=2)
    drift = 100 * np.random.default_rng(5).standard_normal((50, 2)) @ sample.drift.T
    fits = [
        FLAT.estimate(replace(sample, values=values), pilot_for(sample), np.random.default_rng(0))
        for values in (sample.values, sample.values + drift)
    ]
    np.testing.assert_allclose(between(fits[0]), between(fits[1]), rtol=1e-5)


def test_a_fold_is_smoothed_away_or_warned_of():
    sample = simulate(warp=lambda xy: np.column_stack([np.abs(xy[:, 0] - 0.4 * RADIUS), xy[:, 1]]))
    with pytest.warns(ns.NscovWarning, match="folds at smoothing=0"):
        estimate(sample, Deformation(dimensions=2, smoothing=0))
    assert "raised to undo a fold" in estimate(sample, Deformation(dimensions=2)).notes["smoothing"]


def test_warns_if_the_scaling_gives_up(monkeypatch):
    monkeypatch.setattr(scaling, "MOST_STEPS", 2)
    with pytest.warns(ns.NscovWarning, match="did not converge"):
        estimate(simulate(times=50))


@pytest.mark.parametrize(
    ("xy", "times", "message"),
    [(XY, 1, "in 1 time. Use"), (XY, 4, "share 5 or more"), (XY[:5], 50, "has 5"), (XY * [1, 0], 50, "one line")],
)
def test_refuses_too_little(xy, times, message):
    with pytest.raises(ValueError, match=message):
        labelled(simulate(xy, times)).nscov.fit("deformation", transform=None, crs="+proj=eqc +lat_ts=40")


@pytest.mark.parametrize("bend", [0, 1], ids=["straight", "curved"])
def test_warns_of_stations_along_a_road(bend):
    along, beside = np.linspace(-1.5, 1.5, 20), np.random.default_rng(0).uniform(-0.02, 0.02, 20)
    road = RADIUS * np.column_stack([along, bend * np.cos(along) + beside])
    with pytest.warns(ns.NscovWarning, match="nearly on a line"):
        estimate(simulate(road, 50), Deformation(dimensions=2, smoothing=np.inf))


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["auto", None])
def test_the_nugget_of_ozone_is_near_what_close_pairs_show(transform):
    ozone = ns.datasets.midwest_ozone()
    pairs = ozone.nscov.dispersions(resamples=19)
    close = pairs["dispersion"].where((pairs["distance"] > 0) & (pairs["distance"] < 6000)).mean() / 2
    model = ozone.nscov.fit(Deformation(dimensions=2), transform=transform, outliers="keep")
    assert 0.5 * close < model.parameters["nugget"].median() < close


def test_refuses_copies_of_one_series():
    sample = simulate(times=20)
    with pytest.raises(ValueError, match="same anomalies"):
        estimate(replace(sample, values=np.tile(sample.values[:, :1], len(XY))))


@pytest.mark.parametrize("options", [{"dimensions": 4}, {"smoothing": -1}, {"smoothing": np.nan}, {"weighting": "a"}])
def test_refuses_bad_options(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        Deformation(**options)


@pytest.mark.parametrize(("smoothing", "mean"), [(1e-2, "auto"), (np.inf, "constant")])
def test_survives_saving_and_pickling(tmp_path, smoothing, mean):
    data = labelled(simulate(XY[:24], times=30))
    model = data.nscov.fit(replace(FLAT, smoothing=smoothing), transform=None, mean=mean)
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy([-90, -80], [40, 45]), crs=4326)
    model.save(tmp_path / "model.nc")
    for copy in (ns.load_model(tmp_path / "model.nc"), pickle.loads(pickle.dumps(model))):
        xr.testing.assert_identical(copy.predict(points), model.predict(points))


def test_raster_matches_points(model):
    raster = model.krige(resolution=800, time="2000-01-05").compute().isel(x=slice(0, None, 9), y=slice(0, None, 9))
    x, y = np.meshgrid(raster.x, raster.y)
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(x.ravel(), y.ravel()), crs=model.crs)
    exact = model.predict(points, time="2000-01-05")
    for name in ("prediction", "std_error"):
        error = raster[name].to_numpy().ravel() - exact[name].to_numpy().ravel()
        assert np.max(np.abs(error) / exact["std_error"].to_numpy().ravel()) < 1e-3


def test_deviation_field_smooths_noise_and_stays_bounded():
    xy = np.random.default_rng(0).uniform(-1, 1, (30, 2))
    truth, noise = np.exp(0.5 * xy[:, 0]), 0.1 * np.random.default_rng(4).standard_normal(len(xy))
    field = fit_deviation_field(xy, (truth * np.exp(noise)) ** 2, np.ones(len(xy)))
    assert np.std(np.log(field(xy) / truth)) < 0.8 * np.std(noise)
    assert truth.min() < field(np.array([[1e6, 0]]))[0] < truth.max()
