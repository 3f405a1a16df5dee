"""Dask arrays that plan again, for less, when a part of them is selected.

Dask computes whole chunks, and a chunk holds many times because they share their covariances. So one
date of a season would otherwise cost nearly all of it.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product
from operator import getitem
from typing import Any, Self, TypeAlias

import dask.array as da
import numpy as np

from xr_nscov.arrays import Floats, Integers, chunk_slices, large_empty

# Takes positions in time, a run of rows and a run of columns to the (..., time, y, x) array of just those.
Rebuild: TypeAlias = Callable[[Integers, slice, slice], da.Array]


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
