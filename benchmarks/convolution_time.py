"""Time both convolution methods with their default options, and fail if either takes five minutes.

`convolution` fits one snapshot, from a CSV file with the columns ``lon``, ``lat``, ``elevation`` and
``value``. `bayesian-convolution` fits 50 simulated stations on 365 days, and must converge.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

import xr_nscov as ns
from xr_nscov.messages import NscovWarning

LIMIT_SECONDS = 300


def read_snapshot(path: Path) -> xr.DataArray:
    """Return the readings, with the stations' columns as coordinates."""
    table = pd.read_csv(path, index_col="station")
    return table.to_xarray().set_coords(["lon", "lat", "elevation"])["value"]


def simulated_year(stations: int = 50, days: int = 365) -> xr.DataArray:
    """Blend a short-range field in the west into a stronger, long-range one in the east, and lose a tenth."""
    rng = np.random.default_rng(0)
    unit = rng.random((stations, 2))
    west, east, distance = np.cos(np.pi / 2 * unit[:, 0]), 2 * np.sin(np.pi / 2 * unit[:, 0]), cdist(unit, unit)
    covariance = np.outer(west, west) * np.exp(-distance / 0.1) + np.outer(east, east) * np.exp(-distance / 0.4)
    values = rng.multivariate_normal(np.zeros(stations), covariance + 0.05 * np.eye(stations), days, method="cholesky")
    values[rng.random(values.shape) < 0.1] = np.nan
    places = {"lon": ("station", -95 + 5 * unit[:, 0]), "lat": ("station", 38 + 4 * unit[:, 1])}
    return xr.DataArray(values, {"time": pd.date_range("2001", periods=days)} | places, ("time", "station"))


def in_time(data: xr.DataArray, method: object, covariates: tuple[str, ...] = ()) -> bool:
    """Fit, report, and tell whether that was quick enough and drew no warning."""
    wall, processor = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NscovWarning)
        model = data.nscov.fit(method, covariates=covariates)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    doubts = [str(each.message) for each in caught if each.category is NscovWarning]
    print(model, *doubts, f"{wall:.0f} s, of which {processor:.0f} s on the processor\n", sep="\n", flush=True)
    return wall < LIMIT_SECONDS and not doubts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("snapshot", type=Path, help="north_american_rain.csv")
    snapshot = read_snapshot(parser.parse_args().snapshot)
    passed = [
        in_time(snapshot, "convolution", ("elevation",)),
        in_time(simulated_year(), ns.BayesianConvolution(progress=False)),
    ]
    sys.exit(not all(passed))
