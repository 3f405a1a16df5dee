"""Setting a model's predictions beside readings that it was not fitted to."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from numbers import Real

import numpy as np
import xarray as xr

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.estimation.selection import CRPS_LEVELS, crps
from xr_nscov.fitted.fit import within_limits
from xr_nscov.fitted.roles import check_covariates_of
from xr_nscov.fitted.screening import reason_names
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import are_dates
from xr_nscov.kriging.distribution import density
from xr_nscov.kriging.mixture import Mixture
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.skewed_areas import bends, expected_gaps
from xr_nscov.performance import single_threaded
from xr_nscov.stations import Network

COLUMNS = ("prediction", "std_error", "lower", "upper", "reading_crps", "baseline")

# A station's mean standardised error varies by at most one under the model, however long its record.
_SUSPECT_BIAS = 3.5
_SUSPECT_SCATTER = 2.5
_FEWEST_FOR_SCATTER = 10
# A sound instrument has a stray reading now and then, but does not lose this share of its record to the screening.
_SUSPECT_SHARE_SET_ASIDE = 0.1
# Standardised errors over which to integrate: finer than the narrowest of the Gaussians, and beyond the widest.
_NODES = np.linspace(-12, 12, 481)[:, None]
# So many readings' values at those nodes take 15 MB.
_READINGS_AT_ONCE = 4000
_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"], dtype=object)

_DESCRIPTIONS = {
    "rmse": "root mean squared error",
    "crps": "mean continuous ranked probability score",
    "bias": "mean of prediction less reading",
    "coverage": "share of readings inside their interval",
    "standardised_rmse": "root mean square of the standardised errors, ideally 1",
    "skill": "share of squared error removed, against the mean of the fitted stations at each time",
}
SCORES = tuple(_DESCRIPTIONS)
# The ending of the scores that count the readings set aside too.
ALL_READINGS = "_all_readings"


def check_level(level: float) -> None:
    """Refuse a nominal coverage that is not a probability."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")


def check_monitors(fitted: FittedModel, monitors: Network, level: float) -> xr.Dataset:
    """Score the model at the times that it shares with the monitors (Fuentes and Smith, section 6).

    The monitors are the standard that the model is held to, so they are scored as given, and never screened.
    """
    check_level(level)
    times, rows = fitted.network.times, np.zeros(1, dtype=int)
    if (times is None) != (monitors.times is None):
        raise ValueError("One of the model and the monitors has times and the other is a snapshot. Make them alike.")
    if times is not None and monitors.times is not None:
        shared = np.flatnonzero(monitors.times.isin(times))
        if len(shared) == 0:
            raise ValueError(
                f"The monitors have none of the model's times, {times[0]} to {times[-1]}. Label them alike."
            )
        covariates = {name: each[shared] if each.ndim == 2 else each for name, each in monitors.covariates.items()}
        limits = None if monitors.detection_limit is None else monitors.detection_limit[shared]
        monitors = replace(
            monitors,
            values=monitors.values[shared],
            times=monitors.times[shared],
            covariates=covariates,
            detection_limit=limits,
        )
        rows = times.get_indexer(monitors.times)
    check_covariates_of(monitors, fitted.frame)
    monitors = within_limits(monitors, replace(fitted.options, transform=None), fitted.network.values)
    return scored(monitors, predict_readings(fitted, monitors, rows, level), level)


