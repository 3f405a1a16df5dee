"""A record's times: choosing among them, and where in the year they fall."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.fitted.periods import TimeBounds, resample, wall_clock, whole_span
from xr_nscov.messages import counted, warn

_NEARLY_A_YEAR = pd.Timedelta(days=330)
# Steps are uneven if weighing by duration would move this share of a period's weight. Absent times move far less.
_UNEVEN_WEIGHT = 0.2


@dataclass(frozen=True)
class TimeSelection:
    """Some of a record's times.

    Attributes
    ----------
    rows
        Their positions in the record.
    labels
        The times themselves, or None for a snapshot.
    single
        Whether results have no time dimension.
    periods, period_labels
        Where results are means over periods: the number of each time's, and each one's label.
    bounds
        When each of those periods starts and ends, if the times are dates.
    record
        All of the record's times.
    """

    rows: Integers
    labels: pd.Index | None
    single: bool
    periods: Integers | None = None
    period_labels: pd.Index | None = None
    bounds: TimeBounds | None = None
    record: pd.Index | None = None

    @classmethod
    def of(cls, times: pd.Index | None, time: Any) -> Self:
        """Select as ``.sel(time=time)`` does; None takes every time."""
        if times is None:
            if time is not None:
                raise ValueError("The model is of one snapshot and has no times to choose from. Leave time= out.")
            return cls(np.zeros(1, dtype=int), None, single=True)
        advice = f"The record runs from {times[0]} to {times[-1]}; model.with_data(...) takes other times."
        try:
            chosen = _positions(times, time)
        except (KeyError, TypeError, ValueError) as error:
            raise KeyError(f"time={time!r} is not in the record. {advice}") from error
        if chosen.size == 0:
            raise KeyError(f"time={time!r} selects nothing. {advice}")
        rows = chosen.to_numpy().ravel()
        return cls(rows, times[rows], single=chosen.ndim == 0, record=times)

    def in_periods(self, period: str | None) -> "TimeSelection":
        """Group the times as ``.resample(time=period)`` does, or into one period for ``"all"``."""
        if period is None:
            return self
        if self.labels is None:
            raise ValueError("The model is of one snapshot and has no times to average. Leave period= out.")
        rows, first = np.unique(self.rows, return_index=True)
        times = self.labels[first]
        if period == "all":
            span = whole_span(times, times if self.record is None else self.record) if are_dates(times) else None
            return TimeSelection(rows, times, True, np.zeros(len(rows), dtype=int), None, span, self.record)
        if not are_dates(times):
            raise ValueError(f"period={period!r} needs dates, and the model's times are numbers. Use 'all' with time=.")
        try:
            counts, labels, bounds = resample(times, period)
        except (TypeError, ValueError) as error:
            advice = "'all', or a frequency such as 'MS' (months), 'QS-DEC' (seasons) or 'YS'"
            raise ValueError(f"period must be {advice}, not {period!r}.") from error
        return TimeSelection(rows, times, False, np.arange(len(counts)).repeat(counts), labels, bounds, self.record)

    def warn_of_uneven_steps(self) -> None:
        """Warn if the times in a period stand for very different durations, as where daily readings turn hourly."""
        if self.periods is None or self.record is None or len(self.record) < 3:
            return
        steps = np.diff(elapsed(self.record))
        durations = np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])[self.rows]
        totals, counts = np.bincount(self.periods, durations), np.bincount(self.periods)
        moved = np.bincount(self.periods, np.abs(durations / totals[self.periods] - 1 / counts[self.periods])) / 2
        if uneven := int(np.sum(moved > _UNEVEN_WEIGHT)):
            warn(
                f"The time steps are uneven within {counted(uneven, 'period')}. Every time counts alike, so a stretch "
                "with more readings counts for more than its duration. Resample the data to one step before fitting."
            )

    @property
    def result_labels(self) -> pd.Index | None:
        """The labels of a result's rows."""
        return self.labels if self.periods is None else self.period_labels

    def __len__(self) -> int:
        """Count a result's rows."""
        return len(self.rows) if self.periods is None else int(self.periods[-1]) + 1

    def label(self, dataset: xr.Dataset) -> xr.Dataset:
        """Give a dataset's time dimension its labels and its periods' bounds, or drop it."""
        if self.result_labels is not None:
            dataset = dataset.assign_coords(time=self.result_labels.rename("time"))
        if self.bounds is not None:
            dataset = dataset.assign_coords({} if self.single else self.bounds.as_coordinates())
            for variable in dataset.data_vars.values():
                if "time" in variable.dims:
                    variable.attrs.setdefault("cell_methods", "time: mean")
                    variable.attrs.update(self.bounds.as_attributes() if self.single else {})
        return dataset.isel(time=0) if self.single else dataset

    def take(self, chosen: Integers) -> tuple["TimeSelection", Integers]:
        """Return the selection behind some rows of a result, unlabelled, and its times' positions in this one."""
        if self.periods is None:
            return TimeSelection(self.rows[chosen], None, False), chosen
        groups = [np.flatnonzero(self.periods == period) for period in chosen]
        positions, periods = np.concatenate(groups), np.arange(len(groups)).repeat([len(each) for each in groups])
        return TimeSelection(self.rows[positions], None, False, periods), positions

    def runs(self, size: int) -> list[slice]:
        """Cut the times into runs that each give at most ``size`` rows of a result."""
        numbers = np.arange(len(self.rows)) if self.periods is None else self.periods
        edges = np.searchsorted(numbers, [*range(0, len(self), size), len(self)])
        return [slice(start, stop) for start, stop in pairwise(edges.tolist())]

    def prediction_times(self, run: slice = slice(None)) -> tuple[Integers, Integers | None]:
        """Return a run's positions in the record, and their periods, as a `Predictor` takes them."""
        return self.rows[run], None if self.periods is None else self.periods[run]


