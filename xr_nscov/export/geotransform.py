"""The affine geotransform that places a raster's cells on the map, recovered from their coordinates.

A raster's stored transform goes stale when it is sliced or coarsened, so the cells' centres decide.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr
from affine import Affine
from rasterio.crs import CRS
from rioxarray.exceptions import MissingSpatialDimensionError

from xr_nscov.arrays import Floats
from xr_nscov.geo.grid import SPACING_TOLERANCE
from xr_nscov.messages import listed

# A stored transform that puts every centre within this share of a cell of its coordinate is still right.
_ROUNDING = 1e-6
# GDAL finds a Zarr array's transform only where its steps agree to this share.
_GDAL_SPACING_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Placement:
    """A north-up raster's size and position."""

    height: int
    width: int
    transform: Affine
    crs: CRS


class _Axis(NamedTuple):
    """The first cell's outer edge, and the signed step to the next."""

    edge: float
    step: float

    def centres(self, count: int) -> Floats:
        return self.edge + self.step * (np.arange(count) + 0.5)


class _UnevenError(ValueError):
    """The cells form no regular grid."""


def north_up(maps: xr.Dataset) -> tuple[xr.Dataset, Placement]:
    """Give the maps with dimensions y (descending) and x (ascending), and their placement."""
    try:
        renames = {maps.rio.y_dim: "y", maps.rio.x_dim: "x"}
    except MissingSpatialDimensionError:
        raise ValueError(
            f"A GeoTIFF needs a raster with dimensions y and x, as model.krige gives; these results have "
            f"{listed(maps.dims) or 'none'}. Save results for points or polygons with nscov.to_netcdf, or as a "
            "GeoDataFrame with nscov.to_geopackage."
        ) from None
    crs = maps.rio.crs
    if not crs:
        raise ValueError("The maps have no CRS. Set the one they are in, as in maps.rio.write_crs('EPSG:5070').")
    if empty := [dimension for dimension, size in maps.sizes.items() if size == 0]:
        raise ValueError(
            f"The maps are empty along {listed(empty)}. Check the selection; where y descends, "
            "a slice of it runs from north to south."
        )
    stored = _stored_transform(maps)
    maps = maps.rename({old: new for old, new in renames.items() if old != new})
    if "x" not in maps.coords or "y" not in maps.coords or (stored and not stored.is_rectilinear):
        raise ValueError(
            "The maps need x and y coordinates on an unrotated grid. Assign the cell centres, "
            "or resample with maps.rio.reproject(maps.rio.crs)."
        )
    (x, y), height, width = _axes(maps["x"], maps["y"], stored), maps.sizes["y"], maps.sizes["x"]
    if x.step < 0:
        maps, x = maps.isel(x=slice(None, None, -1)), _Axis(x.edge + width * x.step, -x.step)
    if y.step > 0:
        maps, y = maps.isel(y=slice(None, None, -1)), _Axis(y.edge + height * y.step, -y.step)
    return maps, Placement(height, width, Affine(x.step, 0, x.edge, 0, y.step, y.edge), crs)


def with_current_transform(result: xr.Dataset) -> xr.Dataset:
    """Bring a raster's stored transform into line with its coordinates."""
    stored = _stored_transform(result)
    if stored is None or not stored.is_rectilinear:
        return result
    name = result.rio.grid_mapping
    mapping = result[name].variable.copy()
    try:
        x, y = _axes(result[result.rio.x_dim], result[result.rio.y_dim], stored)
        mapping.attrs["GeoTransform"] = " ".join(str(float(term)) for term in (x.edge, x.step, 0, y.edge, 0, y.step))
    except (MissingSpatialDimensionError, _UnevenError):
        # The coordinates alone place such cells.
        del mapping.attrs["GeoTransform"]
    return result.assign_coords({name: mapping})


