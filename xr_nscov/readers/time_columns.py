"""Which columns hold the time, and how several of them make one label."""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

from xr_nscov.readers import aliases
from xr_nscov.readers.columns import called, key, one_of, require, units_in, words
from xr_nscov.readers.date_formats import is_date, is_packed_time, utc_offset
from xr_nscov.readers.numbers import holds_numbers
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import Table
from xr_nscov.stations import names

_TIME_OF_DAY = re.compile(
    r"\d\d?:\d\d.*|\d\d?\s*[ap]m|\d\d?h(\d\d)?|([01]?\d|2[0-4])([0-5]\d)?(\.0| ?utc|z)?|[0-5]\d", re.IGNORECASE
)
_STEPS = names.PERIOD - {"t", "year"}
NO_SUCH_DAY = "no such day"
_DASH = r"\s*[-–]\s*"
_YEAR_AND_MONTH = re.compile(r"(\d{4})[-/]?(\d\d?)")


@dataclass(frozen=True)
class TimeColumns:
    """The columns, and what joins a row's cells in them."""

    columns: tuple[str, ...]
    join: Callable[..., str] = str

    @property
    def name(self) -> str:
        """The columns, for messages."""
        return " and ".join(map(repr, self.columns))

    def is_numbered(self, table: Table) -> bool:
        """Tell whether any hours are written as numbers, not as a clock's readings."""
        return not any(":" in cell for name in self.columns for cell in table.head[name])


def find_time(table: Table, request: Request, taken: Sequence[str] = ()) -> TimeColumns | None:
    """Prefer the columns given, then usual names, then year, month and day, then any column of dates."""
    if request.time:
        return _given([require(table, name, "time") for name in request.time], table)
    columns = [name for name in table.head if name not in taken]
    if found := named_time(table, columns):
        return found
    dated = [name for name in columns if _mostly(table.head[name], is_date)]
    packed = [name for name in columns if _are_packed_days(table.head[name])]
    name = one_of("time", dated or [name for name in packed if aliases.ID_WORDS.isdisjoint(words(name))], table)
    if name is None:
        # Unreadable dates must not pass for a snapshot, but a 'Datum' may be a geodetic one.
        numeric = [name for name in columns if _mostly(table.head[name], lambda cell: cell[0].isdigit())]
        usual = called(columns, names.TIME, _STEPS) or called(numeric, *aliases.FILE_TIME, aliases.START)
        name = one_of("time", usual, table)
    return None if name is None else _with_clock(name, table, columns)


def named_time(table: Table, columns: Sequence[str]) -> TimeColumns | None:
    """Find the time by the columns' names, if their cells bear those out."""
    universal = [called(columns, usual) for usual in aliases.UNIVERSAL_TIME]
    if all(universal):
        return TimeColumns((universal[0][0], universal[1][0]), lambda day, clock: f"{_at(day, clock)} UTC")
    usual = called(columns, set().union(*aliases.FILE_TIME, aliases.START))
    dated = [name for name in usual if _mostly(table.head[name], _is_date_or_packed)]
    candidates = called(dated, *aliases.FILE_TIME, aliases.START)
    # A column of dates beside one of whole times says nothing more.
    timed = [name for name in candidates if _mostly(table.head[name], lambda cell: ":" in cell)]
    if name := one_of("time", timed or candidates, table):
        return _with_clock(name, table, columns)
    return _from_calendar(columns, table)


def _given(columns: list[str], table: Table) -> TimeColumns:
    # `zone_column` finds the zones for itself.
    columns = [name for name in columns if not is_zone(table.head[name]) and key(name) not in aliases.ZONE] or columns
    if len(columns) == 1:
        return TimeColumns((columns[0],))
    if len(columns) <= 3 and _mostly(table.head[columns[0]], _is_day):
        return _date_and_clock(columns, table)
    found = _from_calendar(columns, table)
    if found is not None and len(found.columns) == len(columns):
        return found
    if len(columns) > 5:
        raise ValueError("time= takes a date, a date and a time of day, or a year, month, day, hour and minute.")
    return TimeColumns(tuple(columns), _calendar_label)


