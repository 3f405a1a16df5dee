"""``model.parameters``: the fitted numbers at the stations, in a geostatistician's words and with their units."""

from dataclasses import asdict
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites, on_sphere
from xr_nscov.covariance.structures import Nested, NestedModel
from xr_nscov.fitted.state import FittedModel
from xr_nscov.performance import single_threaded
from xr_nscov.solvers.missing import determines_drift

_BY_STRUCTURE = ("structure", "station")
_SHAPE = {
    "range": ("range along the major axis", "m"),
    "smoothness": ("Matérn smoothness", "1"),
    "anisotropy": ("major range over minor range", "1"),
    "direction": ("direction of the major axis, clockwise from grid north", "degree"),
}


class Units(NamedTuple):
    """The units of a value on the transformed scale, and of its variance."""

    value: str
    variance: str


def parameters(fitted: FittedModel) -> xr.Dataset:
    """Return the anomalies' nested model, the drift, and the dependence in time."""
    return covariance_parameters(fitted).assign(drift_parameters(fitted) | _time_parameters(fitted))


def _time_parameters(fitted: FittedModel) -> dict[str, xr.Variable]:
    if (model := fitted.process.autoregression) is None:
        return {}
    variables = {
        f"{source}_{part}_share": _variable((), share, f"{part} share of the {source}'s variance", "1")
        for source, shares in (("field", model.field), ("noise", model.noise))
        for part, share in asdict(shares).items()
    }
    text, persistence = (
        "correlation of the {} part one step apart",
        model.persistence(fitted.process.anomalies.stations),
    )
    return variables | {
        "persistent_correlation": _variable("station", persistence, text.format("persistent"), "1"),
        "slow_correlation": _variable((), model.slow_coefficient, text.format("slow"), "1"),
    }


def covariance_parameters(fitted: FittedModel) -> xr.Dataset:
    """Return the nested model at each station, at the usual scale of the anomalies. It needs no solve."""
    process, units = fitted.process, _units(fitted)
    covariance, stations, scale = process.anomalies.covariance, process.anomalies.stations, process.scale_prior.typical
    # An area is described at its centre.
    points = Sites(stations.xy, stations.covariates)
    model = cast(Nested, covariance).nested_model(points)

    def stacked(name: str) -> Floats:
        return np.reshape([getattr(each, name) for each in model.structures.values()], (-1, len(points)))

    variables = {"sill": _variable(_BY_STRUCTURE, scale * stacked("sill"), "partial sill", units.variance)}
    variables |= {name: _variable(_BY_STRUCTURE, stacked(name), *texts) for name, texts in _SHAPE.items()}
    if on_sphere(points.xy):
        variables["direction"].attrs["long_name"] = "direction of the major axis, clockwise from true north"
    variables["nugget"] = _variable("station", scale * covariance.noise(points), "nugget", units.variance)
    variables["common_variance"] = _variable(
        "station", scale * model.common, "variance common to all places", units.variance
    )
    coords = {"structure": list(model.structures), "station": fitted.network.stations.to_numpy()}
    if model.eofs is not None:
        text = "EOF, at one standard deviation of its amplitude"
        variables["eof"] = _variable(("mode", "station"), np.sqrt(scale) * model.eofs.T, text, units.value)
        coords["mode"] = np.arange(1, model.eofs.shape[1] + 1)
    attrs = {"transform": process.distribution.transform.name}
    return xr.Dataset(variables | _covariates_in_covariance(fitted, model), coords, attrs)


