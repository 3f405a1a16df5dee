import shlex
import shutil

import numpy as np
import pytest
import shapely
import synthetic
from click.testing import CliRunner

from xr_nscov.cli import main


def height(xy):
    return (xy[..., 0] - synthetic.ORIGIN[0]) / synthetic.SIDE


@pytest.fixture(scope="package")
def readings():
    data = synthetic.network(stations=16, times=12, seed=2)
    ids = ["=1+1", *data["station"].values[1:]]
    return data.assign_coords(station=ids, height=("station", height(np.column_stack([data.x, data.y]))))


@pytest.fixture(scope="package")
def inputs(readings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    table = readings.to_dataframe().reset_index().dropna()
    degrees = synthetic.points(table[["x", "y"]].values).to_crs(4326).geometry
    table = table.assign(lon=degrees.x.values, lat=degrees.y.values)
    table[["station", "time", "lon", "lat", "level"]].to_csv(folder / "pm25.csv", index=False)
    table[["station", "time", "lon", "lat", "level", "height"]].to_csv(folder / "hills.csv", index=False)
    halves = synthetic.polygons(shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 0.6))
    halves.assign(name=["=west", "east"]).to_file(folder / "halves.gpkg")
    synthetic.raster(height, cells=20).rio.to_raster(folder / "height.tif")
    arguments = ["fit", str(folder / "pm25.csv"), "--method", "stationary", "-o", str(folder / "model.nc")]
    assert CliRunner().invoke(main, arguments, catch_exceptions=False).exit_code == 0
    return folder


@pytest.fixture
def nscov(inputs, tmp_path, monkeypatch):
    """Run a command line in a folder that holds the inputs, and check how it ends."""
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))

    def run(line, succeeds=True):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False, prog_name="nscov")
        assert (result.exit_code == 0) == succeeds, result.output
        return result

    return run