@single_threaded()
def predict_readings(
    fitted: FittedModel, others: Network, rows: Integers, level: float, set_aside: Booleans | None = None
) -> Floats:
    """Return the (column, time, station) `COLUMNS` for other stations, at these of the model's times.

    They describe what the instrument would report, which is never less than its detection limit. Readings that
    are ``set_aside`` are predicted too, but tell nothing of their instrument's noise or limit.
    """
    record, process = fitted.frame.record(others, fine=True), fitted.process
    distribution, observed = process.distribution, record.values
    if set_aside is not None:
        sound = np.where(set_aside, np.nan, observed)
        sound[:, np.isnan(sound).all(axis=0)] = np.nanmean(fitted.network.values)
        record = replace(record, values=sound)
    if others.measurement_error is not None:
        # An instrument's own known error takes the place of the typical one's.
        process = replace(process, measurement_variance=0.0)
    members, scales = Predictor(process, rows).members, process.anomalies.scales
    draws = np.array([member.at_points(record.targets, measurement=True, latent=True) for member in members])
    known = scales[rows, None] / scales.mean() * record.known_noise(distribution.transform)
    if others.areal.any() and bends(process):
        draws[:, 0] += expected_gaps(process, rows, record.targets)
    draws[:, 1] = np.sqrt(draws[:, 1] ** 2 + known)

    readings = np.reshape([observed, record.scoring_limits()], (2, -1))
    ends = np.arange(_READINGS_AT_ONCE, observed.size, _READINGS_AT_ONCE)
    runs = zip(np.split(draws.reshape(len(draws), 2, -1), ends, axis=2), np.split(readings, ends, axis=1), strict=True)
    columns = np.hstack([_as_reported(Mixture.of(distribution, list(some)), run, level) for some, run in runs])
    columns = columns.reshape(-1, *observed.shape)
    baseline = np.ma.masked_invalid(fitted.network.values[rows]).mean(axis=1).filled(np.nanmean(fitted.network.values))
    return np.array(np.broadcast_arrays(*columns, baseline[:, None]))


def _as_reported(mixture: Mixture, readings: Floats, level: float) -> Floats:
    """Return the mean, standard error, interval and CRPS of ``max(Z, limit)`` for some readings."""
    (observed, limit), (mean, deviation), distribution = readings, mixture.gaussian_moments, mixture.distribution
    centre, error = distribution.moments(mean, deviation)
    if np.isfinite(limit).any():
        # Censoring moves only the lower tail, so only what it changes there needs numerical integration.
        values, (widths, shares) = distribution.transform.inverse(mean + _NODES * deviation), distribution.widths
        weights, raised = density(_NODES / widths) @ (shares / widths), np.maximum(limit - values, 0)
        shift, growth = np.average([raised, raised * (raised + 2 * (values - centre))], axis=1, weights=weights)
        centre, error = centre + shift, np.sqrt(np.maximum(error**2 + growth - shift**2, 0))
    levels = np.r_[0.5 + np.array([-level, level]) / 2, CRPS_LEVELS]
    quantiles = np.maximum(mixture.quantiles(levels), limit)
    return np.array([centre, error, *quantiles[:2], crps(quantiles[2:], observed)])


def scored(network: Network, columns: Floats, level: float, reasons: Integers | None = None) -> xr.Dataset:
    """Label readings and the `COLUMNS` predicted for them, and add the scores and the suspect stations.

    If the readings were screened, the scores leave out those that have one of the (time, station) ``reasons``.
    """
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
    result = result.assign(score_tables(result)).assign(suspects(result["standardised_error"]))
    result = (result if reasons is None else _rescored(result, reasons)).drop_vars("baseline")
    if network.times is None:
        return result.drop_vars([f"{name}_by_time" for name in SCORES]).isel(time=0)
    return result


