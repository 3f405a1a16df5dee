"""Numbers and times as a reader wants them."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

MISSING = "–"
_MOST_DECIMALS = 6


def number(value: ArrayLike, digits: int = 3) -> str:
    """Give so many significant figures, or all those before the point.

    >>> number(12345.6), number(0.012), number(9.996), number(3e-9), number(float("nan"))
    ('12,346', '0.0120', '10.0', '3.00e-09', '–')
    """
    return column(np.ravel(value), value, digits)[0]


def column(values: ArrayLike, scale: ArrayLike, digits: int = 2) -> list[str]:
    """Round all the values to the place that gives a typical ``scale`` so many significant figures.

    >>> column([51.234, -0.01], [1.5, 2.5])
    ['51.2', '0.0']
    """
    sizes = np.abs(np.array(scale, dtype=float, ndmin=1))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    exponent = int(f"{np.median(sizes):.{digits - 1}e}".partition("e")[2]) if len(sizes) else digits - 1
    decimals = max(digits - 1 - exponent, 0)
    style = f"z,.{decimals}f" if decimals <= _MOST_DECIMALS and exponent < 9 else ".2e"
    return [format(each, style) if np.isfinite(each) else MISSING for each in np.array(values, dtype=float)]


def percent(share: ArrayLike) -> str:
    """Give a whole percentage, but never none or all for what is only nearly so.

    >>> percent(0.904), percent(0.001), percent(0.999), percent(1)
    ('90%', '<1%', '>99%', '100%')
    """
    value = np.asarray(share, dtype=float).item()
    if not np.isfinite(value):
        return MISSING
    return "<1%" if 0 < value <= 0.005 else ">99%" if 0.995 <= value < 1 else f"{value:z.0%}"


def span(values: ArrayLike) -> str:
    """Give the lowest and the highest of the values that are not missing."""
    ends = [np.nanmin(np.asarray(values)), np.nanmax(np.asarray(values))]
    return " to ".join(dict.fromkeys(column(ends, np.abs(ends).max(), digits=3)))


def time_labels(times: pd.Index) -> list[str]:
    """Write a record's times alike, leaving out the time of day if it is always midnight."""
    if not isinstance(times, pd.DatetimeIndex | xr.CFTimeIndex):
        return [f"time {each:.10g}" if isinstance(each, float) else f"time {each}" for each in times]
    clock = " %H:%M:%S" if np.any(times.second) else " %H:%M" if np.any(times.hour + times.minute) else ""
    zone = " %Z" if clock and getattr(times, "tz", None) else ""
    return list(times.strftime(f"%Y-%m-%d{clock}{zone}"))
