"""Parsing dates and times, in whichever format a column has them."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from xr_nscov.messages import listed, warn

_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)  # fmt: skip
MONTHS = {
    name[:length]: number
    for number, spellings in enumerate(_MONTH_NAMES, 1)
    for name in spellings.split()
    for length in (3, 4, None)
    # 'Jui' starts both June and July.
    if name[:length] != "jui"
}
_ZONES: dict[str, float] = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_ZONES |= {"wet": 0, "west": 1, "bst": 1, "eet": 2, "eest": 3, "msk": 3, "jst": 9, "kst": 9, "nzst": 12, "nzdt": 13}
_ZONES |= {"awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11}
AMERICAN_ZONES = {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
AMERICAN_ZONES |= {"akst": -9, "akdt": -8, "hst": -10}
_ZONES |= AMERICAN_ZONES
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([-+]?)(\d\d??)(?::?(\d\d)(?::00)?|[.,](\d+))?")
_SECONDS_A_DAY = 86_400

_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(?:t|[\s,_-]+)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]m))"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>[a-z]{1,4})?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
_PACKED = re.compile(r"(\d{8})[t :_]?(\d\d)(\d\d)?(\d\d)?(z|[-+]\d{4})?")
_BARE_HOUR = re.compile(r"(\d{4}-\d\d-\d\d)[t ](\d\d)(z?)")
# Other spellings and their usual forms: 'a. m.', '7h30', '7.30', '31JAN2020:07:30', '2020013107:30' and '2020M01'.
_RESPELLINGS = (
    (re.compile(r"(?<=[\d\s])([ap])\.\s?m\.?$"), r"\1m"),
    (re.compile(r"^(\d+[-/.]\d+[-/.]\d+\s+\d\d?)[h.](\d\d)$"), r"\1:\2"),
    (re.compile(r"^(\d\d[a-z]{3}\d{4}):"), r"\1 "),
    (re.compile(r"^(\d{8})(\d\d:\d\d)$"), r"\1 \2"),
    (re.compile(r"^(\d{4})m(\d\d)$"), r"\1-\2"),
)
_DATE = re.compile(r"(\d+|[a-zäéûç]+)(?:st|nd|rd|th)?[-/.,\s]*(\d+|[a-zäéûç]+)?(?:st|nd|rd|th)?[-/.,\s]*(\d+)?\.?")

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")
_PACKED_DATE = re.compile(r"(1[6-9]|2[0-2])\d\d(\d\d){0,5}|\d{8}")
_DOTTED_MONTH = re.compile(r"(1[6-9]|20)\d\d\.(0[1-9]|1[0-2])|(0?[1-9]|1[0-2])\.(1[6-9]|20)\d\d")
# Counts from an epoch: the range that they lie in, their unit, the epoch, and their name.
_COUNTS = (
    (1e4, 8e4, "D", "1899-12-30", "a spreadsheet's day numbers"),
    (1e8, 4e9, "s", "1970-01-01", "seconds since 1970 in UTC"),
    (1e11, 4e12, "ms", "1970-01-01", "milliseconds since 1970 in UTC"),
)
_PACKED_TIME = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?")


@dataclass(frozen=True)
class Spelling:
    """A date's fields as written, the time of day, and the offset from UTC if one is given."""

    fields: tuple[str, ...]
    seconds: float = 0
    offset: int | None = None

    @property
    def short_year(self) -> bool:
        """Whether the century is left out."""
        return all(len(field) <= 2 for field in self.fields if field.isdigit())

    def day(self, order: str) -> datetime.date | None:
        """Give the date, reading in this order what the spelling leaves open; None if there is no such date."""
        fields = _unpacked(self.fields[0], order) if len(self.fields) == 1 else self.fields
        if (roles := _roles(fields, order)) is None:
            return None
        parts = {"m": "1", "d": "1"} | dict(zip(roles, fields, strict=True))
        try:
            if len(parts["y"]) not in (2, 4) or len(parts["d"]) > 2:
                return None
            date = datetime.date(_year(parts["y"]), MONTHS.get(parts["m"]) or int(parts["m"]), int(parts["d"]))
        except (ValueError, OverflowError):
            return None
        return date if 1678 <= date.year <= 2261 else None


def spell_out(label: str) -> Spelling | None:
    """Take a label apart, or give None if it is not written like a date.

    >>> spell_out("1/2/2020 1:30 PM")
    Spelling(fields=('1', '2', '2020'), seconds=48600.0, offset=None)
    """
    text = _WEEKDAY.sub("", label.strip().lower())
    text = re.sub(r"\s*[年月년월]\s*(?=\d)| de ", "-", re.sub(r"[日일]|[月월]$", "", text))
    for pattern, usual in _RESPELLINGS:
        text = pattern.sub(usual, text)
    if packed := _PACKED.fullmatch(text):
        text = "{} {}:{}:{}".format(*packed.groups("00")[:4]) + (packed[5] or "")
    elif bare := _BARE_HOUR.fullmatch(text):
        text = "{} {}:00{}".format(*bare.groups())
    clock = _CLOCK.search(text)
    if not (date := _DATE.fullmatch(text[: clock.start()] if clock else text)):
        return None
    fields = tuple(filter(None, date.groups()))
    if not all(field.isdigit() or field in MONTHS for field in fields):
        return None
    return _with_clock(fields, clock.groupdict("")) if clock else Spelling(fields)


