"""Keeping the rows that the caller chose, by ``where=`` or by a quantity's name in ``value=``."""

import pandas as pd

from xr_nscov.readers.columns import choices, require
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import Table, folded
from xr_nscov.stations.names import MOST_CHOICES


class AbsentRowsError(ValueError):
    """A table has none of the rows that the caller chose, though another may."""


def conditions(table: Table, request: Request) -> dict[str, list[str]]:
    """Give the columns named in ``where=``, and the labels to keep of each."""
    found: dict[str, list[str]] = {}
    for name, _, label in (condition.partition("=") for condition in request.where):
        found.setdefault(require(table, name.strip(), "where"), []).append(label.strip())
    return found


def selected(cells: pd.DataFrame, where: dict[str, list[str]], table: Table, request: Request) -> pd.DataFrame:
    """Keep the rows that have one of the labels in each of the columns."""
    for name, labels in where.items():
        if (kept := _having(cells, name, labels, request)) is None:
            raise AbsentRowsError(
                f"No row of {table.name!r} has {choices(labels)} in {name!r}. "
                f"For where=, choose from {choices(cells[name].unique())}."
            )
        cells = kept
    return cells


def picked(cells: pd.DataFrame, columns: list[str], table: Table, request: Request) -> pd.DataFrame:
    """Keep the rows of the quantity in ``value=``, by the first of the columns that has it."""
    for name in columns:
        if (kept := _having(cells, name, [str(request.value)], request)) is not None:
            return kept
    kinds = [label for name in columns for label in cells[name].unique()][:MOST_CHOICES]
    raise AbsentRowsError(
        f"{table.name!r} has no column or quantity {request.value!r}. "
        f"For value=, choose from {choices([*kinds, *table.head])}."
    )


def _having(cells: pd.DataFrame, name: str, labels: list[str], request: Request) -> pd.DataFrame | None:
    wanted = {folded(label).removesuffix(".0") for label in labels}
    kept = cells[name].isin([each for each in cells[name].cat.categories if folded(each).removesuffix(".0") in wanted])
    if not kept.any():
        return None
    request.account.drop((~kept).sum(), f"where {name!r} is not {choices(labels)}")
    return cells[kept]
