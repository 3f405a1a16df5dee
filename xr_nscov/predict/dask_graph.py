"""The task graph of a map: a task for each chunk, all fed by one factorisation for each run of times."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import getitem
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import shapely
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xr_nscov.arrays import Floats, Integers, chunk_slices
from xr_nscov.fitted.model_state import State
from xr_nscov.fitted.state import Frame
from xr_nscov.fitted.times import Selection
from xr_nscov.geo.grid import Grid
from xr_nscov.geo.mask import cells_inside
from xr_nscov.geo.sampling import resample_raster
from xr_nscov.kriging.forecaster import Forecaster
from xr_nscov.kriging.process import Process
from xr_nscov.performance import single_threaded
from xr_nscov.predict.chunk import Chunk

Chunks: TypeAlias = int | Mapping[str, int] | None
Work: TypeAlias = Callable[[Chunk], Floats]

DIMS = ("time", "y", "x")
# Values of one variable in a default chunk: 64 MB.
_CHUNK_VALUES = 2**23
_CHUNK_SIDES = (512, 256)
_MOST_CHUNKS = 500_000


@dataclass(frozen=True, eq=False)
class Plan:
    """What a map covers.

    Attributes
    ----------
    covariates
        Checked rasters, at the selection's times if they vary.
    model_token, token
        Name the tasks that hold the model, and those of this plan. Equal plans share their tasks.
    """

    state: State
    selection: Selection
    grid: Grid
    mask: shapely.Geometry | None
    covariates: dict[str, xr.DataArray]
    chunking: Chunks
    model_token: str
    token: str

    def narrowed(self, times: Integers, rows: slice, columns: slice) -> "Plan":
        """Return the plan of some rows of the result in time, and of a window."""
        selection, positions = self.selection.take(times)
        return replace(
            self,
            selection=selection,
            grid=self.grid.window(rows, columns),
            covariates={name: each[positions] if each.ndim == 3 else each for name, each in self.covariates.items()},
            token=tokenize(self.token, times.tolist(), rows, columns),
        )

    def arrays(self, prefix: str, work: Work, layers: int) -> list[da.Array]:
        """Return the lazy (time, y, x) layers of which ``work`` computes each chunk, all at once."""
        name, model, token = f"{prefix}-{self.token}", self.model_token, self.token
        tasks: dict[Any, Any] = {f"process-{model}": self.state.process, f"scene-{token}": self._scene}
        for t, run in enumerate(self._runs):
            tasks[f"factorise-{token}", t] = (
                partial(_factorise, *self.selection.forecast_times(run)),
                f"process-{model}",
            )
        indices, (rows, columns) = list(np.ndindex(*map(len, self._chunks))), map(chunk_slices, self._chunks[1:])
        for t, i, j in indices:
            covariates = [(array.name, *(t, i, j)[-array.ndim :]) for array in self._resampled]
            tasks[name, t, i, j] = (
                partial(_run, work, rows[i], columns[j]),
                (f"factorise-{token}", t),
                f"scene-{token}",
                covariates,
            )
        sources: list[Any] = list(self._resampled)
        graph = HighLevelGraph.from_collections(name, tasks, sources)

        def layer(number: int) -> da.Array:
            # Dask's own slicing would copy each chunk.
            own = f"layer{number}-{name}"
            views: dict[Any, Any] = {(own, *index): (getitem, (name, *index), number) for index in indices}
            joined = HighLevelGraph({**graph.layers, own: views}, {**graph.dependencies, own: {name}})
            return da.Array(joined, own, self._chunks, meta=np.empty((0, 0, 0)))

        return [layer(number) for number in range(layers)]

    @cached_property
    def _chunks(self) -> tuple[tuple[int, ...], ...]:
        return chunk_sizes(self.chunking, (len(self.selection), *self.grid.shape))

    @cached_property
    def _runs(self) -> list[slice]:
        return self.selection.runs(self._chunks[0][0])

    @cached_property
    def _resampled(self) -> list[da.Array]:
        chunks = (tuple(run.stop - run.start for run in self._runs), *self._chunks[1:])
        return [resample_raster(raster, self.grid, chunks[-raster.ndim :]) for raster in self.covariates.values()]

    @cached_property
    def _scene(self) -> "_Scene":
        return _Scene(self.state.frame, self.grid, self.mask, tuple(self.covariates))


@dataclass(frozen=True, eq=False)
class _Scene:
    """What every chunk needs besides the model."""

    frame: Frame
    grid: Grid
    mask: shapely.Geometry | None
    covariates: tuple[str, ...]


@single_threaded()
def _factorise(times: Integers, periods: Integers | None, process: Process) -> Forecaster:
    return Forecaster(process, times, periods)


@single_threaded()
def _run(
    work: Work, rows: slice, columns: slice, forecaster: Forecaster, scene: _Scene, covariates: list[Floats]
) -> Floats:
    window = scene.grid.window(rows, columns)
    wanted = np.ones(window.shape, dtype=bool) if scene.mask is None else cells_inside(scene.mask, window)
    return work(Chunk(forecaster, scene.frame, window, wanted, dict(zip(scene.covariates, covariates, strict=True))))


def chunk_sizes(given: Chunks, shape: tuple[int, int, int]) -> tuple[tuple[int, ...], ...]:
    """Keep as many times together as fit, since they share their covariances."""
    sizes = dict(given) if isinstance(given, Mapping) else {} if given is None else {"y": given, "x": given}
    if not all(
        name in DIMS and isinstance(size, int | np.integer) and (size > 0 or size == -1) for name, size in sizes.items()
    ):
        raise ValueError(
            f"chunks must be a number of cells a side, or a mapping such as {{'time': 30, 'y': 512, 'x': 512}} "
            f"in which -1 takes a whole dimension, not {given!r}."
        )
    large, small = _CHUNK_SIDES
    # A map of one or two large chunks would leave cores idle.
    side = small if shape[0] * large**2 > _CHUNK_VALUES or shape[1] * shape[2] <= 2 * large**2 else large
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
