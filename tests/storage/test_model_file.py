import dataclasses
import shutil
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import synthetic
import xarray as xr

import xr_nscov as ns
from xr_nscov.fitted.state import FitOptions
from xr_nscov.storage.schema import FORMAT_VERSION, KINDS

FIXTURES = Path(__file__).parents[1] / "fixtures"
WHERE = synthetic.points(synthetic.places(5, seed=9), height=np.linspace(0, 1, 5))
ALBERS = pyproj.CRS("EPSG:5070")
FIXED = {"covariance": ns.Matern(sill=1, range=120_000, nugget=0.05)}


def reloaded(model, folder):
    model.save(folder / "model.nc")
    return ns.load_model(folder / "model.nc")


def test_a_reloaded_model_predicts_identically(each_model, tmp_path):
    again = reloaded(each_model, tmp_path)
    assert (repr(again), again.crs) == (repr(each_model), each_model.crs)
    for use in (
        lambda model: model.predict(WHERE, quantiles=[0.1], target="measurement"),
        lambda model: model.block_average(WHERE[:1].buffer(40_000)),
        lambda model: model.krige(resolution=30_000),
        lambda model: model.simulate(WHERE),
    ):
        xr.testing.assert_identical(use(again), use(each_model))


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2001-03-20", periods=40, freq="7h", tz="Europe/Berlin"),
        pd.date_range("2001-03-20", periods=40, tz="+02:00"),
        xr.date_range("2001-02-01", periods=40, calendar="360_day", use_cftime=True),
        pd.Index(np.arange(40) / 2),
    ],
)
def test_any_times_and_ids_survive(data, tmp_path, times):
    data = data.assign_coords(time=times, station=np.arange(30) * 7).rename("<b>é</b>")
    model = data.nscov.fit(**FIXED)
    again = reloaded(model, tmp_path)
    xr.testing.assert_identical(again.predict(WHERE), model.predict(WHERE))
    xr.testing.assert_identical(again.with_data(data[:3]).predict(WHERE), model.with_data(data[:3]).predict(WHERE))
    assert len(WHERE.nscov.predict(again, time=times[3])) == 5
    assert (WHERE.nscov.predict(again, time=times[3])["time"] == times[3]).all()


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format*_model.nc")), ids=lambda path: path.stem)
def test_files_of_every_released_format_still_predict_the_same(path):
    expected = pd.read_csv(str(path).replace("_model.nc", "_predictions.csv"), keep_default_na=False)
    points = synthetic.points(expected[["x", "y"]].values, height=expected["height"], forecast=expected["forecast"])
    model, asked = ns.load_model(path), {"time": expected["time"][0] or None, "target": "measurement"}
    result, fitted = model.predict(points, **asked, quantiles=[0.9]), model._fitted
    if fitted.process.posterior is not None:
        # The file's quantiles came from the mixture's moments. Now the draws leave a tenth above them, on average.
        quantiles, result = result["quantiles"].values.ravel(), result.drop_vars("quantiles")
        draws = [ns.Model(replace(fitted, process=each)) for each in fitted.process.members()]
        above = np.mean([each.predict(points, **asked, exceed=quantiles)["exceedance"].squeeze() for each in draws], 0)
        np.testing.assert_allclose(above.diagonal(), 0.1, atol=1e-5)
    for name in result:
        np.testing.assert_allclose(result[name].squeeze(), expected[name], rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("format1_adaptive", FitOptions(transform="log", autoregressive=True)),
        ("format1_deformation", FitOptions("deformation", transform="sqrt")),
        ("format1_point_variogram", FitOptions("point-variogram")),
        ("format1_matern", FitOptions(covariance=ns.Matern(sill=1, range=1e5, smoothness=0.8, nugget=0.1), crs=ALBERS)),
        ("format2_convolution", FitOptions(ns.Convolution(nodes=(2, 2)), transform=None, crs=ALBERS, seed=4)),
    ],
)
def test_files_tell_what_their_fit_was_asked_for(name, expected, tmp_path):
    model = ns.load_model(FIXTURES / f"{name}_model.nc")
    expected = replace(expected, outliers="keep", solver="dense")
    assert model._fitted.options == reloaded(model, tmp_path)._fitted.options == expected


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_the_schema_stores_every_field(kind):
    fields = [field for field in dataclasses.fields(kind.build) if field.init and field.metadata.get("saved", True)]
    assert set(kind.attributes.values()) == {field.name for field in fields}


def test_the_current_format_has_a_fixture():
    assert list(FIXTURES.glob(f"format{FORMAT_VERSION}_*_model.nc"))


def test_damaged_foreign_and_newer_files_are_explained(model, tmp_path):
    path = tmp_path / "model.nc"
    model.save(path)
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:9000])
    (tmp_path / "text.nc").write_text("station,value")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc")
    with netCDF4.Dataset(shutil.copy(path, tmp_path / "newer.nc"), "a") as file:
        file.xr_nscov_format = FORMAT_VERSION + 1
    with netCDF4.Dataset(shutil.copy(path, tmp_path / "changed.nc"), "a") as file:
        file["model_process_anomalies_noise"][0] = 5
    cases = {"cut": "damaged", "text": "damaged", "changed": "damaged", "other": "not a model", "newer": "Upgrade"}
    for name, message in cases.items():
        with pytest.raises(ValueError, match=message):
            ns.load_model(tmp_path / f"{name}.nc")
    with pytest.raises(FileNotFoundError):
        ns.load_model(tmp_path / "absent.nc")


def test_an_interrupted_save_leaves_the_earlier_file(model, tmp_path, monkeypatch):
    def interrupted(self, path, **_):
        Path(path).write_text("half")
        raise KeyboardInterrupt

    model.save(tmp_path / "model.nc")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.save(tmp_path / "model.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["model.nc"]
    assert repr(ns.load_model(tmp_path / "model.nc")) == repr(model)
