"""From records to the checked (time, station) array."""

from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.geo.grid import with_crs
from xr_nscov.messages import counted, listed, warn
from xr_nscov.readers.records import COVARIATE, Records
from xr_nscov.readers.request import Request
from xr_nscov.readers.sampling_times import record_times
from xr_nscov.readers.table import POINT
from xr_nscov.readers.validity import units_of, warn_of_codes
from xr_nscov.stations.classes import clean_classes, decoded
from xr_nscov.stations.names import DETECTION_LIMIT
from xr_nscov.stations.network import Remedies, named
from xr_nscov.stations.records import Layout, Source, clean_covariate, clean_places, clean_values, without_codes

# No land lies this low, so such an elevation is a code for an unknown one.
_LOWEST_ELEVATION = -900
# In metres.
_SLIGHT_SHIFT = 100
_EARTH_RADIUS = 6_371_000


class AbsentColumnsError(ValueError):
    """The files lack the columns of some covariates. One who has rasters of those can go on with the ``readings``."""

    def __init__(self, names: list[str], readings: xr.DataArray) -> None:
        super().__init__(names, readings)
        self.names, self.readings = names, readings

    def __str__(self) -> str:
        return f"The files have no column {listed(self.names)}. Correct it in covariates=, or pass sites= that has it."


def as_array(records: Records, request: Request) -> xr.DataArray:
    """Tabulate the records, with the checks that data in memory get."""
    rows, units = records.rows, units_of(records)
    layout = Layout.from_labels(record_times(records, request), pd.CategoricalIndex(rows["station"]), long=True)
    crs = pyproj.CRS(records.crs)
    coords = _places(records, layout, crs) | _descriptions(rows, layout)
    name = records.name or "value"
    warn_of_codes(records)
    values = _values(rows["value"].to_numpy()[None], name, layout, request)
    for given in request.covariates:
        if COVARIATE + given in rows:
            _add_covariate(coords, given, rows[COVARIATE + given], layout)
    absent = [name for name in request.covariates if name not in coords.keys() - {"station_name"}]
    coords |= _censoring(rows, layout, values, name)
    attrs: dict[str, Any] = {key: text for key, text in (("units", units), ("long_name", records.long_name)) if text}
    request.account.note("crs", f"{':'.join(code)} ({crs.name})" if (code := crs.to_authority()) else crs.name)
    request.account.note("units", units or "not stated")
    censored = np.isfinite(coords[DETECTION_LIMIT][1]).sum() if DETECTION_LIMIT in coords else 0
    attrs |= request.account.attributes(int(np.isfinite(values).sum()), int(censored))
    coords["station"] = layout.stations.to_numpy(object)
    if layout.times is None:
        array = xr.DataArray(values[0], coords, ("station",), name, attrs)
    else:
        array = xr.DataArray(values, {"time": layout.times} | coords, ("time", "station"), name, attrs)
    if name in array.coords:
        array = array.drop_vars(name) if name == "elevation" else array.rename("value")
    array = array if crs.equals("EPSG:4326", ignore_axis_order=True) else with_crs(array, crs)
    if absent:
        raise AbsentColumnsError(absent, array)
    return array


def _values(numbers: Floats, name: str, layout: Layout, request: Request) -> Floats:
    """Tabulate the readings, and count those that are lost on the way."""
    readings = without_codes(numbers, repr(name), layout)
    values = clean_values(readings, repr(name), layout, request.duplicates or "mean")
    given, uncoded, kept = (np.isfinite(each).sum() for each in (numbers, readings, values))
    request.account.drop(given - uncoded, "with a missing code, -999 or -9999")
    request.account.drop(uncoded - kept, "averaged into another of the same station and time")
    return values


