from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr

import xr_nscov as ns


@pytest.fixture
def files(nscov):
    """Twelve monitors, fifty sensors in a file of several quantities, and a grid."""
    xy, rng = synthetic.places(62), np.random.default_rng(0)
    grid = synthetic.raster(lambda xy: xy[..., 0], 6, 0)
    xy = np.vstack([xy, synthetic.cell_points(grid).get_coordinates()])
    data = synthetic.series(synthetic.draw(synthetic.exponential(xy, xy), 12, rng), xy)
    data[3, 20] = 50
    grid.expand_dims(time=data.time).copy(data=data.values[:, 62:].reshape(12, 6, 6)).to_netcdf("grid.nc")
    table = data[:, :62].to_dataframe().reset_index()
    degrees = synthetic.points(table[["x", "y"]].values).to_crs(4326).geometry
    table = table[["station", "time", "level"]].assign(lon=degrees.x.values, lat=degrees.y.values)
    table[table.station < "S012"].to_csv("monitors.csv", index=False)
    sensors = table[table.station >= "S012"]
    sensors.assign(raw=2 * sensors.level, humidity=rng.random(len(sensors))).drop(columns="level").to_csv(
        "a=b.csv", index=False
    )


def test_a_secondary_file_gives_the_model_that_python_does(nscov, files):
    line = "fit monitors.csv --method stationary --secondary sensors=a=b.csv -o joint.nc --screening aside.csv"
    refusal = nscov(line, succeeds=False).output
    assert "In the secondary source 'sensors'" in refusal
    assert "--secondary-value" in refusal
    output = nscov(line + " --secondary-value raw").output
    assert "sensors, cokriged" in output
    assert "--screening FILE.csv lists them" in output
    assert pd.read_csv("aside.csv")[["source", "station", "reading"]].values.tolist() == [["sensors", "S020", 100]]

    with pytest.warns(ns.NscovWarning, match="Set aside 1 of"):
        model = ns.read_stations("monitors.csv").nscov.fit(
            "stationary", secondary={"sensors": ns.read_stations("a=b.csv", value="raw")}
        )
    where = synthetic.points(synthetic.places(5, 1))
    xr.testing.assert_allclose(ns.load_model("joint.nc").predict(where), model.predict(where))
    assert "sensors, cokriged" in nscov("map joint.nc --time 2001-01-02 --resolution 50000").output


def test_a_raster_is_added_to_a_saved_model_and_reported(nscov, files):
    nscov("fit monitors.csv --method stationary -o alone.nc")
    assert "grid, cokriged" in nscov("fit alone.nc --secondary grid.nc -o joint.nc").output
    nscov("report joint.nc --folds 2 -o joint.html")
    assert "grid, cokriged" in Path("joint.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--secondary-value raw", "--secondary-value describes the files of --secondary"),
        ("--secondary grid.nc --secondary grid=monitors.csv", "Two secondary sources are called 'grid'"),
        ("--secondary grid.nc -o grid.nc --overwrite", "grid.nc"),
        ("--secondary absent.csv", "absent.csv"),
    ],
)
def test_mistakes_with_secondary_files_are_named(nscov, files, flags, message):
    assert message in nscov(f"fit monitors.csv {flags}", succeeds=False).output
