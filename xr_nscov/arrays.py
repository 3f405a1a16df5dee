"""The kinds of array that annotations mention, and how large ones are allocated and cut."""

import math
import mmap
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Booleans: TypeAlias = NDArray[np.bool_]


def chunk_slices(sizes: tuple[int, ...]) -> list[slice]:
    """Return the slices of consecutive chunks along an axis."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def large_empty(shape: tuple[int, ...]) -> Floats:
    """Return an empty array, in ordinary pages of memory.

    For a large one NumPy asks for huge pages, which a virtual machine may have to fetch from its host. On the
    one measured, that took a tenth of the time of a season's maps.
    """
    if (size := 8 * math.prod(shape)) < 2**25:
        return np.empty(shape)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY)).reshape(shape)
