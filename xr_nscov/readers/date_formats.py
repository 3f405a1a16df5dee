"""The ways in which one date and time can be written."""

import datetime
import re
from dataclasses import dataclass

_MONTH_NAMES = (
    "january januar", "february februar", "march märz mrz", "april", "may mai", "june juni", "july juli", "august",
    "september", "october oktober", "november", "december dezember",
)  # fmt: skip
MONTHS = {
    name[:length]: number
    for number, spellings in enumerate(_MONTH_NAMES, 1)
    for name in spellings.split()
    for length in (3, 4, None)
}
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_ZONES |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(?:t|[\s,_-]+)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]m))"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>[a-z]{1,4})?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
_PACKED = re.compile(r"(\d{8})[t :_]?(\d\d)(\d\d)?(\d\d)?(z|[-+]\d{4})?")
_BARE_HOUR = re.compile(r"(\d{4}-\d\d-\d\d)[t ](\d\d)(z?)")
_DATE = re.compile(r"(\d+|[a-zä]+)(?:st|nd|rd|th)?[-/.,\s]*(\d+|[a-zä]+)?(?:st|nd|rd|th)?[-/.,\s]*(\d+)?\.?")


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
    offset = 3600 * _ZONES[clock["zone"]] if clock["zone"] else None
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
