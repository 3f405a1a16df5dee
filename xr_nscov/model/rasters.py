"""Lazy results on grids: a dask task for each chunk, all fed by one factorisation for each run of times."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any, TypeAlias
from uuid import uuid4

import dask.array as da
import numpy as np
import shapely
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from xr_nscov.arrays import Floats, Integers
from xr_nscov.geo.extent import Bounds
from xr_nscov.geo.features import Features
from xr_nscov.geo.grid import Grid, grid_at_resolution, grid_like
from xr_nscov.geo.mask import cells_inside, mask_geometry
from xr_nscov.geo.sampling import resample_raster
from xr_nscov.kriging.blas import single_threaded
from xr_nscov.kriging.forecaster import Forecaster
from xr_nscov.kriging.process import Process
from xr_nscov.model.chunk import Chunk, krige_chunk, simulate_chunk
from xr_nscov.model.covariates import Covariates, covariate_rasters
from xr_nscov.model.frame import Frame
from xr_nscov.model.options import check_choice
from xr_nscov.model.results import Request, result_dataset, simulation_dataset
from xr_nscov.model.state import State
from xr_nscov.model.times import Selection

Chunks: TypeAlias = int | Mapping[str, int] | None

_DIMS = ("time", "y", "x")
# Values of one variable in a default chunk: 64 MB.
_CHUNK_VALUES = 2**23
_CHUNK_SIDES = (512, 256)
_MOST_CHUNKS = 500_000


@dataclass(frozen=True)
class Area:
    """The arguments that say where a map lies and how it is chunked."""

    resolution: float | None
    like: xr.DataArray | xr.Dataset | None
    bounds: Bounds | None
    mask: Features | None
    chunks: Chunks

    def grid(self, state: State) -> Grid:
        """Return the template's grid, or lay one in the model's CRS."""
        if self.like is None:
            plane, xy = state.frame.plane, state.stations_xy
            return grid_at_resolution(plane, xy, resolution=self.resolution, bounds=self.bounds, mask=self.mask)
        if self.resolution is not None or self.bounds is not None:
            raise ValueError("like= already sets the resolution and the bounds. Give it alone, or with mask=.")
        return grid_like(self.like)


def krige_raster(
    state: State, area: Area, covariates: Covariates, selection: Selection, request: Request, support: str = "point"
) -> xr.Dataset:
    """Build lazy maps."""
    check_choice("support", support, ("point", "cell"))
    if support == "cell" and request.measurement:
        raise ValueError("An instrument reads at a point, not over a cell. Leave out target= or support=.")
    plan = _Plan(state, area, covariates, selection)
    side = _nodes_a_side(state, plan.grid) if support == "cell" else 1
    work = partial(krige_chunk, measurement=request.measurement, nodes_a_side=side)
    moments = plan.array("krige", partial(work, latent=False), 2)
    latent = moments
    if request.needs_distribution and not state.process.predictive.is_linear:
        latent = plan.array("krige-latent", partial(work, latent=True), 2)
    return plan.grid.georeference(selection.label(result_dataset(state, request, _DIMS, moments, latent)))


def _nodes_a_side(state: State, grid: Grid) -> int:
    """Give a cell more nodes the larger it is beside the stations' spacing."""
    middle = np.array(grid.shape)[:, None] // 2
    corners = state.frame.plane.project(*grid.locate(*middle + np.array([-0.5, 0.5])), grid.crs)
    return int(np.clip(4 + 4 * np.nan_to_num(np.linalg.norm(corners[1] - corners[0])) / state.spacing, 4, 24))


def simulate_raster(
    state: State, area: Area, covariates: Covariates, selection: Selection, count: int, seed: int
) -> xr.Dataset:
    """Build lazy maps of conditional realisations."""
    plan = _Plan(state, area, covariates, selection)
    draws = [plan.array("simulate", partial(simulate_chunk, seed=seed, number=number), 1) for number in range(count)]
    return plan.grid.georeference(selection.label(simulation_dataset(state, _DIMS, da.concatenate(draws))))


