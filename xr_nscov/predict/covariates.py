"""Finding a model's covariates at the places to be predicted."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_nscov import cf
from xr_nscov.arrays import Floats
from xr_nscov.fitted.state import FittedModel, Frame
from xr_nscov.fitted.times import TimeSelection, are_dates
from xr_nscov.geo.features import Features
from xr_nscov.geo.rasters import check_raster
from xr_nscov.geo.resample import sample_on_surface
from xr_nscov.messages import listed, warn
from xr_nscov.predict.classes import KnownClasses
from xr_nscov.predict.covariate_range import CovariateRange
from xr_nscov.stations.sampling import is_series

Covariates: TypeAlias = Mapping[str, xr.DataArray] | xr.Dataset | None
# What a covariate was at the stations, to hold its values elsewhere against.
AtStations: TypeAlias = CovariateRange | KnownClasses

_DAY = 86_400
# How two dates are compared, by the least step of the record in seconds: a daily value may be stamped at any hour.
_DATE_FORMATS = {360 * _DAY: "%Y", 28 * _DAY: "%Y-%m", 0.95 * _DAY: "%Y-%m-%d", 0: "%Y-%m-%d %H:%M:%S"}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+(Z|[-+][\d:]+)?)?")


def at_stations(fitted: FittedModel, name: str) -> AtStations:
    """Return a covariate's classes at the stations, or its range."""
    return KnownClasses.of(fitted.frame, name) if name in fitted.frame.classes else CovariateRange.of(fitted, name)


def as_fitted(frame: Frame, names: Sequence[str], rasters: Mapping[str, xr.DataArray]) -> dict[str, Any]:
    """Return the arguments with which to find some of a model's covariates in other readings."""
    categorical = [name for name in names if name in frame.classes]
    return {"covariates": {name: rasters.get(name) for name in names}, "categorical": categorical}


def rasters_for_other_times(fitted: FittedModel, given: Covariates) -> dict[str, xr.DataArray]:
    """Return the given rasters and the model's own, but for one layer of what varies, which went with its readings."""
    frame, own = fitted.frame, fitted.network.rasters
    return {name: own[name] for name in own if name in frame.fixed or is_series(own[name])} | _named(frame, given)


def covariate_rasters(fitted: FittedModel, given: Covariates, selection: TimeSelection) -> dict[str, xr.DataArray]:
    """Return a checked raster for every covariate, at the selected times if it varies."""
    frame = fitted.frame
    arrays = {name: raster for name, raster in fitted.network.rasters.items() if name in frame.covariates}
    arrays |= _named(frame, given)
    if absent := [name for name in frame.covariates if name not in arrays]:
        raise ValueError(
            f"The model was fitted with {listed(absent)}, so a map needs a raster of each. "
            f"Pass covariates={{{absent[0]!r}: raster}}, in any CRS."
        )
    return {name: _raster(fitted, name, arrays[name], selection) for name in arrays}


def feature_covariates(
    fitted: FittedModel, given: Covariates, selection: TimeSelection, features: Features, dimension: str
) -> tuple[dict[str, Floats], dict[str, xr.DataArray]]:
    """Return the covariates that have a ([time,] feature) value each, and those that are rasters."""
    frame = fitted.frame
    arrays, values, rasters = _named(frame, given), {}, {}
    for name in frame.covariates:
        is_column = name in getattr(features, "columns", ()) and (name in frame.fixed or len(selection.rows) == 1)
        if name not in arrays and not is_column and name in fitted.network.rasters:
            arrays[name] = fitted.network.rasters[name]
        if name not in arrays:
            values[name] = _column(frame, name, selection, features, dimension)
        elif isinstance(arrays[name], xr.DataArray) and dimension in arrays[name].dims:
            _check_date(frame, name, arrays[name], selection)
            values[name] = _series(_at_times(frame, name, arrays[name], selection), name, features, dimension)
        else:
            rasters[name] = _raster(fitted, name, arrays[name], selection)
    for name, column in values.items():
        if isinstance(known := at_stations(fitted, name), KnownClasses):
            values[name] = known.of_column(column)
        else:
            values[name] = known.without_codes(_as_numbers(column, name))
            known.warn_if_far(values[name])
    return values, rasters


def sample_covariates(fitted: FittedModel, rasters: dict[str, xr.DataArray], xy: Floats) -> dict[str, Floats]:
    """Return checked rasters' ([time,] place) values at positions on the surface."""
    frame = fitted.frame
    values = {name: sample_on_surface(each, xy, frame.surface, name in frame.classes) for name, each in rasters.items()}
    for name, sampled in values.items():
        at_stations(fitted, name).warn_if_far(sampled)
    return values


