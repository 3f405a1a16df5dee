"""Where each of the caller's records belongs in a (time, station) table."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from numpy.typing import NDArray

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.messages import counted, listed
from xr_nscov.stations.labels import encode_stations, encode_times

MAX_STATIONS = 5_000
MAX_STATION_TIMES = 200_000_000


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


def named(stations: pd.Index) -> str:
    """Count and name stations.

    >>> named(pd.Index(["a", "b"]))
    "2 stations ('a', 'b')"
    """
    return f"{counted(len(stations), 'station')} ({listed(stations)})"


def check_size(times: int, stations: int) -> None:
    """Refuse more stations, or station-times, than can be fitted."""
    if stations > MAX_STATIONS:
        raise ValueError(
            f"The data have {stations:,} stations; the limit is {MAX_STATIONS:,}. Select a region or a "
            "sample of them. If these are repeated readings at fewer stations, pass time= and station=."
        )
    if times * stations > MAX_STATION_TIMES:
        raise ValueError(
            f"{counted(stations, 'station')} at {times:,} times exceed the limit of {MAX_STATION_TIMES:,} "
            "station-times. Select a shorter period, or average to a coarser time step."
        )
