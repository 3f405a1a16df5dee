"""What the speed benchmarks share."""

import statistics
import timeit
from collections.abc import Callable

import numpy as np
import pyproj
import xarray as xr

import xr_nscov as ns

CRS, DAY = "EPSG:5070", "1987-06-18"
SILL, RANGE, NUGGET = 270, 200_000, 30


def seconds(job: Callable[[], object], runs: int = 1) -> float:
    """Return the median time of a job."""
    return statistics.median(timeit.repeat(job, number=1, repeat=runs))


def places(data: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the stations' coordinates in `CRS`."""
    return pyproj.Transformer.from_crs("EPSG:4326", CRS, always_xy=True).transform(
        data["lon"].values, data["lat"].values
    )


def template(data: xr.DataArray, cells: float) -> xr.Dataset:
    """Return a square raster of about so many cells over the stations."""
    (x, y), side = places(data), round(cells**0.5)
    coordinates = {"y": np.linspace(y.max(), y.min(), side), "x": np.linspace(x.min(), x.max(), side)}
    return xr.Dataset(coords=coordinates).rio.write_crs(CRS)


def ordinary_kriging(data: xr.DataArray) -> ns.Model:
    """Return the model that the peers can also express."""
    covariance = ns.Matern(sill=SILL, range=RANGE, nugget=NUGGET)
    return data.nscov.fit(covariance=covariance, mean="constant", transform=None, crs=CRS)


def simulated_network(stations: int, times: int, gaps: float = 0.1) -> xr.DataArray:
    """Return a positive field over the Midwest whose variance grows toward the east."""
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([-93, 37], [-83, 44], (stations, 2)).T
    distance = np.hypot(85 * (lon - lon[:, None]), 111 * (lat - lat[:, None]))
    root = np.linalg.cholesky(np.exp(-distance / 200) + 0.1 * np.eye(stations))
    level, *anomalies = rng.standard_normal((times + 1, stations)) @ root.T
    values = 100 + 5 * level + (103 + lon) / 2 * np.array(anomalies)
    coordinates = {"time": xr.date_range("2001", periods=times), "lon": ("station", lon), "lat": ("station", lat)}
    return xr.DataArray(np.where(rng.random(values.shape) < gaps, np.nan, values), coordinates, ("time", "station"))
