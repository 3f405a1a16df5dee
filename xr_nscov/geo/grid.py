"""Regular grids of cells in any CRS."""

from dataclasses import dataclass

import numpy as np
import pyproj
import rioxarray  # noqa: F401 (registers the .rio accessor)
import xarray as xr
from affine import Affine
from numpy.typing import ArrayLike

from xr_nscov.arrays import Floats
from xr_nscov.geo.coordinates import check_coordinates
from xr_nscov.geo.extent import MAX_CELLS as MAX_CELLS
from xr_nscov.geo.extent import Bounds, cell_size, is_numeric, map_extent
from xr_nscov.geo.features import Features
from xr_nscov.geo.projection import Plane
from xr_nscov.geo.template import raster_crs, raster_transform, spatial_dimensions, with_crs

# An extent that passes a cell's edge by less than this share of a cell gets no further cell.
EDGE_TOLERANCE = 1e-6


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
        for variable in result.data_vars.values():
            if {"x", "y"} <= set(variable.dims):
                # Kept in the encoding, as rioxarray keeps it, the link to the CRS is lost by
                # to_netcdf(encoding=...), and a plain open_dataset detaches the CRS from the variables.
                variable.encoding.pop("grid_mapping", None)
                variable.attrs["grid_mapping"] = frame.rio.grid_mapping
        return result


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
    size = cell_size(resolution, extent) / plane.metres_per_unit
    left, bottom, right, top = extent / plane.metres_per_unit
    if not is_numeric(bounds):
        left = size * np.floor(left / size + EDGE_TOLERANCE)
        top = size * np.ceil(top / size - EDGE_TOLERANCE)
    columns, rows = np.ceil(np.array([right - left, top - bottom]) / size - EDGE_TOLERANCE).clip(1)
    x, y = left + size * (np.arange(columns) + 0.5), top - size * (np.arange(rows) + 0.5)
    return Grid(plane.crs, x, y, Affine(size, 0, float(left), 0, -size, float(top)))


def grid_like(template: xr.DataArray | xr.Dataset) -> Grid:
    """Take the grid of a template raster, keeping its coordinates exactly."""
    if not isinstance(template, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"like= must be a DataArray or Dataset, not {type(template).__name__}. "
            "Open a file with rioxarray.open_rasterio(path)."
        )
    grid = raster_grid(template, "template")
    if (cells := len(grid.x) * len(grid.y)) > MAX_CELLS:
        raise ValueError(f"The template has {cells:,} cells; the limit is {MAX_CELLS:,.0f}. Crop or coarsen it.")
    return grid


def raster_grid(raster: xr.DataArray | xr.Dataset, subject: str) -> Grid:
    """Take the grid of a raster of any size, which errors call `subject`."""
    x, y = spatial_dimensions(raster, subject)
    crs, transform = raster_crs(raster, subject), raster_transform(raster, subject)
    grid = Grid(crs, raster[x].to_numpy(), raster[y].to_numpy(), transform)
    # Steps summed in single precision can carry the last row of a global grid just past the pole.
    check_coordinates(grid.x[[0, -1]], grid.y[[0, -1]].astype(float).round(2), crs, subject)
    return grid
