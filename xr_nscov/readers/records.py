"""Readings from any file, a row for each, before they are checked and tabulated."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyproj

from xr_nscov.cf import in_crs_units
from xr_nscov.messages import listed
from xr_nscov.readers.columns import units_in, words
from xr_nscov.readers.hemispheres import signed
from xr_nscov.readers.numbers import parse_degrees, parse_numbers
from xr_nscov.readers.request import Request
from xr_nscov.readers.roles import Description
from xr_nscov.readers.table import Table, repeated, stacked
from xr_nscov.stations.classes import holds_words, label_of
from xr_nscov.stations.names import DETECTION_LIMIT, plain

# Keeps the caller's names for covariates apart from ours.
COVARIATE = "covariate "
# What files write where a station has no class. "None" is too often a class of its own.
_NO_CLASS = ("NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "-")
_OPTIONAL = (
    "station_name",
    "elevation",
    "units",
    "end",
    "quantity",
    "averaging",
    "validity",
    "event",
    "zone",
    "flag",
    "completeness",
    DETECTION_LIMIT,
)


@dataclass(frozen=True)
class Origin:
    """A table, the row in it of each of its records, its columns of time, and those that played no part.

    ``time`` is None where the header holds times.
    """

    table: Table
    positions: pd.Index
    time: tuple[str, ...] | None
    unused: tuple[str, ...]


@dataclass(frozen=True)
class Records:
    """Readings, and what is known of them.

    Attributes
    ----------
    rows
        ``value`` and, as far as they are known, ``station``, ``time``, ``x``, ``y``, the covariates and
        the columns in ``_OPTIONAL``. Whatever is not a number is categorical.
    axes
        The names that the coordinates had.
    time_name
        Where the times came from, for messages, while they are still text.
    numbered_hours
        Whether any hours are written as numbers, not as a clock's readings.
    roles
        The columns that the value and the optional parts of ``rows`` came from.
    origins
        Where the rows stand in their tables, file after file.
    """

    source: str
    rows: pd.DataFrame
    name: str | None = None
    crs: pyproj.CRS | None = None
    axes: tuple[str | None, str | None] = (None, None)
    time_name: str | None = None
    long_name: str | None = None
    numbered_hours: bool = False
    roles: dict[str, str] = field(default_factory=dict)
    origins: tuple[Origin, ...] = ()


def described(cells: pd.DataFrame, about: Description, table: Table, request: Request) -> pd.DataFrame:
    """Parse the columns that describe stations."""
    columns = {}
    if about.crs is not None and about.crs.is_geographic:
        columns["x"] = parse_degrees(cells[[about.x]], table, request, "longitude")
        columns["y"] = parse_degrees(cells[[about.y]], table, request, "latitude")
        for hemisphere in about.hemispheres:
            axis = "x" if hemisphere.axis == "longitude" else "y"
            columns[axis] = signed(columns[axis], cells, hemisphere, table)
    elif about.crs is not None:
        columns["x"], columns["y"] = (
            parse_numbers(cells[[name]], table, request) * in_crs_units(_unit_of(name), about.crs)
            for name in (about.x, about.y)
        )
    for given, name in about.covariates.items():
        try:
            columns[COVARIATE + given] = parse_numbers(cells[[name]], table, request)
        except ValueError:
            labels = cells[name].astype(str).str.strip()
            labels = labels.mask(labels.isin([*_NO_CLASS, *request.missing]), "")
            if not holds_words(labels.to_numpy()):
                raise
            columns[COVARIATE + given] = pd.Categorical(labels)
    if about.elevation:
        # Nobody asked for it, so it must not stand in the way.
        with suppress(ValueError):
            columns["elevation"] = parse_numbers(cells[[about.elevation]], table, request)
    if about.name:
        columns["station_name"] = cells[about.name].array
    return pd.DataFrame(columns, pd.RangeIndex(len(cells)), copy=False)


def _unit_of(column: str | None) -> str:
    """Give the unit that ends a name such as 'X (km)' or 'northing_km'."""
    return units_in(column or "") or "".join(words(column or "")[1:][-1:])


def joined(files: Sequence[Records]) -> Records:
    """Put the records of several files together, if they are of one kind."""
    first = files[0]
    for other in files[1:]:
        _check_alike(first, other)
    if len(files) == 1:
        return first
    examples = {name: column for each in files for name, column in each.rows.items()}
    examples |= {name: column for each in files for name, column in each.rows.select_dtypes("category").items()}
    columns = {}
    for name, example in examples.items():
        if example.dtype == "category":
            columns[name] = stacked([_as_labels(each.rows, name) for each in files])
        else:
            columns[name] = np.concatenate([each.rows.get(name, np.full(len(each.rows), np.nan)) for each in files])
    name = next((each.name for each in files if each.name), None)
    return replace(
        first,
        source=f"{first.source} and the other files",
        rows=pd.DataFrame(columns, copy=False),
        name=name,
        roles={part: column for each in reversed(files) for part, column in each.roles.items()},
        origins=tuple(origin for each in files for origin in each.origins),
    )


def _as_labels(rows: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of labels. A file that has no word for a covariate's classes has read them as numbers."""
    if name not in rows:
        return pd.Series(repeated("", len(rows)))
    return rows[name] if rows[name].dtype == "category" else rows[name].map(label_of).astype("category")


def _check_alike(one: Records, other: Records) -> None:
    both = f"{one.source!r} and {other.source!r}"
    if one.name and other.name and plain(one.name) != plain(other.name):
        raise ValueError(
            f"{both} hold different quantities, {one.name!r} and {other.name!r}. Read them apart, or give the "
            "columns one name."
        )
    differing = set(one.rows).symmetric_difference(other.rows).difference(_OPTIONAL)
    if unshared := sorted(part for part in differing if not part.startswith("flag ")):
        raise ValueError(f"Only one of {both} has {listed(unshared)}. Give them the same columns, or read them apart.")
    if one.crs and other.crs and not one.crs.equals(other.crs, ignore_axis_order=True):
        raise ValueError(f"{both} are in different CRSs, {one.crs.name!r} and {other.crs.name!r}. Reproject one.")
    if "time" in one.rows and _kind_of_time(one) != _kind_of_time(other):
        raise ValueError(f"{both} have different kinds of time or calendar. Read them apart.")


def _kind_of_time(records: Records) -> tuple[object, ...]:
    times = records.rows["time"].cat.categories
    return times.dtype.kind in "iuf", times.dtype.kind == "M", getattr(times[0], "calendar", None)
