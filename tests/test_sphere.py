"""A network that covers the globe, against textbook kriging with chords."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray
import shapely
import synthetic
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from synthetic import exponential, in_space

import xr_nscov as ns
from xr_nscov.cli import main
from xr_nscov.geo.projection import WORLD_MAP, Sphere
from xr_nscov.geo.resample import cell_side

RANGE, NUGGET = 2e6, 0.05
FIXED = {"covariance": ns.Matern(sill=1, range=RANGE, nugget=NUGGET), "mean": "constant", "transform": None}
LONGITUDE, LATITUDE = synthetic.globe(60)
STATIONS = in_space(LONGITUDE, LATITUDE)
MATRIX = exponential(STATIONS, STATIONS, RANGE) + NUGGET * np.eye(60)
VALUES = synthetic.draw(MATRIX, 24, np.random.default_rng(1))
PLACES = np.array([[180, 10], [-180, 10], [0, 90], [77, 90], [0, -90], [30, 45]]).T
POLYGONS = {
    "across 180°": (160, 30, 200, 60),
    "north cap": (-180, 88, 180, 90),
    "south cap": (-180, -90, 180, -40),
    "globe": (-180, -90, 180, 90),
}


def network(values=VALUES, longitude=LONGITUDE, latitude=LATITUDE):
    labels = {"time": pd.date_range("2001", periods=len(values)), "station": np.arange(len(latitude))}
    places = {"lon": ("station", longitude), "lat": ("station", latitude), "height": ("station", np.cos(latitude / 30))}
    return xr.DataArray(values, labels | places, ("time", "station"), name="level")


def points(longitude, latitude):
    return gpd.GeoSeries.from_xy(longitude, latitude, crs=4326)


def template(x, y, crs):
    return xr.DataArray(np.zeros((len(y), len(x))), {"y": y, "x": x}, ("y", "x")).rio.write_crs(crs)


def graticule(step, west=-180):
    return template(np.arange(west + step / 2, west + 360, step), np.arange(90 - step / 2, -90, -step), 4326)


def textbook(positions, range_=RANGE):
    """Return ordinary kriging's (2, place) means and standard errors at the first time."""
    matrix = exponential(STATIONS, STATIONS, range_) + NUGGET * np.eye(60)
    system, right = np.pad(matrix, (0, 1), constant_values=1), exponential(STATIONS, positions, range_)
    system[-1, -1], right = 0, np.vstack([right, np.ones(len(positions))])
    weights = np.linalg.solve(system, right)
    return VALUES[0] @ weights[:-1], np.sqrt(1 - np.sum(weights * right, axis=0))


def textbook_mean(west, south, east, north):
    """Return the mean over a box of longitude and latitude, and its standard error, from a spiral of equal areas."""
    count = np.arange(3000) + 0.5
    low, high = np.sin(np.radians([south, north]))
    nodes = in_space(
        west + (east - west) * (count * 0.618034 % 1), np.degrees(np.arcsin(low + (high - low) * count / 3000))
    )
    cross, prior = exponential(nodes, STATIONS, RANGE).mean(axis=0), exponential(nodes, nodes, RANGE).mean()
    mean, variance = synthetic.dense_kriging(MATRIX, cross[None], prior, VALUES[0], np.ones((60, 1)), np.ones((1, 1)))
    return mean.item(), variance.item() ** 0.5


def moments(result):
    return np.array([result[name].isel(time=0).to_numpy().ravel() for name in ("prediction", "std_error")])


@pytest.fixture(scope="module")
def fixed():
    return network(VALUES[:1]).nscov.fit(**FIXED)


@pytest.fixture(scope="module")
def fitted():
    return network(synthetic.with_gaps(VALUES, 0.1, np.random.default_rng(0))).nscov.fit()


def test_points_and_covariances_are_those_of_chords(fixed):
    assert "chords on the sphere" in repr(fixed)
    assert_allclose(moments(fixed.predict(points(*PLACES))), textbook(in_space(*PLACES)), atol=1e-6)
    assert_allclose(fixed.covariance(points(*PLACES)), exponential(in_space(*PLACES), in_space(*PLACES), RANGE))