def _rescored(result: xr.Dataset, reasons: Integers) -> xr.Dataset:
    """Say which readings are set aside, score the rest, and keep the overall scores of them all under other names."""
    dims, present = ("time", "station"), result["observed"].notnull().to_numpy()
    result = result.assign(
        weight=(dims, np.where(present, reasons == 0, np.nan), {"long_name": "weight in the scores", "units": "1"}),
        reason=(dims, reason_names(reasons), {"long_name": "why the reading is left out of the scores"}),
    )
    for name in SCORES:
        result[name + ALL_READINGS] = result[name].assign_attrs(long_name=f"{_DESCRIPTIONS[name]}, with all readings")
    result.attrs["screening"] = (
        f"The scores leave out {np.count_nonzero(reasons):,} of {present.sum():,} readings, which the screening of the "
        f"whole network sets aside; those that end in {ALL_READINGS} do not. Each fold screened its own stations."
    )

    # Errors need not show a stuck sensor, or a station in the wrong place, so the screening's word counts too.
    flags = result["suspect_reason"].to_numpy().astype(object)
    often = np.count_nonzero(reasons, axis=0) > _SUSPECT_SHARE_SET_ASIDE * present.sum(axis=0)
    for station in np.flatnonzero(often & (flags == "")):
        flags[station] = Counter(filter(None, result["reason"].to_numpy()[:, station])).most_common(1)[0][0]
    flagged = {"suspect": ("station", flags != ""), "suspect_reason": ("station", flags.astype(str))}
    return result.assign(score_tables(scored_readings(result))).assign(flagged)


def scored_readings(result: xr.Dataset) -> xr.Dataset:
    """Return a result with gaps in place of the readings that its scores leave out, and of their errors."""
    if "weight" not in result:
        return result
    names = ("observed", "inside", "standardised_error", "reading_crps")
    return result.assign({name: result[name].where(result["weight"] > 0) for name in names})


def score_tables(held_out: xr.Dataset) -> xr.Dataset:
    """Return each score overall and, as ``<score>_by_<group>``, by station, time and season."""
    error = held_out["prediction"] - held_out["observed"]
    terms = {
        "squared": error**2,
        "crps": held_out["reading_crps"],
        "error": error,
        "inside": held_out["inside"],
        "standardised": held_out["standardised_error"] ** 2,
        "baseline": (held_out["baseline"] - held_out["observed"]) ** 2,
    }
    groups: dict[str, Callable[[xr.Dataset], xr.Dataset]] = {"": xr.Dataset.mean}
    groups["_by_station"] = lambda terms: terms.mean("time")
    groups["_by_time"] = lambda terms: terms.mean("station")
    if are_dates(held_out.indexes.get("time")):
        # xarray's own "time.season" refuses times with a zone.
        season = xr.DataArray(
            _SEASONS[np.asarray(held_out.indexes["time"].month) % 12 // 3], dims="time", name="season"
        )
        groups["_by_season"] = lambda terms: terms.groupby(season).mean(...)

    present, tables = xr.Dataset(terms).where(error.notnull()), xr.Dataset()
    for suffix, average in groups.items():
        for name, values in _scores(average(present)).items():
            units = held_out["observed"].attrs.get("units") if name in ("rmse", "crps", "bias") else "1"
            attributes = {"long_name": _DESCRIPTIONS[name]} | ({"units": units} if units else {})
            tables[name + suffix] = values.drop_attrs().assign_attrs(attributes)
    return tables


def _scores(means: xr.Dataset) -> dict[str, xr.DataArray]:
    return {
        "rmse": means["squared"] ** 0.5,
        "crps": means["crps"],
        "bias": means["error"],
        "coverage": means["inside"],
        "standardised_rmse": means["standardised"] ** 0.5,
        "skill": 1 - means["squared"] / means["baseline"].where(means["baseline"] > 0),
    }


def suspects(standardised: xr.DataArray) -> xr.Dataset:
    """Flag stations that read too high, too low or too erratically for the model and for their peers."""
    bias = standardised.mean("time")
    scatter = (((standardised - bias) ** 2).mean("time") ** 0.5).where(
        standardised.count("time") >= _FEWEST_FOR_SCATTER
    )
    limit = _SUSPECT_BIAS * max(1.4826 * float(abs(bias).median()), 1)
    usual = max(float(scatter.median()), 1) if scatter.count() else np.inf
    cases = {"reads low": bias > limit, "reads high": bias < -limit, "erratic": scatter > _SUSPECT_SCATTER * usual}
    reason = np.select([case.to_numpy() for case in cases.values()], list(cases), "")
    return xr.Dataset({"suspect": ("station", reason != ""), "suspect_reason": ("station", reason)})
