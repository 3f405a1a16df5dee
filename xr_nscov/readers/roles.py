"""Which column plays which part."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pandas as pd
import pyproj

from xr_nscov.cf import says_bad, says_good
from xr_nscov.messages import warn
from xr_nscov.readers import aliases
from xr_nscov.readers.columns import REPEAT, called, choices, key, lookup, one_of, require, words
from xr_nscov.readers.date_formats import is_date
from xr_nscov.readers.hemispheres import Hemisphere, hemisphere_columns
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
        aliases.ZONE,
        aliases.COMPLETENESS,
        aliases.CLOCK,
    ),
)
LABELS = names.LABEL.union(*aliases.STATION_NAME[:2])
_CODE = re.compile(r"0\d+|(?=.*\d)(?=.*[A-Za-z])[\w./-]+")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")
# Fewer numbers in a row than this may count up by chance.
_SHORTEST_COUNT = 8
# A column of flags has few codes. GHCN's, which joins several flags, is told by its name.
_MOST_FLAGS = 20
_YES_OR_NO = {"1", "0", "true", "false", "t", "f", "yes", "no", "y", "n", "v"}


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
    hemispheres: tuple[Hemisphere, ...] = ()

    @property
    def columns(self) -> list[str]:
        """All of them."""
        sides = [each.column for each in self.hemispheres]
        return [name for name in (self.x, self.y, self.name, self.elevation, *self.covariates.values(), *sides) if name]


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
    hemispheres = hemisphere_columns(table, x, y) if x and y and crs and crs.is_geographic else ()
    return Description(x, y, crs, name, elevation, covariates, hemispheres)


def coordinate_columns(table: Table, request: Request) -> tuple[str, str] | tuple[None, None]:
    """Prefer the columns given, then points, then x and y with a CRS, then degrees."""
    if request.x is not None and request.y is not None:
        x, y = lookup(table, request.x), lookup(table, request.y)
        return (x, y) if x and y else (None, None)
    if POINT[0] in table.head and any(cell != "nan" for cell in table.head[POINT[0]]):
        return POINT
    planar = called(table.head, names.EASTING), called(table.head, names.NORTHING)
    # Beside x and y, a name such as 'lat_error' is no coordinate.
    degrees = degree_columns([name for name in table.head if not all(planar) or key(name) in _DEGREES])
    projected = request.crs is not None and request.crs.is_projected
    xs, ys = planar if all(planar) and (projected or not all(degrees)) else degrees
    if xs and ys and len(xs) + len(ys) > 2:
        raise ValueError(
            f"Cannot tell which of {choices([*xs, *ys])} are the coordinates in {table.name!r}. "
            f"Pass x={xs[0]!r} and y={ys[0]!r}, or others of them."
        )
    return (xs[0], ys[0]) if xs and ys else (None, None)


def degree_columns(columns: Iterable[str]) -> tuple[list[str], list[str]]:
    """Give the columns of longitude and of latitude: by their whole names, or else by a word in them."""
    columns = list(columns)

    def find(usual: Sequence[set[str]]) -> list[str]:
        known = set().union(*usual)
        return called(columns, *usual) or [name for name in columns if len(words(name)) <= 3 and known & {*words(name)}]

    return find(aliases.FILE_LONGITUDE), find(aliases.FILE_LATITUDE)


def id_candidates(table: Table, about: Description, taken: Sequence[str]) -> list[str]:
    """Give the columns that may hold ids where none has a usual name, the likeliest first.

    In the first rows, each of their labels keeps to one place. `station_ids` tries them on all rows.
    """
    if about.x is None or about.y is None:
        return []
    head, places = table.head, list(zip(table.head[about.x], table.head[about.y], strict=True))
    free = [name for name in head if name not in (*taken, about.x, about.y, about.elevation)]
    fitting = [name for name in free if _identifies(head[name], places) and key(name) not in aliases.ROW_NUMBER]
    fitting = [name for name in fitting if not _is_ancillary(name) or key(name).endswith("code")]
    likely = [name for name in free if key(name) in LABELS or (name in fitting and _looks_like_id(name, head[name]))]
    others = [name for name in fitting if name == next(iter(head)) or not holds_numbers(head[name])]
    return list(dict.fromkeys(likely + others))


def _identifies(cells: Sequence[str], places: Sequence[object]) -> bool:
    """Tell labels, other than dates and decimals, that go one to one with places, but for stations that share one."""
    labels = set(cells)
    if not len(set(zip(cells, places, strict=True))) == len(labels) <= 2 * len(set(places)):
        return False
    return not any(re.fullmatch(r"|-\d+|[-+]?\d*[.,]\d+", label) or is_date(label) for label in labels)


def _looks_like_id(name: str, cells: Sequence[str]) -> bool:
    """Tell ids by a word of their name, or by leading zeros or letters among their digits."""
    coded = any(map(_CODE.fullmatch, cells)) and all(_CODE.fullmatch(cell) or cell.isdigit() for cell in cells)
    return coded or _is_named_as_id(name)


def _is_named_as_id(name: str) -> bool:
    # At the start, NO is nitric oxide.
    return not aliases.ID_WORDS.isdisjoint(words(name)) and words(name)[0] != "no"


def _is_ancillary(name: str) -> bool:
    return bool(re.fullmatch(aliases.ANCILLARY_PATTERN, key(name)))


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


def value_column(table: Table, given: str | None, taken: Sequence[str], places: Sequence[str]) -> str:
    """Give the column of readings: the one given, one with a usual name, or the only one that can be.

    ``places`` are the columns that tell stations apart.
    """
    if given is not None:
        return require(table, given, "value")
    if not any((head := table.head).values()):
        raise no_rows(table.name)
    free = [name for name in head if name not in taken]
    usual = [name for name in free if key(name) in aliases.VALUE or re.fullmatch(aliases.VALUE_PATTERN, key(name))]
    free = [name for name in free if key(name) not in _NEVER_READINGS and name not in POINT and not _is_ancillary(name)]
    numeric = [name for name in free if holds_numbers(head[name]) or _may_fill_later(name, head[name])]
    stations = list(zip(*(head[name] for name in places), strict=True))
    numeric = [name for name in numeric if not _is_id(name, head[name], stations)]
    numeric = [name for name in numeric if not any(is_flag_of(name, other) for other in numeric[: names.MOST_CHOICES])]
    numeric = [name for name in numeric if not _describes_rows(head[name], stations)] or numeric
    # What may yet be a label is never the first that is suggested.
    numeric.sort(key=lambda name: _may_be_label(name, head[name]))
    if (name := one_of("value", usual or numeric, table)) is None:
        raise ValueError(f"Found no column of readings in {table.name!r}, among {choices(head)}. Name it with value=.")
    return name


def _is_id(name: str, cells: Sequence[str], stations: Sequence[object]) -> bool:
    return _is_named_as_id(name) and _identifies(cells, stations) and len(set(cells)) >= len(set(stations))


def _describes_rows(cells: Sequence[str], stations: Sequence[object]) -> bool:
    """Tell numbers that count the rows, or that differ between stations and never change at one."""
    counts = [[str(first + row) for row in range(len(cells))] for first in (0, 1)]
    if len(cells) >= _SHORTEST_COUNT and cells in counts:
        return True
    count = len(set(stations))
    fixed = count > 2 and len(set(zip(cells, stations, strict=True))) == count
    return fixed and len(stations) >= 3 * count and len(set(cells)) > count / 2


def _may_be_label(name: str, cells: Sequence[str]) -> bool:
    """Tell whole numbers that may be ids, codes or steps of time."""
    if not all(map(str.isdecimal, cells)):
        return False
    distinct = len(set(cells))
    long_and_few = distinct <= len(cells) / 4 and min(map(len, cells)) > 2
    counts_up = distinct > 2 and int(max(cells, key=int)) - int(min(cells, key=int)) < distinct
    return (
        distinct == len(cells) or long_and_few or counts_up or any(map(_CODE.fullmatch, cells)) or _is_named_as_id(name)
    )


def flag_columns(table: Table, value: str, taken: Sequence[str]) -> list[str]:
    """Name the columns of the readings' quality flags: their own, as in 'TMAX_QC' or 'QRR', or else the table's."""

    def holds_flags(name: str) -> bool:
        return holds_codes(table.head[name]) or key(name).endswith("attributes")

    free = [name for name in table.head if name not in taken]
    if own := [name for name in free if is_flag_of(name, value) and holds_flags(name)]:
        return own
    # Alone, Q is a discharge or a radiation.
    shared = [name for name in free if re.fullmatch(aliases.FLAG_PATTERN, key(name)) and key(name) != "q"]
    others = [name for name in free if name not in shared]
    shared += [name for name in others if hints_at_flags(name, others) and are_verdicts(name, table.head[name])]
    return list(filter(holds_flags, beside_value(table, shared, value, taken)))


def holds_codes(cells: Sequence[str]) -> bool:
    """Tell a few labels that are neither decimals nor dates."""
    codes = set(cells)
    return len(codes) <= _MOST_FLAGS and not any(_FRACTION.fullmatch(code) or is_date(code) for code in codes)


def hints_at_flags(name: str, columns: Sequence[str]) -> bool:
    """Tell a name such as 'is_valid' or 'Remarks', unless it shares a word with another column, whose flag it is."""
    return bool(re.search(aliases.FLAG_HINT_PATTERN, key(name))) and not is_of_another(name, columns)


def is_of_another(name: str, columns: Sequence[str]) -> bool:
    """Tell a flag's name that shares a word with one of the columns, as 'valid_wind' does with 'wind_speed'."""
    subject = {word for word in words(name) if not re.search(aliases.FLAG_HINT_PATTERN, word)}
    return not all(subject.isdisjoint(words(other)) for other in columns if other != name)


