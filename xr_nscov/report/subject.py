"""What a report is about: a model, and where and when to show it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.diagnostics.set_aside import counts_set_aside
from xr_nscov.fitted.screening import screening_of
from xr_nscov.fitted.state import FittedModel, as_method
from xr_nscov.fitted.station_table import station_table
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import POLYGON_TYPES, Features, check_types, checked_geometry
from xr_nscov.geo.grid import map_extent
from xr_nscov.messages import counted, listed
from xr_nscov.plot.canvas import outline_paths, with_units
from xr_nscov.predict.covariates import Covariates
from xr_nscov.predict.rasters import MapLayout
from xr_nscov.report.formatting import time_labels

# More times than this would crowd the page, and are shown as their mean and the highest of them.
_MOST_TIMES = 3

# Cells along a map's longer side: as many as a panel can show.
_MOST_CELLS = 250
# With fewer, a map looks coarse.
_FEWEST_CELLS = 80
# Between the two, a mean over many times gets as many as keep cells × times under this, to bound the wait.
_CELLS_TIMES_BUDGET = 2e7


@dataclass(frozen=True)
class View:
    """One result, with a short title and a phrase that follows the quantity's name."""

    selection: TimeSelection
    title: str
    phrase: str = ""


def choose_views(fitted: FittedModel, time: Any) -> tuple[list[View], str]:
    """Return each of a few selected times, or else their mean and the highest of them; and how they were chosen."""
    times = fitted.network.times
    chosen = TimeSelection.of(times, time)
    if times is None:
        return [View(chosen, "Prediction")], ""
    rows, labels = np.unique(chosen.rows), time_labels(times)

    def at(row: int, remark: str = "") -> View:
        return View(TimeSelection(np.array([row]), times[[row]], single=True), labels[row], f", {labels[row]}{remark}")

    if len(rows) <= _MOST_TIMES:
        return [at(row) for row in rows], ""
    peak = at(rows[_highest(fitted.network.values[rows])], ", the time with the highest network mean")
    if fitted.process.autoregression is None:
        return [peak], "The model was fitted to one time and cannot tell how errors last, so no mean is shown."
    phrase = f", mean of {counted(len(rows), 'time')} from {labels[rows[0]]} to {labels[rows[-1]]}"
    return [View(chosen.in_periods("all"), f"Mean of {counted(len(rows), 'time')}", phrase), peak], ""


def _highest(values: Floats) -> int:
    """Find the row with the highest mean, of those with half the usual readings: a few stations are no network."""
    counts = np.isfinite(values).sum(axis=1)
    means = np.nansum(values, axis=1) / counts.clip(min=1)
    return int(np.argmax(np.where(counts >= max(np.median(counts) / 2, 1), means, -np.inf)))


