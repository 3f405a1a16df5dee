"""Finding the readings, times, stations, coordinates and CRS in a DataArray or a Dataset."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import rioxarray  # noqa: F401  (registers .rio)
import shapely
import xarray as xr
from numpy.typing import NDArray

from xr_nscov import cf
from xr_nscov.messages import listed
from xr_nscov.stations import names
from xr_nscov.stations.names import Roles, among, only, only_value
from xr_nscov.stations.network import could_be_degrees
from xr_nscov.stations.records import Layout, Source, holds_dates, point_coordinates

UNNAMED = "the array"

# The units by which CF 4.1 and 4.2 tell the coordinates.
_DEGREE_UNITS = {
    "longitude": {"degreeseast", "degreeeast", "degreese", "degreee"},
    "latitude": {"degreesnorth", "degreenorth", "degreesn", "degreen"},
}
DEGREES = names.LONGITUDE.union(names.LATITUDE, *_DEGREE_UNITS.values())
_GRID_MAPPING = {"grid_mapping_name", "crs_wkt"}
# Attributes that say which stored values are readings, and what they stand for.
_CODING = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset"}

_COORDINATES = names.EASTING | names.NORTHING | names.LONGITUDE | names.LATITUDE


class GridError(ValueError):
    """The coordinates span several dimensions, where a list of stations is needed."""


class MissingCRSError(ValueError):
    """Coordinates that are not degrees came without a CRS."""


@dataclass(frozen=True)
class Georeference:
    """Coordinates, still labelled, under the names of the variables that they came from."""

    x: xr.DataArray
    y: xr.DataArray
    crs: pyproj.CRS


def array_source(array: xr.DataArray, roles: Roles) -> Source:
    """Understand a DataArray, without computing its values."""
    if roles.value not in (None, array.name):
        raise ValueError(f"value={roles.value!r} picks from a Dataset or a table. Leave it out for a DataArray.")
    name = UNNAMED if array.name is None or array.name in array.coords else str(array.name)
    return dataset_source(array.to_dataset(name=name), replace(roles, value=name))


def dataset_source(data: xr.Dataset, roles: Roles, to_keep_flagged: str = "Drop that variable to use them.") -> Source:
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

    def read(name: Hashable) -> NDArray[Any]:
        return _readings(data, name, dimensions, to_keep_flagged) if name == value else records(data[name])

    found = {"x": places.x.name, "y": places.y.name, "time": time, "station": _id_variable(data, across, roles.station)}
    return Source(layout, x, y, places.crs, read, value, data[value].attrs, found)


def station_ids(data: xr.Dataset, dimension: Hashable, given: str | None = None) -> pd.Index:
    """Give the ids along a dimension, or number the stations if there are none."""
    if (name := _id_variable(data, dimension, given)) is None:
        return pd.RangeIndex(data.sizes[dimension])
    ids = _labels(data[name])
    return ids.map(lambda parts: "_".join(map(str, parts))) if isinstance(ids, pd.MultiIndex) else ids


def _id_variable(data: xr.Dataset, dimension: Hashable, given: str | None) -> Hashable | None:
    listings = [name for name, variable in data.variables.items() if variable.dims == (dimension,)]
    listings = [name for name in listings if not holds_geometries(data[name])]
    return only(
        "station",
        [name for name in listings if name == given],
        [name for name in listings if data[name].attrs.get("cf_role") == "timeseries_id"],
        [name for name in listings if name == dimension],
        among(listings, names.STATION),
        [name for name in among(listings, names.LABEL) if _labels(data[name]).is_unique][:1],
    )


def _find_value(data: xr.Dataset, roles: Roles, places: Georeference) -> Hashable:
    numeric = [
        name
        for name, variable in data.data_vars.items()
        if variable.dtype.kind in "iuf" and set(variable.dims) & set(places.x.dims)
    ]
    taken = {places.x.name, places.y.name, roles.time, roles.station, *roles.extras}
    taken.update(among(numeric, names.STATION | names.TIME), *(_ancillaries(data[name]) for name in numeric))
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
        marked = [name for name in listings if data[name].attrs.get("standard_name") == "time"]
        return only("time", among(listings, names.TIME), marked)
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
    shape = [records.sizes.get(dimension, 1) for dimension in dimensions]
    values = records.transpose(*dimensions, missing_dims="ignore").values.reshape(-1, shape[-1])
    is_coded = "source" in variable.encoding or variable.attrs.keys() & _CODING
    return cf.valid_values(values, variable) if is_coded and values.dtype.kind in "iuf" else values


def _readings(data: xr.Dataset, name: Hashable, dimensions: tuple[Hashable, ...], remedy: str) -> NDArray[Any]:
    """Do as `_records`, and blank the readings that their flags condemn."""
    values = _records(data[name], dimensions)
    for flags in (data[each] for each in flag_variables(data, name)):
        if values.dtype.kind in "iuf" and set(flags.dims) <= set(dimensions):
            codes = _records(xr.DataArray(flags.data, dims=flags.dims), dimensions)
            values = np.where(cf.flagged(codes, flags, ~np.isnan(values), remedy), np.nan, values)
    return values


def flag_variables(data: xr.Dataset, name: Hashable) -> list[str]:
    """Name a variable's ancillary variables that are flags."""
    return [each for each in _ancillaries(data[name]) if each in data.variables and "flag_meanings" in data[each].attrs]


