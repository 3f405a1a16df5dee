"""How the numerical code uses the machine: compiled loops, a limit on BLAS threads, and large allocations.

Dask supplies the parallelism. So compiled loops release the interpreter's lock, and BLAS keeps to one thread,
since nested pools only compete for the same cores.
"""

import math
import mmap
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from xr_nscov.arrays import Floats

_Loop = TypeVar("_Loop", bound=Callable[..., None])
_Piece = TypeVar("_Piece")
_Outcome = TypeVar("_Outcome")

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0
_controller = cache(ThreadpoolController)


def compiled(loop: _Loop) -> _Loop:
    """Compile a loop on first use, keep it on disk if possible, and let it run without the interpreter's lock."""
    # Reordering sums lets the compiler vectorise them; NaN and infinity keep their meaning.
    jit = partial(numba.njit, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
    try:
        return cast(_Loop, jit(cache=True)(loop))
    except RuntimeError:
        # Numba found no folder to write in, as in a read-only install with no home. Each process then compiles anew.
        return cast(_Loop, jit()(loop))


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread. The limit is process-wide, so the last thread to leave lifts it."""
    global _holders
    with _lock:
        if _holders == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()


def on_threads(work: Callable[[_Piece], _Outcome], pieces: Sequence[_Piece]) -> list[_Outcome]:
    """Return the outcome of each piece of work, in order. Only the main thread starts others, so pools never nest."""
    if len(pieces) < 2 or threading.current_thread() is not threading.main_thread():
        return [work(piece) for piece in pieces]
    with single_threaded(), ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(work, pieces))


@contextmanager
def spread(
    work: Callable[..., _Outcome], shared: Any, pieces: Sequence[Any]
) -> Iterator[Callable[..., list[_Outcome]]]:
    """Yield a function that takes further arguments to ``work(shared, piece, *arguments)`` for each piece, in order."""
    yield lambda *arguments: on_threads(lambda piece: work(shared, piece, *arguments), pieces)


def large_empty(shape: tuple[int, ...]) -> Floats:
    """Return an empty array, in ordinary pages of memory.

    For a large one NumPy asks for huge pages, which a virtual machine may have to fetch from its host. On the
    one measured, that took a tenth of the time of a season's maps.
    """
    if (size := 8 * math.prod(shape)) < 2**25:
        return np.empty(shape)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY)).reshape(shape)
