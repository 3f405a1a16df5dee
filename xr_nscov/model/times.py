"""A record's times: choosing among them, and where in the year they fall."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.arrays import Floats, Integers

_NEARLY_A_YEAR = pd.Timedelta(days=330)


@dataclass(frozen=True)
class Selection:
    """Some of a record's times.

    Attributes
    ----------
    rows
        Their positions in the record.
    labels
        The times themselves, or None for a snapshot.
    single
        Whether results have no time dimension.
    """

    rows: Integers
    labels: pd.Index | None
    single: bool

    @classmethod
    def of(cls, times: pd.Index | None, time: Any) -> Self:
        """Select as ``.sel(time=time)`` does; None takes every time."""
        if times is None:
            if time is not None:
                raise ValueError("The model is of one snapshot and has no times to choose from. Leave time= out.")
            return cls(np.zeros(1, dtype=int), None, single=True)
        positions = xr.DataArray(np.arange(len(times)), coords={"time": times}, dims="time")
        advice = f"The record runs from {times[0]} to {times[-1]}; model.with_data(...) takes other times."
        try:
            chosen = positions if time is None else positions.sel(time=time)
        except (KeyError, TypeError, ValueError) as error:
            raise KeyError(f"time={time!r} is not in the record. {advice}") from error
        if chosen.size == 0:
            raise KeyError(f"time={time!r} selects nothing. {advice}")
        rows = chosen.to_numpy().ravel()
        return cls(rows, times[rows], single=chosen.ndim == 0)

    def label(self, dataset: xr.Dataset) -> xr.Dataset:
        """Give a dataset's time dimension its labels, or drop it."""
        if self.labels is not None:
            dataset = dataset.assign_coords(time=self.labels.rename("time"))
        return dataset.isel(time=0) if self.single else dataset

    def runs(self, size: int) -> list[slice]:
        """Cut the selection into runs of at most ``size`` times."""
        return [slice(start, start + size) for start in range(0, len(self.rows), size)]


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
