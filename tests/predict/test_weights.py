import dask.array as da
import geopandas as gpd
import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import CRS, ORIGIN, SIDE

import xr_nscov as ns

FIXED = {"covariance": ns.Matern(sill=1, range=120_000, nugget=0.05), "mean": "constant", "transform": None}
SQUARE = synthetic.polygons(shapely.box(0, 0, 1, 1))
HALVES = synthetic.polygons(shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1), index=["west", "east"])
DAY = "2001-01-02"


@pytest.fixture(scope="module")
def fixed(data):
    return data.nscov.fit(**FIXED, crs=CRS)


def towns(cells=40, spread=2.5, seed=0):
    """Log-normal counts on the square: at the default spread, ten of 1,600 cells hold about half of the people."""
    rng = np.random.default_rng(seed)
    return synthetic.raster(lambda xy: np.exp(spread * rng.standard_normal(xy.shape[:2])), cells, margin=0)


def in_parts(counts, polygon, parts):
    """Return the centres of so many parts a side of each cell in a polygon, and the count that each has."""
    offsets = ((np.indices((parts, parts)).reshape(2, -1).T + 0.5) / parts - 0.5) * counts.rio.resolution()[0]
    rows, columns = np.nonzero(counts.to_numpy())
    centres = np.c_[counts.x[columns], counts.y[rows]]
    xy, each = (centres[:, None] + offsets).reshape(-1, 2), counts.to_numpy()[rows, columns].repeat(parts**2) / parts**2
    kept = shapely.contains_xy(polygon, *xy.T)
    return xy[kept], each[kept]


