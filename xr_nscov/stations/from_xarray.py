"""Understanding a DataArray or a Dataset."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_nscov.messages import listed
from xr_nscov.stations import names
from xr_nscov.stations.georeference import Georeference, find_georeference, holds_geometries
from xr_nscov.stations.labels import holds_dates
from xr_nscov.stations.names import Roles, among, only, only_value
from xr_nscov.stations.records import Layout, Source

UNNAMED = "the array"


class GridError(ValueError):
    """The coordinates span several dimensions, where a list of stations is needed."""


def array_source(array: xr.DataArray, roles: Roles) -> Source:
    """Understand a DataArray, without computing its values."""
    if roles.value not in (None, array.name):
        raise ValueError(f"value={roles.value!r} picks from a Dataset or a table. Leave it out for a DataArray.")
    name = UNNAMED if array.name is None or array.name in array.coords else str(array.name)
    return dataset_source(array.to_dataset(name=name), replace(roles, value=name))


def dataset_source(data: xr.Dataset, roles: Roles) -> Source:
    """Understand a Dataset, without computing its values."""
    roles.require_among(list(dict.fromkeys([*data.variables, *data.dims])))
    places = find_georeference(data, roles)
    value = roles.value or _find_value(data, roles, places)
    time = _find_time(data, data[value], roles, places)
    across = _station_dimension(data, data[value], roles, places, time)
    along = None if time is None else data[time].dims[0]
    dimensions = (across,) if along in (None, across) else (along, across)
    layout = Layout.from_labels(
        None if time is None else _labels(data[time]), station_ids(data, across, roles.station), long=along == across
    )
    records = partial(_records, dimensions=dimensions)
    x, y = records(places.x), records(places.y)
    return Source(layout, x, y, places.crs, lambda name: records(data[name]), value, data[value].attrs)


def station_ids(data: xr.Dataset, dimension: Hashable, given: str | None = None) -> pd.Index:
    """Give the ids along a dimension, or number the stations if there are none."""
    listings = [name for name, variable in data.variables.items() if variable.dims == (dimension,)]
    listings = [name for name in listings if not holds_geometries(data[name])]
    name = only(
        "station",
        [name for name in listings if name == given],
        [name for name in listings if data[name].attrs.get("cf_role") == "timeseries_id"],
        [name for name in listings if name == dimension],
        among(listings, names.STATION),
        [name for name in among(listings, names.LABEL) if _labels(data[name]).is_unique][:1],
    )
    if name is None:
        return pd.RangeIndex(data.sizes[dimension])
    ids = _labels(data[name])
    return ids.map(lambda parts: "_".join(map(str, parts))) if isinstance(ids, pd.MultiIndex) else ids


def _find_value(data: xr.Dataset, roles: Roles, places: Georeference) -> Hashable:
    numeric = [
        name
        for name, variable in data.data_vars.items()
        if variable.dtype.kind in "iuf" and set(variable.dims) & set(places.x.dims)
    ]
    taken = {places.x.name, places.y.name, roles.time, roles.station, *roles.extras}
    taken.update(among(numeric, names.STATION | names.TIME))
    most = max((data[name].ndim for name in numeric if name not in taken), default=0)
    return only_value([name for name in numeric if data[name].ndim == most], taken)


def _find_time(data: xr.Dataset, values: xr.DataArray, roles: Roles, places: Georeference) -> Hashable | None:
    """Name the variable or bare dimension that holds the times; None for a snapshot."""
    if roles.time is not None:
        time = data[roles.time]
        if time.ndim > 1 or not set(time.dims) <= set(values.dims):
            raise ValueError(f"time={roles.time!r} must lie along one of the dimensions {listed(values.dims)}.")
        return roles.time if time.ndim else None
    spatial = {*places.x.dims, *places.y.dims}
    if spatial >= set(values.dims) and len(spatial) > 1 and roles.station is not None:
        spatial = set(data[roles.station].dims)
    free = [dimension for dimension in values.dims if dimension not in spatial]
    listings = [
        name
        for name in dict.fromkeys([*values.dims, *data.variables])
        if data[name].ndim == 1 and data[name].dims[0] in (free or values.dims)
    ]
    dated = [name for name in listings if holds_dates(_labels(data[name][:100]))]
    if values.ndim == 1:
        return only("time", among(listings, names.TIME))
    return only(
        "time",
        [name for name in dated if name in values.dims],
        dated,
        among(listings, names.TIME),
        among(listings, names.PERIOD),
        [dimension for dimension in free if values.sizes[dimension] > 1],
    )


def _station_dimension(
    data: xr.Dataset, values: xr.DataArray, roles: Roles, places: Georeference, time: Hashable | None
) -> Hashable:
    spatial = [dimension for dimension in values.dims if dimension in {*places.x.dims, *places.y.dims}]
    if len(spatial) > 1 and time is not None and places.x.dims == places.y.dims:
        spatial = [dimension for dimension in spatial if dimension not in data[time].dims]
    if not spatial:
        raise ValueError(
            f"The coordinate {places.x.name!r} lies along none of the readings' dimensions "
            f"({listed(values.dims)}). Name the stations' coordinates with x= and y=."
        )
    if len(spatial) > 1:
        raise GridError(
            f"The data are a grid over {listed(spatial)}, not a list of stations. If they are averages over "
            "the cells, pass support='cell'. If they are values at points, stack the cells first: "
            f"data.stack(station={tuple(spatial)!r}).dropna('station', how='all'). "
            "If one of these dimensions is time, pass time=."
        )
    if roles.station is not None and data[roles.station].dims != (spatial[0],):
        raise ValueError(
            f"station={roles.station!r} does not lie along {spatial[0]!r}, as the coordinates do. "
            "Name that dimension, or the ids along it."
        )
    return spatial[0]


def _labels(variable: xr.DataArray) -> pd.Index:
    return variable.variable.to_index()


def _records(variable: xr.DataArray, dimensions: tuple[Hashable, ...]) -> NDArray[Any]:
    """Compute a variable as a two-dimensional array that broadcasts against the layout."""
    others = [dimension for dimension in variable.dims if dimension not in dimensions]
    if extra := [dimension for dimension in others if variable.sizes[dimension] != 1]:
        raise ValueError(
            f"{variable.name!r} has the dimension {extra[0]!r} besides time and station. "
            f"Keep a single {extra[0]!r}; in Python, use data.isel({{{extra[0]!r}: 0}})."
        )
    records = variable.variable.squeeze(others).to_base_variable().compute()
    # Data opened without decoding still hold their declared nodata value.
    if (fill := variable.attrs.get("_FillValue")) is not None:
        records = records.where(records != fill)
    shape = [records.sizes.get(dimension, 1) for dimension in dimensions]
    return records.transpose(*dimensions, missing_dims="ignore").values.reshape(-1, shape[-1])