def _with_clock(date: str, table: Table, columns: Sequence[str]) -> TimeColumns:
    clocks = [name for name in called(columns, aliases.CLOCK) if _mostly(table.head[name], is_time_of_day)]
    whole_days = _mostly(table.head[date], lambda cell: _is_date_or_packed(cell) and _is_whole_day(cell))
    if not whole_days or not (clocks := [name for name in clocks if name != date]):
        return TimeColumns((date,))
    clock = next((name for name in clocks if ":" in "".join(table.head[name])), clocks[0])
    minute = None if ":" in "".join(table.head[clock]) else _calendar_columns(columns).get("minute")
    return _date_and_clock([date, clock, minute] if minute else [date, clock], table)


def _date_and_clock(columns: list[str], table: Table) -> TimeColumns:
    """Join a date with a time of day, or with an hour and a minute."""
    if len(columns) == 3:
        return TimeColumns(tuple(columns), lambda day, hour, minute: _at(day, f"{hour}:{minute:0>2}"))
    if _are_spans(table.head[columns[1]]):
        return TimeColumns(tuple(columns), lambda day, span: _at(day, re.split(_DASH, span)[0]))
    # Where some are as large as 100, 30 is half past midnight.
    digits = 4 if any(cell.isdigit() and len(cell) > 2 for cell in table.head[columns[1]]) else 0
    return TimeColumns(tuple(columns), lambda day, time: _at(day, time.zfill(digits) if time.isdigit() else time))


def _are_spans(cells: Sequence[str]) -> bool:
    """Tell spans such as 07:00-08:00 from times with an offset: their ends change, and their length does not."""
    spans = [re.fullmatch(rf"(\d\d?):(\d\d){_DASH}(\d\d?):(\d\d)", cell) for cell in set(cells) if cell]
    minutes = [(60 * int(span[1]) + int(span[2]), 60 * int(span[3]) + int(span[4])) for span in spans if span]
    return len(minutes) == len(spans) > 1 and len({(end - start) % 1440 for start, end in minutes}) == 1


def is_time_of_day(cell: str) -> bool:
    """Tell a clock's reading: 7:30, 7h30, 7 pm, 0730 or a bare hour."""
    return bool(_TIME_OF_DAY.fullmatch(cell))


def with_part(table: Table, time: TimeColumns, numbers: list[int]) -> Callable[..., str] | None:
    """Give what joins a row's time with a month, day or hour, if these numbers are of the next finer unit."""
    first = time.join(*(next(filter(None, table.head[name]), "") for name in time.columns))
    if re.fullmatch(r"\d{4}", first) and min(numbers) >= 1 and max(numbers) <= 12:
        return lambda *cells: _calendar_label(time.join(*cells[:-1]), cells[-1])
    if _YEAR_AND_MONTH.fullmatch(first) and min(numbers) == 1 and 28 <= len(numbers) <= 31:
        return lambda *cells: _day_of(time.join(*cells[:-1]), cells[-1])
    if _is_date_or_packed(first) and _is_whole_day(first) and min(numbers) <= 1 and len(numbers) == 24:
        return lambda *cells: _at(time.join(*cells[:-1]), cells[-1])
    return None


def _day_of(month: str, day: str) -> str:
    found = _YEAR_AND_MONTH.fullmatch(month)
    if found is None or not is_date(f"{found[1]}-{found[2]}-1"):
        return month
    return label if is_date(label := f"{found[1]}-{found[2]}-{day}") else NO_SUCH_DAY


def zone_column(table: Table, time: TimeColumns, taken: Sequence[str]) -> str | None:
    """Name the column of the times' zones, unless the times say that they are universal."""
    if {"utc", "gmt"} & {word for name in time.columns for word in (*words(name), units_in(name).lower())}:
        return None
    free = [name for name in table.head if name not in taken]
    return next(iter(called(free, aliases.ZONE) or [name for name in free if is_zone(table.head[name])]), None)


