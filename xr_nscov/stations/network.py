"""The checked form of station data."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyproj

from xr_nscov.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class Network:
    """Readings at fixed stations. Holds its own copy of every array.

    Attributes
    ----------
    values
        Readings, (time, station), with NaN for gaps. A snapshot has one row.
    times
        Sorted, unique dates or numbers; None for a snapshot.
    stations
        The caller's ids, in the caller's order.
    x, y, crs
        Where the stations are. In a geographic CRS, `x` is the longitude.
    covariates
        Each is (station,) if fixed, or (time, station) if it varies in time.
    measurement_error
        The standard deviation of each station's instrument, where known.
    name, attrs
        The quantity's name, and its ``units`` and ``long_name``.
    outlines
        Where some readings are averages: each one's polygon in `crs` as hexadecimal WKB, or "" for a station.
    """

    values: Floats
    times: pd.Index | None
    stations: pd.Index
    x: Floats
    y: Floats
    crs: pyproj.CRS
    covariates: dict[str, Floats] = field(default_factory=dict)
    measurement_error: Floats | None = None
    name: str | None = None
    attrs: dict[str, str] = field(default_factory=dict)
    outlines: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        copies = {
            "values": _copy(self.values),
            "x": _copy(self.x),
            "y": _copy(self.y),
            "covariates": {name: _copy(values) for name, values in self.covariates.items()},
            "measurement_error": None if self.measurement_error is None else _copy(self.measurement_error),
            "attrs": dict(self.attrs),
        }
        for name, copy in copies.items():
            object.__setattr__(self, name, copy)

    @property
    def areal(self) -> Booleans:
        """Which readings are averages over areas."""
        return np.array([bool(each) for each in self.outlines or [""] * len(self.x)], dtype=bool)

    def take(self, stations: Integers) -> "Network":
        """Keep the stations at these positions, in this order."""
        return replace(
            self,
            values=self.values[:, stations],
            stations=self.stations[stations],
            x=self.x[stations],
            y=self.y[stations],
            covariates={name: values[..., stations] for name, values in self.covariates.items()},
            measurement_error=None if self.measurement_error is None else self.measurement_error[stations],
            outlines=self.outlines and tuple(self.outlines[station] for station in stations),
        )


def _copy(values: Floats) -> Floats:
    return np.array(values, dtype=np.float64, order="C")
