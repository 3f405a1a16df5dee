"""From a long or a wide table to records."""

import re

import numpy as np
import pandas as pd

from xr_nscov.arrays import Floats
from xr_nscov.readers import aliases
from xr_nscov.readers.columns import REPEAT, called, choices, key, lookup, require, units_in
from xr_nscov.readers.date_formats import is_date
from xr_nscov.readers.header import without_notes
from xr_nscov.readers.numbers import BELOW, parse_numbers, parse_readings
from xr_nscov.readers.records import Records, described
from xr_nscov.readers.request import Request
from xr_nscov.readers.roles import Description, censoring_columns, describe, station_columns, station_ids, value_column
from xr_nscov.readers.sites import Sites
from xr_nscov.readers.table import Table, combined, folded, matching, repeated
from xr_nscov.readers.time_columns import TimeColumns, find_time
from xr_nscov.stations import names
from xr_nscov.stations.from_table import Columns, find_station, number_places, snapshot_ids
from xr_nscov.stations.names import DETECTION_LIMIT
from xr_nscov.stations.network import check_size

_LABELS = names.LABEL.union(*aliases.STATION_NAME)
# What a table may say of each reading, and the names that it goes by.
_EXTRAS = {
    "units": (aliases.UNITS,),
    "quantity": aliases.QUANTITY,
    "averaging": (aliases.AVERAGING,),
    "validity": (aliases.VALIDITY,),
    "event": (aliases.EVENT,),
    "end": (aliases.END,),
}


class AbsentQuantityError(ValueError):
    """A table has no rows of the quantity that the caller chose, though another may."""


def table_records(table: Table, sites: Sites | None, request: Request) -> Records:
    """Tell a table's layout, and read it."""
    # A station may be called 'HR' or 'STN', so the columns of a plainly wide table are set aside first.
    listed = sites.exactly_listed(table.head) if sites is not None and not request.station else []
    wide = 2 * len(listed) > len(table.head)
    if sites is not None and wide and (time := find_time(table, request, listed)):
        return _column_a_station(table, time, sites, request)
    station = station_columns(table, request)
    value = request.value and lookup(table, request.value)
    time = find_time(table, request, [*station, value or ""])
    if sites is not None and not station:
        station = _column_of_sites(table, sites, time)
        if not station and time is not None:
            return _column_a_station(table, time, sites, request)
        if not station and wide:
            raise ValueError(f"Found no times in {table.name!r}, among {choices(table.head)}. Name them with time=.")
    placed = sites is None or sites.about.x is None
    about = describe(table, request, placed=placed)
    if (placed and about.x is None) or (sites is not None and not station):
        raise _unplaced(table, sites, request, lacks_ids=not placed or about.x is not None)
    dated = [name for name in table.head if is_date(name) or re.fullmatch(r"(1[89]|20)\d\d(\d{4})?", name)]
    if time is None and not value and len(dated) > 1:
        return _column_a_time(table, station, dated, about, request)
    return _long(table, station, time, about, request)


def _long(
    table: Table, station: tuple[str, ...], time: TimeColumns | None, about: Description, request: Request
) -> Records:
    extras = _extras(table, *_EXTRAS)
    # A value that names no column may name one of the quantities in the rows.
    picks = request.value and not lookup(table, request.value) and extras.keys() & {"quantity", "averaging"}
    times = time.columns if time else ()
    value = value_column(table, None if picks else request.value, [*station, *times, *about.columns])
    if value in about.covariates.values():
        raise ValueError(f"{value!r} cannot be its own covariate. Remove it from covariates=.")
    labels = [] if station else called(table.head, _LABELS)
    censoring = censoring_columns(table, value)
    wanted = [*station, *labels, *times, *about.columns, value, *extras.values(), *filter(None, censoring)]
    cells = table.load(wanted, ids=station)
    cells, units = without_notes(cells, (*times, about.y or value)[0], [value], table.name)
    if picks:
        cells = _picked(cells, [extras[part] for part in sorted(picks)], str(request.value), table)
    rows = described(cells, about, table, request)
    rows["station"] = _ids(cells, station, labels, rows, snapshot=time is None)
    if time is not None:
        rows["time"] = combined([cells[name] for name in times], time.join)
    rows["units"] = repeated(units or units_in(value), len(rows))
    for part, column in extras.items():
        rows[part] = cells[column]
    rows = rows.assign(**_readings(cells, value, censoring, table, request))
    name = request.value if picks else value
    return Records(table.name, rows, name, about.crs, (about.x, about.y), _quoted(times))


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