def is_zone(cells: Sequence[str]) -> bool:
    """Tell a column of zones by its cells: abbreviations, offsets such as +01:00, or names such as Europe/Rome."""

    def names_zone(cell: str) -> bool:
        written = re.fullmatch(r"[A-Z]{3,4}([-+][\d:]+)?|[-+]\d\d:\d\d", cell)
        return bool(written and (cell == "CST" or utc_offset(cell) is not None)) or ("/" in cell and cell in _zones())

    return any(cells) and all(map(names_zone, filter(None, dict.fromkeys(cells))))


@cache
def _zones() -> set[str]:
    return zoneinfo.available_timezones()


def _calendar_columns(columns: Sequence[str]) -> dict[str, str]:
    """Find the parts of a time by name. MM is a month, a minute or millimetres, so only its place tells."""
    found = {part: each[0] for part, usual in aliases.CALENDAR.items() if (each := called(columns, usual))}
    for before, name, after in zip(columns, columns[1:], [*columns[2:], ""], strict=False):
        if (before, after) == (found.get("year"), found.get("day")):
            found.setdefault("month", name)
        elif (key(before), key(name)) == ("hh", "mm"):
            found.setdefault("minute", name)
    return found


def _from_calendar(columns: Sequence[str], table: Table) -> TimeColumns | None:
    found = _calendar_columns(columns)
    if "year" not in found or not holds_numbers(table.head[found["year"]]):
        return None
    if "day of year" in found and "day" not in found:
        parts = [found[part] for part in ("year", "day of year", "hour", "minute") if part in found]
        return TimeColumns(tuple(parts), _ordinal_label)
    parts = [found.get(part, "") for part in ("year", "month", "day", "hour", "minute")]
    parts = parts[: parts.index("")] if "" in parts else parts
    if len(parts) == 1:
        one_of("time", parts + [name for name in columns if key(name) in _STEPS], table)
    return TimeColumns(tuple(parts), _calendar_label)


def _at(day: str, clock: str) -> str:
    """Join a date and a time of day.

    >>> _at("2020-01-31", "7"), _at("2020-01-31T00:00:00", "0730 UTC"), _at("2020-01-31", "7h30")
    ('2020-01-31 7:00', '2020-01-31 07:30 UTC', '2020-01-31 7:30')
    """
    if bare := re.fullmatch(r"(\d\d??)h?(\d\d)?(?:\.0)?( ?utc|z)?", clock, re.IGNORECASE):
        clock = f"{bare[1]}:{bare[2] or '00'}{bare[3] or ''}"
    return f"{re.sub(r'[T ]00:00(:00[.0]*)?$', '', day)} {clock}".strip()


def _calendar_label(*parts: str) -> str:
    parts = tuple(part.removesuffix(".0") for part in parts)
    if "" in parts:
        return "/".join(part or "?" for part in parts) if any(parts) else ""
    date = "-".join(parts[:3])
    return date if len(parts) <= 3 else _at(date, parts[3] + "".join(f":{minute:0>2}" for minute in parts[4:]))


def _ordinal_label(year: str, day: str, *clock: str) -> str:
    try:
        date = datetime.date(int(year), 1, 1) + datetime.timedelta(int(day) - 1)
    except (ValueError, OverflowError):
        date = None
    if date is None or date.year != int(year):
        return f"day {day} of {year}"
    return _calendar_label(*date.isoformat().split("-"), *clock)


def _is_date_or_packed(cell: str) -> bool:
    return bool(re.fullmatch(r"(1[6-9]|2[0-2])\d{4}(\d\d){0,4}|\d{8}", cell)) or is_date(cell)


def _are_packed_days(cells: Sequence[str]) -> bool:
    return any(cells) and all(is_packed_time(cell) for cell in cells if cell)


def _is_day(cell: str) -> bool:
    return _is_date_or_packed(cell) and not _YEAR_AND_MONTH.fullmatch(cell)


def _is_whole_day(cell: str) -> bool:
    return len(cell) == 8 if cell.isdigit() else ":" not in _at(cell, "")


def _mostly(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    filled = [cell for cell in cells if cell][:25]
    return 2 * sum(bool(test(cell)) for cell in filled) > len(filled)