def are_verdicts(name: str, cells: Sequence[str]) -> bool:
    """Tell codes that call readings good or bad. Sentences are notes, and a reading not yet validated is not bad."""
    codes = {cell.lower() for cell in cells}
    if any(" " in code for code in codes):
        return False
    if re.search(r"(?<!in)valid(?!at)", key(name)) and codes <= _YES_OR_NO:
        return True
    return any(map(says_bad, codes)) or all(says_good(code) and code not in _YES_OR_NO for code in codes)


def beside_value(table: Table, columns: Sequence[str], value: str, taken: Sequence[str]) -> list[str]:
    """Where a name recurs for each quantity, as in 'O3, unit, NO2, unit', keep only the value's own column."""
    header = list(table.head)
    recurring = {name.replace(REPEAT, "") for name in header if REPEAT in name}
    copies = [name for name in columns if name.replace(REPEAT, "") in recurring]
    if not copies:
        return list(columns)
    single = [name for name in header if name.replace(REPEAT, "") not in recurring and name not in taken]
    quantities = sorted(map(header.index, {value, *(name for name in single if holds_numbers(table.head[name]))}))
    positions, at = sorted(map(header.index, copies)), header.index(value)
    if positions[0] < quantities[0] and positions[-1] < quantities[-1]:
        own = header[max((each for each in quantities if each < at), default=0) : at]
    else:
        own = header[at : min((each for each in quantities if each > at), default=len(header))]
    return [name for name in columns if name in own or name not in copies]