def _covariates_in_covariance(fitted: FittedModel, model: NestedModel) -> dict[str, xr.Variable]:
    """Return the range along each fixed covariate and the variance of its slope, for a covariance that has them."""
    frame, variables = fitted.frame, {}
    ranges = [each.covariate_ranges for each in model.structures.values() if each.covariate_ranges is not None]
    if model.slope_variances is None:
        return {}
    for column, (name, spread) in enumerate(frame.leaders.items()):
        variables[f"range_{name}"] = _variable(
            _BY_STRUCTURE, spread * np.array(ranges)[..., column], f"range along {name}", f"unit of {name}"
        )
        variables[f"slope_variance_{name}"] = _variable(
            "station",
            fitted.process.scale_prior.typical * model.slope_variances[:, column] / spread**2,
            f"variance from time to time of the slope on {name}",
            f"{_units(fitted).variance} per (unit of {name})^2",
        )
    return variables


def drift_parameters(fitted: FittedModel) -> dict[str, xr.Variable]:
    """Return the intercept and the slopes, undoing the standardisation of the covariates."""
    frame, units, coefficients = fitted.frame, _units(fitted).value, drift_coefficients(fitted)
    constant, fixed = coefficients[0], coefficients[1:]
    level, slopes, classes = covariate_slopes(fitted, fixed)
    intercept = (
        constant + level - sum(slope * frame.centres[frame.covariates.index(name)] for name, slope in slopes.items())
    )
    variables = {"intercept": _variable((), intercept, "drift where every covariate is zero", units)}
    for name, slope in slopes.items():
        variables[f"slope_{name}"] = _variable(
            (), slope, f"slope of the drift on {name}", f"{units} per unit of {name}"
        )
    for name, effect in classes.items():
        variables[f"effect_{name}"] = _variable((), effect, "drift in this class less that in the stations' mix", units)
    if frame.mixed_support:
        variables["area_offset"] = _variable((), fixed[-1], "drift of the areas less that of the stations", units)
        variables["area_gain"] = _variable((), area_gain(fitted), "swings of the areas' field over the stations'", "1")
    return variables


def area_gain(fitted: FittedModel) -> float:
    """Return the standard deviation of the field behind areas over that of the field at the stations beside them."""
    field = fitted.process.anomalies
    xy, others = field.stations.xy, field.stations.covariates[:, :-1]
    as_stations, as_areas = (Sites(xy, np.column_stack([others, np.full(len(xy), flag)])) for flag in (0.0, 1.0))
    return float(np.sqrt(field.covariance.variance(as_areas).mean() / field.covariance.variance(as_stations).mean()))


def covariate_slopes(fitted: FittedModel, of_drift: Floats) -> tuple[float, dict[str, float], dict[str, float]]:
    """Return any offset's mean, each quantity's slope in its own unit, and each class's effect."""
    frame, of_drift, of_process = fitted.frame, of_drift[: len(fitted.frame.leaders)], fitted.process.slopes
    if frame.effects is not None:
        return frame.effects.level, *frame.effects.slopes(of_drift, of_process)
    return 0.0, dict(zip(frame.covariates, np.r_[of_drift, of_process] / frame.spreads, strict=True)), {}


@single_threaded()
def drift_coefficients(fitted: FittedModel) -> Floats:
    """Return the generalised least squares estimates, averaged over the rows that have the stations for them."""
    # The first mean field holds the stations' means over time. Without one, each time has a drift of its own.
    field = (*fitted.process.mean_fields, fitted.process.anomalies)[0]
    rows = np.flatnonzero(determines_drift(np.isfinite(field.values), field.drift()))
    if not len(rows):
        return np.full(field.drift_terms, np.nan)
    return field.solver(rows).solve(field.values[rows]).coefficients.mean(axis=0)


def _units(fitted: FittedModel) -> Units:
    transform, units = fitted.process.distribution.transform, fitted.network.attrs.get("units")
    if transform.power == 0:
        return Units("1", "1")
    if not units:
        return Units("unknown", "unknown")
    return Units(f"({units})^0.5", units) if transform.power == 0.5 else Units(units, f"({units})^2")


def _variable(dims: str | tuple[str, ...], values: Any, long_name: str, units: str) -> xr.Variable:
    return xr.Variable(dims, values, {"long_name": long_name, "units": units})
