"""How the numerical code uses the machine: compiled loops, threads or a cluster, and large allocations.

Work is cut into pieces, and dask's settings say who does them (`fitted.fit.dask_workers`). So compiled loops release
the interpreter's lock, and BLAS keeps to one thread, since nested pools only compete for the same cores. For that
reason too, a piece does all of its own pieces itself. Outcomes, warnings and errors come back in the pieces' order, so
nothing depends on the number of workers.
"""

import math
import mmap
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from xr_nscov.arrays import Floats
from xr_nscov.messages import held_warnings, warn

_Loop = TypeVar("_Loop", bound=Callable[..., object])
_Piece = TypeVar("_Piece")
_Outcome = TypeVar("_Outcome")
# A batch's outcomes, and its warnings.
_Done: TypeAlias = tuple[list[Any], list[str]]

# Windows cannot interrupt a wait for a thread, so it is taken up again after so many seconds.
_PATIENCE = 0.2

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


class Cluster(Protocol):
    """Other processes, which keep what they are sent for as long as it is needed."""

    @property
    def threads(self) -> int:
        """How many tasks they can run at once."""

    def holding(
        self, shared: Any, batches: Sequence[Any], at_once: int | None
    ) -> AbstractContextManager[Callable[[Callable[[Any, Any], Any]], Iterable[Any]]]:
        """Send the data, and give a function that takes a task to ``task(shared, batch)`` for each batch, in order.

        No more than ``at_once`` tasks for each process are under way.
        """


@dataclass(frozen=True)
class Workers:
    """Who does the pieces: so many local threads, and perhaps a cluster. Setting ``stop`` abandons the work."""

    threads: int = 1
    cluster: Cluster | None = None
    stop: threading.Event = field(default_factory=threading.Event)


_workers: ContextVar[Workers | None] = ContextVar("workers", default=None)


def current_workers() -> Workers:
    """Return the workers that are in use: the calling thread alone, unless `using` has named others."""
    return _workers.get() or Workers()


@contextmanager
def using(workers: Workers) -> Iterator[None]:
    """Give the pieces of work to these workers, unless an enclosing call has chosen already."""
    token = _workers.set(_workers.get() or workers)
    try:
        with single_threaded():
            yield
    finally:
        _workers.reset(token)


def check_not_abandoned() -> None:
    """End a piece of work whose caller has failed or was interrupted. A thread cannot be stopped from outside."""
    if (workers := _workers.get()) is not None and workers.stop.is_set():
        raise CancelledError


def on_threads(work: Callable[[_Piece], _Outcome], pieces: Sequence[_Piece]) -> list[_Outcome]:
    """Return the outcome of each piece of work, in order. All are done in this process, so they may share arrays."""
    return _collect(_locally(lambda _, piece: work(piece), None, [[piece] for piece in pieces]))


@contextmanager
def spread(
    work: Callable[..., _Outcome], shared: Any, pieces: Sequence[Any]
) -> Iterator[Callable[..., list[_Outcome]]]:
    """Yield a function that takes further arguments to ``work(shared, piece, *arguments)`` for each piece, in order.

    A cluster gets ``shared`` and the pieces once, and each call is one task for each of its threads.
    """
    cluster = current_workers().cluster
    if cluster is None or len(pieces) < 2:
        yield lambda *arguments: on_threads(lambda piece: work(shared, piece, *arguments), pieces)
        return
    with cluster.holding(shared, _batches(pieces, math.ceil(len(pieces) / cluster.threads)), None) as run:
        yield lambda *arguments: _collect(run(partial(_do_batch, work, arguments, None)))


def spread_once(
    work: Callable[[Any, _Piece], _Outcome],
    shared: Any,
    pieces: Sequence[_Piece],
    advance: Callable[[int], object],
    per_task: int = 1,
    at_once: int | None = None,
) -> list[_Outcome]:
    """Return ``work(shared, piece)`` for each of some long pieces, and tell ``advance`` how many more are done.

    One process has room for ``at_once`` tasks. If that is one, they take turns here, and spread their own pieces.
    """
    cluster, batches = current_workers().cluster, _batches(pieces, per_task)
    if cluster is None or len(batches) < 2 or at_once == 1:
        return _collect(_locally(work, shared, batches, at_once), advance)
    with cluster.holding(shared, batches, at_once) as run:
        return _collect(run(partial(_do_batch, work, (), None)), advance)


def _batches(pieces: Sequence[_Piece], size: int) -> list[Sequence[_Piece]]:
    return [pieces[start : start + size] for start in range(0, len(pieces), size)]


def _collect(batches: Iterable[_Done], advance: Callable[[int], object] = lambda _: None) -> list[Any]:
    """Join the batches' outcomes as they arrive, and issue their warnings."""
    outcomes = []
    for some, warnings in batches:
        outcomes += some
        for message in warnings:
            warn(message)
        advance(len(some))
    return outcomes


def _locally(
    work: Callable[..., Any], shared: Any, batches: Sequence[Sequence[Any]], at_once: int | None = None
) -> Iterator[_Done]:
    workers = current_workers()
    threads = min(workers.threads, len(batches), at_once or len(batches))
    if threads < 2:
        yield from ((_do_pieces(work, (), shared, batch), []) for batch in batches)
        return
    stop, pool = threading.Event(), ThreadPoolExecutor(threads, "nscov")
    try:
        futures = [pool.submit(copy_context().run, _do_batch, work, (), stop, shared, batch) for batch in batches]
        for future in futures:
            while not wait([future], _PATIENCE).done:
                pass
            yield future.result()
    finally:
        # After an error or Ctrl-C, the pieces under way are not waited for. They end at their own next piece.
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _do_batch(
    work: Callable[..., Any],
    arguments: tuple[Any, ...],
    stop: threading.Event | None,
    shared: Any,
    batch: Sequence[Any],
) -> _Done:
    """Do some pieces on a worker's thread, which has no helpers of its own and no user to warn."""
    token = _workers.set(Workers(stop=stop or threading.Event()))
    try:
        with single_threaded(), held_warnings() as warnings:
            return _do_pieces(work, arguments, shared, batch), warnings
    finally:
        _workers.reset(token)


def _do_pieces(work: Callable[..., Any], arguments: tuple[Any, ...], shared: Any, batch: Sequence[Any]) -> list[Any]:
    check_not_abandoned()
    return [work(shared, piece, *arguments) for piece in batch]


def large_empty(shape: tuple[int, ...]) -> Floats:
    """Return an empty array, in ordinary pages of memory.

    For a large one NumPy asks for huge pages, which a virtual machine may have to fetch from its host. On the
    one measured, that took a tenth of the time of a season's maps.
    """
    if (size := 8 * math.prod(shape)) < 2**25:
        return np.empty(shape)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY)).reshape(shape)
