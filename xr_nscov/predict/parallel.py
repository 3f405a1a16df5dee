"""Spreading many small jobs over dask's workers, with a progress bar."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from xr_nscov.fitted.fit import dask_workers
from xr_nscov.messages import stage_bar
from xr_nscov.performance import spread_once

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@dask_workers()
def map_items(
    work: Callable[[Any, Item], Outcome],
    shared: Any,
    items: Sequence[Item],
    per_task: int,
    title: str | None,
    at_once: int | None = None,
) -> list[Outcome]:
    """Return ``work(shared, item)`` for each item, with a progress bar if there is a title and more than one task."""
    with stage_bar(title, len(items), title is not None and len(items) > per_task) as bar:
        return spread_once(work, shared, items, bar.update, per_task, at_once)
