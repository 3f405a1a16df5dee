"""``.nscov`` on GeoDataFrames."""

from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.accessors.stations import StationAccessor
from xr_nscov.export import write_csv, write_geopackage
from xr_nscov.messages import listed, warn
from xr_nscov.model import Model

_SUFFIX = "_nscov"


# geopandas has no hook of its own, so this lands on every DataFrame and checks the type.
@pd.api.extensions.register_dataframe_accessor("nscov")
class GeoDataFrameAccessor(StationAccessor):
    """Fitting on a long table of readings, and results as tables of points or polygons."""

    def __init__(self, data: pd.DataFrame) -> None:
        if not isinstance(data, gpd.GeoDataFrame):
            raise AttributeError(
                ".nscov needs a GeoDataFrame. Make one with geopandas.GeoDataFrame(table, "
                "geometry=geopandas.points_from_xy(table.lon, table.lat), crs='EPSG:4326')."
            )
        super().__init__(data)

    def predict(
        self, model: Model, *, time: Any = None, period: str | None = None, **arguments: Any
    ) -> gpd.GeoDataFrame:
        """Call `Model.predict`, giving these points with their columns and CRS, a row for each point and time."""
        result = _checked(model).predict(self._data, time=time, period=period, **arguments)
        return _joined(self._data, result, "point", model._select(time, period).result_labels)

    def block_average(
        self, model: Model, *, time: Any = None, period: str | None = None, **arguments: Any
    ) -> gpd.GeoDataFrame:
        """Call `Model.block_average`, giving these polygons with their columns and CRS, a row for each time."""
        result = _checked(model).block_average(self._data, time=time, period=period, **arguments)
        return _joined(self._data, result, "polygon", model._select(time, period).result_labels)

    def to_csv(self, path: str | PathLike[str]) -> Path:
        """Write this table for a spreadsheet, with ISO dates and points' coordinates but no polygons.

        Text that a spreadsheet would run as a formula, such as ``=1+1``, gets a leading apostrophe.
        """
        return write_csv(self._data, path)

    def to_geopackage(self, path: str | PathLike[str], *, stations: Model | None = None) -> Path:
        """Write this table as a GeoPackage's layer ``results``, and a model's stations as its layer ``stations``.

        An earlier file is replaced, with all its layers, only once the new one is whole.
        """
        if stations is None:
            return write_geopackage({"results": self._data}, path)
        return write_geopackage({"results": self._data, "stations": _checked(stations, "stations=").stations}, path)


def _checked(model: Model, argument: str = "The first argument") -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"{argument} must be a Model, not {type(model).__name__}. Get one from data.nscov.fit().")
    return model


def _joined(features: gpd.GeoDataFrame, result: xr.Dataset, dimension: str, times: pd.Index | None) -> gpd.GeoDataFrame:
    """Repeat each feature for each time, and add the results as columns."""
    count = 1 if times is None else len(times)
    columns: dict[str, Any] = {}
    if times is not None:
        columns["time"] = times[np.tile(np.arange(count), len(features))].array
    for name, values in _quantities(result).items():
        columns[name] = values.broadcast_like(result["prediction"]).transpose(dimension, ...).to_numpy().ravel()

    # GeoPackage and Shapefile ignore case, so AREA is in the way of area.
    taken = {str(name).casefold() for name in [*features.columns, *features.index.names]}
    renamed = {name: name for name in columns}
    for name in columns:
        while renamed[name] in taken:
            renamed[name] += _SUFFIX
    if changed := [new for name, new in renamed.items() if new != name]:
        warn(f"The table already has columns named like some results, so those results are in {listed(changed)}.")
    rows = features.iloc[np.repeat(np.arange(len(features)), count)]
    return rows.assign(**{renamed[name]: values for name, values in columns.items()})


def _quantities(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Split quantiles and exceedances into a quantity for each level and threshold."""
    quantities: dict[str, xr.DataArray] = {}
    for name, values in result.data_vars.items():
        if values.dims[0] in ("level", "threshold"):
            quantities |= {f"{name}_{float(each[values.dims[0]]):.15g}": each for each in values}
        else:
            quantities[str(name)] = values
    return quantities
