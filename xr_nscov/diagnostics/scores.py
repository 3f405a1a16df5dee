"""Scores of held-out predictions, and the stations that look faulty by them."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xr_nscov.fitted.times import are_dates

# A station's mean standardised error varies by at most one under the model, however long its record.
_SUSPECT_BIAS = 3.5
_SUSPECT_SCATTER = 2.5
_FEWEST_FOR_SCATTER = 10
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
