"""Wide tables: a column for each station, or a column for each date, month, day or hour."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from xr_nscov.readers import aliases
from xr_nscov.readers.columns import REPEAT, called
from xr_nscov.readers.date_formats import MONTHS, is_date
from xr_nscov.readers.header import UNNAMED, without_notes
from xr_nscov.readers.numbers import holds_numbers, parse_readings
from xr_nscov.readers.records import Origin, Records, described
from xr_nscov.readers.request import Request
from xr_nscov.readers.roles import Description, describe, id_candidates
from xr_nscov.readers.selection import conditions, picked, selected
from xr_nscov.readers.sites import Sites
from xr_nscov.readers.station_ids import record_ids
from xr_nscov.readers.table import Table, combined, stacked
from xr_nscov.readers.time_columns import NO_SUCH_DAY, TimeColumns, with_part, zone_column
from xr_nscov.stations.network import check_size

# A column's name as a number with text around it, as in 'H01', 'Day 3', '1月' or '07:00'.
_NUMBERED = re.compile(r"(.*?)(\d+)(:00(?::00)?|\D*)")
# Fewer names of months, or bare numbers, than this are not taken for times.
_SHORTEST_RUN = 3
_MONTH_INITIALS = "jfmamjjasond"
_ROMAN_MONTHS = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"]
_YEAR = re.compile(r"(1[6-9]|20)\d\d")


@dataclass(frozen=True)
class HeaderTimes:
    """Columns whose names are times, or a further part of the times that the columns in ``row`` give.

    Attributes
    ----------
    labels
        Each column's time or part, as text.
    join
        Makes one label of a row's cells of time and a column's part.
    flags
        The columns of the readings' flags, if each has one.
    """

    labels: dict[str, str]
    row: tuple[str, ...] = ()
    join: Callable[..., str] = str
    flags: tuple[str, ...] = ()


def times_in_header(table: Table, time: TimeColumns | None, places: Sequence[str | None]) -> HeaderTimes | None:
    """Find columns named by dates; or by months, days or hours, which may complete the rows' years or dates.

    ``places`` are the columns that tell stations apart.
    """
    dated = [name for name in table.head if is_date(name) or re.fullmatch(r"(1[89]|20)\d\d(\d{4})?", name)]
    if time is None and len(dated) > 1:
        return HeaderTimes({name: name for name in dated})
    runs = _runs([name for name in table.head if time is None or name not in time.columns])
    numeric = [run for run in runs if holds_numbers([cell for name in run for cell in table.head[name][:20]])]
    if len(numeric) != 1 or called(table.head, aliases.VALUE):
        return None
    labels = {name: str(number) for name, number in numeric[0].items()}
    flags = next((tuple(run) for run in runs if run not in numeric and len(run) == len(labels)), ())
    if time is None or _is_annual_total(table, time):
        time = _unnamed_years(table, list(labels), places)
    if time is None:
        return HeaderTimes(labels, flags=flags)
    if (join := with_part(table, time, list(numeric[0].values()))) is None:
        return None
    _refuse_split_years(numeric[0], time, table)
    return HeaderTimes(labels, time.columns, join, flags)


def _unnamed_years(table: Table, run: list[str], places: Sequence[str | None]) -> TimeColumns | None:
    """Find the years that change from row to row of one station, with their months if the run is of days."""
    stations = list(zip(*(table.head[name] for name in places if name), strict=True))
    free = [name for name in table.head if name not in (*run, *places)]
    for name, following in zip(free, [*free[1:], ""], strict=True):
        parts = (name, following) if len(run) > len(_MONTH_INITIALS) and following else (name,)
        rows = set(zip(stations, *(table.head[part] for part in parts), strict=True))
        if all(map(_YEAR.fullmatch, table.head[name])) and len(rows) > len(set(stations)):
            return TimeColumns(parts, lambda *cells: "-".join(cells))
    return None


def _refuse_split_years(run: dict[str, int], time: TimeColumns, table: Table) -> None:
    """Refuse months that run through New Year, as a water year's do: agencies name those by either calendar year."""
    numbers, first = list(run.values()), next(iter(run))
    if len(numbers) == 12 and numbers[0] > 1 and numbers == [*range(numbers[0], 13), *range(1, numbers[0])]:
        raise ValueError(
            f"The months in {table.name!r} start at {first!r}, so {time.name} may be the year in which a row starts or "
            "the one in which it ends. Rearrange the table with a row for each calendar year, and January first."
        )


def _is_annual_total(table: Table, time: TimeColumns) -> bool:
    """Tell a column called 'Year' that comes after the months, and holds no years."""
    name, *others = time.columns
    has_years = all(map(_YEAR.fullmatch, table.head[name]))
    return (
        not others and name == list(table.head)[-1] and bool(called([name], aliases.CALENDAR["year"])) and not has_years
    )


def _months(columns: list[str]) -> dict[str, int]:
    """Give each column of a month its number. Of twelve in a row, an unknown name is told by its initial."""
    known = {name: month for name in columns if (month := MONTHS.get(name.lower().rstrip(".")))}
    for start in range(len(columns) - 11):
        year = columns[start : start + 12]
        fits = (
            known[name] == month if name in known else name[:1].lower() == initial and not name[-1].isdigit()
            for month, (name, initial) in enumerate(zip(year, _MONTH_INITIALS, strict=True), 1)
        )
        if year == _ROMAN_MONTHS or all(fits):
            return {name: month for month, name in enumerate(year, 1)}
    return known


