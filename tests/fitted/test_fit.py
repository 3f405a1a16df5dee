import dataclasses

import geopandas as gpd
import numpy as np
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose

import xr_nscov as ns

WHERE = synthetic.points(synthetic.places(12, seed=9))
FIXED = {"covariance": ns.Matern(sill=1, range=120_000, nugget=0.05), "mean": "constant", "transform": None}


def assert_same_within(share, result, expected):
    assert (abs(result["prediction"] - expected["prediction"]) <= share * expected["std_error"]).all()
    assert_allclose(result["std_error"], expected["std_error"], rtol=share)


def test_every_container_gives_the_same_fit(data, model):
    table = data.to_dataframe().dropna().reset_index()
    table = gpd.GeoDataFrame(
        table[["time", "station", "level"]], geometry=gpd.points_from_xy(table.x, table.y), crs=5070
    )
    fits = [
        data.T.to_dataset().assign(other=-data).nscov.fit(value="level", crs=synthetic.CRS),
        table.sample(frac=1, random_state=0).nscov.fit(
            value="level", time="time", station="station", crs=synthetic.CRS
        ),
    ]
    for fit in fits:
        assert_same_within(1e-9, fit.predict(WHERE), model.predict(WHERE))


def test_station_order_does_not_matter(data, model):
    shuffled = data.isel(station=np.random.default_rng(0).permutation(30))
    xr.testing.assert_identical(shuffled.nscov.fit(crs=synthetic.CRS).predict(WHERE), model.predict(WHERE))


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e6, -1e9)])
def test_the_unit_of_the_data_does_not_matter(data, model, factor, offset):
    result = (data * factor + offset).nscov.fit(crs=synthetic.CRS).predict(WHERE)
    result["prediction"] = result["prediction"] - offset
    assert_same_within(0.02, result / factor, model.predict(WHERE))


def test_lengths_are_metres_also_in_a_crs_in_feet(data):
    albers = "+proj=aea +lat_0=23 +lon_0=-96 +lat_1=29.5 +lat_2=45.5 +datum=NAD83 +units="
    metres, feet = (data.nscov.fit(**FIXED, crs=albers + unit) for unit in ("m", "us-ft"))
    assert_same_within(1e-6, feet.predict(WHERE), metres.predict(WHERE))
    assert feet.krige(resolution=12_000).rio.resolution()[0] == pytest.approx(12_000 * 3937 / 1200)


def test_a_fixed_covariance_is_textbook_ordinary_kriging(data):
    result = data.nscov.fit(**FIXED, crs=synthetic.CRS).predict(WHERE, target="measurement")
    xy, targets = np.c_[data.x, data.y], WHERE.get_coordinates().values
    matrix, cross = synthetic.exponential(xy, xy) + 0.05 * np.eye(30), synthetic.exponential(targets, xy)
    for time, row in enumerate(data.values):
        mean, covariance = synthetic.dense_kriging(matrix, cross, 1.05, row, np.ones((30, 1)), np.ones((12, 1)))
        assert_allclose(result["prediction"][time], mean, atol=1e-9)
        assert_allclose(result["std_error"][time] ** 2, covariance.diagonal(), atol=1e-9)


def test_the_mean_fields_error_is_in_the_standard_error():
    scores = []
    for seed in range(4):
        rng, xy = np.random.default_rng(seed), synthetic.places(260, seed)
        levels = 3 * synthetic.draw(synthetic.exponential(xy, xy, 60_000), 1, rng)
        values = levels + synthetic.draw(synthetic.exponential(xy, xy) + 0.05 * np.eye(260), 30, rng)
        model = synthetic.series(values[:, :60], xy[:60]).nscov.fit("stationary")
        result = model.predict(synthetic.points(xy[60:]), target="measurement")
        scores.append((result["prediction"] - values[:, 60:]) / result["std_error"])
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.12)


def test_seasons_that_differ_from_place_to_place_are_learned():
    rng, xy = np.random.default_rng(0), synthetic.places(50)
    cycle = np.outer(np.cos(2 * np.pi * np.arange(72) / 12), 5 + 10 * (xy[:, 0] - xy[:, 0].min()) / synthetic.SIDE)
    values = cycle + 0.3 * synthetic.draw(synthetic.exponential(xy, xy), 72, rng)
    values[[60, 66], :40] = np.nan
    model = synthetic.series(values[:, :40], xy[:40], freq="MS").nscov.fit("stationary")
    assert "annual harmonic" in repr(model)
    assert_allclose(model.predict(synthetic.points(xy[40:]))["prediction"][[60, 66]], cycle[[60, 66], 40:], atol=0.6)


@pytest.mark.parametrize("options", [{}, {"mean": "constant"}, FIXED, {"covariance": FIXED["covariance"]}])
def test_a_time_without_data_gets_the_mean_with_its_full_variance(data, options):
    data = data.copy() + 20
    data[5], data[6, 1:] = np.nan, np.nan
    result = data.nscov.fit(**options).predict(WHERE)
    assert_allclose(result["prediction"][5:7], 20, atol=3)
    assert (result["std_error"][5] > result["std_error"].median("time")).all()
    assert_allclose(result["std_error"][5], 1.1, atol=0.35)


