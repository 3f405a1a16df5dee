"""Telling a table's layout, and reading a long one: a row for each reading."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from xr_nscov.arrays import Floats
from xr_nscov.readers import aliases
from xr_nscov.readers.columns import called, choices, key, lookup, require, units_in
from xr_nscov.readers.header import without_notes
from xr_nscov.readers.numbers import BELOW, holds_numbers, parse_numbers, parse_readings
from xr_nscov.readers.possible_flags import possible_flags, warn_of_labels, with_verdicts
from xr_nscov.readers.records import Origin, Records, described
from xr_nscov.readers.request import Request
from xr_nscov.readers.roles import (
    LABELS,
    Description,
    beside_value,
    censoring_columns,
    describe,
    flag_columns,
    id_candidates,
    station_columns,
    value_column,
)
from xr_nscov.readers.selection import conditions, picked, selected
from xr_nscov.readers.sites import Sites
from xr_nscov.readers.station_ids import record_ids
from xr_nscov.readers.table import Table, combined, matching, repeated
from xr_nscov.readers.time_columns import TimeColumns, find_time, zone_column
from xr_nscov.readers.wide_tables import column_a_station, column_a_time, times_in_header
from xr_nscov.stations.names import DETECTION_LIMIT

# What a table may say of each reading, and the names that it goes by.
_EXTRAS = {
    "units": (aliases.UNITS,),
    "quantity": aliases.QUANTITY,
    "averaging": (aliases.AVERAGING,),
    "validity": (aliases.VALIDITY,),
    "completeness": (aliases.COMPLETENESS,),
    "event": (aliases.EVENT,),
    "end": (aliases.END,),
}


def table_records(table: Table, sites: Sites | None, request: Request) -> Records:
    """Tell a table's layout, and read it."""
    # A station may be called 'HR' or 'STN', so the columns of a plainly wide table are set aside first.
    listed = sites.exactly_listed(table.head) if sites is not None and not request.station else []
    wide = 2 * len(listed) > len(table.head)
    if sites is not None and wide and (time := find_time(table, request, listed)):
        return _by_station(table, time, sites, request)
    station = station_columns(table, request)
    value = request.value and lookup(table, request.value)
    time = find_time(table, request, [*station, value or ""])
    if sites is not None and not station:
        station = _column_of_sites(table, sites, time)
        if not station and time is not None:
            return _by_station(table, time, sites, request)
        if not station and wide:
            raise ValueError(f"Found no times in {table.name!r}, among {choices(table.head)}. Name them with time=.")
    placed = sites is None or sites.about.x is None
    about = describe(table, request, placed=placed)
    if (placed and about.x is None) or (sites is not None and not station):
        raise _unplaced(table, sites, request, lacks_ids=not placed or about.x is not None)
    if not value and (header := times_in_header(table, time, station or (about.x, about.y))):
        return column_a_time(table, station, header, about, request)
    return _long(table, station, time, about, request)


def _by_station(table: Table, time: TimeColumns, sites: Sites, request: Request) -> Records:
    if sites.about.x is None:
        raise _unplaced(table, sites, request, lacks_ids=False)
    return column_a_station(table, time, sites, request)


def _long(
    table: Table, station: tuple[str, ...], time: TimeColumns | None, about: Description, request: Request
) -> Records:
    times, where = time.columns if time else (), conditions(table, request)
    taken = [*station, *times, *about.columns]
    roles, kinds = _roles(table, station, time, about, [*taken, *where], request)
    value = roles["value"]
    labels = [] if station else id_candidates(table, about, [*times, *roles.values()])
    censoring = censoring_columns(table, value)
    used = [*taken, *where, *roles.values(), *kinds]
    possible = possible_flags(table, value, used)
    needed = list(dict.fromkeys([*used, *labels, *filter(None, censoring)]))
    loaded = table.load([*needed, *possible], ids=station)
    cells, units = without_notes(loaded[needed], (*times, about.y or value)[0], [value], table.name, request)
    cells = selected(cells, where, table, request)
    cells = picked(cells, kinds, table, request) if kinds else cells
    cells = cells.join(loaded.drop(columns=needed))
    roles |= {f"flag {name}": name for name in with_verdicts(cells, possible)}
    unused = tuple(name for name in table.head if name not in (*taken, *where, value))
    origin, cells = Origin(table, cells.index, times, unused), cells.reset_index(drop=True)
    rows = described(cells, about, table, request)
    rows["station"] = record_ids(cells, station, labels, rows, request, snapshot=time is None)
    if time is not None:
        rows["time"] = combined([cells[name] for name in times], time.join)
    rows["units"] = repeated(units or units_in(value), len(rows))
    for part in roles.keys() - {"value"}:
        rows[part] = cells[roles[part]]
    for part, numbers in _readings(cells, value, censoring, table, request).items():
        rows[part] = numbers
    for column in possible:
        if request.flagged == "drop" and column not in roles.values():
            warn_of_labels(cells[column], rows, table.name)
    request.account.note("layout", "a row for each reading" if time else "a row for each station, with no times")
    request.account.note("value", repr(value))
    name = request.value if kinds else value
    records = Records(table.name, rows, name, about.crs, (about.x, about.y), roles=roles, origins=(origin,))
    return replace(records, time_name=time.name, numbered_hours=time.is_numbered(table)) if time else records


