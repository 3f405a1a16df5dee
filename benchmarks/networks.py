"""Station networks kept as a folder of two CSV files.

``stations.csv`` has the columns ``station``, ``lon``, ``lat``, ``fold`` and perhaps ``elevation``.
``values.csv``, which may be compressed, has a ``time`` column and a column for each station.
"""

from pathlib import Path

import pandas as pd
import xarray as xr


def read_network(folder: Path, name: str = "values") -> xr.DataArray:
    """Return the (time, station) readings, or another such table, with the stations' columns as coordinates."""
    stations = pd.read_csv(folder / "stations.csv", dtype={"station": str}, index_col="station")
    table = pd.read_csv(next(folder.glob(f"{name}.csv*")), index_col="time", parse_dates=["time"])
    readings = xr.DataArray(table[stations.index], dims=("time", "station"), name=folder.name)
    return readings.assign_coords({name: ("station", column.to_numpy()) for name, column in stations.items()})