def is_date(label: str) -> bool:
    """Tell whether a label is a date in some order, and cannot be a mere number."""
    spelling = None if re.fullmatch(r"[-+]?\d*[.,]?\d*", label) else spell_out(label)
    return spelling is not None and any(spelling.day(order) for order in ("dmy", "mdy", "ymd"))


def _with_clock(fields: tuple[str, ...], clock: dict[str, str]) -> Spelling | None:
    hour, minute, second = int(clock["hour"]), int(clock["minute"] or 0), float(clock["second"].replace(",", ".") or 0)
    if hour > (12 if clock["half"] else 24) or minute > 59 or second >= 61 or clock["zone"] not in ("", *_ZONES):
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    offset = round(3600 * _ZONES[clock["zone"]]) if clock["zone"] else None
    if clock["sign"]:
        offset = int(clock["sign"] + "1") * (3600 * int(clock["hours"]) + 60 * int(clock["minutes"] or 0))
    return Spelling(fields, 3600 * hour + 60 * minute + second, offset)


def _unpacked(digits: str, order: str) -> tuple[str, ...]:
    if len(digits) == 8:
        year_first = Spelling((digits[:4], digits[4:6], digits[6:]))
        return year_first.fields if year_first.day(order) else (digits[:2], digits[2:4], digits[4:])
    return (digits[:4], digits[4:]) if len(digits) == 6 else (digits,)


def _roles(fields: tuple[str, ...], order: str) -> str | None:
    """Say which field is the year, the month and the day."""
    long = [len(field) == 4 and field.isdigit() for field in fields]
    if long[0]:
        return "ymd"[: len(fields)]
    if len(fields) < 3:
        return "my" if long[-1] else None
    if fields[0] in MONTHS:
        return "mdy"
    if fields[1] in MONTHS:
        return "dmy" if long[2] or order != "ymd" else "ymd"
    return None if long[2] and order == "ymd" else order


def _year(digits: str) -> int:
    """Put a year without a century in the last hundred years."""
    latest = datetime.date.today().year + 1
    return int(digits) if len(digits) == 4 else latest - (latest - int(digits)) % 100


class Times(NamedTuple):
    """Each label's time, in UTC if it is ``zoned``, and what the local clock read.

    ``closes_days`` says that midnight is written as 24:00, and never as 0:00.
    """

    times: pd.Index
    local: pd.Index
    zoned: bool = False
    closes_days: bool = False


def utc_offset(zone: str) -> float | None:
    """Give the hours by which a zone is ahead of UTC, if it is a known abbreviation or an offset.

    >>> utc_offset("EDT"), utc_offset("UTC+05:30"), utc_offset("-3.5"), utc_offset("Europe/Rome")
    (-4, 5.5, -3.5, None)
    """
    if not (found := _OFFSET.fullmatch(zone.lower())):
        return _ZONES.get(zone.lower())
    hours = float(f"{found[2]}.{found[4] or 0}") + int(found[3] or 0) / 60
    return None if hours > 14 else -hours if found[1] == "-" else hours


def parse_times(labels: Sequence[str], column: str, order: str | None) -> Times:
    """Read a column's distinct labels as times."""
    labels = [label.removesuffix(".0") if _NUMBER.fullmatch(label) else label for label in labels]
    are_numbers = all(map(_NUMBER.fullmatch, labels)) and not all(map(_DOTTED_MONTH.fullmatch, labels))
    if are_numbers and not _are_packed_dates(labels):
        counts = _from_numbers(labels, column)
        return Times(counts, counts)
    spelt = {label: spell_out(label) for label in labels}
    known = {label: spelling for label, spelling in spelt.items() if spelling is not None}
    if len(known) < len(spelt):
        raise _not_dates([label for label in spelt if label not in known], column)
    each = pd.Index(list(known)).get_indexer(labels)
    seconds = np.array([spelling.seconds for spelling in known.values()])
    local = _days(known, column, order) + pd.to_timedelta(np.round(seconds * 1e6).astype(np.int64), unit="us")
    zoned = [label for label, spelling in known.items() if spelling.offset is not None]
    closes_days = bool(seconds.max() == _SECONDS_A_DAY and seconds.min() > 0)
    if not zoned:
        return Times(local[each], local[each], False, closes_days)
    if unzoned := [label for label, spelling in known.items() if spelling.offset is None]:
        raise ValueError(
            f"Some times in {column} have a time zone ({zoned[0]!r}) and some have none ({unzoned[0]!r}). "
            "Give all of them one, or none."
        )
    offsets = pd.to_timedelta([spelling.offset for spelling in known.values()], unit="s")
    return Times((local - offsets)[each], local[each], True, closes_days)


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


def is_packed_time(label: str) -> bool:
    """Tell a run of digits that is a date since 1900, perhaps with its hour, minute and second."""
    return bool(_PACKED_TIME.fullmatch(label))