def _roles(
    table: Table,
    station: tuple[str, ...],
    time: TimeColumns | None,
    about: Description,
    taken: list[str],
    request: Request,
) -> tuple[dict[str, str], list[str]]:
    """Find the value and what the table says of each reading. Also give the columns that ``value=`` picks rows by."""
    roles = {part: found[0] for part, usual in _EXTRAS.items() if (found := called(table.head, *usual))}
    kinds = []
    # A value that names no column may name one of the quantities in the rows.
    if request.value and not lookup(table, request.value):
        texts = [name for name, cells in table.head.items() if name not in taken and not holds_numbers(cells)]
        kinds = [roles[part] for part in ("averaging", "quantity") if part in roles] or texts
    places = station or [name for name in (about.x, about.y) if name]
    try:
        value = value_column(table, None if kinds else request.value, taken, places)
    except ValueError:
        if request.value and not roles.keys() & {"averaging", "quantity"}:
            require(table, request.value, "value")
        raise
    if value in about.covariates.values():
        raise ValueError(f"{value!r} cannot be its own covariate. Remove it from covariates=.")
    own = {part: beside_value(table, called(table.head, *_EXTRAS[part]), value, taken) for part in roles}
    roles = {part: found[0] for part, found in own.items() if found and found[0] != value} | {"value": value}
    taken = [*taken, *roles.values()]
    for number, column in enumerate(flag_columns(table, value, taken), 1):
        roles["flag" if number == 1 else f"flag {number}"] = column
    if time and (zone := zone_column(table, time, taken)):
        roles["zone"] = zone
    return roles, kinds


def _readings(
    cells: pd.DataFrame, value: str, censoring: tuple[str | None, str | None], table: Table, request: Request
) -> dict[str, Floats]:
    """Parse the readings, which columns of signs such as '<' and of detection limits may show to be censored."""
    signs, stated = censoring
    limits = None if stated is None else parse_numbers(cells[[stated]], table, request)
    parsed = parse_readings(cells[[value]], table, request, limits)
    values = parsed["value"]
    if signs is not None and (below := matching(cells[signs], BELOW)).any():
        # Some laboratories leave the result of a non-detect empty.
        values = values if limits is None else np.where(below & np.isnan(values), limits, values)
        parsed = {"value": values, DETECTION_LIMIT: np.where(below, values, parsed.get(DETECTION_LIMIT, np.nan))}
    if limits is not None and (below := values <= limits).any():
        parsed[DETECTION_LIMIT] = np.where(below, limits, parsed.get(DETECTION_LIMIT, np.nan))
    return parsed


def _column_of_sites(table: Table, sites: Sites, time: TimeColumns | None) -> tuple[str, ...]:
    """Find a column of ids with no usual name, by its having a name or cells in common with the sites."""
    free = [name for name in table.head if time is None or name not in time.columns]
    if any(sites.rows_of(free)) and not called(free, LABELS):
        return ()
    shared = {key(name) for name in sites.table.head}
    for name in free:
        labels = list(dict.fromkeys(filter(None, table.head[name])))
        plausible = key(name) in LABELS | shared or not any(re.fullmatch(r"[-\d.,]+", label) for label in labels)
        if plausible and 2 * sum(map(bool, sites.rows_of(labels))) > len(labels):
            return (name,)
    return ()


def _unplaced(table: Table, sites: Sites | None, request: Request, *, lacks_ids: bool) -> ValueError:
    if lacks_ids:
        return ValueError(f"Found no station ids in {table.name!r}, among {choices(table.head)}. Pass station=.")
    searched = table if sites is None else sites.table
    if request.x is not None and request.y is not None:
        require(searched, request.x, "x")
        require(searched, request.y, "y")
    remedy = "Name them with x= and y=" + (", or give a table of the stations with sites=." if sites is None else ".")
    if "column 1" in searched.head:
        first = choices(cells[0] for cells in searched.head.values() if cells)
        remedy = f"It has no header, and its first row is {first}. {remedy} For degrees, add crs='EPSG:4326'."
    return ValueError(f"Found no coordinates in {searched.name!r}, among {choices(searched.head)}. {remedy}")
