import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from threadpoolctl import threadpool_limits

import xr_nscov  # noqa: F401 (registers the accessors)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests' own small matrices are quicker on one thread."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def validate_geopackage():
    """GDAL's own validator, at its strictest."""
    validator = Path("/usr/lib/python3/dist-packages/osgeo_utils/samples/validate_gpkg.py")
    if not validator.exists():
        pytest.skip("needs Debian's python3-gdal")

    def validate(path):
        command = ["/usr/bin/python3", validator, "--extra", "--warning-as-error", path]
        done = subprocess.run(command, env={"PATH": os.defpath}, capture_output=True, text=True)
        assert (done.returncode, done.stdout + done.stderr) == (0, "")

    return validate


@pytest.fixture
def hold_open(monkeypatch):
    """Act as Windows does while another program has a file open: refuse to move, replace or delete it."""

    def hold(path):
        def refusing(call):
            def guarded(*paths, **options):
                if any(Path(each).absolute() == path.absolute() for each in paths):
                    raise PermissionError(13, "The file is being used by another process")
                return call(*paths, **options)

            return guarded

        for name in ("rename", "replace", "unlink"):
            monkeypatch.setattr(os, name, refusing(getattr(os, name)))

    return hold


@pytest.fixture(scope="session")
def data():
    return synthetic.network()


@pytest.fixture(scope="session")
def model(data):
    return data.nscov.fit(crs=synthetic.CRS)


@pytest.fixture(scope="session")
def rain():
    """About half zeros, and the square of a Gaussian field elsewhere."""
    return np.square(synthetic.network(seed=1).clip(min=0))


@pytest.fixture(scope="session")
def models(model, data, rain):
    """A model for each kind of transform."""
    options = {"method": "stationary", "crs": synthetic.CRS}
    return {
        "none": model,
        "sqrt": rain.nscov.fit(transform="sqrt", **options),
        "log": np.exp(0.7 * data).nscov.fit(transform="log", **options),
        "log with zeros": rain.nscov.fit(transform="log", **options),
    }


@pytest.fixture(params=["none", "sqrt", "log", "log with zeros"])
def each_model(request, models):
    return models[request.param]


@pytest.fixture
def array():
    random = np.random.default_rng(0)
    values = random.normal(50, 10, (12, 6))
    values[3, 2] = values[5] = np.nan
    coords = {
        "time": pd.date_range("2020-01-01", periods=12),
        "station": ["07", "03", "b", "a", "z", "c"],
        "lon": ("station", random.uniform(-100, -92, 6)),
        "lat": ("station", random.uniform(35, 42, 6)),
        "height": ("station", random.uniform(0, 900, 6)),
    }
    return xr.DataArray(values, coords, ("time", "station"), "ozone", {"units": "ppb", "source": "made up"})