def _column_a_station(table: Table, time: TimeColumns, sites: Sites, request: Request) -> Records:
    about = Description(covariates=describe(table, request, placed=False).covariates)
    if sites.about.x is None:
        raise _unplaced(table, sites, request, lacks_ids=False)
    columns = [name for name in table.head if name not in (*time.columns, *about.columns)]
    ids = {name: name.replace(REPEAT, "") for name in columns}
    distinct = list(dict.fromkeys(ids.values()))
    known = dict(zip(distinct, sites.listed_among(distinct, table.name), strict=True))
    columns = [name for name in columns if known[ids[name]]]
    check_size(1, len(columns))
    cells = table.load([*time.columns, *about.columns, *columns], readings_a_row=len(columns))
    cells, _ = without_notes(cells, time.columns[0], columns, table.name)
    rows = described(cells, about, table, request)
    rows["time"] = combined([cells[name] for name in time.columns], time.join)
    rows = _melted(rows, cells[columns], "station", [ids[name] for name in columns], table, request)
    return Records(table.name, rows, request.value, time_name=_quoted(time.columns))


def _column_a_time(
    table: Table, station: tuple[str, ...], dated: list[str], about: Description, request: Request
) -> Records:
    labels = [] if station else called(table.head, _LABELS)
    extras = _extras(table, "units", "quantity")
    cells = table.load(
        [*station, *labels, *about.columns, *dated, *extras.values()], ids=station, readings_a_row=len(dated)
    )
    if about.y is not None:
        cells, _ = without_notes(cells, about.y, dated, table.name)
    if request.value and "quantity" in extras:
        cells = _picked(cells, [extras["quantity"]], request.value, table)
    rows = described(cells, about, table, request).assign(**{part: cells[name] for part, name in extras.items()})
    rows["station"] = _ids(cells, station, labels, rows, snapshot=True)
    rows = _melted(rows, cells[dated], "time", dated, table, request)
    return Records(table.name, rows, request.value, about.crs, (about.x, about.y), "the header")


def _extras(table: Table, *parts: str) -> dict[str, str]:
    return {part: found[0] for part in parts if (found := called(table.head, *_EXTRAS[part]))}


def _melted(
    rows: pd.DataFrame, wide: pd.DataFrame, part: str, labels: list[str], table: Table, request: Request
) -> pd.DataFrame:
    """Repeat the rows for each of the wide columns, whose ``labels`` play this ``part``."""
    long = rows.iloc[np.tile(np.arange(len(rows)), len(labels))].reset_index(drop=True)
    long[part] = pd.Categorical(labels).repeat(len(rows))
    return long.assign(**parse_readings(wide, table, request))


def _ids(
    cells: pd.DataFrame, station: tuple[str, ...], labels: list[str], rows: pd.DataFrame, *, snapshot: bool
) -> pd.Categorical:
    """Give the ids; without a column of them, number the places, or a snapshot's rows."""
    if station:
        return station_ids(cells, station)
    places = number_places(rows["x"].to_numpy(), rows["y"].to_numpy())
    filled: Columns = {name: pd.Index(cells[name].cat.codes) for name in labels if not cells[name].eq("").any()}
    if (label := find_station(filled, places, snapshot=snapshot)) is not None:
        return cells[label].array
    numbers = pd.Categorical(snapshot_ids(rows.index, places) if snapshot else places)
    return numbers.rename_categories(numbers.categories.astype(str))


def _column_of_sites(table: Table, sites: Sites, time: TimeColumns | None) -> tuple[str, ...]:
    """Find a column of ids with no usual name, by its having a name or cells in common with the sites."""
    free = [name for name in table.head if time is None or name not in time.columns]
    if any(sites.rows_of(free)) and not called(free, _LABELS):
        return ()
    shared = {key(name) for name in sites.table.head}
    for name in free:
        labels = list(dict.fromkeys(filter(None, table.head[name])))
        plausible = key(name) in _LABELS | shared or not any(re.fullmatch(r"[-\d.,]+", label) for label in labels)
        if plausible and 2 * sum(map(bool, sites.rows_of(labels))) > len(labels):
            return (name,)
    return ()


def _picked(cells: pd.DataFrame, columns: list[str], label: str, table: Table) -> pd.DataFrame:
    for name in columns:
        if alike := [each for each in cells[name].cat.categories if folded(each) == folded(label)]:
            return cells[cells[name].isin(alike)].reset_index(drop=True)
    kinds = [label for name in columns for label in cells[name].unique()]
    raise AbsentQuantityError(
        f"{table.name!r} has no {label!r}. For value=, choose from {choices([*kinds, *table.head])}."
    )


def _unplaced(table: Table, sites: Sites | None, request: Request, *, lacks_ids: bool) -> ValueError:
    if lacks_ids:
        return ValueError(f"Found no station ids in {table.name!r}, among {choices(table.head)}. Pass station=.")
    searched = table if sites is None else sites.table
    if request.x is not None and request.y is not None:
        require(searched, request.x, "x")
        require(searched, request.y, "y")
    remedy = "Name them with x= and y=" + (", or give a table of the stations with sites=." if sites is None else ".")
    return ValueError(f"Found no coordinates in {searched.name!r}, among {choices(searched.head)}. {remedy}")


def _quoted(columns: tuple[str, ...]) -> str:
    return " and ".join(map(repr, columns))
