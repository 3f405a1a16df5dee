"""CF time series in which each station has times of its own."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_nscov.arrays import Integers
from xr_nscov.stations import names
from xr_nscov.stations.from_xarray import latitudes, station_ids
from xr_nscov.stations.names import Roles, among, only


def as_long(data: xr.Dataset, roles: Roles) -> tuple[xr.Dataset, Roles]:
    """Turn ragged and incomplete arrays into a record for each reading. Other data pass unchanged."""
    for name, variable in data.variables.items():
        if variable.ndim == 1 and (sample := variable.attrs.get("sample_dimension")) in data.dims:
            owners = _contiguous_owners(data[name], data.sizes[sample])
            return _from_ragged(data.drop_vars([name]), roles, variable.dims[0], sample, owners)
        if variable.ndim == 1 and (instance := variable.attrs.get("instance_dimension")) in data.dims:
            owners = _indexed_owners(data[name], data.sizes[instance])
            return _from_ragged(data.drop_vars([name]), roles, instance, variable.dims[0], owners)
    times = _times(data, roles)
    if len(times) == 1 and data[times[0]].ndim == 2 and _is_dated(data[times[0]]):
        return _from_incomplete(data, roles, times[0])
    return data, roles


def _contiguous_owners(counts: xr.DataArray, records: int) -> Integers:
    sizes = counts.fillna(0).values.astype(int)
    if (sizes < 0).any() or sizes.sum() > records:
        raise ValueError(
            f"The counts in {counts.name!r} do not fit the {records:,} records. Get the whole data again; "
            "a ragged array cannot be sliced."
        )
    return np.repeat(np.arange(len(sizes)), sizes)


def _indexed_owners(index: xr.DataArray, stations: int) -> Integers:
    owners = index.fillna(-1).values.astype(int)
    if (owners >= stations).any():
        raise ValueError(
            f"{index.name!r} points past the {stations:,} stations. Get the whole data again; it must count from 0."
        )
    return owners


def _from_ragged(
    data: xr.Dataset, roles: Roles, instance: Hashable, sample: Hashable, owners: Integers
) -> tuple[xr.Dataset, Roles]:
    records = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
    time = only("time", [name for name in _times(data, roles) if data[name].dims == (sample,)])
    return _gather(data, roles, time, instance, owners[records], sample, records)


def _from_incomplete(data: xr.Dataset, roles: Roles, time: Hashable) -> tuple[xr.Dataset, Roles]:
    places = among(data.variables, names.NORTHING | {names.plain(roles.y)}) + latitudes(data)
    listed_along = [data[name].dims[0] for name in places if data[name].ndim == 1]
    if not listed_along or listed_along[0] not in data[time].dims:
        return data, roles
    times = data[time].transpose(listed_along[0], ...)
    # xarray stores a missing time as the lowest integer.
    present = times > np.iinfo(np.int64).min if times.dtype.kind in "if" else times.notnull()
    owners, records = np.nonzero(present.values)
    return _gather(data, roles, time, present.dims[0], owners, present.dims[1], records)


def _gather(
    data: xr.Dataset,
    roles: Roles,
    time: Hashable | None,
    instance: Hashable,
    owners: Integers,
    sample: Hashable,
    records: Integers,
) -> tuple[xr.Dataset, Roles]:
    roles.require_among([*data.variables, *data.dims])
    ids = station_ids(data, instance, roles.station)
    data = data.set_coords([name for name in data.data_vars if sample not in data[name].dims])
    # Picking points from a file is far slower than from memory.
    data = data.drop_indexes([instance, sample], errors="ignore").compute()
    long = data.isel({instance: xr.Variable("_record", owners), sample: xr.Variable("_record", records)})
    long = long.assign_coords(_station=("_record", ids.to_numpy()[owners]))
    return long, replace(roles, station="_station", time=None if time is None else str(time))


def _times(data: xr.Dataset, roles: Roles) -> list[Hashable]:
    if roles.time is not None:
        return [name for name in data.variables if name == roles.time]
    dated = [name for name in data.variables if data[name].ndim and _is_dated(data[name])]
    return among(dated, names.TIME) or dated or among(data.variables, names.TIME)


def _is_dated(variable: xr.DataArray) -> bool:
    units = variable.attrs.get("units", variable.encoding.get("units"))
    return variable.dtype.kind == "M" or " since " in str(units)
