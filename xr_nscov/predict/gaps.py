"""The stations' own records, with their gaps filled."""

import numpy as np
import xarray as xr

from xr_nscov.estimation.gaps import fill_anomalies
from xr_nscov.fitted.screening import screening_of
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.predict.points import warn_of_gaps
from xr_nscov.predict.results import Request, result_dataset


def fill_gaps(fitted: FittedModel) -> xr.Dataset:
    """Return each reading that the model used, and an estimate in the place of any other."""
    process, readings, frame = fitted.process, fitted.readings, fitted.frame
    sound, selection = screening_of(fitted).sound, TimeSelection.of(readings.times, None)
    places = frame.surface.project(readings.x, readings.y, readings.crs)
    targets = frame.targets(places, readings.covariates, len(sound))
    for name in frame.covariates:
        warn_of_gaps(name, np.where(sound, 0, readings.covariates[name]), readings.stations, "station")

    latent, in_fit = np.empty((2, *sound.shape)), readings.stations.get_indexer(fitted.network.stations)
    anomalies, variances = fill_anomalies(process)
    mean = process.station_mean(process.phases, targets.varying[..., in_fit])
    latent[..., in_fit] = mean + anomalies, np.sqrt(variances)
    if len(left_out := np.setdiff1d(np.arange(len(places)), in_fit)):
        # Nothing is known of a station that the screening set aside whole, and so it counts as a new instrument.
        predictor = Predictor(process, selection.rows)
        latent[..., left_out] = predictor.at_points(targets.take(left_out), measurement=True, latent=True)

    moments = np.array([readings.values, np.zeros(sound.shape)])
    moments[:, ~sound] = process.distribution.moments(*latent[:, ~sound])
    result = result_dataset(fitted, Request.of("measurement", None, None), ("time", "station"), moments, moments)
    return selection.label(result.assign_coords(station=readings.stations.to_numpy()))
