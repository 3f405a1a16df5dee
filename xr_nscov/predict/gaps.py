"""The stations' own records, with their gaps filled."""

import numpy as np
import xarray as xr

from xr_nscov.estimation.gaps import fill_readings
from xr_nscov.fitted.screening import screening_of
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.skewed_areas import bends, expected_gaps
from xr_nscov.predict.points import warn_of_gaps
from xr_nscov.predict.results import Request, result_dataset


def fill_gaps(fitted: FittedModel) -> xr.Dataset:
    """Return each reading that the model used, and an estimate in the place of any other."""
    process, readings, frame = fitted.process, fitted.readings, fitted.frame
    sound, selection = screening_of(fitted).sound, TimeSelection.of(readings.times, None)
    places = frame.surface.project(readings.x, readings.y, readings.crs)
    targets = frame.targets(places, readings.covariates, len(sound))
    for name in frame.covariates:
        warn_of_gaps(frame, name, np.where(sound, 0, readings.covariates[name]), readings.stations, "station")

    moments, in_fit = np.empty((2, *sound.shape)), readings.stations.get_indexer(fitted.network.stations)
    mean = fitted.alone.process.station_mean(process.phases, targets.varying[..., in_fit])
    if fitted.network.areal.any() and bends(process):
        mean += expected_gaps(process, selection.rows, frame.record(fitted.network).targets)
    kept = fitted.network.with_non_detects_at_limits().values
    moments[..., in_fit] = fill_readings(process, kept, mean, fitted.seed)
    if process.mean_fields:
        # A new station's level is no better known than the mean of its readings.
        new = in_fit[fitted.new_positions]
        moments[1][:, new] *= np.sqrt(1 + 1 / sound[:, new].sum(axis=0).clip(1))
    if len(left_out := np.setdiff1d(np.arange(len(places)), in_fit)):
        # Nothing is known of a station that the screening set aside whole, and so it counts as a new instrument.
        moments[..., left_out] = Predictor(process, selection.rows).at_points(targets.take(left_out), measurement=True)
    moments[0, sound], moments[1, sound] = readings.values[sound], 0
    result = result_dataset(fitted, Request.of("measurement", None, None), ("time", "station"), moments, moments)
    return selection.label(result.assign_coords(station=readings.stations.to_numpy()))
