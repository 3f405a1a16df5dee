"""Lazy maps as dask graphs: a task for each chunk, all fed by one factorisation for each run of times.

Dask computes whole chunks, and a chunk holds many times because they share their covariances. One date of a season
would therefore cost nearly all of it. So selecting from a map plans it again, for just what was selected.

Only dask's documented interfaces are used: `dask.task_spec`, `HighLevelGraph`, the `Array` constructor and the
protocol for collections.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import product
from math import isqrt, prod
from operator import getitem
from typing import Any, Generic, NamedTuple, Self, TypeAlias, TypeVar
from uuid import uuid4

import dask.array as da
import numpy as np
import shapely
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.fitted.fit import dask_workers
from xr_nscov.fitted.state import Frame
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.grid import Grid, chunk_slices
from xr_nscov.geo.mask import cells_inside
from xr_nscov.geo.projection import in_degrees
from xr_nscov.geo.resample import resample_raster
from xr_nscov.kriging.process import Process, Targets
from xr_nscov.performance import current_workers, large_empty, on_threads, single_threaded
from xr_nscov.predict.covariates import AtStations

Chunks: TypeAlias = int | Mapping[str, int] | None
# What a process becomes, once for each run of times, before any chunk is computed: as a rule a `Predictor`.
Prepared = TypeVar("Prepared")
# What that becomes in turn for each group of realisations.
Drawn = TypeVar("Drawn")
_Key: TypeAlias = tuple[Any, ...]
# Takes positions in time, a run of rows and a run of columns to the (..., time, y, x) array of just those.
Rebuild: TypeAlias = Callable[[Integers, slice, slice], da.Array]

DIMS = ("time", "y", "x")
# Values of one variable in a default chunk: 64 MB, so that a few chunks for each core stay well within a laptop.
_CHUNK_VALUES = 2**23
# Multiples of the largest Chebyshev tile and of a GeoTIFF's. The smaller leaves room for more times.
_CHUNK_SIDES = (512, 256)
# Costly chunks differ severalfold in their work, so it takes this many to keep the cores evenly busy.
_FEWEST_COSTLY_CHUNKS = 8
# Dask's own work on a task, about a millisecond, would take minutes beyond this.
_MOST_CHUNKS = 500_000
# Where cells are sampled, a chunk has at most this many samples, as resampling takes some 200 bytes for each,
_MOST_SAMPLES = 2**19
# and at most this many of a covariate's values over all its times, at some 100 bytes each.
_MOST_SAMPLED_VALUES = 2**21


@dataclass(frozen=True)
class Chunk(Generic[Prepared]):
    """A window of a map at some of the record's ``times``, with the cells in the mask and ([time,] y, x) covariates."""

    model: Prepared
    frame: Frame
    times: Integers
    window: Grid
    wanted: Booleans
    covariates: dict[str, Floats]

    def locate(self, rows: Floats, columns: Floats) -> Floats:
        """Return the (cell, axis) positions of fractional cells."""
        return self.frame.surface.project(*self.window.locate(rows, columns), self.window.crs)

    def lattices(self, rows: Floats, columns: Floats, side: int) -> Floats:
        """Return the (cell, down, across, axis) positions of so many points a side, spread evenly over each cell."""
        shares, (top, bottom) = (np.arange(side) + 0.5) / side, (rows - 0.5, rows + 0.5)
        if in_degrees(self.window.crs):
            # A row that is centred on a pole ends there.
            poles = np.sort((np.array([-90, 90]) - self.window.transform.f) / self.window.transform.e - 0.5)
            top, bottom = top.clip(*poles), bottom.clip(*poles)
        down, across = top[:, None] + np.outer(bottom - top, shares), columns[:, None] - 0.5 + shares
        positions = self.locate(down[:, :, None], across[:, None])
        return positions.reshape(-1, side, side, positions.shape[1])

    def targets(self, rows: Floats, columns: Floats) -> Targets:
        """Return fractional cells as targets, each with the covariates of the cell that holds it."""
        cells = np.rint(np.reshape([rows, columns], (2, -1))).astype(int)
        covariates = {name: values[..., cells[0], cells[1]] for name, values in self.covariates.items()}
        return self.frame.targets(self.locate(rows, columns), covariates, self.times)

    def scatter(self, values: Floats) -> Floats:
        """Put values with a last axis of wanted cells in their places, and NaN elsewhere."""
        result = np.full((*values.shape[:-1], *self.wanted.shape), np.nan)
        result[..., self.wanted] = values
        return result


