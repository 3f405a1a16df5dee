"""The caller's rasters, checked: the grid of a template, and the grid and values of a covariate or of weights."""

from collections.abc import Hashable
from functools import partial
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from rioxarray.exceptions import MissingSpatialDimensionError

from xr_nscov import cf
from xr_nscov.arrays import Floats
from xr_nscov.geo.grid import MAX_CELLS, SPACING_TOLERANCE, Grid
from xr_nscov.geo.projection import check_coordinates, in_degrees, wrapped

Raster = TypeVar("Raster", bound=xr.DataArray | xr.Dataset)

AXIS_NAMES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"))

# Rows and columns that are read at a time from a raster that has no chunks of its own: 8 MB in double precision.
BLOCK_SIDE = 1024
# No map's coordinates reach this many metres, even with a zone's number in the false easting.
FARTHEST_METRES = 1e8


def grid_like(template: xr.DataArray | xr.Dataset) -> Grid:
    """Take the grid of a template raster, keeping its coordinates exactly unless `regularised` changes them."""
    if not isinstance(template, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"like= must be a DataArray or Dataset, not {type(template).__name__}. "
            "Open a file with rioxarray.open_rasterio(path)."
        )
    grid = raster_grid(regularised(template, "template"), "template")
    if (cells := len(grid.x) * len(grid.y)) > MAX_CELLS:
        raise ValueError(f"The template has {cells:,} cells; the limit is {MAX_CELLS:,.0f}. Crop or coarsen it.")
    return grid


def regularised(raster: Raster, subject: str) -> Raster:
    """Give a raster coordinates in its CRS's own unit, and longitudes that run on without a jump."""
    (x, y), crs = spatial_dimensions(raster, subject), _crs(raster, subject)
    _check_unrotated(raster, subject)
    if not all(axis in raster.coords and raster[axis].dtype.kind in "iuf" and raster[axis].size for axis in (x, y)):
        return raster
    changed = _unwrapped(raster, x) if in_degrees(crs) else _in_crs_units(raster, x, y, crs)
    accessor: Any = changed.rio
    return raster if changed is raster else accessor.set_spatial_dims(x, y)


def _unwrapped(raster: xr.DataArray | xr.Dataset, x: Hashable) -> xr.DataArray | xr.Dataset:
    """Join the two sides of the meridian at which longitudes wrap, be it 180° or 0°."""
    longitudes = raster[x].to_numpy()
    # Sorting a raster that lies across that meridian puts its eastern part first, and a gap before its western one.
    steps = wrapped(np.diff(longitudes.astype(float), append=longitudes[0]), 0)
    gaps = np.flatnonzero(np.abs(steps - np.median(steps)) > np.abs(np.median(steps)) / 2)
    order = np.roll(np.arange(len(steps)), -gaps[0] - 1 if len(gaps) == 1 else 0)
    joined = np.unwrap(longitudes[order].astype(float), period=360)
    if np.array_equal(joined, longitudes):
        return raster
    middle = (joined[0] + joined[-1]) / 2
    joined -= 360 * np.ceil((middle - 180) / 360)
    # Single-precision coordinates stay so, which tells how evenly they can be spaced.
    joined = joined.astype(longitudes.dtype if longitudes.dtype.kind == "f" else float)
    return (raster.isel({x: order}) if order[0] else raster).assign_coords({x: joined})


def _in_crs_units(
    raster: xr.DataArray | xr.Dataset, x: Hashable, y: Hashable, crs: pyproj.CRS
) -> xr.DataArray | xr.Dataset:
    """Convert coordinates whose ``units`` are another length, such as km."""
    factors = [cf.in_crs_units(raster[axis].attrs.get("units"), crs) for axis in (x, y)]
    if factors == [1, 1]:
        return raster
    variables = raster if isinstance(raster, xr.Dataset) else raster.coords.to_dataset()
    origins = {x: "false_easting", y: "false_northing"}
    axes = {axis: cf.projected(raster[axis], crs, variables, origin).to_numpy() for axis, origin in origins.items()}
    # Arithmetic keeps attributes, so coordinates that the caller has converted can still claim to be in km.
    if max(np.abs(each).max() for each in axes.values()) * crs.axis_info[0].unit_conversion_factor > FARTHEST_METRES:
        return raster
    converted, stored = raster.assign_coords(axes), _stored_transform(raster)
    # A stored transform gives the size of a lone row or column, and may be in either unit.
    if stored is not None and abs(stored.c - float(raster[x][0])) < abs(stored.c - axes[x][0]):
        accessor: Any = converted.rio
        return accessor.write_transform(Affine(*np.multiply(stored[:6], np.repeat(factors, 3))))
    return converted


def raster_grid(raster: xr.DataArray | xr.Dataset, subject: str) -> Grid:
    """Take the grid of a `regularised` raster of any size, which errors call `subject`."""
    x, y = spatial_dimensions(raster, subject)
    crs, transform = _crs(raster, subject), _transform(raster, subject)
    grid = Grid(crs, raster[x].to_numpy(), raster[y].to_numpy(), transform)
    # Steps summed in single precision can carry the last row of a global grid just past the pole.
    check_coordinates(grid.x[[0, -1]], grid.y[[0, -1]].astype(float).round(2), crs, subject)
    return grid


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


