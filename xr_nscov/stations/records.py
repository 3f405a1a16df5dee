"""Tabulating records as (time, station): their labels, readings, covariates and places."""

import datetime
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.messages import counted, listed, warn
from xr_nscov.stations.network import (
    IN_MEMORY,
    Remedies,
    check_places,
    check_size,
    named,
)

ISO_DATE = r"\d{4}-\d\d(?:-\d\d(?:[T ]\d\d.*)?)?|\d{8}(?:T\d\d.*)?"
UTC_OFFSET = r"[T ]\d\d.*(?:Z|[+-]\d\d(?::?\d\d)?)$"

MISSING_CODES = (-999, -9999)
# A code is an ordinary value where some other value lies within this fraction of it.
ORDINARY_WITHIN = 0.25


@dataclass(frozen=True)
class Layout:
    """The table's labels, and each record's row and column.

    Records are two-dimensional arrays that broadcast against `rows` and `columns`. Those are
    (time, 1) and (1, station) for an array, and both (1, record) for a long table.
    """

    times: pd.Index | None
    stations: pd.Index
    rows: Integers
    columns: Integers

    @classmethod
    def from_labels(cls, times: pd.Index | None, stations: pd.Index, *, long: bool) -> "Layout":
        """Lay out records labelled one by one (`long`), or along two axes."""
        if stations.empty or (times is not None and times.empty):
            raise ValueError("The data are empty. Check the selection that produced them.")
        rows, times = (np.zeros(1, dtype=int), None) if times is None else encode_times(times)
        columns, stations = encode_stations(stations)
        layout = cls(times, stations, rows[None, :] if long else rows[:, None], columns[None, :])
        check_size(*layout.shape)
        return layout

    @property
    def shape(self) -> tuple[int, int]:
        """The number of times and of stations."""
        return 1 if self.times is None else len(self.times), len(self.stations)

    def tabulate(self, records: Floats) -> tuple[Floats, Booleans]:
        """Give the table of means, and mark its cells that have more than one record."""
        records, rows, columns = np.broadcast_arrays(records, self.rows, self.columns)
        present = ~np.isnan(records)
        totals, counts = np.zeros(self.shape), np.zeros(self.shape, dtype=np.int32)
        np.add.at(totals, (rows, columns), np.where(present, records, 0))
        np.add.at(counts, (rows, columns), present)
        with np.errstate(invalid="ignore"):
            return np.divide(totals, counts, out=totals), counts > 1

    def by_station(self, records: Floats) -> tuple[Floats, Booleans]:
        """Give each station's value, and mark the stations whose records disagree beyond rounding."""
        lowest, highest = np.full(len(self.stations), np.nan), np.full(len(self.stations), np.nan)
        columns = self.columns[0]
        np.fmin.at(lowest, columns, np.broadcast_to(np.fmin.reduce(records), columns.shape))
        np.fmax.at(highest, columns, np.broadcast_to(np.fmax.reduce(records), columns.shape))
        return lowest, ~np.isclose(lowest, highest, rtol=1e-12, atol=0, equal_nan=True)

    def stations_with(self, marked: Booleans) -> pd.Index:
        """Give the stations that have a marked record."""
        marked, columns = np.broadcast_arrays(marked.any(axis=0), self.columns[0])
        return self.stations[np.unique(columns[marked])]


@dataclass(frozen=True)
class Source:
    """The caller's object, understood but with its values not yet read."""

    layout: Layout
    x: NDArray[Any]
    y: NDArray[Any]
    crs: pyproj.CRS
    read: Callable[[Hashable], NDArray[Any]]
    value: Hashable
    attrs: dict[Hashable, Any]
    # The variables that were found to be the station, x, y and time.
    found: dict[str, Hashable | None] = field(default_factory=dict)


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
    if labels.dtype == np.int64:
        return pd.Index(labels.to_numpy())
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
    values, repeated = layout.tabulate(without_codes(as_numbers(records, what, layout), what, layout))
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


def clean_covariate(records: NDArray[Any], name: str, layout: Layout) -> Floats:
    """Give a quantity as (station,), or as (time, station) if it varies in time."""
    what = f"The covariate {name!r}"
    numbers = without_codes(as_numbers(records, what, layout), what, layout)
    fixed, varies = layout.by_station(numbers)
    if not varies.any():
        return fixed
    table, _ = layout.tabulate(numbers)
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


def without_codes(numbers: Floats, what: str, layout: Layout) -> Floats:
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


def point_coordinates(geometries: ArrayLike) -> tuple[Floats, Floats]:
    """Give the x and y of points; NaN for missing and empty ones."""
    points = np.array(geometries, dtype=object)
    points[shapely.is_empty(points)] = None
    others = ~np.isin(shapely.get_type_id(points), [shapely.GeometryType.MISSING, shapely.GeometryType.POINT])
    if others.any():
        raise ValueError(
            f"Stations must be points, but the geometry holds a {points[others][0].geom_type}. "
            "Replace each shape with a point, such as its centroid."
        )
    return shapely.get_x(points), shapely.get_y(points)


def clean_places(source: Source, remedies: Remedies = IN_MEMORY) -> tuple[Floats, Floats]:
    """Give each station's checked x and y."""
    layout, stations = source.layout, source.layout.stations
    x, x_varies = layout.by_station(as_numbers(source.x, "The x coordinate", layout))
    y, y_varies = layout.by_station(as_numbers(source.y, "The y coordinate", layout))
    if (moved := x_varies | y_varies).any():
        raise ValueError(f"The location changes between records at {named(stations[moved])}. {remedies.settle}")
    check_places(x, y, source.crs, stations, remedies)
    return x, y


def clean_limits(records: NDArray[Any], layout: Layout) -> Floats | None:
    """Tabulate detection limits as (time, station), or give None if there is none."""
    what = "The detection limit"
    limits, _ = layout.tabulate(without_codes(as_numbers(records, what, layout), what, layout))
    return None if np.isnan(limits).all() else limits
