"""Stations that come with other readings than the fit's, against a dense solve and against known truths."""

from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
import synthetic
import xarray as xr
from scipy.linalg import block_diag

import xr_nscov as ns
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.process import ScalePrior

OLD, NEW, FITTED = 36, 12, 40
OPTIONS = {"crs": synthetic.CRS, "transform": None}
FIXTURES = Path(__file__).parents[1] / "fixtures"


def world(seed=0, later=60, slope=0.0):
    """Return stations, of which the last are new; places 1, 8 and 25 km from those; and the later truth there."""
    rng, xy = np.random.default_rng(seed), synthetic.places(OLD + NEW, seed)
    angles = rng.uniform(0, 2 * np.pi, 3 * NEW)
    near = np.tile(xy[OLD:], (3, 1)) + np.repeat([1e3, 8e3, 25e3], NEW)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    covariance, height = synthetic.exponential(*[np.vstack([xy, near])] * 2), rng.random(OLD + NEW)
    truth = synthetic.draw(covariance, FITTED + later, rng) + synthetic.draw(covariance, 1, rng)
    height = np.r_[height, np.tile(height[OLD:], 3)]
    truth += slope * height
    readings = truth[:, : len(xy)] + rng.normal(0, 0.15, len(xy)) + rng.normal(0, 0.15, (len(truth), len(xy)))
    data = synthetic.series(readings, xy, height=height[: len(xy)])
    return data, synthetic.points(near, height=height[len(xy) :]), truth[FITTED:, len(xy) :]


@pytest.fixture(scope="module")
def case():
    data, near, truth = world()
    return data[:FITTED, :OLD].nscov.fit("stationary", **OPTIONS), data[FITTED:], near, truth


def errors(model, near, truth):
    result = model.predict(near)
    return np.array([result["prediction"].values - truth, result["std_error"].values])


def gains(model, data, near, truth):
    """Check that the new stations lower the error beside them, and that the intervals there are honest."""
    (before, _), (after, deviation) = (errors(model.with_data(each), near, truth) for each in (data[:, :OLD], data))
    assert np.sqrt(np.mean(after[:, :NEW] ** 2)) < 0.7 * np.sqrt(np.mean(before[:, :NEW] ** 2))
    assert 0.6 < np.sqrt(np.mean((after / deviation) ** 2)) < 1.35


def textbook(model):
    """Return the model with nothing but its two Gaussian fields: every time has one scale, and none a memory."""
    process = model._fitted.process
    anomalies = replace(process.anomalies, local_scale=None)
    process = replace(process, anomalies=anomalies, scale_prior=ScalePrior(np.inf, 1.0), autoregression=None)
    return ns.Model(replace(model._fitted, process=process))


def dense(model, data, near):
    """Krige the fit's levels and all the readings in one system, where a new station's reading is level + anomaly."""
    process, times = model._fitted.process, len(data)
    (level,), anomalies, order = process.mean_fields, process.anomalies, model.stations.index
    data = data.sel(station=[*order, *data.station.values[OLD:]])
    sites, count = Sites.at(np.vstack([np.c_[data.x, data.y], near.get_coordinates()])), OLD + NEW

    def matrix(field):
        noise = np.r_[field.noise, field.covariance.noise(sites[OLD:count]), np.zeros(len(near))]
        return field.covariance.between(sites, sites) + np.diag(noise)

    prior = block_diag(level.scales[0] * matrix(level), *[matrix(anomalies)] * times)
    picks = np.eye(len(prior)).reshape(1 + times, len(sites), -1)
    observed = np.vstack([picks[0, :OLD], *(picks[0] + picks[1:])[:, :count]])
    wanted = np.vstack((picks[0] + picks[1:])[:, count:])
    mean, covariance = synthetic.dense_kriging(
        observed @ prior @ observed.T,
        wanted @ prior @ observed.T,
        wanted @ prior @ wanted.T,
        np.r_[level.values[0], data.values.ravel()],
        np.ones((len(observed), 1)),
        np.ones((len(wanted), 1)),
    )
    return mean.reshape(times, -1), np.sqrt(covariance.diagonal()).reshape(times, -1)


