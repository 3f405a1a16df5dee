"""Stations' places that stand above a table of readings: a table of sites, or one station's particulars."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import PurePath

from xr_nscov.readers import aliases
from xr_nscov.readers.columns import called
from xr_nscov.readers.date_formats import is_date, is_packed_time
from xr_nscov.readers.header import Rows, is_filler, name_columns
from xr_nscov.readers.numbers import holds_numbers
from xr_nscov.readers.roles import degree_columns
from xr_nscov.readers.table import Table, from_rows, with_constants
from xr_nscov.stations import names

# How far down a table of sites may start, and how far below it the readings.
_LONGEST_PREAMBLE = 100
_MOST_COLUMNS = 100
_COORDINATE = re.compile(r"[-+−NSEW ]*\d[\d.,°º'\" :]*[NSEW]?")
_TIME_NAMES = set().union(*aliases.FILE_TIME, aliases.CALENDAR["year"])


def sites_above(name: str, count: int, row: Callable[[int, int | None], list[str]]) -> tuple[Table, int] | None:
    """Find a table of sites among ``count`` rows, and the position of the first row after it.

    ``row`` gives the cells at a position, given the width of their header if that is known.
    """
    for start in range(min(count, _LONGEST_PREAMBLE)):
        header = [cell.strip() for cell in row(start, None)]
        # Most rows are records, and need no search for names.
        named = [cell for cell in header[:_MOST_COLUMNS] if cell[:1].isalpha()]
        if len(named) > 1 and len(header) > 2 and all(axes := _axes(named)):
            break
    else:
        return None
    if called(header, _TIME_NAMES):
        return None
    body: list[list[str]] = []
    positions = [header.index(axis[0]) for axis in axes]
    for end in range(start + 1, count):
        if is_filler(cells := row(end, len(header))):
            continue
        places = [cells[at].strip() for at in positions if at < len(cells)]
        is_site = len(places) == 2 and all(_COORDINATE.fullmatch(cell) for cell in places if cell)
        # The header of a wide table may hold numbered stations, and is told by the dates under it.
        if not is_site or (end + 1 < count and any(map(is_date, row(end + 1, None)[:1]))):
            sites = from_rows(f"{name}[sites]", name_columns(header, len(header)), body)
            return (replace(sites, decimal=None), end) if body else None
        body.append([cells[0].removesuffix(":"), *cells[1:]])
    return None


def holds_readings(table: Table) -> bool:
    """Tell whether what follows a table of sites is a table of readings, not more sites or a footer."""
    if not all(table.head.values()) or any(re.fullmatch(r"column 1|[-+]?\d+[.,]\d\d+", name) for name in table.head):
        return False
    dated = called(table.head, _TIME_NAMES) or [name for name, cells in table.head.items() if _is_time(cells[0])]
    return bool(dated) and any(holds_numbers(cells) for name, cells in table.head.items() if name not in dated)


def with_sites(table: Table, sites: Table) -> Table:
    """Give a table the sites above it. Readings under a single site need not name it."""
    if all(_axes(list(table.head))):
        return table
    if all(len(cells) == 1 for cells in sites.head.values()) and not _names_stations(table, sites):
        return _at_one_site(table, {name: cell for name, (cell,) in sites.head.items()})
    return replace(table, sites=sites)


def with_particulars(table: Table, above: Rows) -> Table:
    """Add one station's place from rows such as 'Latitude: 52.1' above the header."""
    lines = [" : ".join(filter(None, map(str.strip, row))).lstrip("# ") for row in above]
    pairs = [re.split(r"\s*[:=;\t][\s:=;]*", line, maxsplit=1) for line in lines]
    stated = {pair[0]: pair[1] for pair in pairs if len(pair) == 2}
    if not all(_axes(list(stated))) or all(_axes(list(table.head))) or called(table.head, *aliases.FILE_STATION):
        return table
    return _at_one_site(table, stated)


def _at_one_site(table: Table, stated: dict[str, str]) -> Table:
    """Add a station's id, place, height and name as columns. With no id, it is named after the file."""
    (xs, ys), ids = _axes(list(stated)), called(stated, *aliases.FILE_STATION, names.LABEL)
    wanted = [*xs, *ys, *called(stated, aliases.ELEVATION), *called(stated, *aliases.STATION_NAME)]
    station = stated[ids[0]] if ids else PurePath(table.name).stem
    return with_constants(
        table, {"station": station} | {name: stated[name] for name in wanted if name not in table.head}
    )


def _is_time(cell: str) -> bool:
    return is_date(cell) or is_packed_time(cell)


def _axes(header: Sequence[str]) -> tuple[list[str], list[str]]:
    degrees = degree_columns(header)
    return degrees if all(degrees) else (called(header, names.EASTING), called(header, names.NORTHING))


def _names_stations(table: Table, sites: Table) -> bool:
    labels = {cells[0] for cells in sites.head.values()}
    return bool(called(table.head, *aliases.FILE_STATION) or labels & set(table.head))
