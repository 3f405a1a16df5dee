"""From station files to an array."""

from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import pandas as pd
import xarray as xr

from xr_nscov.network import as_network, names


def read_stations(
    path: Any,
    *,
    value: str | None = None,
    station: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    sites: Any = None,
    crs: Any = None,
    covariates: str | Sequence[str] = (),
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Any = (),
    sheet: str | int | None = None,
    duplicates: str = "mean",
) -> xr.DataArray:
    """Read station files as a (time, station) array that is ready for ``.nscov.fit()``."""
    paths = path if isinstance(path, list | tuple) else [path]
    table = pd.concat([pd.read_csv(each, dtype={"station": str}) for each in paths], ignore_index=True)
    east = x or names.only("x", names.among(table, names.LONGITUDE))
    north = y or names.only("y", names.among(table, names.LATITUDE))
    points = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table[east], table[north]), crs=crs or 4326)
    layout: dict[str, Any] = {"value": value, "time": time, "station": station, "duplicates": duplicates}
    network = as_network(points, covariates=covariates, **layout)
    coords: dict[str, Any] = {"station": network.stations, "lon": ("station", network.x), "lat": ("station", network.y)}
    coords |= {name: (("time", "station")[-each.ndim :], each) for name, each in network.covariates.items()}
    if network.times is None:
        return xr.DataArray(network.values[0], coords, "station", network.name)
    return xr.DataArray(network.values, coords | {"time": network.times}, ("time", "station"), network.name)