@pytest.mark.parametrize(("times", "gaps"), [(1, 0), (4, 0.2), (12, 0)])
@pytest.mark.parametrize("site_effects", [0, 2])
def test_predictions_are_those_of_one_system_of_levels_and_readings(case, times, gaps, site_effects):
    model, data, near, _ = case
    fitted = textbook(model)._fitted
    (level,) = fitted.process.mean_fields
    # With a large nugget in the levels, a station's first reading says little of the place around it.
    more = ns.Matern(sill=1e-9, range=1e5, nugget=site_effects)
    covariance = replace(level.covariance, parts=(level.covariance, more), weights=np.ones(2))
    level = replace(level, covariance=covariance, noise=level.noise + site_effects)
    model = ns.Model(replace(fitted, process=replace(fitted.process, mean_fields=(level,))))
    data = data[:times].copy(data=synthetic.with_gaps(data.values[:times], gaps, np.random.default_rng(0)))
    mean, deviation = dense(model, data, near)
    result = model.with_data(data).predict(near)
    ratio = result["std_error"].values / deviation
    assert np.abs((result["prediction"].values - mean) / deviation).max() < 0.01
    # A station with gaps errs on the wide side.
    assert 0.95 < ratio.min() <= ratio.max() < (1.3 if gaps else 1.05)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_intervals_beside_new_stations_cover_over_seeds(solver):
    found = {"day": [], "record": [], "gaps": [], "period": []}
    for seed in range(8):
        data, near, truth = world(seed)
        model, data = data[:FITTED, :OLD].nscov.fit("stationary", solver=solver, **OPTIONS), data[FITTED:]
        found["day"] += [errors(model.with_data(data[[day]]), near, truth[[day]]) for day in (0, 20, 40)]
        found["record"].append(errors(whole := model.with_data(data), near, truth))
        gappy = data.copy(data=synthetic.with_gaps(data.values, 0.4, np.random.default_rng(seed)))
        found["gaps"].append(errors(model.with_data(gappy), near, truth))
        means = whole.predict(near, period="all")
        found["period"].append(np.array([means["prediction"].values - truth.mean(axis=0), means["std_error"].values]))
    for name, parts in found.items():
        error, deviation = np.concatenate(parts, axis=1).reshape(2, -1, 3, NEW)
        coverage = np.mean(np.abs(error) < 1.645 * deviation, axis=(0, 2))
        assert coverage.min() > 0.85, name
        assert coverage.mean() < 0.96, name


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ["adaptive", "deformation", "extension", "point-variogram", "convolution", "eof"]]
    + [{"method": "moving-window"}, {"mean": "constant"}, {"autoregressive": True}]
    + [{"method": "adaptive", "covariance": ns.Matern(sill=1, range=120_000, smoothness=0.5, nugget=0.02)}],
    ids=str,
)
def test_every_method_takes_them(case, options):
    data, near, truth = world()
    model = data[:FITTED, :OLD].nscov.fit(**{"method": "stationary"} | OPTIONS | options)
    gains(model, data[FITTED:].where(np.random.default_rng(0).random(case[1].shape) > 0.1), near, truth)
    gains(model, data[[FITTED]], near, truth[:1])


@pytest.mark.parametrize("name", ["bayesian_deformation", "bayesian_convolution"])
def test_a_bayesian_model_keeps_its_chains(name):
    model = ns.load_model(FIXTURES / f"format1_{name}_model.nc")
    network = model._fitted.network
    xy = np.c_[network.x, network.y]
    xy = np.vstack([xy, xy[:3].mean(axis=0)])
    data = synthetic.series(np.c_[network.values, np.nanmean(network.values[:, :3], axis=1)], xy)
    data = data.assign_coords(station=[*network.stations, "new"]).drop_attrs().rio.write_crs(network.crs)
    place = gpd.GeoSeries.from_xy(*xy[-1:].T, crs=network.crs)
    before, after = (model.with_data(each).predict(place, quantiles=[0.9]) for each in (data[:, :-1], data))
    assert after["std_error"].mean() < 0.95 * before["std_error"].mean()
    xr.testing.assert_identical(model.with_data(data).posterior, model.posterior)


