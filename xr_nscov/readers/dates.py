"""From a column of text to times."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xr_nscov.messages import listed, warn
from xr_nscov.readers.date_formats import MONTHS, Spelling, spell_out

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")
_PACKED_DATE = re.compile(r"(1[6-9]|2[0-2])\d\d(\d\d){0,5}|\d{8}")
# Counts from an epoch: the range that they lie in, their unit, the epoch, and their name.
_COUNTS = (
    (1e4, 8e4, "D", "1899-12-30", "a spreadsheet's day numbers"),
    (1e8, 4e9, "s", "1970-01-01", "seconds since 1970 in UTC"),
    (1e11, 4e12, "ms", "1970-01-01", "milliseconds since 1970 in UTC"),
)


def parse_times(labels: Sequence[str], column: str, order: str | None) -> tuple[pd.Index, pd.Index]:
    """Give the time of each label, in UTC if it has a zone, and what the local clock read."""
    labels = [label.removesuffix(".0") if _NUMBER.fullmatch(label) else label for label in labels]
    if all(_NUMBER.fullmatch(label) for label in labels) and not _are_packed_dates(labels):
        counts = _from_numbers(labels, column)
        return counts, counts
    spelt = {label: spell_out(label) for label in labels}
    known = {label: spelling for label, spelling in spelt.items() if spelling is not None}
    if len(known) < len(spelt):
        raise _not_dates([label for label in spelt if label not in known], column)
    each = pd.Index(list(known)).get_indexer(labels)
    seconds = np.array([spelling.seconds for spelling in known.values()])
    local = _days(known, column, order) + pd.to_timedelta(np.round(seconds * 1e6).astype(np.int64), unit="us")
    zoned = [label for label, spelling in known.items() if spelling.offset is not None]
    if not zoned:
        return local[each], local[each]
    if unzoned := [label for label, spelling in known.items() if spelling.offset is None]:
        raise ValueError(
            f"Some times in {column} have a time zone ({zoned[0]!r}) and some have none ({unzoned[0]!r}). "
            "Give all of them one, or none."
        )
    offsets = pd.to_timedelta([spelling.offset for spelling in known.values()], unit="s")
    return (local - offsets)[each], local[each]


def _are_packed_dates(labels: Sequence[str]) -> bool:
    """Tell dates such as 20200131 from counts. A few bad ones among them are mistakes, and get an error later."""
    if min(map(len, labels)) < 4:
        return False
    sample = labels[:: len(labels) // 200 + 1]
    spellings = [spell_out(label) for label in sample if _PACKED_DATE.fullmatch(label)]
    return sum(bool(each and (each.day("dmy") or each.day("mdy"))) for each in spellings) > len(sample) / 2


def _from_numbers(labels: Sequence[str], column: str) -> pd.Index:
    numbers = pd.Index([float(label) for label in labels])
    dates_expected = re.search("date|datum|stamp|epoch", column, re.IGNORECASE) or numbers.min() >= 1e7
    if dates_expected or "time" in column.lower():
        for lowest, highest, unit, epoch, name in _COUNTS:
            if lowest <= numbers.min() and numbers.max() <= highest:
                times = (pd.Timestamp(epoch) + pd.to_timedelta(numbers, unit=unit)).round("s").as_unit("ns")
                warn(f"The numbers in {column} were taken as {name}, which makes {labels[0]} {times[0]}.")
                return times
        if dates_expected and numbers.max() >= _COUNTS[0][0]:
            raise _not_dates(labels, column)
    return numbers.astype(np.int64) if (numbers % 1 == 0).all() and abs(numbers).max() < 2**53 else numbers


def _days(spellings: dict[str, Spelling], column: str, order: str | None) -> pd.DatetimeIndex:
    """Read all the dates in the one order that suits them."""
    dates = {spelling.fields: label for label, spelling in reversed(spellings.items())}
    named = all(any(field in MONTHS for field in fields) for fields in dates)
    orders = [order] if order else ["dmy"] if named else list(_ORDERS)
    read = {each: {fields: Spelling(fields).day(each) for fields in reversed(dates)} for each in orders}
    failures = {each: [dates[fields] for fields, day in days.items() if day is None] for each, days in read.items()}
    possible = [each for each in orders if not failures[each]]
    if not possible:
        raise _no_order(failures, column, order)
    days = read[possible[0]]
    if doubtful := [fields for fields in days if any(read[each][fields] != days[fields] for each in possible)]:
        meanings = " or ".join(f"{read[each][doubtful[0]]} ({_ORDERS[each]})" for each in possible)
        options = " or ".join(f"date_order={each!r}" for each in possible)
        raise ValueError(
            f"The dates in {column} are ambiguous: {dates[doubtful[0]]!r} may be {meanings}. Pass {options}."
        )
    if short := [day.year for fields, day in days.items() if day and Spelling(fields).short_year]:
        years = " to ".join(map(str, sorted({min(short), max(short)})))
        warn(f"The years in {column} have two digits, and were taken as {years}.")
    return pd.DatetimeIndex(np.array([days[each.fields] for each in spellings.values()], "datetime64[ns]"))


def _no_order(failures: dict[str, list[str]], column: str, order: str | None) -> ValueError:
    if order is not None:
        return ValueError(
            f"With date_order={order!r}, these in {column} are not dates: {listed(failures[order], 3)}. "
            "Correct them, or pass another order."
        )
    if never := sorted(set.intersection(*map(set, failures.values()))):
        return _not_dates(never, column)
    return ValueError(
        f"The dates in {column} mix orders: {failures['dmy'][0]!r} is not day first, and {failures['mdy'][0]!r} "
        "is not month first. Write them all as YYYY-MM-DD."
    )


def _not_dates(labels: Sequence[str], column: str) -> ValueError:
    return ValueError(
        f"Cannot read {listed([label[:40] for label in labels], 3)} in {column} as dates. Write them as "
        "YYYY-MM-DD or YYYY-MM-DD hh:mm, or pass time= if another column holds the dates."
    )
