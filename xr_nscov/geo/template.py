"""Reading the axes and the CRS of the caller's rasters, without touching their values."""

from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from rioxarray.exceptions import MissingSpatialDimensionError

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

AXIS_NAMES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"))

# How far from a regular lattice a coordinate may lie, in cells; text formats round them.
SPACING_TOLERANCE = 0.01


def with_crs(data: Labelled, crs: object) -> Labelled:
    """Return the data with a CRS, in the container that they came in."""
    accessor: Any = data.rio
    return accessor.write_crs(crs)


def spatial_dimensions(raster: xr.DataArray | xr.Dataset, subject: str) -> tuple[Hashable, Hashable]:
    """Name the x and y dimensions."""
    try:
        return raster.rio.x_dim, raster.rio.y_dim
    except MissingSpatialDimensionError:
        dimensions = {str(name).lower(): name for name in raster.dims}
    for x, y in AXIS_NAMES:
        if x in dimensions and y in dimensions:
            return dimensions[x], dimensions[y]
    raise ValueError(
        f"The {subject} has no x and y, lon and lat, or longitude and latitude among its dimensions "
        f"{tuple(raster.dims)}. Name them with .rename({{'column': 'x', 'row': 'y'}})."
    )


def raster_crs(raster: xr.DataArray | xr.Dataset, subject: str) -> pyproj.CRS:
    """Give the CRS that rioxarray finds."""
    if raster.rio.crs is None:
        raise ValueError(
            f"The {subject} has no CRS. Declare it, such as .rio.write_crs('EPSG:4326') for longitude and "
            "latitude, or open a NetCDF file that has one with decode_coords='all'."
        )
    return pyproj.CRS(raster.rio.crs.to_wkt(version="WKT2_2019"))


def raster_transform(raster: xr.DataArray | xr.Dataset, subject: str) -> Affine:
    """Derive the transform from the coordinates, because a stored one goes stale on slicing."""
    mapping = raster.rio.grid_mapping
    variables = raster.variables if isinstance(raster, xr.Dataset) else raster.coords
    text = variables[mapping].attrs.get("GeoTransform") if mapping in variables else None
    stored = Affine.from_gdal(*map(float, text.split())) if isinstance(text, str) else None
    if stored is not None and (stored.b or stored.d):
        raise ValueError(f"The {subject} is rotated. Make it north-up with .rio.reproject(raster.rio.crs).")
    x, y = spatial_dimensions(raster, subject)
    width = _spacing(raster, x, stored.a if stored else None, subject)
    height = _spacing(raster, y, stored.e if stored else None, subject)
    return Affine(width, 0, float(raster[x][0]) - width / 2, 0, height, float(raster[y][0]) - height / 2)


def _spacing(raster: xr.DataArray | xr.Dataset, axis: Hashable, stored: float | None, subject: str) -> float:
    if axis not in raster.coords or raster[axis].dtype.kind not in "iuf" or not raster[axis].size:
        raise ValueError(
            f"The {subject} has no numeric coordinates along {axis!r}. Give it those of the cell centres "
            "with .assign_coords(), or check the selection that emptied it."
        )
    centres = raster[axis].to_numpy()
    if len(centres) == 1:
        if stored is None:
            raise ValueError(
                f"The {subject} has one cell along {axis!r}, so its cell size is unknown. "
                "Declare it with .rio.write_transform()."
            )
        return stored
    regular, step = np.linspace(float(centres[0]), float(centres[-1]), len(centres), retstep=True)
    # Single-precision coordinates are only as regular as their last digit.
    tolerance = max(SPACING_TOLERANCE * abs(step), 2 * np.spacing(np.abs(centres).max()))
    monotonic = (np.diff(centres.astype(float)) * step > 0).all()
    if not (monotonic and np.abs(centres - regular).max() <= tolerance):
        raise ValueError(
            f"The {subject} is not evenly spaced along {axis!r}. Sort it with .sortby({axis!r}), "
            "or put it on a regular grid with .interp()."
        )
    return float(step)
