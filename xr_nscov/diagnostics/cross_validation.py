"""Refitting everything without some stations, to predict what they read."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.diagnostics.folds import given_folds, make_folds
from xr_nscov.diagnostics.scores import SCORES, score_tables, suspects
from xr_nscov.estimation.calibration import CRPS_LEVELS, crps
from xr_nscov.estimation.shared import Method
from xr_nscov.kriging.blas import single_threaded
from xr_nscov.kriging.process import Predictor
from xr_nscov.methods import as_method
from xr_nscov.model.fitting import fit_network
from xr_nscov.model.frame import Frame
from xr_nscov.model.options import Options
from xr_nscov.model.times import Selection
from xr_nscov.network import MIN_STATIONS, Network

_COLUMNS = ("prediction", "std_error", "lower", "upper", "reading_crps", "baseline")


@dataclass(frozen=True)
class Design:
    """How stations are held out, and the nominal coverage of the intervals."""

    folds: Any = 5
    by: str = "station"
    level: float = 0.9

    def __post_init__(self) -> None:
        if not (isinstance(self.level, Real) and 0 < self.level < 1):
            raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {self.level!r}.")


def cross_validate(network: Network, options: Options, design: Design) -> xr.Dataset:
    """Return held-out predictions of a network's readings, their scores and its suspect stations."""
    plane = Frame.of(network, options.crs).plane
    if not isinstance(design.folds, pd.Series | xr.DataArray):
        folds = make_folds(plane.project(network.x, network.y, network.crs), design.folds, design.by, options.seed)
    else:
        folds = given_folds(design.folds, network.stations)
    columns = np.empty((len(_COLUMNS), *network.values.shape))
    for fold in pd.unique(folds):
        held, kept = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
        columns[..., held] = _predict_fold(network, held, kept, replace(options, crs=plane.crs), design.level)

    dims, units = ("time", "station"), {key: text for key, text in network.attrs.items() if key == "units"}
    result = xr.Dataset(
        {
            name: (dims, values, units)
            for name, values in zip(("observed", *_COLUMNS), [network.values, *columns], strict=True)
        },
        coords={"station": network.stations.to_numpy(), "fold": ("station", folds)},
        attrs={"level": design.level},
    )
    if network.times is not None:
        result = result.assign_coords(time=network.times.rename("time"))
    error = result["prediction"] - result["observed"]
    result["standardised_error"] = (error / result["std_error"].where(result["std_error"] > 0)).drop_attrs()
    tables = score_tables(result, result["baseline"])
    result = result.drop_vars("baseline").assign(tables).assign(suspects(result["standardised_error"]))
    if network.times is None:
        return Selection.of(None, None).label(result.drop_vars([f"{name}_by_time" for name in SCORES]))
    return result


@single_threaded()
def _predict_fold(network: Network, held: Integers, kept: Integers, options: Options, level: float) -> Floats:
    """Return the `_COLUMNS` for the held stations."""
    if len(kept) < MIN_STATIONS:
        raise ValueError(f"A fold leaves {len(kept)} stations, and a fit needs {MIN_STATIONS}. Use more folds.")
    training = network.take(kept)
    state = fit_network(training, options)
    record, predictive = state.frame.record(network.take(held)), state.process.predictive
    # A held-out instrument's known error takes the place of the typical one's.
    predictor = Predictor(replace(state.process, measurement_variance=0.0), np.arange(len(network.values)))
    mean, deviation = predictor.latent(record.targets, measurement=True)
    known = state.process.anomalies.scales[:, None] * record.known_noise(predictive.transform)
    deviation = np.sqrt(deviation**2 + known)

    interval = predictive.quantiles(mean, deviation, 0.5 + np.array([-level, level]) / 2)
    stations = zip(mean.T, deviation.T, record.values.T, strict=True)
    scores = np.transpose([crps(predictive.quantiles(m, d, CRPS_LEVELS), observed) for m, d, observed in stations])
    baseline = pd.DataFrame(training.values).mean(axis=1).fillna(np.nanmean(training.values)).to_numpy()
    return np.array(np.broadcast_arrays(*predictive.moments(mean, deviation), *interval, scores, baseline[:, None]))


def compare(network: Network, methods: Iterable[str | Method], options: Options, design: Design) -> xr.Dataset:
    """Return the methods' scores on the same folds, the lowest CRPS first."""
    chosen = [as_method(method) for method in ([methods] if isinstance(methods, str) else methods)]
    named = {method.name if method == type(method)() else repr(method): method for method in chosen}
    if not named:
        raise ValueError("There are no methods to compare. Pass some, such as ['adaptive', 'stationary'].")
    results = {name: cross_validate(network, replace(options, method=method), design) for name, method in named.items()}
    ranked = sorted(results, key=lambda name: float(results[name]["crps"]))
    table = xr.concat([results[name][list(SCORES)] for name in ranked], xr.DataArray(ranked, dims="method"))

    # A station's readings hang together, so the stations are the units whose differences vary.
    scores = [results[name]["reading_crps"] for name in ranked]
    gaps = np.array([(each - scores[0]).sum(set(each.dims) - {"station"}) for each in scores])
    table["crps_behind"] = (
        "method",
        (table["crps"] - table["crps"][0]).to_numpy(),
        {"long_name": "CRPS less the best method's"},
    )
    table["crps_behind_std_error"] = (
        "method",
        gaps.std(axis=1, ddof=1) * np.sqrt(gaps.shape[1]) / int(scores[0].count()),
    )
    return table
