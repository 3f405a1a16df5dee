"""Periods that times are averaged over: which times each holds, its label, and when it starts and ends.

A label does not tell a period's span: pandas names a month by its first day for ``"MS"`` and by its last for
``"ME"``, and periods without readings are left out. So results carry the coordinates ``time_start`` and
``time_end``. They are two, where CF has one (time, 2) array, since a DataArray would drop that. A single
period has them as attributes, since scalar coordinates would stop two periods' results from being merged.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.arrays import Integers

BOUNDS = ("time_start", "time_end")
# Resampling makes every bin between the first time and the last, and more would fill the memory.
_MOST_BINS = 20_000_000
# The frequencies that pandas labels by a period's last day. It labels all others by the start.
_LABELLED_BY_LAST_DAY = ("W", "ME", "QE", "YE", "BME", "BQE", "BYE")
_DAY = pd.Timedelta(days=1)


class TimeBounds(NamedTuple):
    """When each period starts, and when the next would: the end is not part of it."""

    start: pd.Index
    end: pd.Index

    def as_coordinates(self) -> dict[str, xr.Variable]:
        """Give them along ``time``. Times with a zone are in UTC, since xarray cannot chunk them otherwise."""
        remark = "" if getattr(self.start, "tz", None) is None else " (UTC)"
        return {
            name: xr.Variable("time", _in_utc(times).to_numpy(), {"long_name": f"{side} of the period{remark}"})
            for name, side, times in zip(BOUNDS, self._fields, self, strict=True)
        }

    def as_attributes(self) -> dict[str, str]:
        """Give a single period's as ISO 8601 text, in UTC if the times have a zone."""
        return {name: _in_utc(times)[0].isoformat() for name, times in zip(BOUNDS, self, strict=True)}


def resample(times: pd.Index, period: str) -> tuple[Integers, pd.Index, TimeBounds]:
    """Group dates as ``.resample(time=period)`` does. Give the count, label and bounds of each period that has any."""
    offset = pd.tseries.frequencies.to_offset(period)
    seconds = offset.nanos / 1e9 if isinstance(offset, pd.offsets.Tick) else np.inf
    if offset.n <= 0 or (times[-1] - times[0]).total_seconds() / seconds > max(_MOST_BINS, len(times)):
        raise ValueError(f"{period!r} is too short for this record, as 'ms' for 'MS' would be.")
    zone = getattr(times, "tz", None)
    if zone is None:
        counts = _counts(times, period)
    elif _is_duration(offset):
        midnight = _in_zone(wall_clock(times[:1]).normalize(), zone)[0]
        counts = _counts(times, period, origin=midnight)
    else:
        # Days are told by the local clock, since pandas fails on one whose midnight a clock change skips.
        counts = _counts(wall_clock(times), period)
    labels = _in_zone(counts.indexes["time"], zone)
    return counts.to_numpy(), labels, _bounds(labels, period)


def whole_span(times: pd.Index, record: pd.Index) -> TimeBounds:
    """Give the bounds of one period over some of a record's dates, each of which stands for one step."""
    frequency = xr.infer_freq(record) if len(record) > 2 else None
    # A weekly reading is as likely to be stamped at the start of its week as at the end.
    if frequency is not None and "W" not in frequency:
        return TimeBounds(_bounds(times[:1], frequency).start, _bounds(times[-1:], frequency).end)
    step = (record[1:] - record[:-1]).median() if len(record) > 1 else _DAY
    return TimeBounds(times[:1], times[-1:] + step)


def bounds_of(result: xr.Dataset | xr.DataArray) -> TimeBounds | None:
    """Return a result's bounds, in UTC, unless it has none or has since been given times that lie outside them."""
    if all(name in result.coords and result[name].dims in ((), ("time",)) for name in BOUNDS):
        bounds: TimeBounds | None = TimeBounds(*(dates_of(result[name]) for name in BOUNDS))
    else:
        bounds = _bounds_in_attributes([result] if isinstance(result, xr.DataArray) else list(result.values()))
    if bounds is None:
        return None
    start, end = bounds
    if not isinstance(start, pd.DatetimeIndex | xr.CFTimeIndex) or len(start) < result.sizes.get("time", 1):
        return None
    if "time" in result.coords:
        times = _in_utc(dates_of(result["time"]))
        if type(times) is not type(start) or len(times) != len(start) or not all((start <= times) & (times <= end)):
            return None
    return bounds


def _bounds_in_attributes(variables: list[xr.DataArray]) -> TimeBounds | None:
    """Return the single period that the variables name, if they agree and the standard calendar has its dates."""
    spans = {tuple(str(each.attrs.get(name)) for name in BOUNDS) for each in variables if BOUNDS[0] in each.attrs}
    if len(spans) != 1:
        return None
    dates = pd.to_datetime(list(spans.pop()), format="ISO8601", errors="coerce")
    return None if dates.hasnans else TimeBounds(dates[:1], dates[1:])


def dates_of(coordinate: xr.DataArray) -> pd.Index:
    """Give a coordinate's values as an index, of one if it is a scalar."""
    return (coordinate.variable if coordinate.ndim else coordinate.variable.set_dims("time")).to_index()


def wall_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Give local times without their zone, and in order: where the clock goes back, they wait for it."""
    return pd.DatetimeIndex(np.maximum.accumulate(times.tz_localize(None).to_numpy()))


def _counts(times: pd.Index, period: str, origin: str | pd.Timestamp = "start_day") -> xr.DataArray:
    ones = xr.DataArray(np.ones(len(times)), {"time": times}, "time")
    counts = ones.resample(time=period, origin=origin).count().fillna(0).astype(int)
    return counts[counts > 0]


def _bounds(labels: pd.Index, period: str) -> TimeBounds:
    offset, zone = pd.tseries.frequencies.to_offset(period), getattr(labels, "tz", None)
    if _is_duration(offset):
        return TimeBounds(labels, labels.shift(1, offset.freqstr))
    days = labels
    if zone is not None:
        # A label that stands in for a skipped midnight counts as that midnight.
        clock = labels.tz_localize(None)
        days = clock.where(labels != _in_zone(clock.normalize(), zone), clock.normalize())
    if offset.rule_code.partition("-")[0] in _LABELLED_BY_LAST_DAY:
        start, end = days.shift(-1, offset.freqstr) + _DAY, days + _DAY
    else:
        start, end = days, days.shift(1, offset.freqstr)
    return TimeBounds(_in_zone(start, zone), _in_zone(end, zone))


def _is_duration(offset: pd.DateOffset) -> bool:
    """Tell hours and less, which have one length, from days and more, which follow the calendar."""
    return isinstance(offset, pd.offsets.Tick | pd.offsets.BusinessHour) and not isinstance(offset, pd.offsets.Day)


def _in_zone(times: pd.Index, zone: object) -> pd.Index:
    """Give local times their zone. A day starts at its first midnight, or just after a missing one."""
    if zone is None or times.tz is not None:
        return times
    return times.tz_localize(zone, ambiguous=np.ones(len(times), dtype=bool), nonexistent="shift_forward")


def _in_utc(times: pd.Index) -> pd.Index:
    return times if getattr(times, "tz", None) is None else times.tz_convert(None)