def is_flag_of(name: str, value: str) -> bool:
    """Tell a name made of the value's and a flag's, such as 'TMAX_QC'."""
    rests = {key(name).removeprefix(key(value)), key(name).removesuffix(key(value))} - {key(name)}
    return any(re.fullmatch(aliases.FLAG_PATTERN, rest) for rest in rests)


def censoring_columns(table: Table, value: str) -> tuple[str | None, str | None]:
    """Give the column of signs such as '<' beside the readings, and the column of their detection limits."""
    columns = list(table.head)
    signs = [name for name in columns if all(re.fullmatch(f"{BELOW}|[>=]?", cell) for cell in table.head[name])]
    signs = [name for name in signs if any(table.head[name]) or re.search(aliases.SIGN_PATTERN, key(name))]
    offsets = {name: columns.index(name) - columns.index(value) for name in signs}
    if len(signs) > 1:
        # Each quantity has its own, all on one side: before their numbers, if numbers follow the last sign.
        following = columns[columns.index(signs[-1]) + 1 :][:1]
        side = -1 if any(holds_numbers(table.head[name]) for name in following) else 1
        signs = [name for name in signs if offsets[name] == side]
    elif key(value) not in aliases.VALUE:
        signs = [name for name in signs if abs(offsets[name]) == 1]
    limits = [name for name in called(columns, aliases.DETECTION_LIMIT) if name != value]
    return next(iter(signs), None), next(iter(limits), None)


def no_crs(what: str) -> ValueError:
    """Ask for a CRS."""
    return ValueError(
        f"{what} have no CRS. Pass the one they are in, such as crs='EPSG:32616', or crs='EPSG:4326' for "
        "longitudes and latitudes."
    )


def _may_fill_later(name: str, cells: list[str]) -> bool:
    empty = len(cells) >= HEAD_ROWS and all(cell.lower() in MISSING_MARKS for cell in cells)
    return empty and not re.search(f"{aliases.NOTES_PATTERN}|flag", key(name))


def _crs(table: Table, x: str, y: str, request: Request) -> pyproj.CRS:
    if all(key(name) in _DEGREES or any(degree_columns([name])) for name in (x, y)):
        crs = request.crs or pyproj.CRS("EPSG:4326")
        # A projection given for degrees describes other coordinates; these share only its datum.
        small = all(re.match(r"\D*\d{0,3}([.,]\d*)?($|\s*[°ºNSEW])", cell) for cell in table.head[x] + table.head[y])
        return crs.geodetic_crs if crs.is_projected and small and crs.geodetic_crs else crs
    declared = table.crs if (x, y) == POINT else None
    if request.crs and declared and not declared.equals(request.crs, ignore_axis_order=True):
        warn(f"{table.name!r} says that it is in {declared.name!r}, but was taken to be in {request.crs.name!r}.")
    if (chosen := request.crs or declared) is None:
        raise no_crs(
            f"The points of {table.name!r}" if (x, y) == POINT else f"The columns {x!r} and {y!r} of {table.name!r}"
        )
    return chosen
