"""Statistics of periods, against a known truth, closed forms, and whole fields drawn by `simulate`."""

from dataclasses import replace

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import synthetic
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_nscov as ns
from xr_nscov.kriging.process import Draw, Posterior
from xr_nscov.kriging.statistics import DRAWS, _in_order

WHERE = synthetic.points(synthetic.places(4, seed=9))
SQUARE = synthetic.polygons(shapely.box(0.3, 0.3, 0.45, 0.45))
FIXED = {"covariance": ns.Matern(sill=1, range=120_000, nugget=0.05), "crs": synthetic.CRS}
WANTED = {"quantiles": [0.05, 0.95], "exceed": [1]}
# Three times that of the mean of independent draws, in their standard deviations.
SAMPLING_ERROR = 3 / np.sqrt(DRAWS)
OF_SERIES = {
    "max": lambda series: series.max(axis=-2),
    "min": lambda series: series.min(axis=-2),
    ns.Highest(4): lambda series: np.sort(series, axis=-2)[..., -4, :],
    ns.Percentile(90): lambda series: np.percentile(series, 90, axis=-2),
    ns.CountAbove(0.5): lambda series: np.sum(series > 0.5, axis=-2),
}


def assert_same(first, second):
    """A draw within rounding of a threshold may fall on either side."""
    for name in ("prediction", "std_error", "quantiles", "exceedance"):
        atol = 1e-3 if name == "exceedance" else 1e-5
        assert_allclose(np.ravel(first[name]), np.ravel(second[name]), atol=atol, err_msg=name)


def assert_follows_the_times(model, where, **options):
    """The expected count is the sum of each time's chance, which has a closed form."""
    use = model.predict if (where.geom_type == "Point").all() else model.block_average
    threshold = float(use(where, **options)["prediction"].quantile(0.7))
    chances = use(where, exceed=[threshold], **options)["exceedance"][0]
    count = use(where, period="all", statistic=ns.CountAbove(threshold), **options)
    assert (abs(count["prediction"] - chances.sum("time")) < SAMPLING_ERROR * count["std_error"]).all()


@pytest.fixture(scope="module")
def truth():
    """Four months of a field that persists, read with noise at 40 stations and without at 150 other places."""
    rng, xy = np.random.default_rng(0), synthetic.places(190, seed=3)
    field = synthetic.draw(synthetic.exponential(xy, xy), 120, rng)
    for day in range(1, len(field)):
        field[day] = 0.7 * field[day - 1] + np.sqrt(1 - 0.7**2) * field[day]
    field[:, :40] = synthetic.with_gaps(field[:, :40] + 0.3 * rng.standard_normal((120, 40)), 0.1, rng)
    return synthetic.series(field, xy)


@pytest.fixture(scope="module")
def persistent(truth):
    return truth[:, :40].nscov.fit("stationary", transform=None, crs=synthetic.CRS)


@pytest.mark.parametrize("statistic", OF_SERIES, ids=str)
def test_intervals_hold_a_known_truth_without_bias(truth, persistent, statistic):
    held = truth[:, 40:]
    expected = np.array([OF_SERIES[statistic](month.values) for _, month in held.resample(time="MS")])
    result = persistent.predict(synthetic.points(np.c_[held.x, held.y]), period="MS", statistic=statistic, **WANTED)
    low, high = result["quantiles"].values
    assert 0.85 < np.mean((low <= expected) & (expected <= high)) < 0.97
    errors = result["prediction"].values - expected
    assert abs(errors.mean()) < 0.25 * errors.std()
    assert np.sqrt(np.mean(errors**2) / np.mean(result["std_error"].values ** 2)) == pytest.approx(1, abs=0.15)


def test_the_highest_prediction_is_lower_than_the_predicted_highest(persistent):
    highest = persistent.predict(WHERE, period="all", statistic="max")["prediction"]
    assert (highest > persistent.predict(WHERE)["prediction"].max("time") + 0.05).all()


@pytest.mark.parametrize("where", [WHERE, SQUARE], ids=["points", "polygon"])
def test_statistics_agree_with_those_of_whole_realisations(persistent, where):
    use, count = persistent.predict if where is WHERE else persistent.block_average, 150
    fields = persistent.simulate(where, time="2001-02", realisations=count)["simulation"].values
    for statistic, of_series in OF_SERIES.items():
        result, drawn = use(where, time="2001-02", period="all", statistic=statistic), of_series(fields)
        assert (abs(result["prediction"] - drawn.mean(axis=0)) < 3.5 * result["std_error"] / np.sqrt(count)).all()
        assert_allclose(result["std_error"], drawn.std(axis=0), rtol=0.2)


