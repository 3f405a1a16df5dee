"""The regular grid of a map: its cells, its georeferencing, and how one is laid over the stations or some bounds.

`xr_nscov.geo.rasters` reads the grid of a raster that the caller brings.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import geopandas as gpd
import numpy as np
import pyproj
import rioxarray  # noqa: F401 (registers the .rio accessor)
import xarray as xr
from affine import Affine
from numpy.typing import ArrayLike

from xr_nscov.arrays import Floats
from xr_nscov.geo.features import Features, plane_extent
from xr_nscov.geo.projection import WGS84, WORLD_MAP, Plane

Bounds: TypeAlias = Sequence[float] | Floats | Features
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

# One time of one variable is 16 GB at this size. More is as a rule a resolution given in degrees.
MAX_CELLS = 2e9
# Cells along the longer side of a default map, which then fills a screen or a page.
DEFAULT_CELLS_ALONG = 500
# A default map passes the outermost stations by this share of the network's width, so that none is on its edge.
STATION_MARGIN = 0.05
# An extent that passes a cell's edge by less than this share of a cell gets no further cell.
EDGE_TOLERANCE = 1e-6
# How far from a regular lattice a coordinate may lie, in cells; text formats round them.
SPACING_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Grid:
    """An unrotated grid.

    Attributes
    ----------
    crs
        Its reference system, geographic or projected.
    x, y
        Cell centres in the units of `crs`, ascending or descending.
    transform
        From (column, row) to (x, y), with (0, 0) at the outer corner of the first cell.
    """

    crs: pyproj.CRS
    x: Floats
    y: Floats
    transform: Affine

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.y), len(self.x)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The outer edges: xmin, ymin, xmax, ymax."""
        x, y = self.locate([-0.5, len(self.y) - 0.5], [-0.5, len(self.x) - 0.5])
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    def window(self, rows: slice, columns: slice) -> "Grid":
        """Give the grid of some rows and columns."""
        row, _, row_stride = rows.indices(len(self.y))
        column, _, column_stride = columns.indices(len(self.x))
        x, y = self.locate(row - row_stride / 2, column - column_stride / 2)
        width, height = self.transform.a * column_stride, self.transform.e * row_stride
        return Grid(self.crs, self.x[columns], self.y[rows], Affine(width, 0, float(x), 0, height, float(y)))

    def locate(self, rows: ArrayLike, columns: ArrayLike) -> tuple[Floats, Floats]:
        """Give x and y at fractional indices, broadcast together; zero is the first cell's centre."""
        rows, columns = np.broadcast_arrays(np.asarray(rows, dtype=float), np.asarray(columns, dtype=float))
        return (
            self.transform.c + self.transform.a * (columns + 0.5),
            self.transform.f + self.transform.e * (rows + 0.5),
        )

    def georeference(self, dataset: xr.Dataset) -> xr.Dataset:
        """Give a dataset with dimensions (..., y, x) this grid's coordinates, CRS and transform."""
        axes = with_crs(xr.Dataset(coords={"y": self.y, "x": self.x}), self.crs)
        frame = axes.rio.write_transform(self.transform).rio.write_coordinate_system()
        result = dataset.assign_coords(frame.coords).copy()
        for axis in ("x", "y"):
            result[axis].encoding["_FillValue"] = None  # CF allows no missing values in a coordinate.
        if self.crs.is_geographic and self.crs.is_derived:
            # Rioxarray would label a rotated pole's axes as true longitude and latitude (CF, section 5.6).
            for axis, name in (("x", "longitude"), ("y", "latitude")):
                described = {"standard_name": f"grid_{name}", "long_name": f"{name} in rotated pole grid"}
                result[axis].attrs.update(described, units="degrees")
        for variable in result.data_vars.values():
            if {"x", "y"} <= set(variable.dims):
                # Kept in the encoding, as rioxarray keeps it, the link to the CRS is lost by
                # to_netcdf(encoding=...), and a plain open_dataset detaches the CRS from the variables.
                variable.encoding.pop("grid_mapping", None)
                variable.attrs["grid_mapping"] = frame.rio.grid_mapping
        return result


def with_crs(data: Labelled, crs: object) -> Labelled:
    """Return the data with a CRS, in the container that they came in."""
    accessor: Any = data.rio
    return accessor.write_crs(crs)


def chunk_slices(sizes: tuple[int, ...]) -> list[slice]:
    """Return the slices of consecutive chunks along an axis."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def grid_at_resolution(
    plane: Plane,
    stations_xy: Floats,
    *,
    resolution: float | None = None,
    bounds: Bounds | None = None,
    mask: Features | None = None,
) -> Grid:
    """Lay a north-up grid of square cells in the plane's CRS.

    Parameters
    ----------
    plane, stations_xy
        The plane and the stations on it, which set the extent if `bounds` and `mask` do not.
    resolution
        The side of a cell in metres. By default, a round value that gives about 500 cells a side.
    bounds
        Features to cover, or (xmin, ymin, xmax, ymax) in the units of the CRS. Numbers fix the top
        left corner; otherwise the edges are moved outward to multiples of the resolution.
    mask
        Features to cover if there are no `bounds`.
    """
    extent = map_extent(plane, stations_xy, bounds, mask)
    size = _cell_size(resolution, extent) / plane.metres_per_unit
    left, bottom, right, top = extent / plane.metres_per_unit
    if not _is_numeric(bounds):
        left = size * np.floor(left / size + EDGE_TOLERANCE)
        top = size * np.ceil(top / size - EDGE_TOLERANCE)
    columns, rows = np.ceil(np.array([right - left, top - bottom]) / size - EDGE_TOLERANCE).clip(1)
    x, y = left + size * (np.arange(columns) + 0.5), top - size * (np.arange(rows) + 0.5)
    return Grid(plane.crs, x, y, Affine(size, 0, float(left), 0, -size, float(top)))


def map_extent(plane: Plane, stations_xy: Floats, bounds: Bounds | None, mask: Features | None) -> Floats:
    """Give xmin, ymin, xmax and ymax in plane coordinates, from the bounds, the mask or the stations."""
    if _is_numeric(bounds):
        return _numeric_extent(bounds, plane, stations_xy)
    if bounds is not None:
        extent = plane_extent(bounds, plane, "bounds")
    elif mask is not None:
        extent = plane_extent(mask, plane, "mask")
    elif plane == WORLD_MAP and np.ptp(stations_xy[:, 0]) > (corner := _world_corner())[0]:
        # Stations that span half of the world's width get all of it.
        extent = np.concatenate([-corner, corner])
    else:
        margin = STATION_MARGIN * np.ptp(stations_xy, axis=0).max()
        extent = np.concatenate([stations_xy.min(axis=0) - margin, stations_xy.max(axis=0) + margin])
    if (extent[2:] == extent[:2]).all():
        raise ValueError("The map would cover a single point. Pass bounds= that enclose an area.")
    return extent


def _world_corner() -> Floats:
    return WORLD_MAP.project([180, 0], [0, 90], WGS84).diagonal()


def _is_numeric(bounds: Bounds | None) -> bool:
    """Tell whether bounds are given, and as numbers rather than as features."""
    return not (bounds is None or isinstance(bounds, gpd.GeoDataFrame | gpd.GeoSeries))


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


def _cell_size(resolution: float | None, extent: Floats) -> float:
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
