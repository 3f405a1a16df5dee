"""``mean="spline"``: placing a record's times on the axis of the mean's B-splines, and keeping to their span."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.estimation.inputs import StationArrays
from xr_nscov.fitted.parameters import drift_parameters
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import are_dates
from xr_nscov.kriging.spline_basis import SplineBasis
from xr_nscov.messages import counted


def with_spline_mean(record: StationArrays, times: pd.Index | None) -> StationArrays:
    """Return the record, ready for a mean of B-splines."""
    return replace(record, phases=_phases_with_years(times), splines=True)


def within_span(record: StationArrays, times: pd.Index | None, basis: SplineBasis) -> StationArrays:
    """Return new readings ready for a fitted spline, or refuse times that it does not cover."""
    if times is None:
        raise ValueError("The model's mean changes with time, so the data need times. For one, use .sel(time=[time]).")
    record, (first, last) = with_spline_mean(record, times), basis.knots[[0, -1]]
    if (outside := (record.phases < first) | (record.phases > last)).any():
        span = f"the years {first:.2f} to {last:.2f}" if are_dates(times) else f"{first:g} to {last:g}"
        raise ValueError(
            f"The model's mean is a spline over {span}, and says nothing of other times. The data have "
            f"{counted(int(outside.sum()), 'time')} outside that (first: {times[outside][0]}). Fit again with those "
            "included, or with mean='auto', which serves any date."
        )
    return record


def mean_at_stations(fitted: FittedModel) -> dict[str, xr.DataArray]:
    """Return a spline model's (time, station) ``mean``, with covariates that vary in time at their average."""
    process = fitted.process
    if not isinstance(process.seasons, SplineBasis):
        return {}
    assert fitted.network.times is not None
    times = fitted.network.times.rename("time")
    usual = np.zeros((len(process.slopes), *process.anomalies.values.shape))
    attrs = {"long_name": "mean at the stations", "units": drift_parameters(fitted)["intercept"].attrs["units"]}
    values = process.station_mean(process.phases, usual)
    return {"mean": xr.DataArray(values, {"time": times}, ("time", "station"), attrs=attrs)}


def _phases_with_years(times: pd.Index | None) -> Floats:
    """Return dates as years with their fractions, and numbers as they are."""
    assert times is not None
    if not are_dates(times):
        return np.asarray(times, dtype=float)
    return xr.DataArray(times if getattr(times, "tz", None) is None else times.tz_convert(None)).dt.decimal_year.values