def _crs(raster: xr.DataArray | xr.Dataset, subject: str) -> pyproj.CRS:
    """Give the CRS that rioxarray finds."""
    if raster.rio.crs is None:
        raise ValueError(
            f"The {subject} has no CRS. Declare it, such as .rio.write_crs('EPSG:4326') for longitude and "
            "latitude, or open a NetCDF file that has one with decode_coords='all'."
        )
    return pyproj.CRS(raster.rio.crs.to_wkt(version="WKT2_2019"))


def _stored_transform(raster: xr.DataArray | xr.Dataset) -> Affine | None:
    mapping = raster.rio.grid_mapping
    variables = raster.variables if isinstance(raster, xr.Dataset) else raster.coords
    text = variables[mapping].attrs.get("GeoTransform") if mapping in variables else None
    return Affine.from_gdal(*map(float, text.split())) if isinstance(text, str) else None


def _check_unrotated(raster: xr.DataArray | xr.Dataset, subject: str) -> None:
    if (stored := _stored_transform(raster)) is not None and (stored.b or stored.d):
        # Rioxarray's own reproject takes a rotated raster's extent to be that of an unrotated one.
        raise ValueError(
            f"The {subject} is rotated. Make a north-up copy of its file with "
            "`gdalwarp -ot Float32 -dstnodata nan rotated.tif upright.tif`, or in Python open it with "
            "`rioxarray.open_rasterio(rasterio.vrt.WarpedVRT(rasterio.open(path), dtype='float32', nodata=np.nan))`."
        )


def _transform(raster: xr.DataArray | xr.Dataset, subject: str) -> Affine:
    """Derive the transform from the coordinates, because a stored one goes stale on slicing."""
    stored = _stored_transform(raster)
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


def check_raster(name: str, raster: xr.DataArray, subject: str | None = None) -> xr.DataArray:
    """Give a covariate or weights as a dask-backed ([time,] y, x) array of floats, NaN where it has no data."""
    subject = subject or f"raster of covariate {name!r}"
    if not isinstance(raster, xr.DataArray):
        raise TypeError(
            f"The {subject} must be a DataArray, not {type(raster).__name__}. Open a file with "
            "rioxarray.open_rasterio(path), or pick one variable of a Dataset."
        )
    if raster.dtype.kind not in "biuf":
        raise TypeError(f"The {subject} holds {raster.dtype} values. Convert them to numbers.")
    described, raster = _description(raster), regularised(raster, subject)
    grid = raster_grid(raster, subject)
    x, y = spatial_dimensions(raster, subject)
    raster = _without_single_dimensions(raster, (x, y), subject).transpose(..., y, x)
    if raster.chunks is None:
        # Arithmetic on a file that was opened without chunks would read all of it.
        raster = raster.chunk(dict.fromkeys(raster.dims, "auto") | {y: BLOCK_SIDE, x: BLOCK_SIDE})
    plain = xr.DataArray(
        _decoded(raster.data, described),
        dims=("time", "y", "x")[-raster.ndim :],
        coords={"time": raster["time"].variable} if "time" in raster.indexes else None,
        attrs={key: raster.attrs[key] for key in ("long_name", "units") if key in raster.attrs},
    )
    return grid.georeference(plain.to_dataset(name="values"))["values"].rename(name)


def _without_single_dimensions(raster: xr.DataArray, axes: tuple[Hashable, ...], subject: str) -> xr.DataArray:
    others = [name for name in raster.dims if name not in (*axes, "time")]
    for name in others:
        if raster.sizes[name] != 1:
            raise ValueError(
                f"The {subject} has {raster.sizes[name]} layers along {name!r}. Pick one with "
                f".isel({name}=0), or rename that dimension to 'time' and label it with the dates."
            )
    return raster.squeeze(others, drop=True)


def _description(raster: xr.DataArray) -> xr.DataArray:
    """Give what a raster's attributes and encoding say of its values, without the values."""
    described = xr.DataArray(np.zeros((), raster.dtype), attrs=raster.attrs)
    described.encoding = dict(raster.encoding)
    return described


def _decoded(stored: da.Array, described: xr.DataArray) -> da.Array:
    """Apply the nodata value and the packing that the reader left in the attributes, and CF's valid range."""
    attributes = described.attrs
    values = stored.astype(np.promote_types(stored.dtype, np.float32))
    for key in ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals"):
        for marker in np.ravel(attributes.get(key, [])).astype(float):
            with np.errstate(over="ignore"):
                values = da.where(values == values.dtype.type(marker), np.nan, values)
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    values = values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset
    return values.map_blocks(partial(_valid, described=described), meta=np.empty((0,) * values.ndim, values.dtype))


def _valid(values: Floats, described: xr.DataArray) -> Floats:
    numbers = values.astype(float)
    invalid = cf.unwritten(numbers, described) | cf.outside_range(numbers, described)
    return np.where(invalid, np.nan, values) if invalid.any() else values