@pytest.mark.parametrize("statistic", OF_SERIES, ids=str)
def test_an_exact_station_gets_the_statistic_of_its_readings(statistic):
    data = synthetic.network(8, 20, gaps=0)
    model = data.nscov.fit(covariance=ns.Matern(sill=1, range=120_000), mean="constant", crs=synthetic.CRS)
    result = model.predict(synthetic.points(np.c_[data.x, data.y]), period="all", statistic=statistic)
    assert_allclose(result["prediction"], OF_SERIES[statistic](data.values), atol=1e-4)


@pytest.mark.parametrize(("first", "last"), [(0, 0), (2, 3), (149, 150), (296, 296), (298, 299)])
def test_ranks_at_either_end_and_in_the_middle_are_those_of_a_sort(first, last):
    series = np.random.default_rng(0).standard_normal((300, 2, 5), dtype=np.float32)
    assert_array_equal(_in_order(series.copy(), first, last), np.sort(series, axis=0)[first : last + 1])


def test_a_period_of_one_time_has_that_times_distribution(each_model):
    options = {"time": ["2001-01-05"], "target": "measurement", **WANTED}
    day, highest = (
        each_model.predict(WHERE, **options),
        each_model.predict(WHERE, period="D", statistic="max", **options),
    )
    assert (abs(highest["prediction"] - day["prediction"]) < 0.05 * day["std_error"]).all()
    margin = SAMPLING_ERROR * np.sqrt(0.05 * 0.95)
    for sign in (-1, 1):
        bound = each_model.predict(WHERE, **options | {"quantiles": np.add(WANTED["quantiles"], sign * margin)})
        assert (sign * highest["quantiles"].values <= sign * bound["quantiles"].values).all()
    assert_allclose(highest["exceedance"], day["exceedance"], atol=0.03)


def test_counts_follow_each_transform(each_model):
    assert_follows_the_times(each_model, WHERE, target="measurement")
    assert_follows_the_times(each_model, SQUARE)


@pytest.mark.parametrize("kind", ["none", "sqrt"])
@pytest.mark.parametrize(
    "use",
    [
        lambda model, **options: model.predict(WHERE, **options),
        lambda model, **options: model.block_average(SQUARE, **options),
        lambda model, **options: model.krige(resolution=100_000, **options).compute(),
    ],
)
def test_a_sum_is_the_mean_times_the_count(models, kind, use):
    options = {"time": slice("2001-01-01", "2001-01-28"), "period": "W", "quantiles": [0.1]}
    mean, total = (
        use(models[kind], exceed=[0.25], **options),
        use(models[kind], statistic="sum", exceed=[1.75], **options),
    )
    for name in {"prediction", "std_error", "quantiles", "total"} & set(mean):
        assert_allclose(total[name], 7 * mean[name], rtol=1e-7, atol=1e-9)
    assert_allclose(total["exceedance"], mean["exceedance"], atol=1e-7)


def test_maps_are_lazy_and_are_the_points_whatever_the_chunks_and_the_selection(persistent):
    options = {"period": "MS", "statistic": ns.Highest(4), **WANTED}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        maps = persistent.krige(resolution=50_000, chunks={"time": 3, "y": 4, "x": 5}, **options)
    expected = persistent.predict(synthetic.cell_points(maps), **options)
    assert_same(maps.compute(), expected)
    assert_same(maps.isel(time=[2, 1]).compute(), expected.isel(time=[2, 1]))
    assert_same(persistent.krige(resolution=50_000, time="2001-03", **options).compute(), expected.isel(time=2))


@pytest.mark.parametrize("statistic", ["sum", "max"])
def test_masked_cells_are_their_polygons(models, statistic):
    model, options = models["sqrt"], {"period": "all", "statistic": statistic, **WANTED}
    mask = synthetic.polygons(shapely.box(0.1, 0.1, 0.3, 0.3))
    everywhere = synthetic.polygons(shapely.box(0, 0, 1, 1))
    maps = model.krige(resolution=40_000, bounds=everywhere, mask=mask, chunks=5, support="cell", **options).compute()
    inside = maps["prediction"].notnull().values
    cells = synthetic.cell_points(maps)[inside.ravel()].buffer(20_000, cap_style="square")
    assert len(cells) == 4
    expected = model.block_average(cells, **options)
    assert (abs(maps["prediction"].values[inside] - expected["prediction"]) < 0.1 * expected["std_error"]).all()
    assert_allclose(maps["std_error"].values[inside], expected["std_error"], rtol=0.1)


def test_draws_follow_the_models_seed_through_a_file(data, tmp_path):
    def highest(model):
        return model.predict(WHERE, period="all", statistic="max")

    first, second = (data.nscov.fit(seed=seed, **FIXED) for seed in (1, 2))
    first.save(tmp_path / "model.nc")
    xr.testing.assert_identical(highest(ns.load_model(tmp_path / "model.nc")), highest(first))
    difference = abs(highest(first)["prediction"] - highest(second)["prediction"]) / highest(first)["std_error"]
    assert 0 < difference.max() < 0.1