class _Plan:
    """The chunks of a map, and the tasks that all of its arrays share."""

    def __init__(self, state: State, area: Area, covariates: Covariates, selection: Selection) -> None:
        rasters = covariate_rasters(state.frame, covariates, selection)
        self.grid = area.grid(state)
        self._chunks = _chunk_sizes(area.chunks, (len(selection), *self.grid.shape))
        runs = selection.runs(self._chunks[0][0])
        inputs = (tuple(run.stop - run.start for run in runs), *self._chunks[1:])
        self._covariates = {
            name: resample_raster(raster, self.grid, inputs[-raster.ndim :]) for name, raster in rasters.items()
        }
        self._token = token = uuid4().hex
        self._shared: dict[Any, Any] = {f"process-{token}": state.process, f"frame-{token}": state.frame}
        self._shared[f"mask-{token}"] = None if area.mask is None else mask_geometry(area.mask, self.grid)
        rows, columns = map(_slices, self._chunks[1:])
        for t, run in enumerate(runs):
            self._shared[f"factorise-{token}", t] = (
                partial(_factorise, *selection.forecast_times(run)),
                f"process-{token}",
            )
        self._windows = {(i, j): self.grid.window(rows[i], columns[j]) for i, j in np.ndindex(len(rows), len(columns))}

    def array(self, prefix: str, work: Callable[[Chunk], Floats], layers: int) -> da.Array:
        """Return the lazy (layer, time, y, x) array of which ``work`` computes each chunk."""
        name, token = f"{prefix}-{uuid4().hex}", self._token
        tasks = dict(self._shared)
        for t, ((i, j), window) in product(range(len(self._chunks[0])), self._windows.items()):
            covariates = [(array.name, *(t, i, j)[-array.ndim :]) for array in self._covariates.values()]
            task = partial(_run, work, window, tuple(self._covariates))
            tasks[name, 0, t, i, j] = (task, (f"factorise-{token}", t), f"frame-{token}", f"mask-{token}", covariates)
        sources: list[Any] = list(self._covariates.values())
        graph = HighLevelGraph.from_collections(name, tasks, sources)
        return da.Array(graph, name, ((layers,), *self._chunks), meta=np.empty((0, 0, 0, 0)))


@single_threaded()
def _factorise(times: Integers, periods: Integers | None, process: Process) -> Forecaster:
    return Forecaster(process, times, periods)


@single_threaded()
def _run(
    work: Callable[[Chunk], Floats],
    window: Grid,
    names: tuple[str, ...],
    forecaster: Forecaster,
    frame: Frame,
    mask: shapely.Geometry | None,
    covariates: list[Floats],
) -> Floats:
    wanted = np.ones(window.shape, dtype=bool) if mask is None else cells_inside(mask, window)
    return work(Chunk(forecaster, frame, window, wanted, dict(zip(names, covariates, strict=True))))


def _chunk_sizes(given: Chunks, shape: tuple[int, int, int]) -> tuple[tuple[int, ...], ...]:
    """Keep as many times together as fit, since they share their covariances."""
    sizes = dict(given) if isinstance(given, Mapping) else {} if given is None else {"y": given, "x": given}
    if not all(
        name in _DIMS and isinstance(size, int | np.integer) and (size > 0 or size == -1)
        for name, size in sizes.items()
    ):
        raise ValueError(
            f"chunks must be a number of cells a side, or a mapping such as {{'time': 30, 'y': 512, 'x': 512}} "
            f"in which -1 takes a whole dimension, not {given!r}."
        )
    side = _CHUNK_SIDES[shape[0] * _CHUNK_SIDES[0] ** 2 > _CHUNK_VALUES]
    height, width = (
        whole if sizes.get(name) == -1 else min(sizes.get(name, side), whole)
        for name, whole in zip("yx", shape[1:], strict=True)
    )
    times = sizes.get("time", max(_CHUNK_VALUES // (height * width), 1))
    chunks = da.core.normalize_chunks((times, height, width), shape)
    if (count := np.prod([len(each) for each in chunks])) > _MOST_CHUNKS:
        raise ValueError(
            f"{shape[0]:,} times of {shape[1]:,} × {shape[2]:,} cells make {count:,} chunks; the limit is "
            f"{_MOST_CHUNKS:,}. Choose fewer times with time=, a coarser resolution, or larger chunks."
        )
    return chunks


def _slices(sizes: tuple[int, ...]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]
