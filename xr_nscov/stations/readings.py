"""From the caller's records to clean numbers: readings, covariates and measurement errors."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_nscov.arrays import Floats
from xr_nscov.messages import counted, warn
from xr_nscov.stations.records import Layout, named

MISSING_CODES = (-999, -9999)
# A code is an ordinary value where some other value lies within this fraction of it.
ORDINARY_WITHIN = 0.25


def as_numbers(records: NDArray[Any], what: str, layout: Layout) -> Floats:
    """Copy records as floats, refusing text and infinities."""
    if records.dtype.kind not in "biuf":
        missing = pd.isna(records)
        numeric = np.vectorize(lambda record: isinstance(record, Real | Decimal), otypes=[bool])
        wrong = ~missing if records.dtype != object else ~missing & ~numeric(records)
        if wrong.any():
            raise ValueError(
                f"{what} is not numeric at {named(layout.stations_with(wrong))}: found "
                f"{str(records[wrong][0])!r}. Store it as numbers; in Python, pd.to_numeric converts text."
            )
        records = np.where(missing, np.nan, records.astype(object))
    numbers = records.astype(np.float64)
    if (infinite := np.isinf(numbers)).any():
        raise ValueError(
            f"{what} is infinite at {named(layout.stations_with(infinite))}. "
            "Correct those values, or replace them with NaN."
        )
    return numbers


def check_duplicates_option(duplicates: str) -> None:
    """Refuse an unknown way to treat repeated readings."""
    if duplicates not in ("mean", "raise"):
        raise ValueError(f"duplicates must be 'mean' or 'raise', not {duplicates!r}.")


def clean_values(records: NDArray[Any], what: str, layout: Layout, duplicates: str) -> Floats:
    """Tabulate the readings as (time, station)."""
    values, repeated = layout.tabulate(_without_codes(as_numbers(records, what, layout), what, layout))
    if np.isnan(values).all():
        raise ValueError(f"{what} has no data: every value is missing. Check the selection that produced it.")
    if repeated.any():
        count, stations = counted(int(repeated.sum()), "station-time"), named(layout.stations[repeated.any(axis=0)])
        cause = f"{what} has more than one reading for {count}, at {stations}."
        hint = " If they were taken at different times, pass time=." if layout.times is None else ""
        if duplicates == "raise":
            raise ValueError(f"{cause} Remove the repeats, or pass duplicates='mean' to average them.{hint}")
        warn(f"{cause} They were averaged; duplicates='raise' refuses them instead.{hint}")
    return values


def clean_covariate(records: NDArray[Any], name: str, layout: Layout, values: Floats) -> Floats:
    """Give a covariate as (station,), or as (time, station) if it varies in time."""
    what = f"The covariate {name!r}"
    numbers = _without_codes(as_numbers(records, what, layout), what, layout)
    table, _ = layout.tabulate(numbers)
    lacking = (np.isnan(table) & ~np.isnan(values)).any(axis=0)
    if lacking.any():
        raise ValueError(
            f"{what} is missing where there is a reading, at {named(layout.stations[lacking])}. "
            "Fill it in, or drop those readings."
        )
    fixed, varies = layout.by_station(numbers)
    if not varies.any():
        return fixed
    return table if len(table) > 1 else table[0]


def clean_errors(records: NDArray[Any], layout: Layout) -> Floats:
    """Give one standard deviation of measurement error a station."""
    errors, varies = layout.by_station(as_numbers(records, "measurement_error", layout))
    if varies.any():
        raise ValueError(
            f"measurement_error changes over time at {named(layout.stations[varies])}. "
            "Give one standard deviation a station."
        )
    if (wrong := ~(errors >= 0)).any():
        raise ValueError(
            f"measurement_error is missing or negative at {named(layout.stations[wrong])}. "
            "Give each station a standard deviation of zero or more."
        )
    return errors


def _without_codes(numbers: Floats, what: str, layout: Layout) -> Floats:
    """Turn missing-value codes into NaN, unless the other values make them plausible."""
    for code in MISSING_CODES:
        coded = numbers == code
        if coded.any() and not (~coded & (np.abs(numbers / code - 1) <= ORDINARY_WITHIN)).any():
            warn(
                f"{what} has {counted(coded.sum(), 'value')} of {code}, far from the rest, at "
                f"{named(layout.stations_with(coded))}. Such values were taken as missing."
            )
            numbers = np.where(coded, np.nan, numbers)
    return numbers
