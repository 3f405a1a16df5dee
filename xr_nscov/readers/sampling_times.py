"""Giving records their times: in one zone, at the starts of intervals, and lined up where samples began apart."""

import warnings
import zoneinfo

import numpy as np
import pandas as pd

from xr_nscov.arrays import Integers
from xr_nscov.messages import listed, warn
from xr_nscov.readers.date_formats import AMERICAN_ZONES, Times, parse_times, utc_offset
from xr_nscov.readers.records import Records
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import in_use

# Samples count as daily or longer if this share of them are their station's only one that day.
_ALONE_IN_THEIR_DAY = 0.95
_SHORTEST_SHIFTED_DAYS = 5
_DAYS_A_MONTH = 30.44


def record_times(records: Records, request: Request) -> pd.Index | None:
    """Give each record's time, or None for a snapshot."""
    if "time" not in records.rows:
        return None
    labels = in_use(records.rows["time"])
    if records.time_name is None:
        stored = Times(labels.categories, labels.categories)
        return (_at_starts(stored, records, request) if request.stamps == "end" else stored).times[labels.codes]
    read = _at_starts(parse_times(labels.categories.tolist(), records.time_name, request.date_order), records, request)
    if not isinstance(read.local, pd.DatetimeIndex):
        return read.times[labels.codes]
    if read.local.is_normalized:
        # Midnight in any zone stands for a date.
        read, codes = Times(read.local, read.local), labels.codes
    else:
        read, codes = _in_zones(read, labels.codes, records, request)
    times, days = read.times, read.local.normalize()
    stations = records.rows["station"].cat.codes.to_numpy().astype(np.int64)
    staggered = times.nunique() > days.nunique() and _one_a_day(stations, times, days, codes)
    if not staggered and not times.equals(days) and not _daily_on_another_date(times, days):
        request.account.note("zone", "UTC" if read.zoned else _stated_zone(records))
        return times[codes]
    request.account.note("zone", "none; the dates are the file's own")
    starts = days[codes]
    # The hour at which a sample of several days began is of no account.
    if (length := _sample_days(records, starts, request)) >= _SHORTEST_SHIFTED_DAYS:
        return _common_starts(starts, length)
    if staggered:
        warn(f"The stations read once a day at most, at different hours, so {records.time_name} was cut to dates.")
    return starts


def _daily_on_another_date(times: pd.DatetimeIndex, days: pd.DatetimeIndex) -> bool:
    """Tell daily readings that UTC would move to another date, unless they are UTC's own days."""
    daily = 1 < days.nunique() == times.nunique()
    return daily and not times.is_normalized and bool((times.normalize() != days).any())


def _at_starts(read: Times, records: Records, request: Request) -> Times:
    """Label by its start an interval that is stamped at its end, so that it keeps its own day and month."""
    distinct = read.local.unique().sort_values()
    has_steps = len(distinct) > 1 and isinstance(distinct, pd.DatetimeIndex)
    if request.stamps == "end" and not has_steps:
        raise ValueError("stamps='end' needs two dates or more, in the usual calendar. Leave it out.")
    if request.stamps == "start" or not has_steps:
        return read
    step = distinct.to_series().diff().mode()[0]
    if request.stamps is None:
        if not _ends_intervals(read, distinct, step, records):
            return read
        step = min(step, *(clock or pd.Timedelta(days=1) for clock in (distinct - distinct.normalize()).unique()))
        warn(
            f"The times in {records.time_name} run to 24:00, so each was taken as the end of its interval, and "
            f"moved {_worded(step)} back to the start. Pass stamps='start' to keep them as written."
        )
    request.account.note("time", f"moved {_worded(step)} back, from each interval's end to its start")
    back = pd.DateOffset(months=round(step.days / _DAYS_A_MONTH)) if step.days >= 28 else step
    return read._replace(times=read.times - back, local=read.local - back)


def _ends_intervals(read: Times, distinct: pd.DatetimeIndex, step: pd.Timedelta, records: Records) -> bool:
    """Tell stamps at the ends of intervals, and warn where they only may be.

    A clock that reads 24:00 closes an interval. An hour numbered 24 may as well be that of an observation, so it
    is left as it is, unless it would make a month of its own.
    """
    opens_month = distinct[-1].is_month_start and distinct[-1:].is_normalized
    if read.closes_days and (opens_month or not records.numbered_hours):
        return True
    starts_a_step_late = distinct[0] - distinct[0].normalize() == step
    if read.closes_days or (opens_month and starts_a_step_late):
        warn(
            f"The times in {records.time_name} may mark the ends of intervals, but were kept as written, so midnight "
            "counts towards the next day. If they do, pass stamps='end'; if not, stamps='start'."
        )
    return False