def _ancillaries(variable: xr.DataArray) -> list[str]:
    return str((variable.encoding | variable.attrs).get("ancillary_variables", "")).split()


def find_georeference(data: xr.Dataset, roles: Roles) -> Georeference:
    """Prefer the coordinates named, then geometries, then x and y with a CRS, then degrees."""
    # A plain open_dataset leaves the grid mapping among the variables, where rioxarray does not look.
    data = data.set_coords([name for name in data.data_vars if data[name].attrs.keys() & _GRID_MAPPING])
    declared = data.rio.crs if roles.value is None else data[roles.value].rio.crs or data.rio.crs
    crs = pyproj.CRS.from_user_input(declared) if declared else None
    if roles.x is None and roles.y is None:
        geometries = [name for name in data.variables if holds_geometries(data[name])]
        if len(geometries) > 1:
            raise ValueError(f"The data have several geometries: {listed(geometries)}. Drop all but one.")
        if geometries:
            return _from_geometries(data[geometries[0]], crs)
    x, y = (data[name] for name in _coordinate_names(data, roles, has_crs=crs is not None))
    if _in_degrees(x) and _in_degrees(y):
        if crs is None:
            crs = pyproj.CRS("EPSG:4326")
        elif crs.is_projected and _small(x, y):
            # The declared projection describes other coordinates; these share only its datum.
            crs = crs.geodetic_crs
    if crs is None:
        raise MissingCRSError(
            f"The coordinates {x.name!r} and {y.name!r} have no CRS. Set the one they are in, as in "
            "data.rio.write_crs('EPSG:32616'), or 'EPSG:4326' for longitudes and latitudes."
        )
    if crs.is_projected and ("units" in x.attrs or "units" in y.attrs):
        x, y = cf.projected(x, crs, data, "false_easting"), cf.projected(y, crs, data, "false_northing")
    return Georeference(x, y, crs)


def holds_geometries(variable: xr.DataArray) -> bool:
    """Tell whether a variable is a list of shapely geometries."""
    return variable.ndim == 1 and variable.dtype.kind == "O" and shapely.is_geometry(variable.values).any()


def _from_geometries(points: xr.DataArray, declared: pyproj.CRS | None) -> Georeference:
    crs = getattr(points.xindexes.get(points.name), "crs", None) or points.attrs.get("crs") or declared
    if crs is None:
        raise ValueError(
            f"The points in {points.name!r} have no CRS. Set the one they are in, as in "
            f"data.xvec.set_geom_indexes({points.name!r}, crs=4326) or data.rio.write_crs(4326)."
        )
    x, y = (xr.DataArray(axis, dims=points.dims, name=points.name) for axis in point_coordinates(points.values))
    return Georeference(x, y, pyproj.CRS.from_user_input(crs))


def _coordinate_names(data: xr.Dataset, roles: Roles, *, has_crs: bool) -> tuple[Hashable, Hashable]:
    # A covariate computed from a coordinate inherits its standard name.
    data = data.drop_vars([name for name in roles.extras if not among([name], _COORDINATES)], errors="ignore")
    planar = (
        _called(data, names.EASTING, "projection_x_coordinate"),
        _called(data, names.NORTHING, "projection_y_coordinate"),
    )
    degrees = _called(data, names.LONGITUDE, "longitude"), _called(data, names.LATITUDE, "latitude")
    xs, ys = planar if all(planar) and (has_crs or not all(degrees)) else degrees
    if roles.x is not None or roles.y is not None:
        xs, ys = planar if among([roles.x, roles.y], names.EASTING | names.NORTHING) else degrees
    x, y = roles.x or only("x", xs), roles.y or only("y", ys)
    if x is None or y is None or x == y:
        raise ValueError(
            f"Cannot find the stations' two coordinates among {listed(data.variables, names.MOST_CHOICES)}. "
            "Name them with x= and y=, or add them, as in data.assign_coords(lon=('station', ...), lat=...)."
        )
    return x, y


def _called(data: xr.Dataset, usual: Collection[str], standard_name: str) -> list[Hashable]:
    variables = {name: variable for name, variable in data.variables.items() if variable.ndim}
    standard = [name for name in variables if variables[name].attrs.get("standard_name") == standard_name]
    units = _DEGREE_UNITS.get(standard_name, ())
    by_units = [name for name in variables if names.plain(variables[name].attrs.get("units")) in units]
    return standard or among(variables, usual) or by_units


def latitudes(data: xr.Dataset) -> list[Hashable]:
    """Name the variables, of any shape, that their name, standard name or units show to be latitudes."""
    usual = names.LATITUDE | _DEGREE_UNITS["latitude"]
    return [
        name
        for name, variable in data.variables.items()
        if among([name, variable.attrs.get("standard_name"), variable.attrs.get("units")], usual)
    ]


def _in_degrees(coordinate: xr.DataArray) -> bool:
    clues = coordinate.name, coordinate.attrs.get("standard_name"), coordinate.attrs.get("units")
    return bool(among(clues, DEGREES))


def _small(x: xr.DataArray, y: xr.DataArray) -> bool:
    return could_be_degrees(abs(x).max().values, abs(y).max().values)
