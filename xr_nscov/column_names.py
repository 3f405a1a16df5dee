"""Renaming columns whose names clash. Case does not tell names apart, since GeoPackages and Shapefiles ignore it."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import pandas as pd

from xr_nscov.messages import listed, warn

_Table = TypeVar("_Table", bound=pd.DataFrame)


def free_name(wanted: str, taken: Iterable[object], suffix: str | None = None) -> str:
    """Return a name that is not taken: the one wanted, or that with the suffix, or else with a number.

    >>> free_name("fid", ["name"]), free_name("fid", ["FID"]), free_name("area", ["AREA"], "_nscov")
    ('fid', 'fid_2', 'area_nscov')
    """
    folded = {str(name).casefold() for name in taken}
    others = (wanted + (suffix * count if suffix else f"_{count + 1}") for count in itertools.count(1))
    return next(name for name in itertools.chain([wanted], others) if name.casefold() not in folded)


def with_columns(table: _Table, columns: Mapping[str, Any], suffix: str) -> _Table:
    """Return the table with more columns. Any whose name is taken gets the suffix, and a warning."""
    table, renamed = table.copy(), []
    for name, values in columns.items():
        free = free_name(name, [*table.columns, *table.index.names], suffix)
        table[free] = values
        if free != name:
            renamed.append(free)
    if renamed:
        warn(f"The table already has columns named like some results, so those results are in {listed(renamed)}.")
    return table
