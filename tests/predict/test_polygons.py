import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import synthetic
import xarray as xr
from numpy.testing import assert_allclose

import xr_nscov as ns

SHAPES = {
    "square": shapely.box(0.1, 0.1, 0.6, 0.5),
    "holed": shapely.box(0.2, 0.2, 0.9, 0.9).difference(shapely.box(0.3, 0.3, 0.85, 0.8)),
    "multi-part": shapely.box(0, 0, 0.1, 0.1).union(shapely.box(0.7, 0.7, 1.1, 1)),
    "thin": shapely.LineString([(0, 0.1), (1, 0.8)]).buffer(0.01),
}
FIXED = {"covariance": ns.Matern(sill=1, range=120_000, nugget=0.05), "mean": "constant", "transform": None}


def lattice_inside(polygon, count=2500):
    step = np.sqrt(polygon.area / count)
    xmin, ymin, xmax, ymax = polygon.bounds
    x, y = np.meshgrid(np.arange(xmin + step / 2, xmax, step), np.arange(ymin + step / 2, ymax, step))
    inside = shapely.contains_xy(polygon, x, y)
    return np.c_[x[inside], y[inside]]


@pytest.mark.parametrize("shape", SHAPES)
def test_block_kriging_matches_a_dense_solve_on_a_fine_lattice(data, shape):
    polygons = synthetic.polygons(SHAPES[shape])
    result = data.nscov.fit(**FIXED, crs=synthetic.CRS).block_average(polygons, time="2001-01-02").squeeze()
    xy, nodes = np.c_[data.x, data.y], lattice_inside(polygons.geometry[0])
    mean, variance = synthetic.dense_kriging(
        synthetic.exponential(xy, xy) + 0.05 * np.eye(30),
        synthetic.exponential(nodes, xy).mean(axis=0, keepdims=True),
        synthetic.exponential(nodes, nodes).mean(),
        data.values[1],
        np.ones((30, 1)),
        np.ones((1, 1)),
    )
    assert result["std_error"] == pytest.approx(np.sqrt(variance.item()), rel=0.02)
    assert result["prediction"] == pytest.approx(mean.item(), abs=0.05 * float(result["std_error"]))
    assert result["area"] == pytest.approx(polygons.area[0])
    assert_allclose(
        [result["total"], result["total_std_error"]],
        polygons.area[0] * result[["prediction", "std_error"]].to_dataarray(),
    )


def test_a_tiny_polygon_is_a_point(each_model):
    points, arguments = synthetic.points(synthetic.places(3, seed=4)), {"quantiles": [0.1, 0.9], "exceed": [0.5]}
    block, point = each_model.block_average(points.buffer(0.5), **arguments), each_model.predict(points, **arguments)
    for name in point:
        assert_allclose(block[name], point[name], rtol=3e-3, atol=3e-4)


def test_the_mean_is_of_the_data_not_of_their_transform(models):
    polygons = synthetic.polygons(SHAPES["square"])
    cells = models["log"].krige(resolution=4000, mask=polygons)["prediction"].mean(["y", "x"])
    assert_allclose(models["log"].block_average(polygons)["prediction"][:, 0], cells, rtol=5e-3)


def test_areas_are_true_in_any_crs(data):
    box = gpd.GeoSeries([shapely.box(-93, 40, -90, 42)], crs=4326)
    true_area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(box[0].segmentize(0.01))[0])
    for crs in (None, "EPSG:32614"):
        assert data.nscov.fit(**FIXED, crs=crs).block_average(box)["area"] == pytest.approx(true_area, rel=1e-4)


def test_odd_polygons_get_right_values_and_only_empty_ones_nan(models):
    bow_tie = shapely.Polygon([(0.2, 0.2), (0.8, 0.8), (0.8, 0.2), (0.2, 0.8)])
    shapes = SHAPES["square"], shapely.Polygon(), bow_tie, shapely.make_valid(bow_tie), SHAPES["square"]
    with pytest.warns(ns.NscovWarning, match="1 polygon .* 'b'"):
        result = models["sqrt"].block_average(synthetic.polygons(*shapes, index=list("abcda")), quantiles=[0.5])
    assert list(result["polygon"]) == list("abcda")
    assert result.isel(polygon=1).isnull().all().to_dataarray().all()
    assert result.isel(polygon=[0, 2]).notnull().all().to_dataarray().all()
    xr.testing.assert_allclose(
        *(result.drop_vars("polygon").isel(polygon=pair) for pair in ([0, 2], [4, 3])), rtol=0.02
    )


def test_the_polygons_accessor_keeps_their_columns_crs_and_index(model, tmp_path):
    polygons = (
        synthetic.polygons(SHAPES["square"], SHAPES["thin"], index=[7, 3]).assign(name=["=1+1", "b"]).to_crs(4326)
    )
    table = polygons.nscov.block_average(model, quantiles=[0.05], exceed=[1])
    expected = model.block_average(polygons, quantiles=[0.05])
    assert (table.crs, len(table)) == (polygons.crs, 80)
    assert table.loc[3, "name"].eq("b").all()
    assert_allclose(table.loc[3, "prediction"], expected["prediction"].sel(polygon=3))
    assert_allclose(table.loc[7, "quantiles_0.05"], expected["quantiles"].sel(polygon=7)[0])
    assert (table.loc[3, "time"].values == expected["time"].values).all()
    polygons.nscov.block_average(model, time="2001-01-09").to_file(tmp_path / "means.gpkg")
    assert list(gpd.read_file(tmp_path / "means.gpkg")["time"]) == [pd.Timestamp("2001-01-09")] * 2


def test_the_callers_columns_are_never_overwritten(model):
    points = synthetic.points(synthetic.places(2), Prediction=[1, 2])
    with pytest.warns(ns.NscovWarning, match="prediction_nscov"):
        table = points.nscov.predict(model, time="2001-01-09")
    assert list(table["Prediction"]) == [1, 2]
    assert_allclose(table["prediction_nscov"], model.predict(points, time="2001-01-09")["prediction"])


def test_a_plain_dataframe_is_told_what_it_lacks():
    with pytest.raises(AttributeError, match="GeoDataFrame"):
        pd.DataFrame({"value": [1]}).nscov.fit()


def test_an_index_level_may_be_called_time(model):
    points = synthetic.points(synthetic.places(2), time=[1, 2], name=["a", "b"]).set_index(["time", "name"])
    result = model.predict(points)
    assert (list(result["point_time"]), result.sizes["time"]) == ([1, 2], 40)


@pytest.mark.parametrize("transform", ["log", "sqrt", None])
def test_with_seasons_a_tiny_polygon_is_its_point_whatever_it_is_batched_with(transform):
    monthly = synthetic.network(stations=14, times=36).assign_coords(time=pd.date_range("2001", periods=36, freq="MS"))
    model = np.exp((monthly + 3 * np.cos(monthly.time.dt.month * np.pi / 6)) / 4).nscov.fit(
        "stationary", transform=transform
    )
    assert "annual harmonic" in repr(model)
    polygons = synthetic.polygons(shapely.box(0.1, 0.1, 0.3, 0.2), shapely.Point(0.5, 0.5).buffer(1e-6))
    together, point = model.block_average(polygons), model.predict(polygons.centroid[1:])
    for name in ("prediction", "std_error"):
        assert_allclose(together[name][:, 1:], point[name], rtol=1e-3)
        assert_allclose(together[name][:, :1], model.block_average(polygons[:1])[name], rtol=1e-9)
