"""Cokriging with further networks, against known truths and across the other features."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import synthetic
import xarray as xr
from scipy.spatial.distance import cdist

import xr_nscov as ns
from xr_nscov.fitted.fit import fit_network

FIRST, SENSORS, TARGETS = slice(0, 16), slice(10, 70), slice(70, None)
OPTIONS = {"crs": synthetic.CRS, "transform": None}


def world(seed=0, times=40, gain=1.5):
    """Monitors, noisy sensors that each have a gain and a drift and of which six stand with monitors, and a truth."""
    rng, xy = np.random.default_rng(seed), synthetic.places(130, seed)
    covariance = synthetic.exponential(xy, xy) + 0.03 * np.eye(len(xy))
    rough = rng.lognormal(0, 0.3, (times, 1))
    truth = 10 + rough * synthetic.draw(covariance, times, rng) + 0.7 * synthetic.draw(covariance, 1, rng)
    drift = 0.05 * rng.standard_normal((times, 60)).cumsum(axis=0)
    sensors = 3 + gain * rng.normal(1, 0.01, 60) * truth[:, SENSORS] + drift + 0.2 * rng.standard_t(5, (times, 60))
    first = synthetic.series(synthetic.with_gaps(truth[:, FIRST], 0.05, rng), xy[FIRST])
    second = synthetic.series(synthetic.with_gaps(sensors, 0.2, rng), xy[SENSORS]).assign_attrs(units="counts")
    return first, second, synthetic.points(xy[TARGETS]), truth[:, TARGETS]


def as_table(series):
    table = series.to_dataframe().reset_index()
    return gpd.GeoDataFrame(
        table[["time", "station", "level"]], geometry=gpd.points_from_xy(table.x, table.y), crs=synthetic.CRS
    )


def rmse(model, targets, truth):
    return np.sqrt(np.mean((model.predict(targets)["prediction"].values.reshape(truth.shape) - truth) ** 2))


@pytest.fixture(scope="module")
def networks():
    return world()


@pytest.fixture(scope="module")
def alone(networks):
    return networks[0].nscov.fit("stationary", **OPTIONS)


@pytest.fixture(scope="module")
def joint(networks):
    return networks[0].nscov.fit("stationary", secondary={"sensors": networks[1]}, **OPTIONS)


def test_sensors_lower_the_error_and_the_model_says_by_how_much(networks, alone, joint):
    gain = 1 - rmse(joint, *networks[2:]) / rmse(alone, *networks[2:])
    source = joint.secondary["sensors"]
    assert gain > 0.2
    assert source["used"]
    assert source["worth"] == pytest.approx(gain, abs=3 * source["worth_std_error"].item())
    assert source["weight"].sizes == {"time": 40, "station": 60}
    assert "sensors, cokriged: it lowers the CRPS" in repr(joint)
    assert joint.predict(networks[2])["prediction"].attrs["units"] == "ppb"
    assert joint.stations.index.equals(alone.stations.index)
    xr.testing.assert_identical(joint.parameters, alone.parameters)
    assert alone.secondary == {}


def test_predictions_are_those_of_a_dense_cokriging_system(networks):
    """With a fixed covariance and a mean at each time, the matrix can be written down from the loadings."""
    first, second, targets, _ = networks
    given = ns.Matern(sill=1.4, range=120_000, nugget=0.05)
    model = first.nscov.fit(covariance=given, mean="constant", secondary={"sensors": second}, **OPTIONS)
    field, xy = model._fitted.process.anomalies, targets.get_coordinates().to_numpy()
    stations, source, sills = field.stations, field.stations.sources, field.covariance.sills
    matrix = field.covariance.between(stations, stations) + np.diag(field.noise)
    cross = sills[0, 0, source] * 1.4 * synthetic.exponential(xy, stations.xy)
    means, errors = synthetic.dense_kriging(
        matrix,
        cross,
        1.4 * synthetic.exponential(xy, xy),
        field.values[3],
        (source == 0)[:, None] * 1.0,
        np.ones((60, 1)),
    )
    result = model.predict(targets).isel(time=3)
    np.testing.assert_allclose(result["prediction"], means, rtol=1e-6)
    np.testing.assert_allclose(result["std_error"] ** 2, field.scales[3] * errors.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(model.covariance(targets), 1.4 * synthetic.exponential(xy, xy), rtol=1e-6)


def test_rasters_polygons_and_realisations_agree_with_points(networks, joint):
    day, targets = networks[0].time.values[5], networks[2]
    maps = joint.krige(resolution=10_000, time=day)
    at_cells = joint.predict(synthetic.cell_points(maps), time=day)
    for name in ("prediction", "std_error"):
        np.testing.assert_allclose(maps[name].values.ravel(), at_cells[name], atol=2e-3)

    square, steps = synthetic.polygons(shapely.box(0.3, 0.3, 0.6, 0.6)), np.linspace(0.3075, 0.5925, 20)
    inside = synthetic.points(
        synthetic.ORIGIN + synthetic.SIDE * np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    )
    average = joint.block_average(square, time=day)
    assert average["prediction"].item() == pytest.approx(
        joint.predict(inside, time=day)["prediction"].values.mean(), abs=5e-3
    )

    draws, result = joint.simulate(targets[:20], time=day, realisations=100), joint.predict(targets[:20], time=day)
    scores = ((draws["simulation"] - result["prediction"]) / result["std_error"]).values
    assert abs(scores.mean()) < 0.1
    assert scores.std() == pytest.approx(1, abs=0.1)


def test_the_sparse_solver_agrees_with_the_dense_one(networks, joint):
    first, second, targets, _ = networks
    sparse = first.nscov.fit("stationary", secondary={"sensors": second}, solver="vecchia", **OPTIONS)
    ours, exact = sparse.predict(targets), joint.predict(targets)
    assert np.abs((ours["prediction"] - exact["prediction"]) / exact["std_error"]).max() < 0.2
    np.testing.assert_allclose(ours["std_error"], exact["std_error"], rtol=0.08)
    square = synthetic.polygons(shapely.box(0.2, 0.2, 0.7, 0.7))
    np.testing.assert_allclose(*(each.block_average(square)["std_error"] for each in (sparse, joint)), rtol=0.1)


def test_a_saved_model_predicts_the_same_and_takes_new_readings(networks, joint, tmp_path):
    first, second, targets, _ = networks
    joint.save(tmp_path / "model.nc")
    opened = ns.load_model(tmp_path / "model.nc")
    xr.testing.assert_identical(opened.predict(targets), joint.predict(targets))
    xr.testing.assert_identical(opened.secondary["sensors"], joint.secondary["sensors"])
    later = opened.with_data(first[10:20], secondary={"sensors": second})
    xr.testing.assert_allclose(later.predict(targets), joint.predict(targets).isel(time=slice(10, 20)))


def test_new_readings_without_the_source_have_wider_errors(networks, joint):
    first, second, targets, _ = networks
    with pytest.warns(ns.NscovWarning, match="'sensors': No readings were given"):
        without = joint.with_data(first[:5])
    assert (
        without.predict(targets)["std_error"].mean("point") > joint.predict(targets)["std_error"][:5].mean("point")
    ).all()
    again = without.with_data(first[:5], secondary={"sensors": second})
    xr.testing.assert_allclose(again.predict(targets), joint.predict(targets).isel(time=slice(5)))
    renamed = second.assign_coords(station=["new", *second.station.values[1:]])
    with pytest.warns(ns.NscovWarning, match="Left out 1 station that the fit did not have: 'new'"):
        joint.with_data(first, secondary={"sensors": renamed})
    with pytest.raises(ValueError, match="fitted without the secondary source 'radar'"):
        joint.with_data(first, secondary={"radar": second})


def test_a_source_that_is_all_gaps_at_the_new_times_counts_as_absent(networks, joint):
    first, second, targets, _ = networks
    cloudy, results = second.where(second.time > second.time[6]), []
    for given in ({}, {"sensors": cloudy}, {"sensors": cloudy[3:5]}):
        with pytest.warns(ns.NscovWarning, match="'sensors': No readings were given"):
            results.append(joint.with_data(first[3:5], secondary=given).predict(targets))
        xr.testing.assert_identical(results[-1], results[0])
    with pytest.raises(ValueError, match="'sensors': Every value is missing at the first network's times"):
        first[:5].nscov.fit(secondary={"sensors": cloudy})


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_sources_new_readings_below_its_floor_are_censored(networks, transform):
    first, second, targets, _ = networks
    first, second = first[:12], second[:12, :35] - second[:12, :35].min() + 0.1
    if transform:
        first, second = np.exp(first - 10), np.exp(second / 1.5)
    model = first.nscov.fit("stationary", secondary={"s": second}, transform=transform, outliers="keep")
    source = model._fitted.secondary.used["s"].fitted
    assert source.process.distribution.transform.power == (0 if transform else 1)
    low, usual = second.copy(), model.with_data(first[3:5], secondary={"s": second}).predict(targets)
    low[3, 20] = -0.2
    with pytest.warns(ns.NscovWarning) as caught:
        result = model.with_data(first[3:5], secondary={"s": low}).predict(targets)
    assert "'s': Censored 1 reading at the limits" in str(caught[0].message)
    assert (result["prediction"] - usual["prediction"])[0].min() < -0.05


def test_covariates_are_asked_of_a_source_only_in_the_fit(networks, tmp_path):
    first, second = (each[:12, :35].assign_coords(height=np.sin(each.x[:35] / 30_000)) for each in networks[:2])
    wind = first.copy(data=np.random.default_rng(0).standard_normal(first.shape))
    first = (first + wind).assign_coords(wind=(wind.dims, wind.values))
    model = first.nscov.fit("stationary", secondary={"s": second}, covariates=["height", "wind"], **OPTIONS)
    targets, bare = networks[2].assign(height=0.0, wind=1.0), {"s": second.drop_vars("height")}
    day = model.with_data(first[3:4], secondary=bare)
    xr.testing.assert_allclose(*(each.predict(targets, time=first.time.values[3]) for each in (day, model)))
    # The report fits again, and so needs the covariates at the source's stations.
    later = day.with_data(first, secondary={"s": bare["s"][:, 2:]})._fitted
    again = fit_network(later.readings, later.options, quiet=True).secondary.used["s"].fitted.network
    assert sorted(again.stations) == list(second.station.values[2:])


def test_a_sources_covariates_are_held_against_the_first_networks(networks):
    first, second = networks[0][:10], networks[1][:10]
    urban = np.arange(16) % 2
    first = (first + 5 * urban).assign_coords(land=("station", np.where(urban, "urban", "rural")))

    def fit(dims, land):
        first.nscov.fit("stationary", secondary={"s": second.assign_coords(land=(dims, land))}, covariates="land")

    with pytest.raises(ValueError, match=r"'s': The effect of 'land_\w+' cannot be told at these stations"):
        fit("station", ["urban"] * 60)
    with pytest.raises(ValueError, match="'s': The covariate 'land' varies in time here"):
        fit(second.dims, [["urban"] * 60, ["rural"] * 60] * 5)
    with pytest.raises(ns.NscovWarning, match="'s': 'land' has the class 'Urban', which no station had"):
        fit("station", ["Urban", "rural"] * 30)


def test_a_spline_mean_is_given_at_the_first_networks_stations(networks):
    first, second = networks[0][:14], networks[1][:14, :35]
    joint = first.nscov.fit("stationary", secondary={"s": second}, mean="spline", **OPTIONS)
    assert joint.secondary["s"]["used"]
    xr.testing.assert_identical(joint.parameters, first.nscov.fit("stationary", mean="spline", **OPTIONS).parameters)


def test_gaps_design_and_periods_draw_on_the_source(networks, alone, joint):
    first, second, targets, _ = networks
    cut = first.where(np.random.default_rng(0).random(first.shape) > 0.2)
    fills = [joint.with_data(cut, secondary={"sensors": second}).fill_gaps(), alone.with_data(cut).fill_gaps()]
    errors = [(each["prediction"] - first).where(cut.isnull()) for each in fills]
    assert errors[0].std() < 0.7 * errors[1].std()
    assert (errors[0] / fills[0]["std_error"]).std().item() == pytest.approx(1, abs=0.2)
    assert joint.propose_stations(2).attrs["variance"] < 0.7 * alone.propose_stations(2).attrs["variance"]
    assert len(joint.rank_stations()) == 16
    months = [each.predict(targets, period="MS")["std_error"].mean() for each in (joint, alone)]
    assert months[0] < months[1]
    assert joint.local_parameters(resolution=100_000)["variance"].min() > 0


def test_cross_validation_holds_out_whole_sites(networks, monkeypatch):
    from xr_nscov.diagnostics import cross_validation

    first, second = networks[0][:12], networks[1]
    fit, seen = cross_validation.fit_network, []
    monkeypatch.setattr(
        cross_validation, "fit_network", lambda network, *a, **k: seen.append(network) or fit(network, *a, **k)
    )
    options = {"method": "stationary", "folds": 2, "outliers": "keep"} | OPTIONS
    scores = first.nscov.cross_validate(secondary={"sensors": second}, **options)
    for network in seen:
        sensors = network.secondary["sensors"]
        assert len(sensors.stations) == 54 + np.isin(sensors.x, network.x).sum()
    assert sum(len(network.secondary["sensors"].stations) for network in seen) == 2 * 54 + 6
    assert scores["crps"] < 0.8 * first.nscov.cross_validate(**options)["crps"]


def test_an_unrelated_source_is_named_and_changes_nothing(networks, alone):
    first, second, targets, truth = networks
    other = world(seed=1)[1].assign_coords(x=second.x, y=second.y)
    with pytest.warns(ns.NscovWarning, match="'other' is not used"):
        model = first.nscov.fit("stationary", secondary={"other": other}, **OPTIONS)
    xr.testing.assert_identical(model.predict(targets), alone.predict(targets))
    xr.testing.assert_allclose(model.with_data(first).predict(targets), alone.predict(targets))
    halves = {"a": second[:, ::2], "other": other, "b": -second[:, 1::2]}
    with pytest.warns(ns.NscovWarning, match="'other' is not used"):
        model = first.nscov.fit("stationary", secondary=halves, **OPTIONS)
    assert [bool(each["used"]) for each in model.secondary.values()] == [True, False, True]
    assert rmse(model, targets, truth) < 0.8 * rmse(alone, targets, truth)


def test_sensors_vouch_for_a_plume_and_their_own_faults_are_set_aside(networks):
    first, second = networks[0].copy(), networks[1].copy()
    monitors = np.c_[first.x, first.y]
    to_monitors, to_sensors = (np.sort(cdist(monitors, np.c_[each.x, each.y])) for each in (first, second))
    lonely = int(np.argmax(to_monitors[:, 1] / to_sensors[:, 3]))
    centre, width = monitors[[lonely]], to_monitors[lonely, 1] / 2
    for network, gain in ((first, 1), (second, 1.5)):
        network[7] = network[7].fillna(network.mean("time")) + gain * 25 * np.exp(
            -((cdist(np.c_[network.x, network.y], centre)[:, 0] / width) ** 2)
        )
    first[20, 3], second[30, 40] = 40, 200
    with pytest.warns(ns.NscovWarning, match="Set aside 2 of"):
        assert first.nscov.fit("stationary", **OPTIONS).screening["weight"][7].min() == 0
    with pytest.warns(ns.NscovWarning) as caught:
        model = first.nscov.fit("stationary", secondary={"sensors": second}, **OPTIONS)
    assert [str(each.message)[:30] for each in caught] == [
        "Set aside 1 of 608 readings th",
        "In the secondary source 'senso",
    ]
    weight = model.screening["weight"].sel(station=first.station)
    assert (weight[7, lonely], weight[20, 3]) == (1, 0)
    assert model.secondary["sensors"]["reason"].sel(station="S040")[30] == "spike"


def errors_beside_a_cloudy_raster(times, seed):
    """Return the errors and standard errors on a fine grid, whose west is under cloud every other day."""
    rng, steps = np.random.default_rng(seed), np.linspace(0, 1, 21)[:-1] + 1 / 40
    fine = synthetic.ORIGIN + synthetic.SIDE * np.stack(np.meshgrid(steps, steps[::-1]), -1).reshape(-1, 2)
    xy = np.vstack([fine, synthetic.places(40 if times == 1 else 20, seed)])
    truth = synthetic.draw(synthetic.exponential(xy, xy, 60_000), times, rng)
    first = synthetic.series(truth[:, 400:], xy[400:])
    cells = 3 + 0.4 * truth[:, :400].reshape(times, 10, 2, 10, 2).mean(axis=(2, 4))
    cells += 0.03 * rng.standard_normal(cells.shape)
    cells[::2, :, :4] = np.nan
    raster = synthetic.raster(lambda xy: xy[..., 0], 10, 0).expand_dims(time=first.time).copy(data=cells)
    model = first.squeeze(drop=True).nscov.fit(
        "stationary", secondary={"satellite": raster.squeeze(drop=True)}, **OPTIONS
    )
    result = model.predict(synthetic.points(fine), target="measurement")
    return np.reshape(
        [
            result["prediction"].values.reshape(times, -1) - truth[:, :400],
            result["std_error"].values.reshape(times, -1),
        ],
        (2, times, 20, 20),
    )


@pytest.mark.parametrize(("times", "seeds"), [(1, [0, 1, 2, 3]), (12, [2])])
def test_a_cloudy_raster_helps_where_it_sees(times, seeds):
    """One snapshot leaves the gain to chance, so several are pooled."""
    for part in np.concatenate([errors_beside_a_cloudy_raster(times, seed)[:, ::2] for seed in seeds], axis=1):
        assert np.sqrt(np.mean(part[..., 10:] ** 2)) < 0.8 * np.sqrt(np.mean(part[..., :6] ** 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xr_nscov.NscovWarning")
@pytest.mark.parametrize(("times", "seeds"), [(1, 10), (24, 4)])
def test_intervals_cover_under_cloud_and_beside_it(times, seeds):
    errors, deviations = np.concatenate([errors_beside_a_cloudy_raster(times, seed) for seed in range(seeds)], axis=1)
    covered = np.abs(errors) < 1.645 * deviations
    assert 0.85 < covered[..., :8].mean() < 0.95
    assert 0.85 < covered[..., 8:].mean() < 0.95


def test_rain_with_covariates_stays_within_its_limits():
    first, second, targets, truth = world(times=20)

    def height(x):
        return np.sin(np.asarray(x) / 30_000)

    def rain(values, x):
        return np.square(np.maximum(values - 10 + height(x), 0))

    first, second = (
        rain(each, each.x).assign_coords(height=("station", height(each.x))) for each in (first, (second - 3) / 1.5)
    )
    targets, truth = targets.assign(height=height(targets.geometry.x)), rain(truth, targets.geometry.x)
    options = {"method": "stationary", "covariates": "height", "transform": "sqrt", "outliers": "keep"}
    model = first.nscov.fit(secondary={"radar": second}, **options)
    assert model.predict(targets, quantiles=[0.05])["quantiles"].min() == 0
    assert rmse(model, targets, truth) < 0.9 * rmse(first.nscov.fit(**options), targets, truth)
    with pytest.raises(ValueError, match="'radar': The covariate 'height' is missing"):
        first.nscov.fit(secondary={"radar": second.drop_vars("height")}, **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda s: s.assign_coords(time=s.time + pd.Timedelta(hours=12)), {}, "'s': There are no readings at any time"),
        (lambda s: s.isel(time=0, drop=True), {}, "belongs in covariates="),
        (lambda s: xr.Dataset({"a": s, "b": s}), {}, "'a', 'b' is the value. Drop the others"),
        (lambda s: as_table(s).assign(humidity=1.0), {}, "'humidity' is the value. Drop the others"),
        (lambda s: s[:, :2], {}, "In the secondary source 's'"),
        (lambda s: s[:5], {}, "mean='constant'"),
        (lambda s: s, {"autoregressive": True}, "autoregressive=True does not work with secondary="),
    ],
)
def test_unusable_sources_are_refused(networks, change, options, message):
    with pytest.raises(ValueError, match=message):
        networks[0].nscov.fit("stationary", secondary={"s": change(networks[1])}, **OPTIONS, **options)


def test_the_advice_for_a_short_source_works_and_finer_steps_are_pointed_out(networks):
    first, second = networks[0][:10], networks[1]
    assert first.nscov.fit("stationary", secondary={"s": second[:5]}, mean="constant", **OPTIONS).secondary["s"]["used"]
    with pytest.warns(ns.NscovWarning, match="of the times fall between"):
        first.nscov.fit("stationary", secondary={"s": second.resample(time="6h").ffill()}, **OPTIONS)
    with pytest.raises(TypeError, match="secondary must map a name"):
        first.nscov.fit(secondary=second)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xr_nscov.NscovWarning")
@pytest.mark.parametrize(
    "method",
    [
        *(kind() for kind in ns.methods.METHODS if "bayesian" not in kind.name),
        ns.BayesianDeformation(chains=2, draws=30, warmup=30),
    ],
    ids=lambda each: each.name,
)
def test_every_method_cokriges(networks, method, tmp_path):
    first, second, targets, truth = networks
    model = first.nscov.fit(method, secondary={"sensors": second}, **OPTIONS)
    assert rmse(model, targets, truth) < 0.9 * rmse(first.nscov.fit(method, **OPTIONS), targets, truth)
    model.save(tmp_path / "model.nc")
    draws = ns.load_model(tmp_path / "model.nc").simulate(targets, realisations=8)
    result = model.predict(targets)
    assert ((draws["simulation"] - result["prediction"]) / result["std_error"]).values.std() == pytest.approx(
        1, abs=0.25
    )


@pytest.mark.slow
def test_default_intervals_cover_with_drifting_sensors():
    days, months = [], []
    for seed in range(8):
        first, second, targets, truth = world(seed, times=59)
        with warnings.catch_warnings(action="ignore", category=ns.NscovWarning):
            model = first.nscov.fit(secondary={"sensors": second})
        means = np.array([truth[:31].mean(axis=0), truth[31:].mean(axis=0)])
        for found, period, values in ((days, None, truth), (months, "MS", means)):
            low, high = model.predict(targets, target="measurement", period=period, quantiles=[0.05, 0.95])["quantiles"]
            found.append(np.mean((low.values < values) & (values < high.values)))
    assert 0.85 < np.mean(days) < 0.95
    assert 0.85 < np.mean(months) < 0.96
