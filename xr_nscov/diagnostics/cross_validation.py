"""Refitting everything without some stations, to predict what they read.

Each fold screens its own stations, so no held-out reading has a say in its own prediction. The whole network is
screened too, but only to choose which readings are scored: a prediction is not wrong for missing a broken sensor.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.bisection import bisect
from xr_nscov.covariance.coregionalisation import SAME_SITE
from xr_nscov.diagnostics.monitors import (
    ALL_READINGS,
    COLUMNS,
    SCORES,
    check_level,
    predict_readings,
    scored,
    scored_readings,
)
from xr_nscov.estimation.inputs import Method
from xr_nscov.estimation.selection import random_folds
from xr_nscov.fitted.fit import canonical_order, choose_solver, dask_workers, fit_network, within_limits
from xr_nscov.fitted.screening import screened, warn_of_screening
from xr_nscov.fitted.state import FitOptions, Frame, Screening, as_method
from xr_nscov.geo.projection import Surface
from xr_nscov.messages import check_choice, check_whole_number, listed
from xr_nscov.predict.parallel import map_items
from xr_nscov.stations import Network, check_fittable

# Folds that run together may take this much memory, a laptop's spare share.
_BYTES_FOR_FOLDS = 2**31
# At its peak a fit holds a few dozen arrays of the readings' size,
_BYTES_FOR_A_READING = 300
# and about ten of the stations' covariances with their partners: all the others, or the neighbours of a sparse solver.
_BYTES_FOR_A_PAIR = 80
_PARTNERS_IF_SPARSE = 100


@dataclass(frozen=True)
class ValidationPlan:
    """How stations are held out, the nominal coverage of the intervals, and whether to show progress."""

    folds: Any = 5
    by: str = "station"
    level: float = 0.9
    progress: bool = False

    def __post_init__(self) -> None:
        check_level(self.level)


def cross_validate(network: Network, options: FitOptions, design: ValidationPlan) -> xr.Dataset:
    """Return held-out predictions of a network's readings, their scores and its suspect stations."""
    options = with_solver_of(network, options)
    return cross_validate_screened(screen_for_scores(network, options), options, design)


def with_solver_of(network: Network, options: FitOptions) -> FitOptions:
    """Fix the solver that the whole network gets, for its folds to get too, or refuse before any work is done."""
    return replace(options, solver=choose_solver(network, options))


@dask_workers()
def screen_for_scores(network: Network, options: FitOptions, quiet: bool = False) -> Screening:
    """Screen the whole network as a fit would, but in its own order. If ``quiet``, that draws no warning."""
    order = canonical_order(network)
    screening = Screening(network, screened(network.take(order), options).reasons[:, order.argsort()])
    if not quiet:
        warn_of_screening(screening, "They are left out of the scores, and each fold screens its own stations afresh")
    return screening


def cross_validate_screened(screening: Screening, options: FitOptions, design: ValidationPlan) -> xr.Dataset:
    """Predict all of a screening's readings, and score those that it kept. The options name their solver."""
    sound, aside = within_limits(screening.kept(), options), screening.reasons > 0
    # With its noise already at the limits, no fold warns of that again.
    network = replace(sound, values=np.where(aside, screening.readings.values, sound.values))
    surface = Frame.of(network, options.crs, options.flat).surface
    if not isinstance(design.folds, pd.Series | xr.DataArray):
        # On the map, a method that works on the sphere gets the same folds as one that does not.
        on_map = surface.plane.project(network.x, network.y, network.crs)
        folds = make_folds(on_map, design.folds, design.by, options.seed)
    else:
        folds = given_folds(design.folds, network.stations)
    held_out = [folds == fold for fold in pd.unique(folds)]
    for held in held_out:
        _check_fittable_without(network, held)
    shared = network, replace(options, crs=surface), design.level, aside
    title, at_once = "Folds" if design.progress else None, _folds_at_once(network, options)
    columns = np.empty((len(COLUMNS), *network.values.shape))
    for held, predicted in zip(held_out, map_items(_predict_fold, shared, held_out, 1, title, at_once), strict=True):
        columns[..., held] = predicted
    result = scored(network, columns, design.level, screening.reasons if options.screens else None)
    return result.assign_coords(fold=("station", folds))


def _check_fittable_without(network: Network, held: Booleans) -> None:
    try:
        check_fittable(network.take(np.flatnonzero(~held)))
    except ValueError as error:
        raise ValueError(
            f"Without the fold of {listed(network.stations[held])}, nothing can be fitted. {error}"
        ) from error


