"""Giving records their times, and lining up samples that began at slightly different ones."""

import warnings

import numpy as np
import pandas as pd

from xr_nscov.arrays import Integers
from xr_nscov.messages import warn
from xr_nscov.readers.date_formats import parse_times
from xr_nscov.readers.records import Records
from xr_nscov.readers.request import Request
from xr_nscov.readers.table import in_use

# Samples count as daily or longer if this share of them are their station's only one that day.
_ALONE_IN_THEIR_DAY = 0.95
_SHORTEST_SHIFTED_DAYS = 5


def record_times(records: Records, request: Request) -> pd.Index | None:
    """Give each record's time, or None for a snapshot."""
    if "time" not in records.rows:
        return None
    labels = in_use(records.rows["time"])
    if records.time_name is None:
        return labels.categories[labels.codes]
    times, local = parse_times(labels.categories.tolist(), records.time_name, request.date_order)
    if not isinstance(local, pd.DatetimeIndex):
        return times[labels.codes]
    days = local.normalize()
    stations = records.rows["station"].cat.codes.to_numpy().astype(np.int64)
    staggered = times.nunique() > days.nunique() and _one_a_day(stations, times, days, labels.codes)
    if not staggered and not times.equals(days):
        return times[labels.codes]
    starts = days[labels.codes]
    # The hour at which a sample of several days began is of no account.
    if (length := _sample_days(records, starts, request)) >= _SHORTEST_SHIFTED_DAYS:
        return _common_starts(starts, length)
    if staggered:
        warn(f"The stations read once a day at most, at different hours, so {records.time_name} was cut to dates.")
    return starts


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
            _, ends = parse_times(labels.categories.tolist(), "the end dates", request.date_order)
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
