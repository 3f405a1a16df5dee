"""The affine geotransform that places a raster's cells on the map, recovered from their coordinates."""

import math
from dataclasses import dataclass

import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr
from affine import Affine
from rasterio.crs import CRS
from rioxarray.exceptions import MissingSpatialDimensionError

from xr_nscov.messages import listed


@dataclass(frozen=True)
class Placement:
    """A north-up raster's size and position."""

    height: int
    width: int
    transform: Affine
    crs: CRS


def north_up(maps: xr.Dataset) -> tuple[xr.Dataset, Placement]:
    """Give the maps with dimensions y (descending) and x (ascending), and their grid."""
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
    if maps["x"][0] > maps["x"][-1]:
        maps = maps.isel(x=slice(None, None, -1))
    if maps["y"][0] < maps["y"][-1]:
        maps = maps.isel(y=slice(None, None, -1))
    west, width = _axis(maps["x"], (stored.c, abs(stored.a)) if stored else None)
    north, height = _axis(maps["y"], (stored.f, -abs(stored.e)) if stored else None)
    return maps, Placement(maps.sizes["y"], maps.sizes["x"], Affine(width, 0, west, 0, height, north), crs)


def with_current_transform(result: xr.Dataset) -> xr.Dataset:
    """Bring a raster's stored transform, which slicing leaves stale, into line with its coordinates."""
    stored = _stored_transform(result)
    if stored is None or not stored.is_rectilinear:
        return result
    name = result.rio.grid_mapping
    mapping = result[name].variable.copy()
    try:
        left, width = _axis(result[result.rio.x_dim], (stored.c, stored.a))
        top, height = _axis(result[result.rio.y_dim], (stored.f, stored.e))
        mapping.attrs["GeoTransform"] = " ".join(str(float(term)) for term in (left, width, 0, top, 0, height))
    except (MissingSpatialDimensionError, ValueError):
        # The cells no longer form a regular grid, and their coordinates alone place them.
        del mapping.attrs["GeoTransform"]
    return result.assign_coords({name: mapping})


def _stored_transform(maps: xr.Dataset) -> Affine | None:
    mapping = maps.variables.get(maps.rio.grid_mapping)
    if mapping is None or "GeoTransform" not in mapping.attrs:
        return None
    return Affine.from_gdal(*map(float, mapping.attrs["GeoTransform"].split()))


def _axis(coordinate: xr.DataArray, stored: tuple[float, float] | None) -> tuple[float, float]:
    """Give the first edge and the step. The stored pair goes stale on slicing, so the centres decide."""
    centres = coordinate.values.astype(float)
    if len(centres) > 1:
        step = (centres[-1] - centres[0]) / (len(centres) - 1)
    elif stored:
        step = stored[1]
    else:
        raise ValueError(
            f"The maps have one cell along {coordinate.name}, so its size cannot be told. "
            "Record it with maps.rio.write_transform."
        )
    if not np.abs(centres - (centres[0] + step * np.arange(len(centres)))).max() < abs(step) / 100:
        raise ValueError(
            f"The cells are not evenly spaced along {coordinate.name}, as a GeoTIFF's must be. "
            "Select with slices, or blank cells with where instead of dropping them."
        )
    edge = centres[0] - step / 2
    if stored and math.isclose(step, stored[1]) and abs(edge - stored[0]) < 1e-6 * abs(step):
        # Free of the rounding in the centres, so that the file lines up exactly with its template.
        return stored
    return edge, step
