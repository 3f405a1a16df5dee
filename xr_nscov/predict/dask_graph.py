"""The task graph of a map: a task for each chunk, all fed by one factorisation for each run of times."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import product
from operator import getitem
from typing import Any, Self, TypeAlias

import dask.array as da
import numpy as np
import shapely
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xr_nscov.arrays import Floats, Integers
from xr_nscov.fitted.state import FittedModel, Frame
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.grid import Grid, chunk_slices
from xr_nscov.geo.mask import cells_inside
from xr_nscov.geo.resample import resample_raster
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Process
from xr_nscov.performance import large_empty, single_threaded
from xr_nscov.predict.chunk import Chunk

Chunks: TypeAlias = int | Mapping[str, int] | None
Work: TypeAlias = Callable[[Chunk], Floats]

DIMS = ("time", "y", "x")
# Values of one variable in a default chunk: 64 MB.
_CHUNK_VALUES = 2**23
_CHUNK_SIDES = (512, 256)
_MOST_CHUNKS = 500_000

# Takes positions in time, a run of rows and a run of columns to the (..., time, y, x) array of just those.
Rebuild: TypeAlias = Callable[[Integers, slice, slice], da.Array]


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

    fitted: FittedModel
    selection: TimeSelection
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
        tasks: dict[Any, Any] = {f"process-{model}": self.fitted.process, f"scene-{token}": self._scene}
        for t, run in enumerate(self._runs):
            tasks[f"factorise-{token}", t] = (
                partial(_factorise, *self.selection.prediction_times(run)),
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
        return _Scene(self.fitted.frame, self.grid, self.mask, tuple(self.covariates))


@dataclass(frozen=True, eq=False)
class _Scene:
    """What every chunk needs besides the model."""

    frame: Frame
    grid: Grid
    mask: shapely.Geometry | None
    covariates: tuple[str, ...]


@single_threaded()
def _factorise(times: Integers, periods: Integers | None, process: Process) -> Predictor:
    return Predictor(process, times, periods)


@single_threaded()
def _run(
    work: Work, rows: slice, columns: slice, predictor: Predictor, scene: _Scene, covariates: list[Floats]
) -> Floats:
    window = scene.grid.window(rows, columns)
    wanted = np.ones(window.shape, dtype=bool) if scene.mask is None else cells_inside(scene.mask, window)
    return work(Chunk(predictor, scene.frame, window, wanted, dict(zip(scene.covariates, covariates, strict=True))))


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


# Dask computes whole chunks, and a chunk holds many times because they share their covariances. So one
# date of a season would otherwise cost nearly all of it.
class Narrowing(da.Array):
    """A (..., time, y, x) array, less any of the last three axes that an integer has picked from."""

    _replan: Rebuild
    _picks: list[Any]
    _planned: str

    @classmethod
    def of(cls, array: da.Array, rebuild: Rebuild) -> Self:
        """Wrap a whole array."""
        *leading, times, rows, columns = array.shape
        return cls._wrap(array, rebuild, [*map(np.arange, leading), np.arange(times), range(rows), range(columns)])

    @classmethod
    def _wrap(cls, array: da.Array, rebuild: Rebuild, picks: list[Any]) -> Self:
        wrapped = cls(array.dask, array.name, array.chunks, meta=np.empty((0,) * array.ndim, array.dtype))
        wrapped._replan, wrapped._picks, wrapped._planned = rebuild, picks, array.name
        return wrapped

    def __dask_postcompute__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return (_joined, (self.chunks,)) if self.name == self._planned else super().__dask_postcompute__()

    def __getitem__(self, index: Any) -> da.Array:
        # Assigning to a dask array renames it, and then the plan no longer describes it.
        picks = _composed(self._picks, index) if self.name == self._planned else None
        if picks is None:
            return super().__getitem__(index)
        *leading, times, rows, columns = picks
        array = self._replan(np.atleast_1d(times), _as_slice(rows), _as_slice(columns))
        array = array[(..., *(0 if _is_single(pick) else slice(None) for pick in picks[-3:]))]
        for axis, pick in reversed(list(enumerate(leading))):
            if not np.array_equal(pick, np.arange(array.shape[axis])):
                array = da.take(array, pick, axis) if np.ndim(pick) else array[(*[slice(None)] * axis, int(pick))]
        return self._wrap(array, self._replan, picks)


def _joined(blocks: Any, chunks: tuple[tuple[int, ...], ...]) -> Floats:
    """Join nested lists of chunks as dask would, but in memory from `large_empty`."""
    result = large_empty(tuple(map(sum, chunks)))
    for index, window in zip(np.ndindex(*map(len, chunks)), product(*map(chunk_slices, chunks)), strict=True):
        result[window] = reduce(getitem, index or (0,), blocks)
    return result


def _composed(picks: list[Any], index: Any) -> list[Any] | None:
    """Apply an index to each axis's positions, or return None if it asks for more than some times and a window."""
    keys = list(index) if isinstance(index, tuple) else [index]
    free = [axis for axis, pick in enumerate(picks) if not _is_single(pick)]
    keys += [slice(None)] * (len(free) - len(keys))
    lists = [key for key in keys if not isinstance(key, slice | int | np.integer)]
    if len(keys) > len(free) or len(lists) > 1:
        return None
    picks = list(picks)
    for axis, key in zip(free, keys, strict=True):
        is_list = not isinstance(key, slice | int | np.integer)
        if is_list and not (isinstance(picks[axis], np.ndarray) and isinstance(key, np.ndarray) and key.ndim == 1):
            return None
        pick = picks[axis] = picks[axis][key]
        if not _is_single(pick) and (len(pick) == 0 or getattr(pick, "step", 1) != 1):
            return None
    return picks


def _is_single(pick: Any) -> bool:
    return isinstance(pick, int | np.integer)


def _as_slice(pick: range | int) -> slice:
    return slice(pick.start, pick.stop) if isinstance(pick, range) else slice(pick, pick + 1)
