"""Time zones as text that any machine reads back: a name in the IANA database, or an offset from UTC."""

import datetime
import re
import zoneinfo
from contextlib import suppress

import pandas as pd

from xr_nscov.messages import warn

Zone = datetime.tzinfo | str


def zone_name(times: pd.DatetimeIndex) -> str:
    """Name a zone that shows these times as their own zone does, whichever library that comes from.

    >>> central = datetime.timezone(datetime.timedelta(hours=-6), "CST")
    >>> zone_name(pd.date_range("2020-01-01", periods=2, tz=central))
    'UTC-06:00'
    """
    # A fixed offset's name is only a label. "CET" in the database has summer time, which the label lacks.
    if not isinstance(times.tz, datetime.timezone) and (name := _database_name(str(times.tz))):
        return name
    clock = times.tz_localize(None)
    if len(offsets := (clock - times.tz_convert(None)).dropna().unique()) == 1:
        return str(datetime.timezone(offsets[0].to_pytimedelta()))
    for name in sorted(zoneinfo.available_timezones() - {"localtime"}):
        if times.tz_convert(name).tz_localize(None).equals(clock):
            return name
    warn(f"The time zone {times.tz} is not in the IANA database, so the times are stored in UTC.")
    return "UTC"


def named_zone(name: str, times: pd.DatetimeIndex) -> Zone:
    """Return the zone that `zone_name` names, for some times in UTC.

    The first release stored ``str(zone)``, so that is understood too, as far as it tells the zone.
    """
    if (offset := _written_offset(name)) is not None:
        return datetime.timezone(offset)
    if name in ("tzlocal()", "tzfile('/etc/localtime')"):
        return "tzlocal()"
    if known := _database_name(name):
        return known
    if (offset := _abbreviated_offset(name, times)) is not None:
        return datetime.timezone(offset)
    warn(
        f"The file names its time zone {name!r}, which does not tell the offset, so its times are shown in UTC. "
        "For local days, give the readings again with model.with_data(data), and save that."
    )
    return "UTC"


def _written_offset(name: str) -> datetime.timedelta | None:
    if name in ("UTC", "tzutc()"):
        return datetime.timedelta(0)
    if found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", name):
        return datetime.timedelta(seconds=int(found[1]))
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", name):
        return datetime.timedelta(minutes=int(found[1]))
    if found := re.fullmatch(r"(?:tzstr\(')?(?:UTC|(?<=')GMT)([-+])(\d\d?):?(\d\d)?(?::(\d\d))?(?:'\))?", name):
        hours, minutes, seconds = (int(found[1] + (part or "0")) for part in found.groups()[1:])
        return datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return None


def _database_name(name: str) -> str | None:
    """Find an IANA name by itself, or at the end of the path of dateutil's ``tzfile('.../Europe/Berlin')``."""
    parts = re.split(r"[/\\]+", name.removeprefix("tzfile('").removesuffix("')"))
    # Some systems keep second copies of the database in these folders, and their own zone under the last name.
    parts = [part for part in parts if part not in ("", "posix", "right", "localtime")]
    for start in range(len(parts)):
        with suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            return zoneinfo.ZoneInfo("/".join(parts[start:])).key
    return None


def _abbreviated_offset(name: str, times: pd.DatetimeIndex) -> datetime.timedelta | None:
    """Look up an abbreviation such as PST. Where it has several meanings, take one that puts every time at midnight."""
    zones = map(zoneinfo.ZoneInfo, zoneinfo.available_timezones())
    seasons = [datetime.datetime(times[-1].year, month, 1, tzinfo=zone) for zone in zones for month in (1, 7)]
    offsets = {each.utcoffset() for each in seasons if each.tzname() == name}
    if len(offsets) > 1:
        offsets = {offset for offset in offsets if (times + offset).is_normalized}
    return offsets.pop() if len(offsets) == 1 else None
