"""Which column plays which part."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd
import pyproj

from xr_nscov.messages import warn
from xr_nscov.readers import aliases
from xr_nscov.readers.columns import called, choices, key, lookup, one_of, require
from xr_nscov.readers.numbers import BELOW, MISSING_MARKS, holds_numbers
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import HEAD_ROWS, POINT, Table, combined, no_rows
from xr_nscov.stations import names
from xr_nscov.stations.from_xarray import DEGREES

_DEGREES = DEGREES.union(*aliases.FILE_LONGITUDE, *aliases.FILE_LATITUDE)
_NEVER_READINGS = _DEGREES.union(
    *(*aliases.FILE_STATION, *aliases.STATION_NAME, *aliases.QUANTITY, *aliases.CALENDAR.values(), *aliases.FILE_TIME),
    *(
        names.EASTING,
        names.NORTHING,
        aliases.ELEVATION,
        names.LABEL,
        aliases.UNITS,
        aliases.VALIDITY,
        aliases.DETECTION_LIMIT,
        aliases.END,
        aliases.CLOCK,
    ),
)


@dataclass(frozen=True)
class Description:
    """The columns that describe stations, in a table of readings or of sites.

    ``covariates`` maps the caller's names to the columns that this table has for them.
    """

    x: str | None = None
    y: str | None = None
    crs: pyproj.CRS | None = None
    name: str | None = None
    elevation: str | None = None
    covariates: dict[str, str] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """All of them."""
        return [name for name in (self.x, self.y, self.name, self.elevation, *self.covariates.values()) if name]


def describe(table: Table, request: Request, *, placed: bool = True) -> Description:
    """Find the name, the elevation, the covariates and, if ``placed``, the coordinates."""
    name = next(iter(called(table.head, *aliases.STATION_NAME)), None)
    elevation = next(iter(called(table.head, aliases.ELEVATION)), None)
    found = {
        given: lookup(table, given) or (elevation if given == "elevation" else None) for given in request.covariates
    }
    covariates = {given: column for given, column in found.items() if column}
    x, y = coordinate_columns(table, request) if placed else (None, None)
    crs = None if x is None or y is None else _crs(table, x, y, request)
    return Description(x, y, crs, name, elevation, covariates)


def coordinate_columns(table: Table, request: Request) -> tuple[str, str] | tuple[None, None]:
    """Prefer the columns given, then points, then x and y with a CRS, then degrees."""
    if request.x is not None and request.y is not None:
        x, y = lookup(table, request.x), lookup(table, request.y)
        return (x, y) if x and y else (None, None)
    if POINT[0] in table.head and any(cell != "nan" for cell in table.head[POINT[0]]):
        return POINT
    planar = called(table.head, names.EASTING), called(table.head, names.NORTHING)
    degrees = called(table.head, *aliases.FILE_LONGITUDE), called(table.head, *aliases.FILE_LATITUDE)
    projected = request.crs is not None and request.crs.is_projected
    xs, ys = planar if all(planar) and (projected or not all(degrees)) else degrees
    x, y = one_of("x", xs, table), one_of("y", ys, table)
    return (x, y) if x and y else (None, None)


def station_columns(table: Table, request: Request) -> tuple[str, ...]:
    """Give the columns of the station's id, if they were given or have a usual name."""
    if request.station:
        return tuple(dict.fromkeys(require(table, name, "station") for name in request.station))
    if parts := id_in_parts(table):
        return parts
    name = one_of("station", called(table.head, *aliases.FILE_STATION), table)
    return () if name is None else (name,)


def id_in_parts(table: Table) -> tuple[str, ...]:
    """Give the columns of an id that comes as a state, a county and a site."""
    parts = [called(table.head, usual) for usual in aliases.STATION_PARTS]
    return tuple(part[0] for part in parts) if all(parts) else ()