def test_no_result_passes_a_limit(data):
    model = (data + 10).clip(9, 11).nscov.fit(limits=(9, 11), **FIXED)
    for statistic, limit in (("min", 9), ("max", 11)):
        result = model.predict(WHERE, period="all", statistic=statistic, quantiles=[0.001, 0.999], exceed=[11])
        values = np.vstack([result["prediction"], result["quantiles"]])
        assert 9 <= values.min() <= values.max() <= 11
        assert (values == limit).any()
        assert not result["exceedance"].any()
    for threshold, count in ((11, 0), (8.9, 40)):
        assert (model.predict(WHERE, period="all", statistic=ns.CountAbove(threshold))["prediction"] == count).all()


@pytest.mark.parametrize("options", [{"solver": "vecchia"}, {"autoregressive": True}, {"mean": "constant"}], ids=str)
def test_counts_follow_other_fits(data, options):
    assert_follows_the_times(data.nscov.fit("stationary", transform=None, **options), WHERE)


def test_counts_follow_a_posterior(data):
    fitted = data.nscov.fit(mean="constant", **FIXED)._fitted
    draws = tuple(Draw(ns.Matern(sill=sill, range=3e4 * sill), np.full(30, 0.1)) for sill in (0.5, 6))
    model = ns.Model(replace(fitted, process=replace(fitted.process, posterior=Posterior(draws, {}, {}))))
    assert_follows_the_times(model, WHERE)
    assert_follows_the_times(model, SQUARE)


def test_a_map_of_the_globe_is_its_points(data):
    longitude, latitude = synthetic.globe(30)
    places = {"time": data["time"].values, "lon": ("station", longitude), "lat": ("station", latitude)}
    model = xr.DataArray(data.values, places, data.dims).nscov.fit(covariance=ns.Matern(sill=1, range=2e6, nugget=0.1))
    assert_follows_the_times(model, gpd.GeoSeries.from_xy([180, 0], [10, 90], crs=4326))
    maps = model.krige(resolution=3e6, period="all", statistic="max", **WANTED).compute()
    on_globe = maps["prediction"].notnull().values.ravel()
    expected = model.predict(synthetic.cell_points(maps)[on_globe], period="all", statistic="max", **WANTED)
    assert_same(maps.stack(cell=("y", "x")).isel(cell=on_globe), expected)


def test_a_covariate_moves_each_time_and_its_gap_empties_only_its_own_period(data):
    def forecast(xy, day):
        return np.sin(xy[..., 0] / 50_000 + day)

    values = np.array([forecast(np.c_[data.x, data.y], day) for day in range(40)])
    model = (data + 3 * values).assign_coords(forecast=(data.dims, values)).nscov.fit(covariates=["forecast"], **FIXED)
    days = [synthetic.raster(lambda xy, day=day: forecast(xy, day), cells=6) for day in range(40)]
    rasters = {"forecast": xr.concat(days, data["time"].reset_coords(drop=True))}
    assert_follows_the_times(model, WHERE, covariates=rasters)
    options = {"covariates": rasters, "period": "20D", "statistic": ns.Highest(2), **WANTED}
    expected = model.predict(synthetic.cell_points(days[0]), **options)
    rasters["forecast"][3, 2, 2] = expected["prediction"][0, 14] = np.nan
    assert_allclose(
        model.krige(like=days[0], **options)["prediction"].values.reshape(2, -1), expected["prediction"], 1e-5
    )


@pytest.mark.parametrize(
    ("statistic", "long_name", "method"),
    [
        ("sum", "sum of {}", "sum"),
        ("min", "minimum of {}", "minimum"),
        (ns.Highest(1), "maximum of {}", "maximum"),
        (ns.Highest(3), "3rd highest {}", "maximum (of the values up to the 3rd highest)"),
        (ns.Percentile(50), "percentile 50 of {}", "median"),
        (ns.CountAbove(1.5), "number of times with {} above 1.5 ppb", "sum (of times above 1.5)"),
    ],
)
def test_results_say_what_they_are(model, statistic, long_name, method):
    options, is_count = {"period": "20D", "statistic": statistic, **WANTED}, isinstance(statistic, ns.CountAbove)
    points, area = model.predict(WHERE, **options), model.block_average(SQUARE, **options)
    assert (points["prediction"].long_name, points["quantiles"].cell_methods) == (
        long_name.format("level"),
        f"time: {method}",
    )
    assert area["prediction"].long_name == long_name.format("area mean of level")
    assert area["prediction"].cell_methods == f"area: mean time: {method}"
    assert {points[name].units for name in ("prediction", "std_error", "quantiles", "threshold")} == {
        "1" if is_count else "ppb"
    }
    assert ("total" in area) != is_count


