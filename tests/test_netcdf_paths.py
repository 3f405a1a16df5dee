"""NetCDF files under folders that are not ASCII, with the library made to fail there as it does on Windows."""

import errno
import shutil
import tempfile
from pathlib import Path

import netCDF4
import pytest
import synthetic
import xarray as xr
from click.testing import CliRunner

import xr_nscov as ns
from xr_nscov import netcdf_paths
from xr_nscov.cli import main


@pytest.fixture(params=["José", "北京"])
def home(request, tmp_path, monkeypatch):
    """The current folder, which also holds the temporary one. Only the public folder beside it is ASCII."""

    def fussy(path, *arguments, **options):
        if not str(Path(path).absolute()).isascii():
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return dataset(path, *arguments, **options)

    class Fussy(type):
        __call__ = staticmethod(fussy)

        def __instancecheck__(cls, instance):
            return isinstance(instance, dataset)

    dataset, home, public = netCDF4.Dataset, tmp_path / request.param, tmp_path / "Public"
    home.mkdir()
    public.mkdir()
    monkeypatch.setattr(netCDF4, "Dataset", Fussy("Dataset", (), {}))
    monkeypatch.setattr(netcdf_paths, "NEEDS_ASCII", True)
    monkeypatch.setattr(tempfile, "tempdir", str(home))
    monkeypatch.setenv("PUBLIC", str(public))
    monkeypatch.delenv("PROGRAMDATA", raising=False)
    monkeypatch.chdir(home)
    yield home
    assert not list(public.iterdir())


@pytest.mark.parametrize("links", [True, False])
def test_models_and_results_are_written_and_read(model, home, tmp_path, monkeypatch, links):
    def refuse(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    if not links:
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    model.save("modèle.nc")
    maps = ns.load_model("modèle.nc").krige(resolution=50_000)
    maps.nscov.to_netcdf("maps.nc")
    assert sorted(path.name for path in home.iterdir()) == ["maps.nc", "modèle.nc"]
    xr.testing.assert_allclose(xr.load_dataset(shutil.copy("maps.nc", tmp_path)), model.krige(resolution=50_000))


def test_the_command_reads_stations_and_a_template(data, home, tmp_path):
    data.to_netcdf(tmp_path / "stations.nc")
    synthetic.raster(lambda xy: xy[..., 0], cells=7).to_netcdf(tmp_path / "grid.nc")
    for name in ("stations.nc", "grid.nc"):
        shutil.move(tmp_path / name, home)
    result = CliRunner().invoke(
        main, ["map", "stations.nc", "--like", "grid.nc", "--method", "stationary", "-o", "maps.nc"]
    )
    assert result.exit_code == 0, result.output
    assert xr.load_dataset(shutil.copy("maps.nc", tmp_path))["prediction"].shape == (40, 7, 7)


@pytest.mark.usefixtures("home")
def test_with_no_ascii_folder_the_error_gives_a_remedy_that_works(model, tmp_path, monkeypatch):
    monkeypatch.delenv("PUBLIC")
    with pytest.raises(OSError, match="Set the variable TEMP"):
        model.save("model.nc")
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.delenv("TMPDIR", raising=False)
    monkeypatch.setenv("TEMP", str(tmp_path))
    model.save("model.nc")
    assert repr(ns.load_model("model.nc")) == repr(model)
