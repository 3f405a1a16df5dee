"""A dask.distributed client, as the `Cluster` that does pieces of work."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

# A worker that dies takes its data with it. If that happens this often in one call, the work itself is killing them.
_MOST_LOSSES = 3


@dataclass(frozen=True)
class DaskCluster:
    """The workers of a client."""

    client: Any

    @property
    def threads(self) -> int:
        """How many tasks they can run at once. An adaptive cluster may have no worker until it is given a task."""
        return max(sum(self.client.nthreads().values()), 1)

    @contextmanager
    def holding(
        self, shared: Any, batches: Sequence[Any], at_once: int | None
    ) -> Iterator[Callable[[Callable[[Any, Any], Any]], Iterator[Any]]]:
        """Send the data, and yield a function that takes a task to ``task(shared, batch)`` for each batch, in order."""
        window = len(batches) if at_once is None else at_once * max(len(self.client.nthreads()), 1)
        job = _Job(self.client, [_Parcel(each) for each in (shared, *batches)], window)
        try:
            job.send()
            yield job.run
        finally:
            job.release()


@dataclass(frozen=True, eq=False)
class _Parcel:
    """Data that dask is not to look inside."""

    contents: Any


def _open_and_run(task: _Parcel, shared: _Parcel, batch: _Parcel) -> _Parcel:
    return _Parcel(task.contents(shared.contents, batch.contents))


@dataclass
class _Job:
    """What is shared and the batches, as ``parcels`` here and ``sent`` on the workers, with the tasks ``under_way``."""

    client: Any
    parcels: list[_Parcel]
    window: int
    sent: list[Any] = field(default_factory=list)
    under_way: deque[Any] = field(default_factory=deque)

    def send(self) -> None:
        self.release()
        if not self.client.nthreads():
            self.client.submit(int, pure=False).result()
        self.sent = self.client.scatter(self.parcels, hash=False)

    def release(self) -> None:
        """Let the cluster forget the data, and the tasks that have not begun."""
        self._drop_tasks()
        while self.sent:
            self.sent.pop().release()

    def _drop_tasks(self) -> None:
        while self.under_way:
            self.under_way.pop().release()

    def run(self, task: Callable[[Any, Any], Any]) -> Iterator[Any]:
        # A call that failed leaves tasks behind, whose outcomes are not this one's.
        self._drop_tasks()
        done = losses = 0
        while done < len(self.parcels) - 1:
            try:
                shared, *batches = self.sent
                for batch in batches[done + len(self.under_way) : done + self.window]:
                    self.under_way.append(self.client.submit(_open_and_run, _Parcel(task), shared, batch, pure=False))
                outcome = self.under_way.popleft().result().contents
            except CancelledError as error:
                if (losses := losses + 1) == _MOST_LOSSES:
                    raise RuntimeError(
                        f"The cluster lost a worker {losses} times over the same work, perhaps for want of memory. "
                        "Give each worker more, or close the client to work in this process."
                    ) from error
                self.send()
            else:
                done += 1
                yield outcome
