"""The rectangle that a map covers, and the size of its cells."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import TypeAlias

import geopandas as gpd
import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.geo.features import Features, plane_extent
from xr_nscov.geo.projection import Plane

Bounds: TypeAlias = Sequence[float] | Floats | Features

MAX_CELLS = 2e9
DEFAULT_CELLS_ALONG = 500
STATION_MARGIN = 0.05


def map_extent(plane: Plane, stations_xy: Floats, bounds: Bounds | None, mask: Features | None) -> Floats:
    """Give xmin, ymin, xmax and ymax in plane coordinates, from the bounds, the mask or the stations."""
    if is_numeric(bounds):
        return _numeric_extent(bounds, plane, stations_xy)
    if bounds is not None:
        extent = plane_extent(bounds, plane, "bounds")
    elif mask is not None:
        extent = plane_extent(mask, plane, "mask")
    else:
        margin = STATION_MARGIN * np.ptp(stations_xy, axis=0).max()
        extent = np.concatenate([stations_xy.min(axis=0) - margin, stations_xy.max(axis=0) + margin])
    if (extent[2:] == extent[:2]).all():
        raise ValueError("The map would cover a single point. Pass bounds= that enclose an area.")
    return extent


def is_numeric(bounds: Bounds | None) -> bool:
    """Tell whether bounds are given, and as numbers rather than as features."""
    return not (bounds is None or isinstance(bounds, gpd.GeoDataFrame | gpd.GeoSeries))


def cell_size(resolution: float | None, extent: Floats) -> float:
    """Check a resolution in metres against an extent, or choose a round one."""
    width, height = (extent[2:] - extent[:2]).tolist()
    if resolution is None:
        return _round_number(max(width, height) / DEFAULT_CELLS_ALONG)
    if not isinstance(resolution, Real) or not 0 < float(resolution) < math.inf:
        raise ValueError(f"resolution must be one positive number of metres, not {resolution!r}.")
    size = float(resolution)
    area = f"{width / 1000:,.6g} by {height / 1000:,.6g} km"
    cells = max(width / size, 1) * max(height / size, 1)
    if cells > MAX_CELLS:
        raise ValueError(
            f"resolution={size:g} gives {cells:.3g} cells over {area}; the limit is {MAX_CELLS:.3g}. "
            "The unit is metres, not degrees (0.1° is about 11,000 m). Pass a larger resolution "
            "or smaller bounds, or a template raster as like= for cells in degrees."
        )
    if size > max(width, height):
        raise ValueError(
            f"resolution={size:g} metres is coarser than the whole map, which covers {area}. "
            "Pass a smaller resolution or wider bounds."
        )
    return size


def _round_number(value: float) -> float:
    """Give the nearest of 1, 2, 2.5 and 5 times a power of ten."""
    exponent = math.floor(math.log10(value))
    choices = [float(f"{leading}e{exponent}") for leading in (1, 2, 2.5, 5, 10)]
    return min(choices, key=lambda choice: abs(math.log(choice / value)))


def _numeric_extent(bounds: Bounds | None, plane: Plane, stations_xy: Floats) -> Floats:
    expected = "bounds must be four finite numbers (xmin, ymin, xmax, ymax), a GeoDataFrame or a GeoSeries"
    try:
        extent = np.array(bounds, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{expected}, not {bounds!r}.") from error
    if extent.shape != (4,) or not np.isfinite(extent).all():
        raise ValueError(f"{expected}, not {bounds!r}.")
    given = tuple(extent.tolist())
    # Numbers this small are believable only for a network that itself huddles round the origin.
    if (np.abs(extent) <= [360, 90, 360, 90]).all() and np.abs(stations_xy).max() > 1000:
        raise ValueError(
            f"bounds={given} look like degrees, but numbers are read in the units of {plane.name}. "
            f"Pass a GeoDataFrame or a box: geopandas.GeoSeries([shapely.box{given}], crs='EPSG:4326')."
        )
    if (extent[2:] <= extent[:2]).any():
        raise ValueError(f"bounds={given} are reversed or empty. The order is (xmin, ymin, xmax, ymax).")
    return extent * plane.metres_per_unit