@pytest.mark.parametrize(
    ("like", "range_"),
    [
        (graticule(1, west=0), RANGE),
        (template(np.arange(-180, 181, 2.5), np.arange(-90, 91, 2.5), 4326), RANGE),
        (template(*[np.linspace(-4e6, 4e6, 201)] * 2, 3031), RANGE),
        # The corners of a tile of 256 cells meet, and its nodes miss every station's small bump.
        (graticule(360 / 255), 1e4),
    ],
    ids=["0° to 360°", "poles", "polar stereographic", "tile round the globe"],
)
def test_maps_match_exact_kriging_in_every_cell(like, range_):
    model = network(VALUES[:1]).nscov.fit(**FIXED | {"covariance": ns.Matern(sill=1, range=range_, nugget=NUGGET)})
    cells = pyproj.Transformer.from_crs(like.rio.crs, 4326, always_xy=True).transform(*np.meshgrid(like.x, like.y))
    expected = textbook(in_space(*cells).reshape(-1, 3), range_)
    assert np.abs((moments(model.krige(like=like)) - expected) / expected[1]).max() < 1e-3


def test_the_default_map_shows_the_whole_world_once(fixed, tmp_path):
    maps = fixed.krige(resolution=200_000)
    with rioxarray.open_rasterio(maps.nscov.to_geotiff(tmp_path)[0], masked=True) as file:
        assert file.rio.crs.to_epsg() == fixed.crs.to_epsg() == 8857
        assert file.count() * 200**2 == pytest.approx(510.07e6, rel=0.005)
        assert file.mean() == pytest.approx(textbook_mean(*POLYGONS["globe"])[0], abs=0.003)


def test_polygon_means_hold_across_180_and_over_the_poles(fixed):
    shapes = gpd.GeoSeries([shapely.box(*box) for box in POLYGONS.values()], crs=4326)
    means, expected = fixed.block_average(shapes), np.transpose([textbook_mean(*box) for box in POLYGONS.values()])
    assert np.abs((moments(means) - expected) / expected[1]).max() < 0.03
    assert means["area"][-1] == pytest.approx(510.0656e12, rel=1e-5)
    ring = shapely.Polygon([(longitude, 88) for longitude in range(-180, 180, 30)])
    disc = shapely.Point(0, 0).buffer(pyproj.Proj(3413)(45, 88)[0], 64)
    for shape, crs in ((ring, 4326), (disc, 3413)):
        assert_allclose(
            moments(fixed.block_average(gpd.GeoSeries([shape], crs=crs))), moments(means)[:, [1]], rtol=1e-3
        )


def test_cell_means_hold_at_the_poles(fixed):
    cells = fixed.krige(like=template([160.0, 180.0], [90.0, 70.0], 4326), support="cell")
    boxes = [(x - 10, y - 10, x + 10, min(y + 10, 90)) for y in (90, 70) for x in (160, 180)]
    expected = np.transpose([textbook_mean(*box) for box in boxes])
    assert np.abs((moments(cells) - expected) / expected[1]).max() < 0.03


def test_realisations_have_the_kriging_errors_and_no_seam(fixed):
    draws = fixed.simulate(points(*PLACES), realisations=300).to_dataarray().squeeze().transpose(..., "point").values
    assert_allclose(draws[:, [0, 2]], draws[:, [1, 3]], atol=1e-3)
    mean, error = textbook(in_space(*PLACES))
    assert_allclose(np.sqrt(np.mean((draws - mean) ** 2, axis=0)), error, rtol=0.15)


@pytest.mark.parametrize("method", ["stationary", ns.Adaptive(flexibility=0.3)], ids=["stationary", "adaptive"])
def test_a_fit_is_the_same_whichever_meridian_is_first(method):
    results = []
    for turn in (0, 137):
        model = network(longitude=(LONGITUDE + turn) % 360).nscov.fit(method=method)
        results.append(moments(model.predict(points(PLACES[0] + turn, PLACES[1]))))
    assert_allclose(*results, atol=0.005)