def _folds_at_once(network: Network, options: FitOptions) -> int:
    """Return how many folds one process has the memory to fit together."""
    stations = sum(len(each.stations) for each in (network, *network.secondary.values()))
    partners = stations if options.solver == "dense" else _PARTNERS_IF_SPARSE
    return max(
        _BYTES_FOR_FOLDS
        // (_BYTES_FOR_A_READING * len(network.values) * stations + _BYTES_FOR_A_PAIR * stations * partners),
        1,
    )


def _predict_fold(shared: tuple[Network, FitOptions, float, Booleans], held: Booleans) -> Floats:
    network, options, level, aside = shared
    others = network.take(np.flatnonzero(~held))
    state = fit_network(replace(others, secondary=_away_from(network, held, options.crs)), options, quiet=True)
    rows = np.arange(len(network.values))
    return predict_readings(state, network.take(np.flatnonzero(held)), rows, level, aside[:, held])


def _away_from(network: Network, held: Booleans, surface: Surface) -> dict[str, Network]:
    """Return the secondary networks without their instruments at held-out sites, where a map would have none."""
    places, kept = KDTree(surface.project(network.x[held], network.y[held], network.crs)), {}
    for name, source in network.secondary.items():
        distances = places.query(surface.project(source.x, source.y, source.crs))[0]
        kept[name] = source.take(np.flatnonzero((distances > SAME_SITE) | source.areal))
    return kept


def rival_options(options: FitOptions, method: str) -> FitOptions:
    """Return the options for another method on the same readings, which a fixed covariance leaves unscreened."""
    return replace(options, method=method, covariance=None, outliers="auto" if options.screens else "keep")


def compare(
    network: Network, methods: Iterable[str | Method], options: FitOptions, design: ValidationPlan
) -> xr.Dataset:
    """Return the methods' scores on the same folds, the lowest CRPS first."""
    chosen = [as_method(method) for method in ([methods] if isinstance(methods, str) else methods)]
    named = {method.name if method == type(method)() else repr(method): method for method in chosen}
    if not named:
        raise ValueError("There are no methods to compare. Pass some, such as ['adaptive', 'stationary'].")
    fits = {name: with_solver_of(network, replace(options, method=method)) for name, method in named.items()}
    screening = screen_for_scores(network, options)
    results = {name: scored_readings(cross_validate_screened(screening, fit, design)) for name, fit in fits.items()}
    ranked = sorted(results, key=lambda name: float(results[name]["crps"]))
    overall = [*SCORES, *(score + ALL_READINGS for score in SCORES if options.screens)]
    table = xr.concat([results[name][overall] for name in ranked], xr.DataArray(ranked, dims="method"))

    scores = [results[name]["reading_crps"] for name in ranked]
    table["crps_behind"] = (
        "method",
        (table["crps"] - table["crps"][0]).to_numpy(),
        {"long_name": "CRPS less the best method's"},
    )
    table["crps_behind_std_error"] = "method", [std_error_of_mean(each - scores[0]) for each in scores]
    return table


def std_error_of_mean(terms: xr.DataArray) -> float:
    """Return the standard error of a mean over ([time,] station) readings, of terms that are about zero.

    A station's readings hang together, so the stations are the units whose sums vary.
    """
    sums = terms.sum(set(terms.dims) - {"station"}, min_count=1).dropna("station").to_numpy()
    return float(sums.std(ddof=1) * np.sqrt(len(sums)) / int(terms.count()))


def make_folds(xy: Floats, count: int, by: str, seed: int) -> Integers:
    """Return each station's fold. Stations at one place stay together, as one gives the other away."""
    check_whole_number("folds", count, least=2)
    check_choice("by", by, ("station", "block"))
    places, place = np.unique(xy, axis=0, return_inverse=True)
    if count > len(places):
        raise ValueError(f"folds={count} is more than the {len(places)} places with stations. Ask for fewer.")
    if by == "station":
        groups = random_folds(places, count, np.random.default_rng(seed))
    else:
        groups = bisect(places, count)
    folds = np.empty(len(places), dtype=int)
    for number, group in enumerate(groups):
        folds[group] = number
    return folds[place]


def given_folds(labels: pd.Series | xr.DataArray, stations: pd.Index) -> np.ndarray:
    """Return the user's label for each station, from a Series or DataArray indexed by station."""
    series = labels.to_series() if isinstance(labels, xr.DataArray) else labels
    series = series.reindex(stations)
    if series.isna().any():
        raise ValueError(f"folds has no label for {listed(stations[series.isna()])}. Index it by the stations' ids.")
    if series.nunique() < 2:
        raise ValueError("folds has only one label, which leaves no station to fit. Use two or more.")
    return series.to_numpy()
