"""Covariate rasters, read at points and resampled to grids."""

from collections.abc import Hashable
from functools import partial
from itertools import product
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import ArrayLike

from xr_nscov.arrays import Floats, chunk_slices
from xr_nscov.geo.grid import Grid, raster_grid
from xr_nscov.geo.projection import Plane
from xr_nscov.geo.resample import Block, Stencil, Tiling
from xr_nscov.geo.template import spatial_dimensions

# Rows and columns that are read at a time from a raster that has no chunks of its own.
BLOCK_SIDE = 1024


def check_raster(name: str, raster: xr.DataArray) -> xr.DataArray:
    """Give a covariate as a dask-backed ([time,] y, x) array of floats, NaN where it has no data."""
    subject = f"raster of covariate {name!r}"
    if not isinstance(raster, xr.DataArray):
        raise TypeError(
            f"The {subject} must be a DataArray, not {type(raster).__name__}. Open a file with "
            "rioxarray.open_rasterio(path), or pick one variable of a Dataset."
        )
    if raster.dtype.kind not in "biuf":
        raise TypeError(f"The {subject} holds {raster.dtype} values. Convert them to numbers.")
    grid = raster_grid(raster, subject)
    x, y = spatial_dimensions(raster, subject)
    raster = _without_single_dimensions(raster, (x, y), subject).transpose(..., y, x)
    if raster.chunks is None:
        # Arithmetic on a file that was opened without chunks would read all of it.
        raster = raster.chunk(dict.fromkeys(raster.dims, "auto") | {y: BLOCK_SIDE, x: BLOCK_SIDE})
    plain = xr.DataArray(
        _decoded(raster),
        dims=("time", "y", "x")[-raster.ndim :],
        coords={"time": raster["time"].variable} if "time" in raster.indexes else None,
        attrs={key: raster.attrs[key] for key in ("long_name", "units") if key in raster.attrs},
    )
    return grid.georeference(plain.to_dataset(name="values"))["values"].rename(name)


def sample_raster(raster: xr.DataArray, x: ArrayLike, y: ArrayLike, crs: pyproj.CRS) -> Floats:
    """Interpolate a checked raster bilinearly at n points in `crs`, giving ([time,] n).

    Only the chunks round the points are read. A point outside the raster or in a cell without data
    gets NaN; one beside such a cell gets the weighted mean of the other neighbours.
    """
    source = da.asarray(raster.data)
    stencil = _tiling(raster, source).stencil(np.ravel(x), np.ravel(y), crs)
    name = f"sample-{uuid4().hex}"
    graph = {(f"stencil-{name}", 0): stencil} | _interpolation_tasks(name, (0,), source, list(stencil.lookups))
    return _array(name, graph, source, (stencil.shape,)).compute()


def sample_on_plane(raster: xr.DataArray, xy: Floats, plane: Plane) -> Floats:
    """Do as `sample_raster` at (n, 2) plane coordinates."""
    x, y = xy.T / plane.metres_per_unit
    return sample_raster(raster, x, y, plane.crs)


def resample_raster(raster: xr.DataArray, grid: Grid, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """Lazily sample a checked raster at a grid's cell centres, giving ([time,] ny, nx) in these chunks."""
    shape = (*raster.shape[:-2], *grid.shape)
    if tuple(map(sum, chunks)) != shape:
        raise ValueError(f"The chunks {chunks} do not add up to the shape {shape} of the resampled raster.")
    source = da.asarray(raster.data).rechunk(dict(enumerate(chunks[:-2])))
    tiling = _tiling(raster, source)
    name = f"resample-{tokenize(source, _fingerprint(tiling.grid), _fingerprint(grid), chunks)}"
    graph: dict[Any, Any] = {f"tiling-{name}": tiling}
    for (i, rows), (j, columns) in product(enumerate(chunk_slices(chunks[-2])), enumerate(chunk_slices(chunks[-1]))):
        window = grid.window(rows, columns)
        graph[f"stencil-{name}", i, j] = (partial(Tiling.window_stencil, window=window), f"tiling-{name}")
        graph |= _interpolation_tasks(name, (i, j), source, tiling.blocks_under(window))
    return _array(name, graph, source, chunks[-2:])


def _without_single_dimensions(raster: xr.DataArray, axes: tuple[Hashable, ...], subject: str) -> xr.DataArray:
    others = [name for name in raster.dims if name not in (*axes, "time")]
    for name in others:
        if raster.sizes[name] != 1:
            raise ValueError(
                f"The {subject} has {raster.sizes[name]} layers along {name!r}. Pick one with "
                f".isel({name}=0), or rename that dimension to 'time' and label it with the dates."
            )
    return raster.squeeze(others, drop=True)


def _decoded(raster: xr.DataArray) -> da.Array:
    """Apply the nodata value and the packing that the reader left in the attributes."""
    stored, attributes = raster.data, raster.attrs
    values = stored.astype(np.promote_types(stored.dtype, np.float32))
    for key in ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals"):
        for marker in np.ravel(attributes.get(key, [])).astype(float):
            with np.errstate(over="ignore"):
                values = da.where(values == values.dtype.type(marker), np.nan, values)
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    return values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset


def _tiling(raster: xr.DataArray, source: da.Array) -> Tiling:
    row_starts, column_starts = (np.cumsum((0, *sizes[:-1])) for sizes in source.chunks[-2:])
    return Tiling(raster_grid(raster, "raster"), row_starts, column_starts)


def _fingerprint(grid: Grid) -> tuple[object, ...]:
    return grid.crs.srs, grid.x, grid.y, tuple(grid.transform)


def _interpolation_tasks(name: str, index: tuple[int, ...], source: da.Array, blocks: list[Block]) -> dict[Any, Any]:
    """Give the tasks that turn one stencil and its source blocks into an output chunk for each period."""
    stencil = (f"stencil-{name}", *index)
    tasks: dict[Any, Any] = {}
    for period in np.ndindex(source.numblocks[:-2]):
        gathers = {
            (f"gather-{name}", *period, *index, *block): (
                Stencil.gather,
                stencil,
                block,
                (source.name, *period, *block),
            )
            for block in blocks
        }
        leading = tuple(source.chunks[0][number] for number in period)
        tasks |= gathers | {(name, *period, *index): (Stencil.blend, stencil, leading, list(gathers))}
    return tasks


def _array(name: str, graph: dict[Any, Any], source: da.Array, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    dependencies: list[Any] = [source]
    layers = HighLevelGraph.from_collections(name, graph, dependencies)
    return da.Array(layers, name, (*source.chunks[:-2], *chunks), dtype=float)
