"""A table as a flat list of plain, distinctly named columns."""

import datetime
from typing import Any

import cftime
import pandas as pd

from xr_nscov.column_names import free_name
from xr_nscov.messages import warn

Columns = list[tuple[Any, pd.Series]]


def flat_columns(frame: pd.DataFrame) -> Columns:
    """List the index's levels and then the columns, leaving out an index that says nothing new."""
    columns = [(_flat_name(name), _plain(values)) for name, values in frame.items()]
    if frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame))):
        return columns
    levels = [
        ("index" if name is None else _flat_name(name), _plain(frame.index.get_level_values(position).to_series()))
        for position, name in enumerate(frame.index.names)
    ]
    return new_columns(levels, columns) + columns


def new_columns(candidates: Columns, present: Columns) -> Columns:
    """Keep the candidates that are not there already with the same name and values."""
    return [
        (name, values)
        for name, values in candidates
        if not any(name == other and values.equals(known) for other, known in present)
    ]


def distinct_names(names: list[str]) -> list[str]:
    """Add a number to each name that repeats an earlier one in any case, with a warning."""
    distinct: list[str] = []
    for name in names:
        repeated = name.casefold() in map(str.casefold, distinct)
        distinct.append(free_name(name, [*names, *distinct]) if repeated else name)
    if changes := [f"{old!r} as {new!r}" for old, new in zip(names, distinct, strict=True) if old != new]:
        warn(f"Columns' names must differ by more than case, so the file has {', '.join(changes)}.")
    return distinct


def holds_dates(values: pd.Series) -> bool:
    """Tell whether a column has dates, in any calendar, and nothing else."""
    if values.dtype != object:
        return values.dtype.kind == "M"
    return values.notna().any() and all(
        isinstance(each, datetime.datetime | cftime.datetime) for each in values.dropna()
    )


def iso_dates(values: pd.Series) -> pd.Series:
    """Spell dates in ISO form: alone if all are at midnight, else with a space, as spreadsheets need, and the time."""
    codes, dates = pd.factorize(values)
    stamps = [date.isoformat().replace("T", " ") for date in dates]
    if all(stamp.endswith(" 00:00:00") for stamp in stamps):
        stamps = [stamp.partition(" ")[0] for stamp in stamps]
    # A missing date has the code -1, which takes the last.
    return pd.Series([*stamps, None], dtype=object).take(codes).reset_index(drop=True)


def _flat_name(name: Any) -> Any:
    return "_".join(str(part) for part in name if part != "") if isinstance(name, tuple) else name


def _plain(values: pd.Series) -> pd.Series:
    values = values.reset_index(drop=True)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    # With a gap among them, whole numbers would become floats.
    return values.astype("Int64") if values.cat.categories.dtype.kind == "i" else values.astype(object).infer_objects()