def test_a_weighted_statistic_is_of_the_weighted_mean(model):
    weights = synthetic.raster(lambda xy: np.exp((xy[..., 0] - synthetic.ORIGIN[0]) / 20_000), cells=30)
    assert_follows_the_times(model, SQUARE, weights=weights)
    highest = model.block_average(SQUARE, weights=weights, period="all", statistic="max")["prediction"]
    assert highest.long_name == "maximum of weighted mean of level"
    assert highest.cell_methods == "area: mean (weighted) time: maximum"


def test_files_say_what_they_hold(model, tmp_path):
    options, name = {"period": "20D", "statistic": ns.CountAbove(1)}, "number of times with level above 1 ppb"
    model.krige(resolution=100_000, **options).nscov.to_geotiff(tmp_path)
    with rasterio.open(tmp_path / "prediction.tif") as file:
        assert (file.units, file.tags(2)["time_end"]) == (("1", "1"), "2001-02-10T00:00:00")
        assert (file.tags()["long_name"], file.tags()["cell_methods"]) == (name, "time: sum (of times above 1)")
    assert "ppb" not in (tmp_path / "prediction.qml").read_text(encoding="utf-8")
    table = pd.read_csv(WHERE.nscov.predict(model, **options).nscov.to_csv(tmp_path / "counts.csv"))
    assert table.loc[1, ["statistic", "time_start"]].tolist() == [name, "2001-01-21"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "median", "period": "all"}, r"statistic must be .*ns.Percentile\(98\).* not 'median'"),
        ({"statistic": ns.Highest, "period": "all"}, "statistic must be"),
        ({"statistic": np.ones(2), "period": "all"}, "statistic must be"),
        ({"statistic": "max"}, "Add period='all'"),
        ({"statistic": ns.Highest(41), "period": "all"}, "no 41st highest value: the period has only 40 times"),
        ({"statistic": "max", "period": "all", "quantiles": [0.9999]}, "from 0.001 to 0.999"),
    ],
)
def test_a_statistic_that_cannot_be_given_is_refused_at_once(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.krige(**options)


@pytest.mark.parametrize(
    ("kind", "number"),
    [(ns.Highest, 0), (ns.Highest, 1.5), (ns.Percentile, 101), (ns.Percentile, "98"), (ns.CountAbove, np.nan)],
)
def test_a_senseless_number_is_refused(kind, number):
    with pytest.raises(ValueError, match=f"must be .* not {number!r}"):
        kind(number)


@pytest.mark.parametrize(
    ("statistic", "period", "message"),
    [
        ("max", "MS", "the period 2001-02-01 has only 9 of its 28 times"),
        ("sum", "W", "the period 2001-02-11 has only 5 of its 7 times"),
        (ns.Percentile(98), "20D", "needs 50 times to differ much from the maximum.*1 other period"),
        (ns.Percentile(0.98), "all", "may mean 98"),
    ],
)
def test_too_few_times_draw_a_warning(model, statistic, period, message):
    with pytest.warns(ns.NscovWarning, match=message):
        model.predict(WHERE, period=period, statistic=statistic)


def test_a_week_with_a_clock_change_still_has_seven_days(data):
    days = pd.date_range("2001-03-19", periods=14, tz="Europe/Berlin").delete(2)
    model = data[:13].assign_coords(time=days).nscov.fit(**FIXED)
    with pytest.warns(ns.NscovWarning, match="has only 6 of its 7 times"):
        model.predict(WHERE, period="W", statistic="sum")


def test_a_snapshot_has_no_statistic(data):
    with pytest.raises(ValueError, match="Leave statistic= out"):
        data[0].dropna("station").nscov.fit(**FIXED).predict(WHERE, statistic="max")


def test_a_period_shorter_than_the_rank_is_empty(model):
    with pytest.warns(ns.NscovWarning, match="no 21st highest value: the period 2001-01-23 has only 18 times"):
        result = model.predict(WHERE, period="22D", statistic=ns.Highest(21), **WANTED)
    assert (result.isnull().to_dataarray().transpose(..., "time") == [False, True]).all()


@pytest.mark.parametrize(("step", "period"), [("MS", "YS"), ("ME", "QS"), ("W", "MS")])
def test_whole_periods_of_calendar_steps_draw_no_warning_and_one_absent_time_does(data, step, period):
    times = pd.date_range("2001", "2001-12-31", freq=step)[:38]
    readings = data[: len(times)].assign_coords(time=times)
    options = {"period": period, "statistic": "sum"}
    readings.nscov.fit(**FIXED).predict(WHERE, time=slice(None, "2001-08" if step == "W" else None), **options)
    with pytest.warns(ns.NscovWarning, match="has only"):
        readings.drop_isel(time=5).nscov.fit(**FIXED).predict(
            WHERE, time=slice(None, "2001-08" if step == "W" else None), **options
        )