def _runs(columns: list[str]) -> list[dict[str, int]]:
    """Find the sets of columns whose names count up by one, and the number of each."""
    families: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    months = _months(columns)
    for name in columns:
        if month := months.get(name):
            families["", "month"][name] = month
        elif (found := _NUMBERED.fullmatch(name)) and not name.startswith((UNNAMED, "column ")):
            families[found[1], found[3]][name] = int(found[2])
    runs = []
    for (prefix, _), run in families.items():
        first = min(run.values())
        are_years = 1800 <= first <= 2100
        # 'PM1', 'PM2' and 'PM3' are quantities, so a run with a prefix must be as long as a year's months.
        enough = len(run) >= (12 if prefix and not are_years else _SHORTEST_RUN)
        if enough and sorted(run.values()) == list(range(first, first + len(run))) and (first <= 12 or are_years):
            runs.append(run)
    return runs


def column_a_time(
    table: Table, station: tuple[str, ...], header: HeaderTimes, about: Description, request: Request
) -> Records:
    """Read a table with a column for each time, or for each part of its rows' times."""
    columns, where = list(header.labels), conditions(table, request)
    found = {"units": called(table.head, aliases.UNITS), "quantity": called(table.head, *aliases.QUANTITY)}
    roles = {part: names[0] for part, names in found.items() if names}
    taken = [*station, *header.row, *columns, *header.flags, *where]
    labels = [] if station else id_candidates(table, about, [*taken, *roles.values()])
    cells = table.load([*taken, *labels, *about.columns, *roles.values()], ids=station, readings_a_row=len(columns))
    if anchor := next(iter(header.row), about.y):
        cells, _ = without_notes(cells, anchor, columns, table.name, request)
    cells = selected(cells, where, table, request)
    if request.value and "quantity" in roles:
        cells = picked(cells, [roles["quantity"]], table, request)
    positions, cells = cells.index, cells.reset_index(drop=True)
    rows = described(cells, about, table, request).assign(**{part: cells[name] for part, name in roles.items()})
    rows["station"] = record_ids(cells, station, labels, rows, request, snapshot=not header.row)
    rows = _melted(rows, cells[columns], "time", list(header.labels.values()), table, request)
    if header.row:
        parts = [pd.concat([cells[name]] * len(columns), ignore_index=True) for name in header.row]
        rows["time"] = combined([*parts, rows["time"]], header.join)
    if header.flags:
        rows["flag"] = stacked([cells[name] for name in header.flags])
    # Every month has 31 columns, whatever its length.
    real = rows["time"].ne(NO_SUCH_DAY).to_numpy()
    unused = tuple(name for name in table.head if name not in (*taken, *about.columns))
    origin = Origin(table, pd.Index(np.tile(positions, len(columns))[real]), None, unused)
    name = " and ".join([*map(repr, header.row), "the header"])
    request.account.note("layout", "a column for each time")
    request.account.note("value", f"{columns[0]!r} to {columns[-1]!r}")
    rows, axes = rows[real].reset_index(drop=True), (about.x, about.y)
    records = Records(table.name, rows, request.value, about.crs, axes, name, roles=roles, origins=(origin,))
    return replace(records, numbered_hours=":" not in columns[0])


def column_a_station(table: Table, time: TimeColumns, sites: Sites, request: Request) -> Records:
    """Read a table with a row for each time and a column for each station."""
    about, where = Description(covariates=describe(table, request, placed=False).covariates), conditions(table, request)
    zone = zone_column(table, time, [*time.columns, *sites.exactly_listed(table.head)])
    roles = {"zone": zone} if zone else {}
    taken = [*time.columns, *about.columns, *roles.values(), *where]
    ids = {name: name.replace(REPEAT, "") for name in table.head if name not in taken}
    distinct = list(dict.fromkeys(ids.values()))
    known = dict(zip(distinct, sites.listed_among(distinct, table.name), strict=True))
    columns = [name for name in ids if known[ids[name]]]
    check_size(1, len(columns))
    cells = table.load([*taken, *columns], readings_a_row=len(columns))
    cells, _ = without_notes(cells, time.columns[0], columns, table.name, request)
    cells = selected(cells, where, table, request)
    unused = tuple(name for name in ids if not known[ids[name]])
    origins = (Origin(table, pd.Index(np.tile(cells.index, len(columns))), time.columns, unused),) if unused else ()
    cells = cells.reset_index(drop=True)
    rows = described(cells, about, table, request).assign(**{part: cells[name] for part, name in roles.items()})
    rows["time"] = combined([cells[name] for name in time.columns], time.join)
    rows = _melted(rows, cells[columns], "station", [ids[name] for name in columns], table, request)
    request.account.note("layout", "a column for each station")
    request.account.note("station", "the header")
    request.account.note("value", f"{columns[0]!r} to {columns[-1]!r}")
    records = Records(table.name, rows, request.value, time_name=time.name, roles=roles, origins=origins)
    return replace(records, numbered_hours=time.is_numbered(table))


def _melted(
    rows: pd.DataFrame, wide: pd.DataFrame, part: str, labels: list[str], table: Table, request: Request
) -> pd.DataFrame:
    """Repeat the rows for each of the wide columns, whose ``labels`` play this ``part``."""
    long = rows.iloc[np.tile(np.arange(len(rows)), len(labels))].reset_index(drop=True)
    long[part] = pd.Categorical(labels).repeat(len(rows))
    return long.assign(**parse_readings(wide, table, request))