def test_a_network_that_is_never_complete(data):
    relay = data.where((np.arange(40)[:, None] // 10 + np.arange(30)) % 3 == 0)
    result = relay.nscov.fit().predict(synthetic.points(np.c_[data.x, data.y]), target="measurement")
    scores = ((result["prediction"] - data.values) / result["std_error"]).where(relay.isnull().values)
    assert 0.7 < np.sqrt((scores**2).mean()) < 1.3


def test_collocated_stations_inform_the_nugget():
    rng, xy = np.random.default_rng(0), np.tile(synthetic.places(15), (2, 1))
    values = synthetic.draw(synthetic.exponential(xy, xy) + 0.2 * np.eye(30), 150, rng)
    model = synthetic.series(values, xy).nscov.fit()
    on_stations = synthetic.points(xy[:15])
    field, reading = (model.predict(on_stations, target=each)["std_error"] ** 2 for each in ("field", "measurement"))
    assert (reading - field).mean() == pytest.approx(0.2, rel=0.2)
    with pytest.raises(ValueError, match=r"share a place.*nugget"):
        synthetic.series(values, xy).nscov.fit(covariance=ns.Matern(sill=1, range=1e5))


def test_without_a_nugget_stations_are_reproduced(data):
    model = data.nscov.fit(**FIXED | {"covariance": ns.Matern(sill=1, range=1e5, smoothness=1.5)}, crs=synthetic.CRS)
    result = model.predict(synthetic.points(np.c_[data.x, data.y])).where(data.notnull().values)
    assert_allclose(result["prediction"], data, atol=1e-8)
    assert 0 <= result["std_error"].min() <= result["std_error"].max() < 1e-6


def test_a_snapshot_has_no_time_dimension():
    rng, xy = np.random.default_rng(0), synthetic.places(200)
    values = synthetic.draw(synthetic.exponential(xy, xy) + 0.02 * np.eye(200), 1, rng)
    model = synthetic.series(values[:, :100], xy[:100]).isel(time=0, drop=True).nscov.fit()
    result = model.predict(synthetic.points(xy[100:]), target="measurement")
    assert result["prediction"].dims == ("point",)
    assert np.std((result["prediction"] - values[0, 100:]) / result["std_error"]) == pytest.approx(1, abs=0.25)
    assert model.krige(resolution=50_000)["prediction"].dims == ("y", "x")
    with pytest.raises(ValueError, match="snapshot"):
        model.predict(WHERE, time="2001-01-01")


def test_a_network_across_the_date_line_fits_as_it_would_anywhere(data):
    lon, lat = (data.x - data.x.mean()) / 80_000, 45 + (data.y - data.y.mean()) / 110_000
    results = []
    for shift in (0, 180):
        moved = data.drop_vars(["x", "y", "spatial_ref"]).assign_coords(
            lon=(lon.variable + shift + 180) % 360 - 180, lat=lat.variable
        )
        points = gpd.GeoSeries.from_xy(np.array([-0.7, 0.7]) + shift, [45, 45], crs=4326)
        results.append(moved.nscov.fit(**FIXED).predict(points))
    assert_same_within(1e-6, *results)


def test_known_measurement_error_lowers_a_stations_weight(data):
    errors = xr.zeros_like(data.x).where(data.station != "S000", 30.0)
    spoiled = data + errors.values * np.random.default_rng(0).standard_normal(data.shape)
    beside = synthetic.points([[float(data.x[0]), float(data.y[0])]])
    result = spoiled.nscov.fit("stationary", measurement_error=errors).predict(beside)
    assert_same_within(0.5, result, data[:, 1:].nscov.fit("stationary").predict(beside))


def test_pure_noise_is_called_all_nugget():
    noise = synthetic.series(np.random.default_rng(0).standard_normal((30, 25)), synthetic.places(25))
    with pytest.warns(ns.NscovWarning, match="all nugget"):
        noise.nscov.fit()


def test_the_repr_says_what_was_fitted_and_chosen(data, model):
    text = " ".join(repr(model).split())
    for phrase in (
        "30 stations × 40 times",
        "adaptive",
        "flexibility",
        "kriged station means [automatic]",
        "none [automatic]",
    ):
        assert phrase in text
    assert text.endswith("EPSG:5070 (NAD83 / Conus Albers)")
    assert "Albers equal-area" in repr(data.nscov.fit(**FIXED))


def test_a_model_is_immutable_and_keeps_its_own_data(data):
    copy = data.copy()
    model = copy.nscov.fit(**FIXED)
    before = model.predict(WHERE)
    copy[:] = 0
    xr.testing.assert_identical(model.predict(WHERE), before)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.crs = None


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data.drop_vars("spatial_ref"), {}, "write_crs"),
        (lambda data: data[:, :2], {}, "at least 4"),
        (lambda data: data * np.nan, {}, "(?i)no (data|readings|values)|missing"),
        (lambda data: data, {"method": "kriging"}, "'adaptive', 'stationary'"),
        (lambda data: data, {"mean": "linear"}, "'auto', 'constant'"),
        (lambda data: data, {"transform": "log"}, "negative readings.*transform=None"),
        (lambda data: data, {"method": "stationary", **FIXED}, "only one"),
        (lambda data: data, {"crs": 4326}, "projected"),
        (lambda data: data, {"seed": -1}, "seed"),
        (lambda data: data.where(np.eye(40, 30) > 0), {}, "common times"),
    ],
)
@pytest.mark.filterwarnings("ignore::xr_nscov.NscovWarning")
def test_bad_input_names_its_remedy(data, change, options, message):
    with pytest.raises(ValueError, match=message):
        change(data).nscov.fit(**options)