def station_ids(cells: pd.DataFrame, columns: Sequence[str]) -> pd.Categorical:
    """Join an id's columns, restoring the zeros that spreadsheets drop from a state, a county and a site."""
    usual = len(columns) == len(aliases.STATION_PARTS) and all(
        key(name) in part for name, part in zip(columns, aliases.STATION_PARTS, strict=True)
    )
    widths = aliases.STATION_PART_DIGITS if usual else (0,) * len(columns)

    def join(*parts: str) -> str:
        return "-".join(map(str.zfill, parts, widths)) if all(parts) else ""

    return combined([cells[name] for name in columns], join)


def value_column(table: Table, given: str | None, taken: list[str]) -> str:
    """Give the column of readings: the one given, one with a usual name, or the only one that can be."""
    if given is not None:
        return require(table, given, "value")
    free = [name for name in table.head if name not in taken]
    usual = [name for name in free if key(name) in aliases.VALUE or re.fullmatch(aliases.VALUE_PATTERN, key(name))]
    free = [name for name in free if key(name) not in _NEVER_READINGS and name not in POINT]
    free = [name for name in free if not re.fullmatch(aliases.ANCILLARY_PATTERN, key(name))]
    numeric = [name for name in free if holds_numbers(table.head[name]) or _may_fill_later(table.head[name])]
    if not any(table.head.values()):
        raise no_rows(table.name)
    if (name := one_of("value", usual or numeric, table)) is None:
        raise ValueError(
            f"Found no column of readings in {table.name!r}, among {choices(table.head)}. Name it with value=."
        )
    return name


def censoring_columns(table: Table, value: str) -> tuple[str | None, str | None]:
    """Give the column of signs such as '<' next to the readings, and the column of their detection limits."""
    columns = list(table.head)
    position = columns.index(value)
    signs = [name for name in columns if all(re.fullmatch(f"{BELOW}|[>=]?", cell) for cell in table.head[name])]
    signs = [name for name in signs if any(table.head[name]) or re.search(aliases.SIGN_PATTERN, key(name))]
    if len(signs) > 1:
        # Each quantity has its own, and all are on one side of their numbers: after them if the last column is one.
        step = (
            1
            if columns[-1] == signs[-1] or not holds_numbers(table.head[columns[columns.index(signs[-1]) + 1]])
            else -1
        )
        signs = [name for name in signs if columns.index(name) == position + step]
    elif key(value) not in aliases.VALUE:
        signs = [name for name in signs if abs(columns.index(name) - position) == 1]
    limits = [name for name in called(columns, aliases.DETECTION_LIMIT) if name != value]
    return next(iter(signs), None), next(iter(limits), None)


def no_crs(what: str) -> ValueError:
    """Ask for a CRS."""
    return ValueError(
        f"{what} have no CRS. Pass the one they are in, such as crs='EPSG:32616', or crs='EPSG:4326' for "
        "longitudes and latitudes."
    )


def _may_fill_later(cells: list[str]) -> bool:
    return len(cells) >= HEAD_ROWS and all(cell.lower() in MISSING_MARKS for cell in cells)


def _crs(table: Table, x: str, y: str, request: Request) -> pyproj.CRS:
    if key(x) in _DEGREES and key(y) in _DEGREES:
        crs = request.crs or pyproj.CRS("EPSG:4326")
        # A projection given for degrees describes other coordinates; these share only its datum.
        small = all(re.match(r"\D*\d{0,3}([.,]\d*)?$", cell) for cell in table.head[x] + table.head[y])
        return crs.geodetic_crs if crs.is_projected and small and crs.geodetic_crs else crs
    declared = table.crs if (x, y) == POINT else None
    if request.crs and declared and not declared.equals(request.crs, ignore_axis_order=True):
        warn(f"{table.name!r} says that it is in {declared.name!r}, but was taken to be in {request.crs.name!r}.")
    if (chosen := request.crs or declared) is None:
        raise no_crs(
            f"The points of {table.name!r}" if (x, y) == POINT else f"The columns {x!r} and {y!r} of {table.name!r}"
        )
    return chosen