@dataclass(frozen=True, eq=False)
class Subject:
    """A model with the user's checked arguments.

    Attributes
    ----------
    names
        Of the polygons.
    remark
        On the choice of views, if one is due.
    """

    fitted: FittedModel
    polygons: Features | None
    names: list[str]
    views: list[View]
    remark: str
    covariates: dict[str, Any]

    @classmethod
    def of(
        cls, fitted: FittedModel, polygons: Features | None, label: Hashable | None, time: Any, covariates: Covariates
    ) -> Self:
        """Check the arguments."""
        if polygons is not None:
            remedy = "Give them an area with .buffer(), or leave polygons= out."
            check_types(checked_geometry(polygons, "polygons"), POLYGON_TYPES, "polygons", remedy)
        elif label is not None:
            raise ValueError(f"label={label!r} names a column of the polygons. Pass polygons= too, or leave it out.")
        names = [] if polygons is None else _names(polygons, label)
        return cls(fitted, polygons, names, *choose_views(fitted, time), _rasters(fitted, covariates))

    @property
    def quantity(self) -> str:
        """What was measured."""
        return str(self.fitted.network.attrs.get("long_name") or self.fitted.network.name or "Values")

    @property
    def units(self) -> str:
        """What follows a number in a sentence."""
        units = self.fitted.network.attrs.get("units")
        return f" {units}" if units and units != "1" else ""

    def heading(self, text: str) -> str:
        """Put the units after the heading of a column."""
        return with_units(text, self.units.strip())

    @property
    def noun(self) -> str:
        """What the network is made of."""
        areal = self.fitted.network.areal
        return "area" if areal.all() else "site" if areal.any() else "station"

    @property
    def size(self) -> str:
        """How many stations and areas have readings."""
        areal = self.fitted.network.areal[self.stations["readings"].to_numpy() > 0]
        counts = {"station": int((~areal).sum()), "area": int(areal.sum())}
        return " and ".join(counted(count, noun) for noun, count in counts.items() if count)

    @property
    def method(self) -> str:
        """The name of the way in which the covariance was found."""
        options = self.fitted.options
        return as_method(options.method).name if options.covariance is None else "fixed Matérn"

    @cached_property
    def stations(self) -> gpd.GeoDataFrame:
        """A row for each station."""
        return station_table(self.fitted)

    @cached_property
    def set_aside(self) -> pd.DataFrame:
        """A row for each station and reason for which readings were set aside."""
        return counts_set_aside(screening_of(self.fitted))

    @cached_property
    def paths(self) -> list[Floats]:
        """The polygons' edges on the plane."""
        return outline_paths(self.fitted, self.polygons)

    @cached_property
    def area(self) -> MapLayout:
        """Where the maps lie, in cells about as fine as a page can show."""
        west, south, east, north = map_extent(self.fitted.frame.plane, self.fitted.stations_xy, None, self.polygons)
        times = max(len(view.selection.rows) for view in self.views)
        cells = np.clip(np.sqrt(_CELLS_TIMES_BUDGET / times), _FEWEST_CELLS, _MOST_CELLS)
        # Each area is many nodes, which makes every cell dear.
        cells = _FEWEST_CELLS if self.fitted.network.areal.any() else cells
        return MapLayout(float(f"{max(east - west, north - south) / cells:.2g}"), None, None, self.polygons, None)

    def reporting(self, view: View) -> Booleans:
        """Mark the stations that have a reading at any of a view's times."""
        return np.isfinite(self.fitted.network.values[view.selection.rows]).sum(axis=0) > 0

    def without_rasters(self, names: tuple[str, ...]) -> list[str]:
        """Return those of these covariates for which no raster was given."""
        return [name for name in names if name not in self.covariates]


def _names(polygons: Features, label: Hashable | None) -> list[str]:
    columns = [] if isinstance(polygons, gpd.GeoSeries) else list(polygons.columns.drop(polygons.geometry.name))
    if label is None:
        label = next((each for each in columns if str(each).casefold() == "name"), None)
    elif label not in columns and label != polygons.index.name:
        raise KeyError(
            f"The polygons have no column {label!r}; they have {listed(columns, 12) or 'none'}. "
            "Choose one as label=, or leave it out."
        )
    if label not in columns:
        return [str(each) for each in polygons.index]
    rows = zip(polygons.index, polygons[label], polygons[label].isna(), strict=True)
    return [f"unnamed ({index})" if absent else str(name) for index, name, absent in rows]


def _rasters(fitted: FittedModel, covariates: Covariates) -> dict[str, Any]:
    known = fitted.frame.covariates
    if not isinstance(covariates, Mapping | None):
        raise TypeError("covariates must map the names of the model's covariates to rasters, as for krige.")
    given: Mapping[Any, Any] = {} if covariates is None else covariates
    if not isinstance(given, xr.Dataset) and (unknown := [name for name in given if name not in known]):
        raise ValueError(f"The model has no covariate {listed(unknown)}. Give rasters of {listed(known) or 'none'}.")
    return fitted.network.rasters | {name: given[name] for name in known if name in given}