@pytest.mark.parametrize(
    ("transform", "forward"), [("log", np.exp), ("sqrt", lambda values: np.square(np.maximum(values + 0.5, 0)))]
)
@pytest.mark.slow
def test_quantiles_hold_under_a_transform(transform, forward):
    data, near, truth = world()
    data, truth = forward(data), forward(truth)
    model = data[:FITTED, :OLD].nscov.fit("stationary", **OPTIONS | {"transform": transform}, outliers="keep")
    result = model.with_data(data[FITTED:]).predict(near, quantiles=[0.05, 0.95])
    low, high = result["quantiles"].values
    assert 0.85 < np.mean((low <= truth) & (truth <= high)) < 0.98
    before = model.with_data(data[FITTED:, :OLD]).predict(near)
    assert np.abs(result["prediction"] - truth)[:, :NEW].mean() < 0.6 * np.abs(before["prediction"] - truth).mean()


def test_only_new_stations_need_the_fixed_covariates():
    data, near, truth = world(slope=6)
    model, data = data[:FITTED, :OLD].nscov.fit("stationary", covariates=["height"], **OPTIONS), data[FITTED:]
    gains(model, data.assign_coords(height=data.height.where(np.arange(OLD + NEW) >= OLD)), near, truth)
    with pytest.raises(ValueError, match=r"new to 12 stations.*needs 'height' there"):
        model.with_data(data.drop_vars("height"))
    with pytest.raises(ValueError, match=r"'height' is missing.*S047"):
        model.with_data(data.assign_coords(height=data.height.where(data.station != "S047")))
    sampled = model.with_data(
        data.drop_vars("height"), covariates={"height": synthetic.raster(lambda xy: 0 * xy[..., 0])}
    )
    assert (sampled.stations["height"][OLD:] == 0).all()


@pytest.mark.slow
def test_classes_and_covariates_that_vary_in_time():
    data, near, truth = world()
    rng, kinds = np.random.default_rng(1), np.array(["town", "farm"])[np.arange(OLD + NEW) % 2]
    wind = rng.standard_normal(data.shape)
    data = (data + wind + 2 * (kinds == "town")).assign_coords(wind=(data.dims, wind), kind=("station", kinds))
    model = data[:FITTED, :OLD].nscov.fit("stationary", covariates=["wind", "kind"], **OPTIONS)
    # Alone, the towns would be numbered otherwise than in the fit.
    later = model.with_data(data[[FITTED]].isel(station=slice(0, None, 2)))
    result = later.predict(near[:NEW:2].assign(wind=0.0, kind="town"))
    assert np.abs(result["prediction"].values - 2 - truth[0, :NEW:2]).mean() < 0.4
    assert set(later.stations["kind"][OLD:]) == {"town"}


@pytest.mark.slow
def test_seasons_are_learnt_from_a_long_record():
    data, near, truth = world(later=48)
    seasons = np.sin(2 * np.pi * np.arange(len(data)) / 12)[:, None]
    amplitude = lambda x: 3 + 2 * np.sin(np.asarray(x) / 60_000)  # noqa: E731
    data = synthetic.series(data.values + seasons * amplitude(data.x), np.c_[data.x, data.y], freq="MS")
    model = data[:FITTED, :OLD].nscov.fit("stationary", **OPTIONS)
    assert len(model._fitted.process.mean_fields) == 2
    truth = truth + seasons[FITTED:] * amplitude(near.geometry.x)
    gains(model, data[FITTED:], near, truth)
    gains(model, data[[FITTED]], near, truth[:1])


@pytest.mark.slow
def test_with_a_secondary_source(tmp_path):
    data, near, truth = world()
    sensors = 3 + 2 * data[:, 10:OLD] + np.random.default_rng(0).normal(0, 0.3, (len(data), OLD - 10))
    first = data.isel(station=np.r_[:16, OLD : OLD + NEW])
    model = first[:FITTED, :16].nscov.fit("stationary", secondary={"sensors": sensors[:FITTED]}, **OPTIONS)
    assert model.secondary["sensors"]["used"]
    for times in (slice(FITTED, None), slice(FITTED, FITTED + 1)):
        given, known = {"secondary": {"sensors": sensors[times]}}, truth[: len(data[times])]
        before, later = model.with_data(first[times, :16], **given), model.with_data(first[times], **given)
        error, deviation = errors(later, near, known)
        assert np.abs(error[:, :NEW]).mean() < 0.6 * np.abs(errors(before, near, known)[0, :, :NEW]).mean()
        assert 0.6 < np.sqrt(np.mean((error / deviation) ** 2)) < 1.35
        later.save(tmp_path / "later.nc")
        again = ns.load_model(tmp_path / "later.nc").with_data(first[times, :16], **given)
        xr.testing.assert_allclose(again.predict(near), before.predict(near))


