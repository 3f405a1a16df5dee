"""Finding a model's covariates at the places to be predicted."""

from collections.abc import Mapping
from typing import TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.fitted.state import Frame
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import Features
from xr_nscov.geo.rasters import check_raster
from xr_nscov.messages import listed

Covariates: TypeAlias = Mapping[str, xr.DataArray] | xr.Dataset | None


def covariate_rasters(frame: Frame, given: Covariates, selection: TimeSelection) -> dict[str, xr.DataArray]:
    """Return a checked raster for every covariate, at the selected times if it varies."""
    arrays = _named(frame, given)
    if absent := [name for name in frame.covariates if name not in arrays]:
        raise ValueError(
            f"The model was fitted with {listed(absent)}, so a map needs a raster of each. "
            f"Pass covariates={{{absent[0]!r}: raster}}, in any CRS."
        )
    return {name: _at_times(frame, name, check_raster(name, arrays[name]), selection) for name in arrays}


def feature_covariates(
    frame: Frame, given: Covariates, selection: TimeSelection, features: Features, dimension: str
) -> tuple[dict[str, Floats], dict[str, xr.DataArray]]:
    """Return the covariates that have a ([time,] feature) value each, and those that are rasters."""
    arrays, values, rasters = _named(frame, given), {}, {}
    for name in frame.covariates:
        if name not in arrays:
            values[name] = _column(frame, name, selection, features, dimension)
        elif isinstance(arrays[name], xr.DataArray) and dimension in arrays[name].dims:
            values[name] = _series(_at_times(frame, name, arrays[name], selection), name, features, dimension)
        else:
            rasters[name] = _at_times(frame, name, check_raster(name, arrays[name]), selection)
    return values, rasters


def _named(frame: Frame, given: Covariates) -> dict[str, xr.DataArray]:
    if given is None:
        return {}
    if isinstance(given, xr.Dataset):
        return {name: given[name] for name in frame.covariates if name in given}
    if not isinstance(given, Mapping):
        raise TypeError(
            f"covariates must map names to rasters, such as {{'elevation': raster}}, not {type(given).__name__}."
        )
    if unknown := [name for name in given if name not in frame.covariates]:
        raise ValueError(
            f"The model has no covariate {listed(unknown)}; it has {listed(frame.covariates) or 'none'}. "
            f"To use one, fit with covariates=[{unknown[0]!r}]."
        )
    return {str(name): array for name, array in given.items()}


def _at_times(frame: Frame, name: str, array: xr.DataArray, selection: TimeSelection) -> xr.DataArray:
    if "time" not in array.dims:
        if name in frame.varying and len(selection.rows) > 1:
            raise ValueError(f"{name!r} varies in time. Give it a time dimension, or choose one time with time=.")
        return array
    if name in frame.fixed or selection.labels is None:
        if array.sizes["time"] > 1:
            raise ValueError(f"{name!r} was fixed in time when fitted, but has {array.sizes['time']} times. Pick one.")
        return array.isel(time=0, drop=True)
    positions = array.get_index("time").get_indexer(selection.labels)
    if (positions < 0).any():
        raise ValueError(
            f"{name!r} has no values for {listed(selection.labels[positions < 0], 3)}. Label its times as "
            "the stations' are, or choose those that it has with time=."
        )
    return array.isel(time=positions)


def _column(frame: Frame, name: str, selection: TimeSelection, features: Features, dimension: str) -> Floats:
    if name in frame.varying and len(selection.rows) > 1:
        raise ValueError(
            f"{name!r} varies in time. Pass covariates={{{name!r}: array}} with a (time, y, x) raster or a "
            f"(time, {dimension}) DataArray, or choose one time with time= and give it as a column."
        )
    if not isinstance(features, gpd.GeoDataFrame) or name not in features.columns:
        raise ValueError(
            f"The model was fitted with {name!r}. Give the {dimension}s a column of that name, "
            f"or pass covariates={{{name!r}: raster}}."
        )
    try:
        return pd.to_numeric(features[name]).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The column {name!r} must hold numbers: {error}") from error


def _series(array: xr.DataArray, name: str, features: Features, dimension: str) -> Floats:
    labels = array.indexes.get(dimension, features.index)
    if (
        array.sizes[dimension] != len(features)
        or not labels.equals(features.index)
        or set(array.dims) - {"time", dimension}
    ):
        raise ValueError(
            f"{name!r} must have the dimensions ([time,] {dimension}), with the {len(features)} {dimension}s in "
            f"their own order. It has {dict(array.sizes)}; use .sel({dimension}=...) to match them."
        )
    return array.transpose(..., dimension).to_numpy().astype(float)