class _Scene(NamedTuple):
    """What every chunk needs besides the model. It is in the graph once."""

    frame: Frame
    grid: Grid
    mask: shapely.Geometry | None
    ranges: tuple[AtStations, ...]


def _unique_token() -> str:
    return uuid4().hex


@dataclass(frozen=True, eq=False)
class MapPlan(Generic[Prepared]):
    """What a map covers, and how it is cut into tasks.

    Attributes
    ----------
    prepare
        Takes the process, a run's positions in its record and their periods to each chunk's ``model``.
    covariates
        Checked rasters, at the selection's times if they vary.
    ranges
        Of each of those at the stations.
    cell_means
        Whether the map is of means over its cells.
    samples_a_side
        Chunks get their covariates at a lattice of so many points a side in each cell.
    nearest
        The covariates that are read from the cell that holds a point, without interpolation, as classes always are.
    process_token, token
        Name the task that holds the process, and the others. Plans that were narrowed alike share their tasks.
    """

    process: Process
    prepare: Callable[[Process, Integers, Integers | None], Prepared]
    frame: Frame
    selection: TimeSelection
    grid: Grid
    mask: shapely.Geometry | None
    covariates: dict[str, xr.DataArray]
    ranges: tuple[AtStations, ...]
    chunking: Chunks
    cell_means: bool = False
    samples_a_side: int = 1
    nearest: tuple[str, ...] = ()
    process_token: str = field(default_factory=_unique_token)
    token: str = field(default_factory=_unique_token)

    def maps(self, build: Callable[[Self], xr.Dataset]) -> xr.Dataset:
        """Build and label (..., time, y, x) variables, such that selecting from one builds it again for less."""

        def rebuild(name: str, times: Integers, rows: slice, columns: slice) -> da.Array:
            return build(self._narrowed(times, rows, columns))[name].data

        maps = build(self)
        for name, variable in maps.data_vars.items():
            variable.data = NarrowingArray.of(variable.data, partial(rebuild, str(name)))
        return self.grid.georeference(self.selection.label(maps))

    def quantities(self, prefix: str, work: Callable[[Chunk[Prepared]], Floats], count: int) -> list[da.Array]:
        """Return lazy (time, y, x) arrays of so many quantities, which ``work`` computes together for each chunk."""
        name, indices = f"{prefix}-{self.token}", list(np.ndindex(*map(len, self._chunks)))
        graph = self._graph(name, [self._task((name, *index), work, *index) for index in indices])

        def quantity(number: int) -> da.Array:
            # Dask's own slicing would copy each chunk.
            own = f"quantity{number}-{name}"
            views = _by_key([Task((own, *index), getitem, TaskRef((name, *index)), number) for index in indices])
            joined = HighLevelGraph({**graph.layers, own: views}, {**graph.dependencies, own: {name}})
            return da.Array(joined, own, self._chunks, meta=np.empty((0, 0, 0)))

        return [quantity(number) for number in range(count)]

    def stacked(
        self,
        prefix: str,
        draw: Callable[[Prepared, range], Drawn],
        work: Callable[[Chunk[Drawn]], Floats],
        count: int,
        group_size: Callable[[int], int],
    ) -> da.Array:
        """Return a lazy (realisation, time, y, x) array, whose chunks each hold a group of realisations.

        ``draw`` takes a run's model and a group's numbers to the ``model`` of all their chunks. ``group_size`` says
        how many realisations of so many times may go together.
        """
        name, (times, *sides) = f"{prefix}-{self.token}", map(max, self._chunks)
        size = min(group_size(times), max(_CHUNK_VALUES // (times * prod(sides)), 1))
        groups = [range(start, min(start + size, count)) for start in range(0, count, size)]
        chunks = (tuple(map(len, groups)), *self._chunks)
        _check_chunk_count(chunks, f"{count:,} realisations", "Ask for fewer of them or of the times")
        tasks = []
        for (k, group), t in product(enumerate(groups), range(len(self._runs))):
            drawn = (f"draw-{name}", k, t)
            tasks.append(Task(drawn, _prepare, draw, TaskRef((f"factorise-{self.token}", t)), group))
            tasks += [
                self._task((name, k, t, i, j), work, t, i, j, drawn) for i, j in np.ndindex(*map(len, chunks[2:]))
            ]
        return da.Array(self._graph(name, tasks), name, chunks, meta=np.empty((0, 0, 0, 0)))

    def _narrowed(self, times: Integers, rows: slice, columns: slice) -> Self:
        selection, positions = self.selection.take(times)
        return replace(
            self,
            selection=selection,
            grid=self.grid.window(rows, columns),
            covariates={name: each[positions] if each.ndim == 3 else each for name, each in self.covariates.items()},
            token=tokenize(self.token, times.tolist(), rows, columns),
        )

    def _task(self, key: _Key, work: Callable[..., Floats], t: int, i: int, j: int, model: _Key | None = None) -> Task:
        rows, columns = self._windows
        inputs = [TaskRef(model or (f"factorise-{self.token}", t)), TaskRef(f"scene-{self.token}")]
        inputs += [TaskRef((array.name, *(t, i, j)[-array.ndim :])) for array in self._resampled]
        return Task(key, _compute_chunk, work, self._times[t], rows[i], columns[j], *inputs)

    @cached_property
    def _times(self) -> list[Integers]:
        """Each run's rows of the record, which its tasks share so that a graph holds them once."""
        return [self.selection.rows[run] for run in self._runs]

    def _graph(self, name: str, chunk_tasks: list[Task]) -> HighLevelGraph:
        process, scene = (
            f"process-{self.process_token}",
            _Scene(self.frame, self.grid, self.mask, self.ranges),
        )
        nodes: list[Any] = [DataNode(process, self.process), DataNode(f"scene-{self.token}", scene), *chunk_tasks]
        for t, run in enumerate(self._runs):
            times = self.selection.prediction_times(run)
            nodes.append(Task((f"factorise-{self.token}", t), _prepare, self.prepare, TaskRef(process), *times))
        rasters: list[Any] = list(self._resampled)
        return HighLevelGraph.from_collections(name, _by_key(nodes), rasters)

    @cached_property
    def _chunks(self) -> tuple[tuple[int, ...], ...]:
        chunks = _chunk_sizes(self.chunking, (len(self.selection), *self.grid.shape), self._default_side)
        if self.samples_a_side == 1:
            return chunks
        times = max(run.stop - run.start for run in self.selection.runs(chunks[0][0])) if self.frame.has_offset else 1
        side = max(isqrt(min(_MOST_SAMPLES, _MOST_SAMPLED_VALUES // times)) // self.samples_a_side, 1)
        sizes = {"time": chunks[0][0], "y": min(chunks[1][0], side), "x": min(chunks[2][0], side)}
        return _chunk_sizes(sizes, (len(self.selection), *self.grid.shape), side)

    @property
    def _default_side(self) -> int:
        """A few chunks would leave cores idle, and all the longer the more a cell costs."""
        (large, small), cells = _CHUNK_SIDES, self.grid.shape[0] * self.grid.shape[1]
        if self.cell_means and cells < _FEWEST_COSTLY_CHUNKS * small**2:
            return small // 2
        is_costly = self.cell_means or self.process.anomalies.solver_name == "vecchia"
        too_few = cells <= (_FEWEST_COSTLY_CHUNKS if is_costly else 2) * large**2
        return small if too_few or len(self.selection) * large**2 > _CHUNK_VALUES else large

    @cached_property
    def _runs(self) -> list[slice]:
        return self.selection.runs(self._chunks[0][0])

    @cached_property
    def _windows(self) -> list[list[slice]]:
        return [chunk_slices(sizes) for sizes in self._chunks[1:]]

    @cached_property
    def _resampled(self) -> list[da.Array]:
        chunks = (tuple(run.stop - run.start for run in self._runs), *self._chunks[1:])
        nearest = {*self.nearest, *self.frame.classes}
        return [
            resample_raster(raster, self.grid, chunks[-raster.ndim :], self.samples_a_side, name in nearest)
            for name, raster in self.covariates.items()
        ]


def _by_key(nodes: list[Any]) -> dict[Any, Any]:
    return {node.key: node for node in nodes}


@single_threaded()
def _prepare(prepare: Callable[..., Prepared], *arguments: Any) -> Prepared:
    return prepare(*arguments)


@single_threaded()
def _compute_chunk(
    work: Callable[[Chunk[Prepared]], Floats],
    times: Integers,
    rows: slice,
    columns: slice,
    model: Prepared,
    scene: _Scene,
    *covariates: Floats,
) -> Floats:
    window = scene.grid.window(rows, columns)
    wanted = np.ones(window.shape, dtype=bool) if scene.mask is None else cells_inside(scene.mask, window)
    named = {}
    for at_stations, values in zip(scene.ranges, covariates, strict=True):
        side = values.shape[-1] // wanted.shape[1]
        at_stations.warn_if_far(values, wanted.repeat(side, axis=0).repeat(side, axis=1))
        named[at_stations.name] = values
    return work(Chunk(model, scene.frame, times, window, wanted, named))


def _chunk_sizes(given: Chunks, shape: tuple[int, int, int], side: int) -> tuple[tuple[int, ...], ...]:
    """Keep as many times together as fit, since they share their covariances."""
    sizes = dict(given) if isinstance(given, Mapping) else {} if given is None else {"y": given, "x": given}
    if not all(
        name in DIMS and isinstance(size, int | np.integer) and (size > 0 or size == -1) for name, size in sizes.items()
    ):
        raise ValueError(
            f"chunks must be a number of cells a side, or a mapping such as {{'time': 30, 'y': 512, 'x': 512}} "
            f"in which -1 takes a whole dimension, not {given!r}."
        )
    height, width = (
        whole if sizes.get(name) == -1 else min(sizes.get(name, side), whole)
        for name, whole in zip("yx", shape[1:], strict=True)
    )
    times = sizes.get("time", max(_CHUNK_VALUES // (height * width), 1))
    chunks = da.core.normalize_chunks((times, height, width), shape)
    _check_chunk_count(chunks, f"{shape[0]:,} times", "Choose fewer times with time=")
    return chunks


def _check_chunk_count(chunks: tuple[tuple[int, ...], ...], subject: str, remedy: str) -> None:
    if (count := np.prod([len(each) for each in chunks])) > _MOST_CHUNKS:
        raise ValueError(
            f"{subject} of {sum(chunks[-2]):,} × {sum(chunks[-1]):,} cells make {count:,} chunks; the limit is "
            f"{_MOST_CHUNKS:,}. {remedy}, a coarser resolution, or larger chunks."
        )


class NarrowingArray(da.Array):
    """A (..., time, y, x) dask array that plans itself again when it is indexed.

    It may lack any of the last three axes that an integer has picked from. Every other operation is dask's own, and
    gives a plain dask array.
    """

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
    """Join nested lists of chunks as dask would, but in memory from `large_empty`.

    First touching that memory can take as long as kriging did, so the threads share the work.
    """
    result = large_empty(tuple(map(sum, chunks)))
    places = list(zip(np.ndindex(*map(len, chunks)), product(*map(chunk_slices, chunks)), strict=True))

    def copy(run: list[Any]) -> None:
        for index, window in run:
            result[window] = reduce(getitem, index or (0,), blocks)

    # Neighbouring chunks share pages of memory, so each thread takes a run of them.
    with dask_workers():
        size = -(-len(places) // (current_workers().threads if result.size > _CHUNK_VALUES else 1))
        on_threads(copy, [places[start : start + size] for start in range(0, len(places), size)])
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
