"""Spreading many small jobs over dask's current scheduler."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar
from uuid import uuid4

import dask
from tqdm.auto import tqdm

from xr_nscov.performance import single_threaded

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Progress is reported after each round of this many tasks, enough to keep a workstation's cores busy.
_TASKS_IN_A_ROUND = 32


def map_items(
    work: Callable[[Any, Item], Outcome], shared: Any, items: Sequence[Item], per_task: int, title: str | None
) -> list[Outcome]:
    """Return ``work(shared, item)`` for each item, with a progress bar if there is a title."""
    if len(items) <= per_task:
        return _run(work, shared, items)

    def opaque(value: Any) -> Any:
        return dask.delayed(value, name=f"input-{uuid4().hex}", traverse=False)

    batches, once = [items[start : start + per_task] for start in range(0, len(items), per_task)], opaque(shared)
    outcomes: list[Outcome] = []
    with tqdm(total=len(items), desc=title, disable=title is None) as bar:
        for start in range(0, len(batches), _TASKS_IN_A_ROUND):
            tasks = [
                dask.delayed(_run)(work, once, opaque(batch)) for batch in batches[start : start + _TASKS_IN_A_ROUND]
            ]
            outcomes += [outcome for batch in dask.compute(*tasks) for outcome in batch]
            bar.update(len(outcomes) - bar.n)
    return outcomes


@single_threaded()
def _run(work: Callable[[Any, Item], Outcome], shared: Any, items: Sequence[Item]) -> list[Outcome]:
    return [work(shared, item) for item in items]
