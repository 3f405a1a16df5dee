import warnings

import dask
import numpy as np
import pytest
import shapely
import synthetic
import xarray as xr

import xr_nscov as ns
from xr_nscov.predict.covariate_range import CovariateRange

XY, DAY = synthetic.places(30), "2001-01-04"
SQUARE = synthetic.polygons(shapely.box(0.2, 0.2, 0.7, 0.7))


def terrain(xy):
    return 400 + 300 * np.sin(xy[..., 0] / 47_000) * np.cos(xy[..., 1] / 53_000)


HEIGHT = synthetic.raster(terrain)
HOLE = xr.zeros_like(HEIGHT, bool)
HOLE[30:50, 30:50] = True


@pytest.fixture(scope="module")
def model(data):
    data = (data - 0.001 * terrain(XY)).assign_coords(height=("station", terrain(XY)))
    return data.nscov.fit("stationary", covariates="height", crs=synthetic.CRS)


def messages(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ns.NscovWarning)
        return call(), [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("code", "kind"),
    [(-9999, "f8"), (-32768, "i2"), (3.4e38, "f4"), (-3.4028235e38, "f4"), (-7777, "f4"), (4242, "u2")],
)
def test_an_untagged_code_gives_what_nodata_gives_and_one_warning_on_computing(model, code, kind):
    coded = HEIGHT.where(~HOLE, code).astype(kind).chunk(10)
    options = {"resolution": 9000, "time": DAY, "chunks": 20}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
        maps = model.krige(covariates={"height": coded}, **options)
    maps, (message,) = messages(maps.compute)
    assert f"'height' has {code:g}" in message
    xr.testing.assert_allclose(maps, model.krige(covariates={"height": coded.where(~HOLE)}, **options).compute())
    assert 0 < maps["prediction"].isnull().mean() < 0.2


def test_codes_are_found_for_points_columns_and_polygons(model):
    coded, places = {"height": HEIGHT.where(~HOLE, -9999)}, synthetic.ORIGIN + synthetic.SIDE * np.array([[0.5], [0.9]])
    for call, empty in [
        (lambda: model.predict(synthetic.points(places), covariates=coded, time=DAY), [True, False]),
        (lambda: model.predict(synthetic.points(places, height=[300, -999]), time=DAY), [False, True]),
        (lambda: model.block_average(SQUARE, covariates=coded, time=DAY), [True]),
        (lambda: model.block_average(SQUARE.assign(height=-32768), time=DAY), [True]),
    ]:
        result, found = messages(call)
        assert sum("code for missing data" in each for each in found) == 1
        assert result["prediction"].isnull().values.tolist() == empty


@pytest.mark.parametrize(
    ("low", "high", "real", "codes"),
    [
        (0, 100, np.arange(101), np.repeat([249, 251, 254, 255], 3)),
        (0, 1, [0, 1, 1], [255]),
        (1500, 3500, np.arange(0, 4400), [-999, -999]),
        (100, 700, np.arange(50, 900), [-9999, -9999, -8888, -8888, 1e20]),
        (3000, 3500, [0, 0, 0, 3200], []),
        (50, 200, [60, 255], []),
        (100, 700, np.arange(3000, 12_000).repeat(2), []),
        (0, 3000, [10, 500, 4000, 11_000, 26_000], []),
    ],
)
def test_codes_are_told_from_seas_summits_other_units_and_long_tails(low, high, real, codes):
    values, found = messages(
        lambda: CovariateRange("c", low, high, high - low).without_codes(np.r_[real, codes, np.nan])
    )
    np.testing.assert_array_equal(values, np.r_[real, np.full(len(codes) + 1, np.nan)])
    assert len(found) == bool(len(codes))


def test_feet_for_metres_draw_one_warning_with_both_ranges(model):
    feet, at_stations = {"height": (HEIGHT / 0.3048).round()}, terrain(XY)
    for call in [
        model.krige(resolution=9000, covariates=feet, chunks=20).compute,
        model.krige(resolution=50_000, bounds=SQUARE, covariates=feet, time=DAY, support="cell").compute,
        lambda: model.predict(synthetic.points(XY), covariates=feet),
        lambda: model.predict(synthetic.points(XY, height=at_stations / 0.3048)),
        lambda: model.block_average(SQUARE, covariates=feet),
    ]:
        result, (message,) = messages(call)
        assert message.startswith("'height' has values from ")
        assert f"{at_stations.min():g} to {at_stations.max():g} at the stations" in message
        assert "feet for metres" in message
        assert result["prediction"].notnull().all()


def test_kelvin_is_named_as_the_cause():
    with pytest.warns(ns.NscovWarning, match="from 270 to 300 .* -5 to 25 .* kelvin for °C"):
        CovariateRange("forecast", -5, 25, 30).warn_if_far(np.array([270, np.nan, 300]))


def test_mountains_outside_the_mask_draw_no_warning(model):
    alps = HEIGHT.where(HEIGHT.x < synthetic.ORIGIN[0] + 0.8 * synthetic.SIDE, 8 * HEIGHT)
    maps = model.krige(like=alps, mask=SQUARE, covariates={"height": alps}, time=DAY)
    assert messages(maps.compute)[1] == []


def test_colorados_summits_draw_no_warning():
    tmax, elevation = ns.datasets.colorado_tmax()[-12:], ns.datasets.colorado_elevation()
    tmax = tmax.dropna("station", thresh=3)
    model = tmax.nscov.fit(covariance=ns.Matern(sill=2, range=1e5, nugget=0.5), covariates="elevation")
    assert elevation.max() > tmax["elevation"].max()
    maps = model.krige(like=elevation, covariates={"elevation": elevation}, period="all")
    assert messages(maps.compute)[1] == []
