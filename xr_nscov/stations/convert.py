"""From any supported object to a `Network`."""

from collections.abc import Iterable
from numbers import Real
from typing import Literal

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.stations.from_table import table_source
from xr_nscov.stations.from_xarray import UNNAMED, array_source, dataset_source, station_ids
from xr_nscov.stations.labels import encode_stations
from xr_nscov.stations.names import Roles
from xr_nscov.stations.network import Network
from xr_nscov.stations.places import clean_places
from xr_nscov.stations.ragged import as_long
from xr_nscov.stations.readings import check_duplicates_option, clean_covariate, clean_errors, clean_values
from xr_nscov.stations.records import Source


def as_network(
    obj: xr.DataArray | xr.Dataset | gpd.GeoDataFrame,
    *,
    value: str | None = None,
    time: str | None = None,
    station: str | None = None,
    x: str | None = None,
    y: str | None = None,
    covariates: str | Iterable[str] = (),
    measurement_error: float | str | pd.Series | xr.DataArray | None = None,
    duplicates: Literal["mean", "raise"] = "mean",
) -> Network:
    """Check station data and put them in one form. No station or time is dropped.

    Parameters
    ----------
    obj
        An array over stations and perhaps time, a Dataset of such, or a long table of points.
    value, time, station, x, y
        The variables, dimensions, columns or index levels that play these parts, where it cannot be told.
    covariates
        Names of coordinates, variables or columns.
    measurement_error
        A standard deviation: one number, a name, or one for each station id.
    duplicates
        Whether to average or refuse several readings for one station and time.
    """
    check_duplicates_option(duplicates)
    covariates = _covariate_names(covariates)
    extras = (*covariates, measurement_error) if isinstance(measurement_error, str) else covariates
    source = _source(obj, Roles(value, time, station, x, y, extras))
    if source.value in covariates:
        raise ValueError(f"{source.value!r} cannot be its own covariate. Remove it from covariates=.")
    layout, name = source.layout, None if source.value == UNNAMED else str(source.value)
    places = clean_places(source)
    values = clean_values(source.read(source.value), repr(name) if name else "The array", layout, duplicates)
    return Network(
        values,
        layout.times,
        layout.stations,
        *places,
        source.crs,
        covariates={key: clean_covariate(source.read(key), key, layout, values) for key in covariates},
        measurement_error=None if measurement_error is None else _errors(measurement_error, source, station),
        name=name,
        attrs={key: str(source.attrs[key]) for key in ("units", "long_name") if key in source.attrs},
    )


def _covariate_names(covariates: str | Iterable[str]) -> tuple[str, ...]:
    names = (covariates,) if isinstance(covariates, str) else tuple(covariates)
    if isinstance(covariates, dict) or not all(isinstance(name, str) for name in names):
        raise TypeError(
            "covariates takes names. Add the values to the data first, as in "
            "data.assign_coords(elevation=('station', ...)), and pass covariates='elevation'."
        )
    return names


def _source(obj: object, roles: Roles) -> Source:
    if isinstance(obj, xr.DataArray):
        return array_source(obj, roles)
    if isinstance(obj, xr.Dataset):
        return dataset_source(*as_long(obj, roles))
    if isinstance(obj, gpd.GeoDataFrame):
        return table_source(obj, roles)
    raise TypeError(
        f"Station data must be a DataArray, a Dataset or a GeoDataFrame, not {type(obj).__name__}. From a "
        "table, make gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326)."
    )


def _errors(given: float | str | pd.Series | xr.DataArray, source: Source, station: str | None) -> Floats:
    layout = source.layout
    if isinstance(given, str):
        return clean_errors(source.read(given), layout)
    if isinstance(given, Real) or (isinstance(given, xr.DataArray) and given.ndim == 0):
        return clean_errors(np.full((1, 1), float(given)), layout)
    if isinstance(given, xr.DataArray) and given.ndim == 1:
        given = pd.Series(given.values, station_ids(given.to_dataset(name=UNNAMED), given.dims[0], station))
    if not isinstance(given, pd.Series) or given.index.has_duplicates:
        raise TypeError(
            "measurement_error must be a number, a name, or a Series or DataArray with one value for each "
            "station id, as in pd.Series(errors, index=ids)."
        )
    _, ids = encode_stations(given.index)
    return clean_errors(given.set_axis(ids).reindex(layout.stations).to_numpy()[layout.columns], layout)