def test_a_zonal_anisotropy_is_recovered_and_mapped():
    longitude, latitude = synthetic.globe(150)
    squeezed = in_space(longitude, latitude) * [1, 1, 3]
    values = synthetic.draw(exponential(squeezed, squeezed, 5e6), 30, np.random.default_rng(0))
    model = network(values, longitude, latitude).nscov.fit(method="stationary")
    tropics = model.parameters.sel(structure="rough", station=np.flatnonzero(np.abs(latitude) < 10))
    assert_allclose(tropics["anisotropy"], 3, rtol=0.15)
    assert_allclose(tropics["direction"], 90, atol=0.1)
    local = model.local_parameters(like=template([-179.0, 179.0], [89.0, 1.0], 4326))
    assert_allclose(local["anisotropy"], [[1, 1], [3, 3]], rtol=0.2)
    assert_allclose(local["direction"][1], 90, atol=0.1)


def test_a_raster_covariate_reaches_points_polygons_and_cells():
    data, like = network(VALUES[:1]), graticule(2, west=0)
    model = (data + 5 * data["height"]).nscov.fit(covariates="height", **FIXED)
    rasters = {"height": (like + np.cos(like.y / 30)).rio.write_crs(4326)}
    maps = model.krige(like=like, covariates=rasters)["prediction"].isel(time=0).compute()
    place = model.predict(points([-179], [41]), covariates=rasters)
    assert place["prediction"].item() == pytest.approx(maps.sel(x=181, y=41).item(), abs=2e-3)
    inside = maps.sel(x=slice(160, 200), y=slice(60, 30))
    expected = inside.weighted(np.cos(np.radians(inside.y))).mean().item()
    polygon = model.block_average(gpd.GeoSeries([shapely.box(*POLYGONS["across 180°"])], crs=4326), covariates=rasters)
    cells = model.krige(like=template([180.0, 220.0], [45.0, 15.0], 4326), covariates=rasters, support="cell")
    assert_allclose([moments(polygon)[0, 0], moments(cells)[0, 0]], expected, atol=0.02)


def test_a_regional_raster_is_measured_where_it_lies():
    steps = np.arange(10) * 30.0
    far_from_the_middle = np.tile(in_space(-15, 0), (2, 1))
    side = cell_side(template(5e5 + steps, 4.4e6 + steps, 32613), Sphere(WORLD_MAP), far_from_the_middle)
    assert side == pytest.approx(30, rel=0.01)


def test_the_sparse_solver_finds_neighbours_across_180_and_the_poles():
    model = network(VALUES[:1]).nscov.fit(solver="vecchia", **FIXED)
    expected = textbook(in_space(*PLACES))
    assert np.abs((moments(model.predict(points(*PLACES))) - expected) / expected[1]).max() < 0.02


@pytest.mark.filterwarnings("ignore:Set aside")
def test_screening_finds_the_same_neighbours_in_any_crs():
    longitude, latitude = synthetic.globe(300)
    places = in_space(longitude, latitude)
    values = synthetic.draw(exponential(places, places, 4 * RANGE), 24, np.random.default_rng(0))
    values[np.arange(300) % 24, np.arange(300)] += np.linspace(2, 8, 300) * (np.abs(latitude) > 50)
    data = network(values, longitude, latitude)
    x, y = pyproj.Proj(3857)(longitude, latitude)
    flat = data.drop_vars(["lon", "lat"]).assign_coords(x=("station", x), y=("station", y)).rio.write_crs(3857)
    in_degrees, in_metres = (
        each.nscov.fit("stationary", mean="constant", transform=None).screening["weight"] for each in (data, flat)
    )
    assert (in_degrees == 0).any()
    xr.testing.assert_equal(in_metres, in_degrees)


def test_a_mask_between_the_cells_centres_warns(fixed):
    cap = gpd.GeoSeries([shapely.box(*POLYGONS["north cap"])], crs=4326)
    with pytest.warns(UserWarning, match="holds the centre of no cell"):
        fixed.krige(resolution=50_000, mask=cap)
    assert fixed.krige(resolution=2000, mask=cap)["prediction"][0, :, 4000:4020].count() > 0