def placed_by_coordinates(result: xr.Dataset) -> xr.Dataset:
    """Make a raster's coordinates tell its transform, which is all that GDAL has to go by in a Zarr store."""
    transform = _stored_transform(result := with_current_transform(result))
    if transform is None or not transform.is_rectilinear:
        return result
    axes = {result.rio.x_dim: _Axis(transform.c, transform.a), result.rio.y_dim: _Axis(transform.f, transform.e)}
    for name, axis in axes.items():
        centres = result[name].variable
        if len(centres) == 1:
            raise ValueError(
                f"The maps have one cell along {name}, so GDAL and QGIS could not place them in a Zarr store. "
                "Write NetCDF or GeoTIFF instead."
            )
        # Single-precision coordinates of fine cells, or those rounded in a text file, are that uneven.
        if np.abs(np.diff(centres.to_numpy().astype(float)) / axis.step - 1).max() > _GDAL_SPACING_TOLERANCE:
            result = result.assign_coords({name: (name, axis.centres(len(centres)), centres.attrs)})
    return result


def _stored_transform(maps: xr.Dataset) -> Affine | None:
    mapping = maps.variables.get(maps.rio.grid_mapping)
    if mapping is None or "GeoTransform" not in mapping.attrs:
        return None
    return Affine.from_gdal(*map(float, mapping.attrs["GeoTransform"].split()))


def _axes(x: xr.DataArray, y: xr.DataArray, stored: Affine | None) -> tuple[_Axis, _Axis]:
    earlier = (_Axis(stored.c, stored.a), _Axis(stored.f, stored.e)) if stored else (None, None)
    pairs = list(zip((x, y), earlier, strict=True))
    rescaled = any(axis and len(each) > 1 and not _has_step(each, axis.step) for each, axis in pairs)
    first, second = (_one_cell(each, axis, rescaled) if len(each) == 1 else _axis(each, axis) for each, axis in pairs)
    return first, second


def _axis(coordinate: xr.DataArray, stored: _Axis | None) -> _Axis:
    """Fit an axis to the centres, allowing them the unevenness that `Model.krige` allows a template."""
    centres = coordinate.to_numpy().astype(float)
    step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) else 0.0
    if step:
        fitted = _Axis(centres[0] - step / 2, step)
        # The stored axis is free of the rounding in the centres, so the file lines up exactly with its template.
        for axis, share in ((stored, _ROUNDING), (fitted, SPACING_TOLERANCE)):
            if axis and np.abs(centres - axis.centres(len(centres))).max() <= _tolerance(coordinate, share * step):
                return axis
    raise _UnevenError(
        f"The cells are not evenly spaced along {coordinate.name}, as a GeoTIFF's must be. "
        "Select with slices, or blank cells with where instead of dropping them."
    )


def _one_cell(coordinate: xr.DataArray, stored: _Axis | None, rescaled: bool) -> _Axis:
    """Give a lone row or column its stored size, unless it may be the mean of several.

    A mean of an even number has its centre on an edge of the stored cells. One of an odd number looks like
    the middle one, and is suspected only if the other axis has been `rescaled`.
    """
    if stored is not None:
        centre = float(coordinate[0])
        index = round((centre - stored.edge) / stored.step - 0.5)
        axis = _Axis(stored.edge + index * stored.step, stored.step)
        is_a_cell = abs(centre - axis.centres(1)[0]) <= _tolerance(coordinate, SPACING_TOLERANCE * stored.step)
        if is_a_cell and (index == 0 or not rescaled):
            return axis
    raise ValueError(
        f"The maps have one cell along {coordinate.name}, and its size cannot be told. Record it with "
        "maps.rio.write_transform(rasterio.transform.from_origin(west, north, width, height))."
    )


def _has_step(coordinate: xr.DataArray, step: float) -> bool:
    return abs(abs(float(coordinate[1] - coordinate[0])) - abs(step)) <= _tolerance(
        coordinate, SPACING_TOLERANCE * step
    )


def _tolerance(coordinate: xr.DataArray, distance: float) -> float:
    """Widen a tolerance to the last digit of single-precision coordinates."""
    return max(abs(distance), 2 * float(np.spacing(np.abs(coordinate.to_numpy()).max())))
