"""Understanding a long GeoDataFrame."""

from collections.abc import Hashable

import geopandas as gpd
import pandas as pd

from xr_nscov.arrays import Floats
from xr_nscov.messages import counted, listed, warn
from xr_nscov.stations import names
from xr_nscov.stations.names import Roles, among, only, only_value
from xr_nscov.stations.records import Layout, Source, holds_dates, point_coordinates

Columns = dict[Hashable, pd.Index]

# More rows a place than this suggest a time column that was not recognised.
MOST_COLLOCATED = 3


def table_source(frame: gpd.GeoDataFrame, roles: Roles) -> Source:
    """Understand a table with a row for each station and time."""
    _check_frame(frame, roles)
    columns = _columns(frame)
    roles.require_among(columns)
    x, y = point_coordinates(frame.geometry.to_numpy())
    places = number_places(x, y)
    free = {name: column for name, column in columns.items() if name not in (roles.value, roles.station)}
    time = roles.time or _find_time(free)
    free = {name: column for name, column in free.items() if name not in (time, *roles.extras)}
    station = roles.station or find_station(free, places, snapshot=time is None)
    numeric = [name for name in free if name in frame.columns and free[name].dtype.kind in "iuf"]
    value = roles.value or only_value(numeric, taken=[station])
    if station is not None:
        ids = columns[station]
    else:
        ids = snapshot_ids(frame.index, places) if time is None else places
    layout = Layout.from_labels(None if time is None else columns[time], ids, long=True)
    return Source(layout, x[None], y[None], frame.crs, lambda name: columns[name].to_numpy()[None], value, frame.attrs)


def _check_frame(frame: gpd.GeoDataFrame, roles: Roles) -> None:
    if frame.empty:
        raise ValueError("The table is empty. Check the selection that produced it.")
    if roles.x is not None or roles.y is not None or frame.active_geometry_name not in frame.columns:
        raise ValueError(
            "A GeoDataFrame's stations are placed by its geometry, not by x= and y=. Set it, as in "
            "frame.set_geometry(gpd.points_from_xy(frame.lon, frame.lat), crs='EPSG:4326')."
        )
    if frame.crs is None:
        raise ValueError(
            "The points have no CRS. Set the one they are in, as in frame.set_crs('EPSG:32616'), "
            "or 'EPSG:4326' for longitudes and latitudes."
        )
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise ValueError(f"More than one column is called {listed(repeated)}. Rename or drop the repeats.")


def _columns(frame: gpd.GeoDataFrame) -> Columns:
    """Gather index levels and columns alike. An unnamed level counts only if it holds dates."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = {level.name or "index": level for level in levels if level.name or holds_dates(level)}
    return columns | {name: pd.Index(column) for name, column in frame.items() if column.dtype != "geometry"}


def number_places(x: Floats, y: Floats) -> pd.Index:
    """Give records at one place one number."""
    coordinates = pd.DataFrame({"x": x, "y": y})
    return pd.Index(coordinates.groupby(["x", "y"], sort=False, dropna=False).ngroup())


def _find_time(columns: Columns) -> Hashable | None:
    dated = [name for name, column in columns.items() if holds_dates(column) or among([name], names.TIME)]
    # An index made from a column that was kept is not a second candidate.
    if len(dated) == 2 and columns[dated[0]].equals(columns[dated[1]]):
        return dated[1]
    # A lone T is as likely to be a temperature.
    return only("time", dated, among(columns, names.PERIOD - {"t"}))


def find_station(columns: Columns, places: pd.Index, *, snapshot: bool) -> Hashable | None:
    """Name the column of station ids, if there is one."""

    def identifies(labels: pd.Index) -> bool:
        """Tell station ids from row numbers, and from names that several stations share."""
        if snapshot or labels.hasnans:
            return labels.is_unique and not labels.hasnans
        return labels.has_duplicates and places.to_series().groupby(labels.to_numpy()).nunique().max() == 1

    labels = [name for name in among(columns, names.LABEL) if identifies(columns[name])]
    return only("station", among(columns, names.STATION), labels[:1])


def snapshot_ids(index: pd.Index, places: pd.Index) -> pd.Index:
    """Take each row as a station."""
    if len(places) > MOST_COLLOCATED * places.nunique():
        warn(
            f"The table has {len(places):,} rows at only {counted(places.nunique(), 'place')} and no time "
            "column, so each row was taken as a station. If the rows are a time series, pass time=."
        )
    return index if index.is_unique and index.nlevels == 1 else pd.RangeIndex(len(index))