def test_areal_readings_are_given_back():
    boxes = [shapely.box(x, y, x + 90, y + 60) for x in (-135, -45, 45, 135) for y in (-90, -30, 30)]
    areas = gpd.GeoDataFrame({"level": VALUES[0, :12]}, geometry=boxes, crs=4326)
    model = areas.nscov.fit(**FIXED)
    assert "sphere" in repr(model)
    assert_allclose(model.block_average(areas)["prediction"], areas["level"], atol=0.03)


def test_a_saved_model_stays_on_the_sphere(fitted, tmp_path):
    fitted.save(tmp_path / "model.nc")
    opened = ns.load_model(tmp_path / "model.nc")
    assert repr(opened) == repr(fitted)
    xr.testing.assert_identical(*(each.with_data(network()).predict(points(*PLACES)) for each in (opened, fitted)))


def test_folds_are_kriged_on_the_sphere():
    folds = pd.Series(np.arange(60) % 2)
    result = network(VALUES[:1]).nscov.cross_validate(folds=folds, **FIXED)
    cross = exponential(STATIONS[::2], STATIONS[1::2], RANGE)
    drift = np.ones((30, 1))
    expected, _ = synthetic.dense_kriging(MATRIX[1::2, 1::2], cross, 1, VALUES[0, 1::2], drift, drift)
    assert_allclose(result["prediction"][0, ::2], expected, atol=1e-6)


@pytest.mark.parametrize(
    "method", ["deformation", "convolution", "extension", "point-variogram", "moving-window", "eof"]
)
def test_methods_that_need_a_plane_refuse(method):
    with pytest.raises(ValueError, match=r"ring the globe.*method='adaptive'"):
        network().nscov.fit(method=method)


def test_diagnostics_measure_chords():
    assert_allclose(np.exp(-network().nscov.dispersions()["distance"] / RANGE), MATRIX - NUGGET * np.eye(60))
    assert_allclose(np.exp(-network().nscov.point_variogram()["distance"] / RANGE), MATRIX - NUGGET * np.eye(60))
    misfits = [network(longitude=LONGITUDE + turn).nscov.test_stationarity()["statistic"] for turn in (0, 137)]
    assert_allclose(*misfits, rtol=1e-3)


def test_a_new_station_goes_to_the_widest_hole():
    outside = ~((np.abs(LONGITUDE) > 110) & (np.abs(LATITUDE) < 60))
    model = network(VALUES[:1, outside], LONGITUDE[outside], LATITUDE[outside]).nscov.fit(**FIXED)
    proposed = model.propose_stations(1, region=gpd.GeoSeries([shapely.box(-180, -90, 180, 90)], crs=4326))
    assert abs(proposed.geometry.x.item()) > 130


def test_the_correlation_is_drawn_on_both_edges_of_the_map(fitted):
    ax = fitted.plot.correlation(points([179], [0]), ax=Figure().subplots())
    highest = ax.collections[0].get_paths()[-3].vertices
    assert highest[:, 0].min() < -15_000
    assert highest[:, 0].max() > 15_000
    for picture in (fitted.plot.deformed_grid, fitted.plot.biorthogonal_grid):
        with pytest.raises(ValueError, match=r"sphere.*ellipses"):
            picture()


@pytest.mark.slow
def test_the_report_covers_the_globe(fitted, tmp_path):
    shapes = gpd.GeoSeries([shapely.box(*box) for box in POLYGONS.values()], crs=4326)
    fitted.report(tmp_path / "report.html", polygons=shapes, folds=2)
    assert "distances are measured on the sphere" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_command_maps_to_a_template(fixed, tmp_path):
    fixed.save(tmp_path / "model.nc")
    graticule(10).rio.to_raster(tmp_path / "like.tif")
    arguments = ["map", tmp_path / "model.nc", "--like", tmp_path / "like.tif", "-o", tmp_path / "maps"]
    assert CliRunner().invoke(main, list(map(str, arguments))).exit_code == 0
    with rioxarray.open_rasterio(tmp_path / "maps" / "prediction.tif") as file:
        assert_allclose(file[0], fixed.krige(like=graticule(10))["prediction"][0], atol=1e-5)
