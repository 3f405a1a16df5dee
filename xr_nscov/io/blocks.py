"""Computing layers block by block, in bounded memory."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array
import numpy as np
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.system import CPU_COUNT

from xr_nscov.arrays import Floats
from xr_nscov.io.layers import Layer

BATCH_BYTES = 64 * 2**20
MOST_BLOCKS_A_WORKER = 32
IN_MEMORY_CHUNKS = (8, 512, 512)


@dataclass(frozen=True)
class Block:
    """One chunk of a layer: its index among the chunks, and its bands, rows and columns."""

    layer: Layer
    index: tuple[int, ...]
    slices: tuple[slice, ...]

    @property
    def key(self) -> tuple[Any, ...] | None:
        """The dask key, or None if the layer is in memory."""
        return (self.layer.values.name, *self.index) if _is_lazy(self.layer) else None

    @property
    def nbytes(self) -> int:
        """The memory that the block takes once computed."""
        return math.prod(part.stop - part.start for part in self.slices) * self.layer.values.dtype.itemsize


def chunk_edges(layer: Layer) -> list[list[int]]:
    """Give the offsets at which chunks begin and end, along band, y and x."""
    chunks = layer.values.chunks if _is_lazy(layer) else IN_MEMORY_CHUNKS
    sizes = dask.array.core.normalize_chunks(chunks, layer.values.shape)
    return [[0, *itertools.accumulate(axis)] for axis in sizes]


def stream_blocks(layers: Sequence[Layer], consume: Callable[[Block, Floats], None]) -> None:
    """Compute every block once on the current scheduler, and hand it to `consume` in this thread."""
    lazy = [layer.values for layer in layers if _is_lazy(layer)]
    # Built once and only culled for each batch; dask.compute would optimise all of it every time.
    graph = dict(HighLevelGraph.merge(*(array.__dask_graph__() for array in lazy)))
    schedule = get_scheduler(collections=lazy) if lazy else None
    for batch in _batches(_groups(layers), _count_workers(schedule)):
        keys = [block.key for block in batch if block.key]
        computed = dict(zip(keys, schedule(cull(graph, keys)[0], keys), strict=True)) if schedule and keys else {}
        for block in batch:
            consume(block, np.asarray(computed[block.key] if block.key else block.layer.values[block.slices]))
        # Otherwise this batch would stay in memory while the next is computed.
        computed.clear()


def _groups(layers: Sequence[Layer]) -> list[list[Block]]:
    """Gather the same block of all layers, since one task usually yields them all."""
    groups = defaultdict(list)
    for layer in layers:
        axes = [list(itertools.starmap(slice, itertools.pairwise(edges))) for edges in chunk_edges(layer)]
        for index in np.ndindex(*map(len, axes)):
            band, row, column = index
            slices = axes[0][band], axes[1][row], axes[2][column]
            groups[row, column, band].append(Block(layer, index, slices))
    return [groups[position] for position in sorted(groups)]


def _batches(groups: list[list[Block]], workers: int) -> Iterator[list[Block]]:
    """Give each worker the same number of groups: as many as fit in `BATCH_BYTES`, and at least one."""
    largest = max(sum(block.nbytes for block in group) for group in groups)
    size = workers * min(max(BATCH_BYTES // (largest * workers), 1), MOST_BLOCKS_A_WORKER)
    for start in range(0, len(groups), size):
        yield [block for group in groups[start : start + size] for block in group]


def _count_workers(schedule: object) -> int:
    client = getattr(schedule, "__self__", None)
    if client is not None and hasattr(client, "nthreads"):
        return max(sum(client.nthreads().values()), 1)
    return dask.config.get("num_workers", None) or CPU_COUNT


def _is_lazy(layer: Layer) -> bool:
    return isinstance(layer.values, dask.array.Array)
