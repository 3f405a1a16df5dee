"""The exports as the system's own QGIS and GDAL see them."""

import itertools
import json
import os
import subprocess
from pathlib import Path

import matplotlib
import matplotlib.image
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import binary_dilation, binary_erosion

import xr_nscov as ns

SYSTEM_PYTHON = "/usr/bin/python3"
ALBERS = "+proj=aea +lat_0=42 +lon_0=-93 +lat_1=38 +lat_2=46 +datum=WGS84"
VIEW = {"crs": "EPSG:3857", "extent": [-10_650_000, 4_350_000, -8_950_000, 6_050_000], "pixels": 340}
DATES = ["1987-06-18", "1987-06-19", "1987-06-20"]
RASTERS = ["geotiff", "cog", "netcdf", "netcdf_south_up", "netcdf_periods", "zarr"]

pytestmark = pytest.mark.skipif(
    not Path("/usr/lib/python3/dist-packages/qgis/core").is_dir(), reason="needs Debian's python3-qgis"
)


def run(folder, *arguments):
    # The GDAL and PROJ in wheels point variables at their own data, which the system's versions cannot read.
    environment = {"PATH": os.defpath, "HOME": folder, "XDG_RUNTIME_DIR": folder, "QT_QPA_PLATFORM": "offscreen"}
    done = subprocess.run([SYSTEM_PYTHON, *arguments], env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def field(x, y, crs):
    """A slope with no symmetry, so that any flip changes the colours."""
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    return 4 * (lat - 36) + 3 * (lon + 94)


@pytest.fixture(scope="module")
def states():
    return ns.datasets.us_states().set_index("code").loc[["IL", "IN", "MI", "WI"]]


@pytest.fixture(scope="module")
def maps(states):
    x, y = np.arange(-50_000.0, 950_000, 1600), np.arange(780_000.0, -620_000, -1600)
    inside = shapely.contains_xy(states.to_crs(ALBERS).union_all(), *np.meshgrid(x, y))
    values = np.where(inside, field(x, y, ALBERS), np.nan) + np.array([0, 5, 10])[:, None, None]
    array = xr.DataArray(values, {"time": pd.to_datetime(DATES), "y": y, "x": x}, name="prediction")
    array = array.assign_attrs(units="µg <m>").rio.write_crs(ALBERS).rio.write_transform().rio.write_coordinate_system()
    # Slicing leaves the stored transform stale.
    return array.chunk(y=300).isel(x=slice(20, None), y=slice(20, None))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("qgis")


@pytest.fixture(scope="module")
def report(folder, maps, states, small_model):
    table = states.assign(time=pd.Timestamp(DATES[0]), fid="=1+1")
    package = table.nscov.to_geopackage(folder / "states.gpkg", stations=small_model)
    periods = maps.assign_coords(time_start=maps.time, time_end=maps.time + pd.Timedelta(days=1))
    layers = {
        "netcdf_periods": periods.nscov.to_netcdf(folder / "periods.nc"),
        "geotiff": maps.nscov.to_geotiff(folder / "plain")[0],
        "cog": maps.nscov.to_geotiff(folder / "cog", cog=True)[0],
        "netcdf": maps.nscov.to_netcdf(folder / "maps.nc"),
        "netcdf_south_up": maps.sortby("y").transpose("x", "time", "y").nscov.to_netcdf(folder / "south_up.nc"),
        "zarr": f'ZARR:"{maps.nscov.to_zarr(folder / "maps.zarr")}":/prediction:0',
        "states": f"{package}|layername=results",
        "stations": f"{package}|layername=stations",
    }
    styles = dict.fromkeys(RASTERS[2:], folder / "plain" / "prediction.qml")
    (folder / "request.json").write_text(json.dumps({"layers": layers, "styles": styles, "view": VIEW}, default=str))
    run(folder, Path(__file__).with_name("qgis_probe.py"), folder / "request.json")
    return json.loads((folder / "report.json").read_text())


@pytest.mark.parametrize("name", RASTERS)
def test_rasters_are_drawn_over_the_states_in_their_colours(report, folder, maps, name):
    assert pyproj.CRS(report[name]["crs"]).equals(ALBERS)
    picture = matplotlib.image.imread(folder / f"{name}.png")
    drawn, land = picture[..., 3] > 0.5, matplotlib.image.imread(folder / "states.png")[..., 3]
    inland, near = binary_erosion(land == 1, np.ones((3, 3))), binary_dilation(land > 0, np.ones((3, 3)))
    assert inland.mean() > 0.2
    assert drawn[inland].all()
    assert not drawn[~near].any()
    shifts = itertools.product((-1, 0, 1), repeat=2)
    assert min(shifts, key=lambda shift: np.abs(np.roll(drawn, shift, (0, 1)) - land).sum()) == (0, 0)

    west, south, east, north = VIEW["extent"]
    steps = (np.arange(VIEW["pixels"]) + 0.5) / VIEW["pixels"]
    values = field(west + (east - west) * steps, north - (north - south) * steps, VIEW["crs"])
    lowest, highest = float(maps.min()), float(maps.max())
    expected = matplotlib.colormaps["viridis"]((values - lowest) / (highest - lowest))
    assert_allclose(picture[inland], expected[inland], atol=0.04)


@pytest.mark.parametrize("name", ["geotiff", "cog"])
def test_geotiffs_open_with_their_dates_and_one_ramp(report, maps, name):
    assert [band[-10:] for band in report[name]["bands"]] == DATES
    assert report[name]["renderer"] == "singlebandpseudocolor"
    first, *_, last = report[name]["ramp"]
    assert first[:2] == [pytest.approx(float(maps.min())), "#440154"]
    assert last[:2] == [pytest.approx(float(maps.max())), "#fde725"]
    assert last[2].endswith(" µg <m>")


def test_netcdf_opens_with_a_band_for_each_date(report):
    assert len(report["netcdf"]["bands"]) == len(DATES)
    assert f"time=2 (days since {DATES[0]}" in report["netcdf"]["bands"][2]


def test_the_geopackage_opens_with_its_types(report):
    states, stations = report["states"], report["stations"]
    assert (states["geometry"], stations["geometry"]) == ("MultiPolygon", "Point")
    assert [pyproj.CRS(layer["crs"]) for layer in (states, stations)] == ["EPSG:4326", synthetic.CRS]
    assert states["rows"][0] == {
        "fid_2": 1,
        "code": "IL",
        "name": "Illinois",
        "time": {"date": DATES[0]},
        "fid": "=1+1",
    }
    assert sorted(row["station"] for row in stations["rows"]) == [f"S{number:03}" for number in range(12)]


@pytest.mark.usefixtures("report")
def test_gdal_validates_the_cog(folder):
    validator = "osgeo_utils.samples.validate_cloud_optimized_geotiff"
    verdict = run(folder, "-m", validator, "--full-check=yes", folder / "cog" / "prediction.tif")
    assert "is a valid cloud optimized" in verdict
    assert "warning" not in verdict
    with rasterio.open(folder / "cog" / "prediction.tif") as file:
        assert file.overviews(1)
