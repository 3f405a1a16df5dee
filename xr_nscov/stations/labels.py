"""Times and station ids as plain indexes."""

import datetime

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.arrays import Integers
from xr_nscov.messages import counted, listed

ISO_DATE = r"\d{4}-\d\d(?:-\d\d(?:[T ]\d\d.*)?)?|\d{8}(?:T\d\d.*)?"
UTC_OFFSET = r"[T ]\d\d.*(?:Z|[+-]\d\d(?::?\d\d)?)$"


def encode_stations(labels: pd.Index) -> tuple[Integers, pd.Index]:
    """Give each label's position among the distinct ids, and those ids in order of first appearance."""
    codes, stations = _factorize(labels, "station id")
    return codes, stations.rename("station")


def encode_times(labels: pd.Index) -> tuple[Integers, pd.Index]:
    """Give each label's position among the distinct times, and those times in order."""
    codes, distinct = _factorize(labels, "time")
    # Two spellings can be one time, so the parsed labels are told apart again.
    ranks, times = _parse_times(distinct).factorize(sort=True)
    return ranks[codes], (xr.CFTimeIndex(times) if times.dtype == object else times).rename("time")


def holds_dates(labels: pd.Index) -> bool:
    """Tell whether the labels are dates of some kind, judging by the first few."""
    sample = _plain(labels[:100].dropna())
    if sample.empty:
        return False
    if sample.inferred_type == "string":
        # Eight digits alone are as likely to be an id.
        return bool((sample.str.fullmatch(ISO_DATE) & ~sample.str.isdigit()).all())
    return isinstance(sample[0], datetime.date | pd.Period) or hasattr(sample[0], "calendar")


def _factorize(labels: pd.Index, noun: str) -> tuple[Integers, pd.Index]:
    codes, distinct = labels.factorize()
    if missing := int(np.count_nonzero(codes < 0)):
        raise ValueError(
            f"The {noun} is missing for {counted(missing, 'record')} (first at position {codes.argmin()}). "
            "Fill it in, or drop those records."
        )
    return codes, _plain(distinct)


def _plain(labels: pd.Index) -> pd.Index:
    """Undo categories, bytes and nullable types."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return labels
    return pd.Index([_decode(label) if isinstance(label, bytes) else label for label in labels.tolist()])


def _decode(label: bytes) -> str:
    # NetCDF pads character arrays to one width.
    return label.decode(errors="backslashreplace").rstrip(" \0")


def _parse_times(labels: pd.Index) -> pd.Index:
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if labels.dtype.kind in "iuf" and np.isfinite(labels).all():
        return labels
    if all(hasattr(label, "calendar") for label in labels):
        return labels
    if all(isinstance(label, datetime.date) for label in labels):
        return _parse_text(pd.Index([label.isoformat() for label in labels]))
    if labels.inferred_type == "string":
        return _parse_text(labels.str.strip())
    raise ValueError(
        f"Times must be dates or finite numbers, not {listed(labels, 2)}. "
        "Convert them, for example with pd.to_datetime, or name the right ones with time=."
    )


def _parse_text(labels: pd.Index) -> pd.Index:
    zoned = labels.str.contains(UTC_OFFSET)
    if zoned.any() and not zoned.all():
        raise ValueError(
            f"Some times have a time zone ({labels[zoned][0]!r}) and some have none ({labels[~zoned][0]!r}). "
            "Give all of them one, or none; in Python, use pd.to_datetime(times, format='ISO8601', utc=True)."
        )
    times = pd.to_datetime(labels, format="ISO8601", utc=bool(zoned.any()), errors="coerce")
    unread = times.isna() | ~labels.str.fullmatch(ISO_DATE)
    if unread.any():
        raise ValueError(
            f"These times are not ISO dates (YYYY-MM-DD): {listed(labels[unread], 2)}. "
            "Write them that way; in Python, convert them with pd.to_datetime(times, format='%m/%d/%Y')."
        )
    return times