def _raster(fitted: FittedModel, name: str, given: xr.DataArray, selection: TimeSelection) -> xr.DataArray:
    if isinstance(known := at_stations(fitted, name), KnownClasses):
        raster = known.of_raster(given)
    else:
        raster = check_raster(name, _without_stale_range(given, known))
        # Codes must go before interpolation blends them with their neighbours.
        meta = np.empty((0,) * raster.ndim, raster.dtype)
        raster = raster.copy(data=raster.data.map_blocks(known.without_codes, meta=meta))
    _check_date(fitted.frame, name, given, selection)
    return _at_times(fitted.frame, name, raster, selection)


def _without_stale_range(raster: xr.DataArray, known: CovariateRange) -> xr.DataArray:
    """Drop a valid range that the stations' own values lie outside, as one in kelvin that arithmetic left on °C."""
    middle = np.array([(known.low + known.high) / 2])
    if not isinstance(raster, xr.DataArray) or not cf.outside_range(middle, raster).any():
        return raster
    warn(f"The stations' {known.name!r} is outside the valid range of its raster, so that range was ignored.")
    raster = raster.copy(deep=False)
    raster.attrs = {key: value for key, value in raster.attrs.items() if not str(key).startswith("valid_")}
    return raster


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
        if (
            selection.record is not None
            and len(selection.record) == 1
            and selection.record[0] in array.get_index("time")
        ):
            # Every covariate of a snapshot is fixed, though its raster may hold other times too.
            array = array.sel(time=selection.record)
        if array.sizes["time"] > 1:
            raise ValueError(f"{name!r} was fixed in time when fitted, but has {array.sizes['time']} times. Pick one.")
        return array.isel(time=0, drop=True)
    positions = array.get_index("time").get_indexer(selection.labels)
    absent = positions < 0
    if frame.effects is not None and name in frame.gappy:
        # A satellite's product may lack whole days, which the stations then lacked too.
        absent &= frame.effects.times_seen(name)[selection.rows]
    if absent.any():
        raise ValueError(
            f"{name!r} has no values for {listed(selection.labels[absent], 3)}. Label its times as "
            "the stations' are, or choose those that it has with time=."
        )
    array = array.isel(time=positions)
    return array.where(xr.Variable("time", positions >= 0)) if (positions < 0).any() else array


def _check_date(frame: Frame, name: str, array: xr.DataArray, selection: TimeSelection) -> None:
    """Refuse one layer of a covariate that varies in time, if it is labelled as another time's."""
    if name not in frame.varying or "time" in array.dims or selection.labels is None or len(selection.labels) > 1:
        return
    wanted, dated = selection.labels[0], are_dates(selection.labels)
    labels = _dates(array) if dated else _numeric_time(array)
    if labels and not any(_same_date(each, wanted, frame.step) if dated else each == wanted for each in labels):
        raise ValueError(
            f"{name!r} is labelled {listed(labels)}, but results were asked for {listed([wanted])}. Give its values "
            "for that time, or choose the time that it has with time=. To use it all the same, remove its label."
        )


def _dates(array: xr.DataArray) -> list[Any]:
    """List the dates among the coordinates of one value, or else that which describes a GeoTIFF's one band."""
    single = {name: pd.Index(each.to_numpy().ravel()) for name, each in array.coords.items() if each.size == 1}
    dates = {name: each[0] for name, each in single.items() if hasattr(each[0], "strftime") and each.notna().all()}
    if "valid_time" in dates:
        # A forecast's ``time`` is then that of its start.
        return [dates["valid_time"]]
    texts = [str(each) for each in (*single.get("time", ()), array.attrs.get("long_name"))]
    written = pd.to_datetime([text for text in texts if _ISO_DATE.fullmatch(text)][:1], errors="coerce").dropna()
    return list(dates.values()) or list(written)


def _numeric_time(array: xr.DataArray) -> list[Any]:
    time = array.coords.get("time")
    return list(time.to_numpy().ravel()) if time is not None and time.size == 1 else []


def _same_date(label: Any, wanted: Any, step: float) -> bool:
    """Compare dates of any calendars. Where only one has a time zone, the other may be local or in UTC."""
    form = next(form for least, form in _DATE_FORMATS.items() if step >= least)

    def readings(date: Any) -> set[str]:
        return {date.strftime(form), (date.tz_convert("UTC") if getattr(date, "tz", None) else date).strftime(form)}

    if getattr(label, "tz", None) and getattr(wanted, "tz", None):
        return bool(label.tz_convert(wanted.tz).strftime(form) == wanted.strftime(form))
    return bool(readings(label) & readings(wanted))


def _column(frame: Frame, name: str, selection: TimeSelection, features: Features, dimension: str) -> NDArray[Any]:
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
    return features[name].to_numpy()


def _as_numbers(values: NDArray[Any], name: str) -> Floats:
    try:
        return pd.to_numeric(pd.Series(values.ravel())).to_numpy(dtype=float, na_value=np.nan).reshape(values.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The column {name!r} must hold numbers: {error}") from error


def _series(array: xr.DataArray, name: str, features: Features, dimension: str) -> NDArray[Any]:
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
    return array.transpose(..., dimension).to_numpy()
