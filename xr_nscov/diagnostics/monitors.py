"""Setting a model's predictions beside readings that it was not fitted to."""

from dataclasses import replace
from numbers import Real

import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.diagnostics.scores import SCORES, score_tables, suspects
from xr_nscov.estimation.calibration import CRPS_LEVELS, crps
from xr_nscov.fitted.model_state import State
from xr_nscov.kriging.forecaster import Forecaster
from xr_nscov.performance import single_threaded
from xr_nscov.stations import Network

COLUMNS = ("prediction", "std_error", "lower", "upper", "reading_crps", "baseline")


def check_level(level: float) -> None:
    """Refuse a nominal coverage that is not a probability."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")


def check_monitors(state: State, monitors: Network, level: float) -> xr.Dataset:
    """Score the model at the times that it shares with the monitors (Fuentes and Smith, section 6)."""
    check_level(level)
    times, rows = state.network.times, np.zeros(1, dtype=int)
    if (times is None) != (monitors.times is None):
        raise ValueError("One of the model and the monitors has times and the other is a snapshot. Make them alike.")
    if times is not None and monitors.times is not None:
        shared = np.flatnonzero(monitors.times.isin(times))
        if len(shared) == 0:
            raise ValueError(
                f"The monitors have none of the model's times, {times[0]} to {times[-1]}. Label them alike."
            )
        covariates = {name: each[shared] if each.ndim == 2 else each for name, each in monitors.covariates.items()}
        monitors = replace(
            monitors, values=monitors.values[shared], times=monitors.times[shared], covariates=covariates
        )
        rows = times.get_indexer(monitors.times)
    return scored(monitors, predict_readings(state, monitors, rows, level), level)


@single_threaded()
def predict_readings(state: State, others: Network, rows: Integers, level: float) -> Floats:
    """Return the (column, time, station) `COLUMNS` for other stations, at these of the model's times."""
    record, process = state.frame.record(others, fine=True), state.process
    predictive = process.predictive
    if others.measurement_error is not None:
        # An instrument's own known error takes the place of the typical one's.
        process = replace(process, measurement_variance=0.0)
    mean, deviation = Forecaster(process, rows).at_points(record.targets, measurement=True, latent=True)
    scales = process.anomalies.scales
    deviation = np.sqrt(deviation**2 + scales[rows, None] / scales.mean() * record.known_noise(predictive.transform))

    interval = predictive.quantiles(mean, deviation, 0.5 + np.array([-level, level]) / 2)
    stations = zip(mean.T, deviation.T, record.values.T, strict=True)
    scores = np.transpose([crps(predictive.quantiles(m, d, CRPS_LEVELS), observed) for m, d, observed in stations])
    baseline = np.ma.masked_invalid(state.network.values[rows]).mean(axis=1).filled(np.nanmean(state.network.values))
    return np.array(np.broadcast_arrays(*predictive.moments(mean, deviation), *interval, scores, baseline[:, None]))


def scored(network: Network, columns: Floats, level: float) -> xr.Dataset:
    """Label readings and the `COLUMNS` predicted for them, and add the scores and the suspect stations."""
    units = {key: text for key, text in network.attrs.items() if key == "units"}
    named = zip(("observed", *COLUMNS), [network.values, *columns], strict=True)
    result = xr.Dataset({name: (("time", "station"), values, units) for name, values in named}, attrs={"level": level})
    result.coords["station"] = network.stations.to_numpy()
    if network.times is not None:
        result.coords["time"] = network.times.rename("time")
    observed, error = result["observed"], result["prediction"] - result["observed"]
    result["inside"] = (
        ((result["lower"] <= observed) & (observed <= result["upper"])).where(error.notnull()).drop_attrs()
    )
    result["standardised_error"] = (error / result["std_error"].where(result["std_error"] > 0)).drop_attrs()
    result = result.assign(score_tables(result)).assign(suspects(result["standardised_error"])).drop_vars("baseline")
    if network.times is None:
        return result.drop_vars([f"{name}_by_time" for name in SCORES]).isel(time=0)
    return result