def test_they_are_saved_and_go_with_their_readings(case, tmp_path):
    model, data, near, _ = case
    later = model.with_data(data[:5])
    later.save(tmp_path / "later.nc")
    loaded = ns.load_model(tmp_path / "later.nc")
    xr.testing.assert_allclose(loaded.predict(near), later.predict(near))
    assert "12 stations that the fit did not have: 'S036'" in repr(loaded)
    for other in (data[5:9], data[5:9, :OLD]):
        xr.testing.assert_allclose(loaded.with_data(other).predict(near), model.with_data(other).predict(near))


def test_every_other_result_has_them(case):
    model, data, near, _ = case
    cut = np.random.default_rng(0).random(data.shape) < 0.3
    later = model.with_data(data.where(~cut))
    assert len(later.stations) == later.parameters.sizes["station"] == len(later.rank_stations()) == OLD + NEW
    filled = later.fill_gaps().sel(station=data.station)
    assert np.std(((filled["prediction"] - data) / filled["std_error"]).values[:, OLD:][cut[:, OLD:]]) < 1.25
    day, spots = data.time.values[0], near[:3].buffer(10)
    points, draws = later.predict(near[:3], time=day), later.simulate(near[:3], time=day, realisations=400)
    np.testing.assert_allclose(later.block_average(spots, time=day)["prediction"], points["prediction"], atol=0.01)
    np.testing.assert_allclose(draws["simulation"].std("realisation"), points["std_error"], rtol=0.15)


def test_a_new_stations_gross_error_is_set_aside(case):
    model, data, near, _ = case
    with pytest.warns(ns.NscovWarning, match="Set aside 1 of.*S040"):
        later = model.with_data(data[:1].where(data.station != "S040", 80))
    expected = model.with_data(data[:1].drop_sel(station="S040")).predict(near)
    xr.testing.assert_allclose(later.predict(near), expected, atol=0.05)


def test_a_network_of_none_but_new_stations(case):
    model, data, near, truth = case
    error, deviation = errors(model.with_data(data[:3, OLD:]), near, truth[:3])
    assert 0.6 < np.sqrt(np.mean((error / deviation) ** 2)) < 1.35


def test_a_time_at_which_only_a_new_station_reads(case):
    _, data, near, _ = case
    model = data[:20, :OLD].nscov.fit(covariance=ns.Matern(sill=1, range=120_000, nugget=0.02))
    lonely = data[20:24].where((data.time != data.time[20]) | (data.station == "S040"))
    result = model.with_data(lonely).predict(near)
    assert np.isfinite(result["std_error"]).all()
    # That time's own mean takes the reading, so it says nothing of the station's level.
    xr.testing.assert_allclose(result.isel(time=[1, 2, 3]), model.with_data(lonely[1:]).predict(near), atol=0.1)


def test_likely_slips_are_pointed_out(case):
    model, data, _, _ = case
    with pytest.warns(ns.NscovWarning, match=r"'7'.*as new, though in the place of the model's 'S007'"):
        model.with_data(
            data[:2].assign_coords(station=["7" if each == "S007" else each for each in data.station.values])
        )
    with pytest.warns(ns.NscovWarning, match=r"'S047'.* km or more"):
        model.with_data(data[:2].assign_coords(x=data.x + 1e6 * (data.station == "S047")))


def test_areas_cannot_join_a_model_of_points(case):
    area = synthetic.polygons(shapely.box(0, 0, 0.2, 0.2)).assign(level=1.0, station="area")
    with pytest.raises(ValueError, match="fitted to points alone"):
        case[0].with_data(area, value="level")


@pytest.mark.slow
def test_cells_can_join_a_model_of_cells():
    cells = synthetic.raster(lambda xy: np.sin(xy[..., 0] / 60_000) + np.cos(xy[..., 1] / 90_000), cells=7)
    holed = cells.where(np.arange(49).reshape(7, 7) != 24)
    model, centre = holed.nscov.fit("stationary", support="cell"), synthetic.cell_points(cells)[24:25]
    assert model.with_data(cells).predict(centre)["std_error"] < 0.9 * model.predict(centre)["std_error"]