def _worded(step: pd.Timedelta) -> str:
    minutes = step / pd.Timedelta(minutes=1)
    return f"{minutes:g} min" if minutes % 60 else f"{minutes / 60:g} h" if minutes % 1440 else f"{step.days} d"


def _stated_zone(records: Records) -> str:
    zones = [zone for zone in in_use(records.rows["zone"]).categories if zone] if "zone" in records.rows else []
    return f"{zones[0]}, as in the file" if zones else "not stated; the times are as written"


def _in_zones(read: Times, codes: Integers, records: Records, request: Request) -> tuple[Times, Integers]:
    """Convert to UTC where a column gives several zones. Also give each record's position among the new times."""
    if read.zoned or "zone" not in records.rows:
        return read, codes
    zones = in_use(records.rows["zone"])
    if len(stated := [zone for zone in zones.categories if zone]) < 2:
        return read, codes
    codes, pairs = pd.factorize(zones.codes.astype(np.int64) * len(read.local) + codes)
    owners, local = pairs // len(read.local), read.local[pairs % len(read.local)]
    times = local.to_numpy().copy()
    for number, zone in enumerate(zones.categories):
        times[owners == number] = _universal(local[owners == number], zone, stated, records.roles["zone"])
    # A name such as Europe/Rome may only describe the station.
    if any("/" in zone for zone in stated):
        warn(
            f"The times in {records.time_name} were taken as local to the zones in {records.roles['zone']!r}, and "
            "converted to UTC. If they are in UTC already, add 'UTC' to their column's name."
        )
    request.account.note("time", f"in the zones of {records.roles['zone']!r} ({listed(stated, 3)})")
    return Times(pd.DatetimeIndex(times), local, zoned=True), codes


def _universal(local: pd.DatetimeIndex, zone: str, zones: list[str], column: str) -> pd.DatetimeIndex:
    # CST is also China's, so it needs other American zones beside it.
    is_central = zone.lower() == "cst" and any(each.lower() in AMERICAN_ZONES for each in zones)
    if (hours := -6 if is_central else utc_offset(zone)) is not None:
        return local - pd.Timedelta(hours=hours)
    try:
        # The hour that comes twice in autumn is taken as the first.
        return local.tz_localize(zoneinfo.ZoneInfo(zone), np.ones(len(local), bool), "shift_forward").tz_convert(None)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"The column {column!r} has the time zone {zone!r}, which is unknown or ambiguous. Write it as an "
            "offset, such as +08:00, or as a name, such as Asia/Shanghai."
        ) from None


def _one_a_day(stations: Integers, times: pd.Index, days: pd.Index, codes: Integers) -> bool:
    def count(labels: pd.Index) -> int:
        return len(pd.unique(stations * len(labels) + labels.factorize()[0][codes]))

    return count(days) >= _ALONE_IN_THEIR_DAY * count(times)


def _sample_days(records: Records, starts: pd.Index, request: Request) -> float:
    """Give the usual length of a sample, or zero if the file does not tell."""
    if "end" not in records.rows:
        return 0
    stated = records.rows["end"].ne("").to_numpy()
    labels = in_use(records.rows["end"][stated])
    try:
        with warnings.catch_warnings(action="ignore"):
            ends = parse_times(labels.categories.tolist(), "the end dates", request.date_order).local
    except ValueError:
        return 0
    return (ends.normalize()[labels.codes] - starts[stated]).median().days if isinstance(ends, pd.DatetimeIndex) else 0


def _common_starts(starts: pd.DatetimeIndex, length: float) -> pd.Index:
    """Move a late or early start to the day nearby on which at least twice as many samples began."""
    counts, reach = starts.value_counts().sort_index(), pd.Timedelta(days=min(length / 3, 3))
    nearby = [counts[day - reach : day + reach] for day in counts.index]
    usual = [
        near.idxmax() if near.max() >= 2 * counts[day] else day for day, near in zip(counts.index, nearby, strict=True)
    ]
    common = pd.DatetimeIndex(usual).as_unit("ns")[counts.index.get_indexer(starts)]
    if moved := np.count_nonzero(common != starts):
        warn(
            f"Of the samples of about {length:g} days, {moved:,} began up to {reach.days} days from the others, "
            "and were given the others' date."
        )
    return common
