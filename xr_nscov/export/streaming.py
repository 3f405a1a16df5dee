"""Computing arrays block by block, in bounded memory."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.system import CPU_COUNT
from tqdm.auto import tqdm

from xr_nscov.arrays import Floats
from xr_nscov.messages import stage_bar

BATCH_BYTES = 64 * 2**20
GROUP_BYTES = 384 * 2**20
MOST_BLOCKS_A_WORKER = 32
IN_MEMORY_SIDE = 512
IN_MEMORY_DEPTH = 8
# Quantiles and exceedances along these come from the same task as the prediction.
SUMMARY_DIMENSIONS = ("level", "threshold")


@dataclass(frozen=True, eq=False)
class Block:
    """One chunk of a named variable: its index among the chunks, and its extent along each axis."""

    name: Any
    variable: xr.Variable
    index: tuple[int, ...]
    slices: tuple[slice, ...]

    @property
    def key(self) -> tuple[Any, ...] | None:
        """The dask key, or None if the variable is not a dask array."""
        return (self.variable.data.name, *self.index) if self.variable.chunks else None

    @property
    def nbytes(self) -> int:
        """The memory that the block takes once computed."""
        return math.prod(part.stop - part.start for part in self.slices) * self.variable.dtype.itemsize

    @property
    def place(self) -> tuple[int, ...]:
        """What blocks from one task have in common. Sorting by it takes all of a window's times together."""
        pairs = zip(self.variable.dims, self.index, strict=True)
        index = [position for dimension, position in pairs if dimension not in SUMMARY_DIMENSIONS]
        return (*index[-2:], *index[:-2])


def block_sizes(variable: xr.Variable) -> tuple[tuple[int, ...], ...]:
    """Give the blocks' lengths along each axis."""
    default = (*[1] * variable.ndim, IN_MEMORY_DEPTH, IN_MEMORY_SIDE, IN_MEMORY_SIDE)[-variable.ndim :]
    return variable.chunks or dask.array.core.normalize_chunks(default, variable.shape)


def block_edges(variable: xr.Variable) -> list[list[int]]:
    """Give the offsets at which blocks begin and end along each axis."""
    return [[0, *itertools.accumulate(axis)] for axis in block_sizes(variable)]


def progress_bar(variables: Iterable[xr.Variable], shown: bool) -> tqdm:
    """Make a bar that counts these variables' values."""
    total = sum(variable.size for variable in variables)
    return stage_bar("Writing", total, shown, unit=" cells", unit_scale=True)


def stream_blocks(variables: Mapping[Any, xr.Variable], bar: tqdm) -> Iterator[tuple[Block, Floats]]:
    """Compute every block on the current scheduler, and yield it with its values.

    Only the caller writes, so workers need no lock and no shared disk, and a lost one damages no file.
    """
    lazy = [variable.data for variable in variables.values() if variable.chunks]
    # Built once and only culled for each batch; dask.compute would optimise all of it every time.
    graph = dict(HighLevelGraph.merge(*(array.__dask_graph__() for array in lazy)))
    schedule = get_scheduler(collections=lazy) if lazy else None
    for batch in _batches(list(_groups(variables)), _count_workers(schedule)):
        keys = [block.key for block in batch if block.key]
        computed = dict(zip(keys, schedule(cull(graph, keys)[0], keys), strict=True)) if schedule and keys else {}
        for block in batch:
            yield block, np.asarray(computed[block.key] if block.key else block.variable[block.slices])
            bar.update(block.nbytes // block.variable.dtype.itemsize)
        # Otherwise this batch would stay in memory while the next is computed.
        computed.clear()


def _groups(variables: Mapping[Any, xr.Variable]) -> Iterator[list[Block]]:
    """Gather the blocks at each place, since one task usually yields them all, as far as `GROUP_BYTES` allows."""
    places = defaultdict(list)
    for name, variable in variables.items():
        axes = [list(itertools.starmap(slice, itertools.pairwise(edges))) for edges in block_edges(variable)]
        for index in np.ndindex(*map(len, axes)):
            block = Block(name, variable, index, tuple(axis[at] for axis, at in zip(axes, index, strict=True)))
            if block.nbytes:
                places[block.place].append(block)
    for _, blocks in sorted(places.items()):
        # At least two, so that a prediction stays with its standard error.
        size = max(GROUP_BYTES // max(block.nbytes for block in blocks), 2)
        yield from (blocks[start : start + size] for start in range(0, len(blocks), size))


def _batches(groups: list[list[Block]], workers: int) -> Iterator[list[Block]]:
    """Give each worker the same number of groups: as many as fit in `BATCH_BYTES`, and at least one."""
    largest = max((sum(block.nbytes for block in group) for group in groups), default=1)
    size = workers * min(max(BATCH_BYTES // (largest * workers), 1), MOST_BLOCKS_A_WORKER)
    for start in range(0, len(groups), size):
        yield [block for group in groups[start : start + size] for block in group]


def _count_workers(schedule: object) -> int:
    client = getattr(schedule, "__self__", None)
    if client is not None and hasattr(client, "nthreads"):
        return max(sum(client.nthreads().values()), 1)
    return dask.config.get("num_workers", None) or CPU_COUNT
