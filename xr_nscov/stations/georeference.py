"""Finding the coordinates and the CRS of stations in an xarray object."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import pyproj
import rioxarray  # noqa: F401  (registers .rio)
import shapely
import xarray as xr

from xr_nscov.messages import listed
from xr_nscov.stations import names
from xr_nscov.stations.names import Roles, among, only
from xr_nscov.stations.places import could_be_degrees, point_coordinates

DEGREES = names.LONGITUDE | names.LATITUDE | {"degreeseast", "degreesnorth", "degreeeast", "degreenorth"}

_COORDINATES = names.EASTING | names.NORTHING | names.LONGITUDE | names.LATITUDE


class MissingCRSError(ValueError):
    """Coordinates that are not degrees came without a CRS."""


@dataclass(frozen=True)
class Georeference:
    """Coordinates, still labelled, under the names of the variables that they came from."""

    x: xr.DataArray
    y: xr.DataArray
    crs: pyproj.CRS


def find_georeference(data: xr.Dataset, roles: Roles) -> Georeference:
    """Prefer the coordinates named, then geometries, then x and y with a CRS, then degrees."""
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
    return standard or among(variables, usual)


def _in_degrees(coordinate: xr.DataArray) -> bool:
    clues = coordinate.name, coordinate.attrs.get("standard_name"), coordinate.attrs.get("units")
    return bool(among(clues, DEGREES))


def _small(x: xr.DataArray, y: xr.DataArray) -> bool:
    return could_be_degrees(abs(x).max().values, abs(y).max().values)