def dense_mean(data, nodes, weights):
    xy, shares = np.c_[data.x, data.y], weights / weights.sum()
    runs = np.array_split(np.arange(len(nodes)), 1 + len(nodes) // 500)
    mean, variance = synthetic.dense_kriging(
        synthetic.exponential(xy, xy) + 0.05 * np.eye(len(xy)),
        shares[None] @ synthetic.exponential(nodes, xy),
        sum(shares[run] @ synthetic.exponential(nodes[run], nodes) @ shares for run in runs),
        data.sel(time=DAY).to_numpy(),
        np.ones((len(xy), 1)),
        np.ones((1, 1)),
    )
    return mean.item(), variance.item() ** 0.5


def one_city():
    counts = synthetic.raster(lambda xy: np.zeros(xy.shape[:2]), 1200, margin=0)
    counts[1100, 317] = 1e6
    return counts


CASES = {
    "even": lambda: (towns(cells=25, spread=0.5), SQUARE, 3),
    "towns": lambda: (towns(cells=16), SQUARE, 5),
    "fine towns": lambda: (towns(cells=100, seed=1), SQUARE, 1),
    "one fine cell": lambda: (one_city(), SQUARE, 2),
    "coarse cells": lambda: (towns(cells=2, spread=1), synthetic.polygons(shapely.box(0.45, 0.4, 0.6, 0.55)), 200),
    "within a cell": lambda: (towns(cells=2), synthetic.polygons(shapely.Point(0.2, 0.3).buffer(0.06)), 250),
    "river": lambda: (
        towns(cells=5),
        synthetic.polygons(shapely.LineString([(0.1, 0.1), (0.9, 0.7)]).buffer(0.01)),
        90,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_weighted_mean_matches_a_dense_solve_on_all_cells(data, fixed, case):
    counts, polygons, parts = CASES[case]()
    result = fixed.block_average(polygons, time=DAY, weights=ns.PerCell(counts)).squeeze()
    nodes, weights = in_parts(counts, polygons.geometry[0], parts)
    mean, error = dense_mean(data, nodes, weights)
    assert result["std_error"] == pytest.approx(error, rel=0.01)
    assert result["prediction"] == pytest.approx(mean, abs=0.01 * error)
    centres, whole = in_parts(counts, SQUARE.geometry[0], 1)
    cells = shapely.buffer(shapely.points(centres), counts.rio.resolution()[0] / 2, cap_style="square")
    shares = shapely.area(shapely.intersection(cells, polygons.geometry[0])) / shapely.area(cells)
    assert result["weight"] == pytest.approx(whole @ shares, rel=1e-6)
    assert_allclose(
        result[["total", "total_std_error"]].to_dataarray(),
        result[["prediction", "std_error"]].to_dataarray() * result["weight"],
    )


def test_a_city_at_a_station_has_the_small_error_of_its_own_cell(data, fixed):
    station = data.sel(time=DAY).dropna("station")[0]
    counts = towns(cells=50, spread=0.1)
    counts[np.argmin(abs(counts.y.values - station.y.item())), np.argmin(abs(counts.x.values - station.x.item()))] = 1e5
    parts = [in_parts(counts.where((counts > 100) == city, 0), SQUARE.geometry[0], n) for city, n in ((1, 30), (0, 1))]
    mean, error = dense_mean(data, *map(np.concatenate, zip(*parts, strict=True)))
    result = fixed.block_average(SQUARE, time=DAY, weights=counts).squeeze()
    assert result["std_error"] == pytest.approx(error, rel=0.01)
    assert result["prediction"] == pytest.approx(mean, abs=0.02 * error)


@pytest.mark.parametrize("transform", [None, "log"])
def test_intervals_cover_simulated_exposures(transform):
    counts, xy = towns(cells=16, spread=2), synthetic.places(30)
    nodes, weights = in_parts(counts, SQUARE.geometry[0], 3)
    everywhere, rng = np.vstack([xy, nodes]), np.random.default_rng(0)
    fields = 0.5 * synthetic.draw(synthetic.exponential(everywhere, everywhere), 600, rng)
    fields[:, :30] += 0.1 * rng.standard_normal((600, 30))
    fields = np.exp(fields) if transform else fields
    options = {"covariance": ns.Matern(sill=0.25, range=120_000, nugget=0.01), "transform": transform}
    model = synthetic.series(fields[:, :30], xy).nscov.fit(**FIXED | options, crs=CRS)
    low, high = model.block_average(SQUARE, weights=counts, quantiles=[0.05, 0.95])["quantiles"].to_numpy()[..., 0]
    truth = fields[:, 30:] @ weights / weights.sum()
    assert 0.86 < np.mean((low < truth) & (truth < high)) < 0.94


def in_degrees(values, step=0.1, west=-100, north=48):
    rows, columns = (step * (np.arange(size) + 0.5) for size in values.shape)
    return xr.DataArray(values, {"y": north - rows, "x": west + columns}).rio.write_crs(4326)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "ESRI:54009", "EPSG:2272", "0 to 360", "one degree"])
def test_an_even_density_gives_the_plain_mean_in_any_crs(fixed, crs):
    ones = in_degrees(np.ones((15, 15)), 1, 260 if crs == "0 to 360" else -100)
    if ":" in crs:
        ones = ones.rio.reproject(crs, shape=(200, 200), nodata=np.nan)
    plain = fixed.block_average(HALVES, time=DAY)
    result = fixed.block_average(HALVES, time=DAY, weights=(3 * ones).assign_attrs(units="people per km²"))
    assert_allclose(result["weight"], 3 * plain["area"] / 1e6, rtol=2e-4)
    assert_allclose(result["std_error"], plain["std_error"], rtol=0.02)
    assert (abs(result["prediction"] - plain["prediction"]) < 0.03 * plain["std_error"]).all()
    assert (result["weight"].units, result["total"].units) == ("people", "ppb people")


def test_counts_are_shared_out_exactly_and_differ_from_a_density_by_their_cells_areas(fixed):
    counts = in_degrees(np.zeros((250, 300)), west=-105, north=53)
    counts[115:135, 125:160] = towns().to_numpy()[:20, :35]
    hole = shapely.Point(0.4, 0.4).buffer(0.2)
    parts = synthetic.polygons(hole, shapely.box(-0.8, -0.8, 1.8, 1.8).difference(hole))
    result = fixed.block_average(parts, time=DAY, weights=ns.PerCell(counts))
    assert result["weight"].sum() == pytest.approx(float(counts.sum()), rel=1e-7)
    assert (result["weight"].units, result["total"].units) == ("1", "ppb")

    cells = [shapely.box(0, lat - 0.05, 0.1, lat + 0.05) for lat in counts.y.to_numpy()]
    areas = np.array([pyproj.Geod(ellps="WGS84").geometry_area_perimeter(cell)[0] for cell in cells])
    density = fixed.block_average(parts, time=DAY, weights=counts / areas[:, None])
    assert_allclose(density["weight"], result["weight"], rtol=1e-4)
    assert (density["weight"].units, density["total"].units) == ("m2", "ppb m2")


def test_only_the_chunks_under_the_polygons_are_read_and_chunks_change_nothing(fixed):
    small, read = towns(cells=100), set()

    def chunk(block_id=None):
        read.add(block_id)
        return small.to_numpy() if block_id == (20, 20) else np.zeros((100, 100))

    values = da.map_blocks(chunk, chunks=((100,) * 41,) * 2, meta=np.empty((0, 0)))
    steps = 4000 * (np.arange(4100) - 2000 + 0.5)
    large = xr.DataArray(values, {"y": ORIGIN[1] + SIDE - steps, "x": ORIGIN[0] + steps}).rio.write_crs(CRS)
    result, expected = (fixed.block_average(HALVES, time=DAY, weights=each) for each in (large, small))
    assert read == {(20, 20)}
    assert_allclose(result["weight"], expected["weight"])
    assert (abs(result["prediction"] - expected["prediction"]) < 0.02 * expected["std_error"]).all()
    xr.testing.assert_equal(expected, fixed.block_average(HALVES, time=DAY, weights=small.chunk(x=37, y=-1)))


def mean_of_points(model, counts, polygon, parts, **arguments):
    xy, weights = in_parts(counts, polygon, parts)
    return model.predict(synthetic.points(xy), **arguments)["prediction"].to_numpy() @ weights / weights.sum()


def test_under_a_transform_and_over_periods_it_is_the_weighted_mean_of_points(each_model):
    counts = towns(cells=20, spread=2)
    result = each_model.block_average(HALVES[:1], weights=counts, period="MS").squeeze("polygon")
    expected = mean_of_points(each_model, counts, HALVES.geometry.iloc[0], 3, period="MS")
    assert (abs(result["prediction"] - expected) < 0.1 * result["std_error"]).all()


def test_a_covariate_is_taken_where_the_people_live(data):
    height = synthetic.raster(lambda xy: np.random.default_rng(0).random(xy.shape[:2]), 60, margin=0)
    at_stations = height.sel(x=data.x, y=data.y, method="nearest").to_numpy()
    options = FIXED | {"transform": "log", "covariates": ["height"], "crs": CRS}
    model = np.exp(0.3 * data + 2 * at_stations).assign_coords(height=("station", at_stations)).nscov.fit(**options)
    in_valleys, arguments = np.exp(-8 * height), {"time": DAY, "covariates": {"height": height}}
    polygons = synthetic.polygons(shapely.box(0, 0, 1, 1), shapely.box(2, 2, 3, 3))
    with pytest.warns(ns.NscovWarning, match="zero or missing all over 1 polygon"):
        result = model.block_average(polygons, weights=in_valleys, **arguments)["prediction"]
    assert result[0] == pytest.approx(mean_of_points(model, in_valleys, SQUARE.geometry[0], 1, **arguments), rel=0.01)
    assert result[0] < 0.6 * model.block_average(SQUARE, **arguments)["prediction"]
    assert result[1].isnull()


@pytest.mark.slow
def test_the_covariance_and_realisations_of_weighted_means_agree_with_them(fixed):
    arguments = {"time": DAY, "weights": towns()}
    halves, whole = (fixed.block_average(each, **arguments) for each in (HALVES, SQUARE))
    covariance, weight = fixed.block_covariance(HALVES, **arguments).to_numpy(), halves["weight"].to_numpy()
    assert (weight @ covariance @ weight) ** 0.5 == pytest.approx(whole["total_std_error"].item(), rel=0.01)
    draws = fixed.simulate(HALVES, realisations=200, **arguments)["simulation"]
    assert_allclose(draws.std("realisation"), halves["std_error"], rtol=0.15)
    assert (abs(draws.mean("realisation") - halves["prediction"]) < 0.25 * halves["std_error"]).all()
    with pytest.raises(ValueError, match="weights= is for means over polygons"):
        fixed.simulate(**arguments)


@pytest.mark.slow
def test_the_solvers_agree(data, fixed):
    sparse = data.nscov.fit(**FIXED, crs=CRS, solver="vecchia")
    results = [each.block_average(HALVES, time=DAY, weights=towns()) for each in (fixed, sparse)]
    xr.testing.assert_allclose(*results, rtol=0.01)


def test_on_the_sphere_towns_count_across_the_date_line_and_at_a_pole():
    lon, lat = synthetic.globe(60)
    readings = gpd.GeoDataFrame({"level": np.sin(np.radians(lat))}, geometry=gpd.points_from_xy(lon, lat), crs=4326)
    model = readings.nscov.fit(**FIXED | {"covariance": ns.Matern(sill=1, range=3e6, nugget=0.01)})
    counts = in_degrees(np.zeros((360, 720)), 0.5, -180, 90)
    rows, columns, people = [0, 100, 200], [10, 719, 3], np.array([1.0, 2, 5])
    counts.data[rows, columns] = people
    pacific = gpd.GeoSeries([shapely.box(150, -60, 220, 90)], crs=4326)
    result = model.block_average(pacific, weights=ns.PerCell(counts))
    at_towns = model.predict(gpd.GeoSeries.from_xy(counts.x[columns].values, counts.y[rows].values, crs=4326))
    assert result["weight"] == pytest.approx(8)
    assert result["prediction"] == pytest.approx(at_towns["prediction"].to_numpy() @ people / 8, abs=1e-3)


def test_a_density_is_integrated_up_to_the_edge_of_its_map():
    lon, lat = synthetic.globe(20)
    readings = gpd.GeoDataFrame({"level": lat / 90}, geometry=gpd.points_from_xy(lon, lat), crs=4326)
    model = readings.nscov.fit(**FIXED | {"covariance": ns.Matern(sill=1, range=3e6, nugget=0.01)})
    ones = in_degrees(np.ones((19, 38)), 1e6, -19e6, 9.5e6).rio.write_crs("ESRI:54009")
    result = model.block_average(gpd.GeoSeries([shapely.box(179.99, -17, 180.01, -16.98)], crs=4326), weights=ones)
    assert result["weight"] == pytest.approx(result["area"].item(), rel=1e-4)


def test_a_polygon_without_weight_is_nan_and_one_partly_covered_is_reported(fixed):
    counts = towns()
    arguments = {"time": DAY, "weights": counts.where(counts.x < ORIGIN[0] + SIDE / 2, 0)}
    with pytest.warns(ns.NscovWarning, match="zero or missing all over 1 polygon.*'east'"):
        result, draws, covariance = (
            call(HALVES, **arguments) for call in (fixed.block_average, fixed.simulate, fixed.block_covariance)
        )
    for each in (result["prediction"], result["total"], draws["simulation"][0], covariance[0]):
        assert list(each.isnull()) == [False, True]
    assert result["weight"][1] == 0 < result["area"][1]
    for partial in (counts[:, :-1], counts.where(counts.x < ORIGIN[0] + 0.9 * SIDE)):
        with pytest.warns(ns.NscovWarning, match="no data for part of 1 polygon.*'east'"):
            result = fixed.block_average(HALVES, time=DAY, weights=ns.PerCell(partial))
        assert result["weight"].sum() == pytest.approx(float(partial.sum()))


def test_nodata_values_count_for_nothing_and_counts_are_not_taken_for_a_density_in_silence(fixed):
    counts = towns().round().astype("int32").rio.write_nodata(-99).assign_attrs(units="people")
    counts[3, 3] = -99
    result = fixed.block_average(SQUARE, time=DAY, weights=ns.PerCell(counts))
    assert result["weight"] == pytest.approx(int(counts.sum()) + 99)
    with pytest.warns(ns.NscovWarning, match="use ns.PerCell"):
        fixed.block_average(SQUARE, time=DAY, weights=counts)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda counts: counts.where(counts < counts.max(), -1), "not negative.* -1"),
        (lambda counts: counts.where(counts < counts.max(), np.inf), "must be finite"),
        (lambda counts: counts * 0, "zero or missing all over the polygons"),
        (lambda counts: counts * np.nan, "zero or missing all over the polygons"),
        (lambda counts: counts.assign_coords(x=counts.x + 1e6), "Check their CRS and extent"),
        (lambda counts: counts[:0], "raster of weights .* emptied it"),
        (lambda counts: counts.drop_vars("spatial_ref"), "raster of weights has no CRS"),
        (lambda counts: counts.expand_dims(time=[1, 2]), "have 2 times"),
        (lambda counts: ns.PerCell(counts.assign_attrs(units="km-2")), "those of a density"),
        (lambda counts: "people", "raster of weights must be a DataArray"),
    ],
)
def test_wrong_weights_are_refused(fixed, spoil, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fixed.block_average(SQUARE, time=DAY, weights=spoil(towns()))


def test_tables_and_files_say_what_the_weights_were(fixed, tmp_path):
    people = ns.PerCell(towns().rename("population").assign_attrs(units="people"))
    result = fixed.block_average(HALVES, time=DAY, weights=people)
    with xr.open_dataset(result.nscov.to_netcdf(tmp_path / "exposure.nc")) as saved:
        assert saved.attrs["weights"] == "population, per cell"
    table = HALVES.nscov.block_average(fixed, time=DAY, weights=people)
    assert_allclose(table[["weight", "total"]].T, result[["weight", "total"]].to_dataarray())
    layer = pyogrio.read_info(table.nscov.to_geopackage(tmp_path / "exposure.gpkg"))
    assert layer["layer_metadata"] == {"weights": "population, per cell", "weight_units": "people"}


@pytest.mark.parametrize("statistic", ["sum", ns.Highest(2), ns.CountAbove(0.3)])
def test_a_statistic_weighted_by_one_town_is_that_of_the_town(models, statistic):
    counts, arguments = towns() * 0, {"period": "all", "statistic": statistic}
    counts[30, 7] = 500
    town = gpd.GeoSeries.from_xy([counts.x[7].item()], [counts.y[30].item()], crs=CRS).buffer(5000, cap_style="square")
    result = models["sqrt"].block_average(SQUARE, weights=ns.PerCell(counts), **arguments)
    expected = models["sqrt"].block_average(town, **arguments)
    assert_allclose(result["std_error"], expected["std_error"], rtol=0.05)
    assert (abs(result["prediction"] - expected["prediction"]) < 0.05 * expected["std_error"]).all()
    if "total" in expected:
        assert_allclose(result["total"], 500 * result["prediction"])