def _positions(times: pd.Index, time: Any) -> xr.DataArray:
    """Return the positions of the times that ``.sel(time=time)`` takes."""
    if getattr(times, "tz", None) is not None and _is_local_text(time):
        # Given the zone, pandas fails on a day whose first or last moment a clock change skips or repeats.
        times = wall_clock(times) if isinstance(time, slice) else times.tz_localize(None)
    positions = xr.DataArray(np.arange(len(times)), coords={"time": times}, dims="time")
    return positions if time is None else positions.sel(time=time)


def _is_local_text(time: Any) -> bool:
    """Tell a date written without an offset, or a slice between such, from any other selection."""
    if isinstance(time, slice):
        return all(end is None or _is_local_text(end) for end in (time.start, time.stop))
    return isinstance(time, str) and pd.Timestamp(time).tz is None


def elapsed(times: pd.Index | None) -> Floats:
    """Return the time since the first, in seconds for dates."""
    if times is None:
        return np.zeros(1)
    spans = times - times[0]
    return np.asarray(spans.total_seconds() if isinstance(spans, pd.TimedeltaIndex) else spans, dtype=float)


def usual_step(times: pd.Index | None) -> float:
    """Return the median time from one reading to the next, in the unit of `elapsed`."""
    return 1.0 if times is None or len(times) < 2 else float(np.median(np.diff(elapsed(times))))


def are_dates(times: pd.Index | None) -> bool:
    """Tell dates, in any calendar, from plain numbers."""
    return isinstance(times, pd.DatetimeIndex | xr.CFTimeIndex)


def year_phases(times: pd.Index | None) -> Floats:
    """Return the fraction of the year gone at each time, or zeros if the times are not dates.

    >>> year_phases(pd.to_datetime(["2001-01-01", "2001-07-02"])).round(2)
    array([0. , 0.5])
    """
    if isinstance(times, pd.DatetimeIndex):
        return np.asarray((times.day_of_year - 1 + times.hour / 24) / (365 + times.is_leap_year))
    if isinstance(times, xr.CFTimeIndex):
        return xr.DataArray(times).dt.decimal_year.to_numpy() % 1
    return np.zeros(1 if times is None else len(times))


def spans_a_year(times: pd.Index | None) -> bool:
    """Tell whether the times are dates that could show an annual cycle."""
    return times is not None and are_dates(times) and times[-1] - times[0] >= _NEARLY_A_YEAR