def _places(records: Records, layout: Layout, crs: pyproj.CRS) -> dict[str, Any]:
    east, north = records.axes
    remedies = Remedies(
        unswap="correct the file" if east in (None, POINT[0]) else f"pass x={north!r} and y={east!r}",
        set_crs="crs='EPSG:32616'",
        settle="Pass sites= with one location for each station, or give a station a new id after each move.",
    )
    listing = Layout.from_labels(None, layout.stations, long=False)
    x, y = _extremes(records.rows, layout, crs)
    x, y = clean_places(Source(listing, x, y, crs, records.rows.get, "value", {}), remedies)
    if crs.is_geographic:
        return {
            "lon": ("station", x, {"standard_name": "longitude", "units": "degrees_east"}),
            "lat": ("station", y, {"standard_name": "latitude", "units": "degrees_north"}),
        }
    return {
        "x": ("station", x, {"standard_name": "projection_x_coordinate"}),
        "y": ("station", y, {"standard_name": "projection_y_coordinate"}),
    }


def _extremes(rows: pd.DataFrame, layout: Layout, crs: pyproj.CRS) -> tuple[Floats, Floats]:
    """Give each station's least and greatest x, and y; made one where they differ as by rounding or a new survey."""
    groups = rows[["x", "y"]].groupby(layout.columns[0])
    lowest, highest = groups.min(), groups.max()
    shift, extent = np.hypot(*(highest - lowest).to_numpy().T), np.hypot(*(highest.max() - lowest.min()))
    metres = crs.axis_info[0].unit_conversion_factor * (_EARTH_RADIUS if crs.is_geographic else 1)
    if (slight := (shift > 0) & (shift <= min(_SLIGHT_SHIFT / metres, extent / 100))).any():
        warn(
            f"The location differs between records by under {_SLIGHT_SHIFT} m at {named(layout.stations[slight])}. "
            "The last one given was used."
        )
        lowest[slight] = highest[slight] = groups.last()[slight]
    return np.stack([lowest["x"], highest["x"]]), np.stack([lowest["y"], highest["y"]])


def _descriptions(rows: pd.DataFrame, layout: Layout) -> dict[str, Any]:
    """Give each station's last name, and its elevation if every station keeps to one."""
    coords: dict[str, Any] = {}
    if "station_name" in rows and (stated := rows["station_name"].ne("").to_numpy()).any():
        labels, last = rows["station_name"].array, np.full(len(layout.stations), -1)
        last[layout.columns[0][stated]] = labels.codes[stated]
        coords["station_name"] = ("station", np.append(labels.categories.to_numpy(object), "")[last])
    if "elevation" in rows:
        heights = rows["elevation"].where(rows["elevation"] > _LOWEST_ELEVATION)
        elevation, varies = layout.by_station(heights.to_numpy()[None])
        if not varies.any() and np.isfinite(elevation).any():
            coords["elevation"] = ("station", elevation)
    return coords


def _censoring(rows: pd.DataFrame, layout: Layout, values: Floats, name: str) -> dict[str, Any]:
    """Give the limits of the readings that are censored, if any are."""
    if DETECTION_LIMIT not in rows:
        return {}
    limits, _ = layout.tabulate(rows[DETECTION_LIMIT].where(rows["value"].notna()).to_numpy()[None])
    if not (censored := values <= limits).any():
        return {}
    warn(
        f"{name!r} has {counted(censored.sum(), 'censored reading')}, below a detection limit or a trace. "
        "They are kept, as readings at or below their limit; that of a trace is 0."
    )
    limits[~censored] = np.nan
    return {DETECTION_LIMIT: ("station", limits[0]) if layout.times is None else (("time", "station"), limits)}


def _add_covariate(coords: dict[str, Any], name: str, column: pd.Series, layout: Layout) -> None:
    records = column.to_numpy()[None]
    if column.dtype == "category":
        covariate = decoded(*clean_classes(records, name, layout))
    else:
        covariate = clean_covariate(records, name, layout)
    if name not in ("lon", "lat", "x", "y") or name not in coords:
        coords[name] = (("time", "station")[-covariate.ndim :], covariate)
    elif not np.array_equal(coords[name][1], covariate):
        raise ValueError(f"The covariate {name!r} is not the coordinate of that name. Rename its column.")
