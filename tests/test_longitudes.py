"""One field near Fiji and one near Greenwich, with longitudes written in each of the usual ways."""

import geopandas as gpd
import numpy as np
import pytest
import rioxarray
import shapely
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import xr_nscov as ns

COVARIANCE = ns.Matern(sill=1, range=5e5)
EAST, NORTH = np.arange(-6.0, 7, 2), np.arange(-13.0, -22, -2)
VALUES = np.sin(EAST / 3) + NORTH[:, None] / 5


@pytest.fixture(params=[180, 0])
def meridian(request):
    return request.param


def written(longitude, meridian):
    """Wrap longitudes at the meridian: -180 to 180 near Fiji, and 0 to 360 near Greenwich."""
    return (longitude + meridian) % 360 - meridian


def raster(longitude):
    return xr.DataArray(VALUES, {"lat": NORTH, "lon": longitude}, name="level").rio.write_crs(4326)


def rectangle(west, south, east, north):
    return shapely.Polygon([(west, south), (east, south), (east, north), (west, north)])


def region(meridian):
    west, east = written(meridian + np.array([-5, 5]), meridian)
    return gpd.GeoSeries([rectangle(west, -20, east, -14)], crs=4326)


def stations(meridian):
    data = raster(written(meridian + EAST, meridian)).stack(station=("lat", "lon")).reset_index("station")
    return data.assign_coords(height=("station", np.cos(VALUES).ravel()))


@pytest.mark.parametrize("rewrite", [lambda each: each, lambda each: each.sortby("lon")], ids=["jump", "sorted"])
def test_rasters_that_wrap_are_joined(meridian, rewrite, tmp_path):
    plain, wrapping = raster(meridian + EAST), rewrite(raster(written(meridian + EAST, meridian)))
    model = stations(meridian).nscov.fit(covariance=COVARIANCE, covariates="height")
    maps, expected = (
        model.krige(like=each, mask=region(meridian), covariates={"height": np.cos(each)}) for each in (wrapping, plain)
    )
    xr.testing.assert_allclose(maps, expected)
    assert_allclose(maps["prediction"][1:4, 1:6], VALUES[1:4, 1:6], atol=1e-3)
    assert maps["prediction"].count() == 15
    with rioxarray.open_rasterio(maps.nscov.to_geotiff(tmp_path)[0]) as file:
        assert file.rio.bounds() == (meridian - 7, -22, meridian + 7, -12)
    means = [
        each.nscov.fit(covariance=COVARIANCE, support="cell").block_average(region(meridian))
        for each in (wrapping, plain)
    ]
    xr.testing.assert_allclose(*means)


@pytest.mark.parametrize("split", [False, True])
def test_areas_across_the_antimeridian_stay_there(split):
    x, y = (each.ravel() for each in np.meshgrid(180 + EAST, NORTH))
    plain = [rectangle(a - 1, b - 1, a + 1, b + 1) for a, b in zip(x, y, strict=True)]
    wrapping = [shapely.transform(each, lambda xy: np.c_[written(xy[:, 0], 180), xy[:, 1]]) for each in plain]
    for index in np.flatnonzero(x == 180) if split else ():
        wrapping[index] = shapely.MultiPolygon([rectangle(a, y[index] - 1, a + 1, y[index] + 1) for a in (179, -180)])
    models = [
        gpd.GeoDataFrame({"level": VALUES.ravel()}, geometry=shapes, crs=4326).nscov.fit(covariance=COVARIANCE)
        for shapes in (wrapping, plain)
    ]
    xr.testing.assert_allclose(*(model.krige(resolution=100_000) for model in models), atol=0.01)


def test_outlines_go_the_short_way_and_do_not_cross_the_map_from_its_far_side(meridian):
    model = stations(meridian).nscov.fit(covariance=COVARIANCE)
    road = shapely.LineString(np.c_[written(meridian + np.array([-4, 4]), meridian), [-19, -15]])
    far = rectangle(160 - meridian, -30, 200 - meridian, -5)
    axes = Figure().subplots(1, 2)
    model.plot.prediction(outlines=gpd.GeoSeries([*region(meridian), road, far], crs=4326), resolution=1e5, ax=axes)
    paths = axes[0].collections[0].get_segments()
    assert sum(np.abs(path).max() < 600 for path in paths) == 2
    assert max(np.linalg.norm(np.diff(path, axis=0), axis=1).max(initial=0) for path in paths) < 200
