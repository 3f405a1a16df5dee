"""Network design: where new stations would help most, and which stations add least."""

from collections.abc import Mapping
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Sites
from xr_nscov.diagnostics.design_region import Territory, candidate_sites, have_covariates
from xr_nscov.diagnostics.design_weights import Weights, weighted_nodes
from xr_nscov.fitted.model_state import State
from xr_nscov.fitted.options import check_whole_number
from xr_nscov.fitted.station_table import station_table, with_columns
from xr_nscov.fitted.times import Selection, are_dates, elapsed
from xr_nscov.geo.features import Features
from xr_nscov.kriging.design import Design
from xr_nscov.kriging.sequential_design import best_to_close, best_to_open
from xr_nscov.messages import counted, listed, warn
from xr_nscov.predict.covariates import Covariates
from xr_nscov.solvers.dense import determines_drift

_MOST_PROPOSED = 500
_SUFFIX = "_nscov"
_YEAR = 366 * 86_400
# A silence of fewer time steps is an ordinary gap.
_LONGEST_GAP = 10


class Goal(NamedTuple):
    """Where and when the variance is averaged, as the caller gave it."""

    region: Features | None
    weights: Weights
    covariates: Covariates
    selection: Selection


def propose_stations(state: State, count: int, candidates: Features | None, goal: Goal) -> gpd.GeoDataFrame:
    """Choose among the candidates, or else among the places of a lattice."""
    check_whole_number("count", count, least=1)
    if count > _MOST_PROPOSED:
        raise ValueError(f"count is {count:,}; the limit is {_MOST_PROPOSED}. Plan the network region by region.")
    goal = _with_fixed_covariates(state, goal)
    territory, stations = Territory.of(state, goal.region), _open_stations(state, goal.selection)
    if candidates is None:
        table, sites = _lattice(territory, count, stations, goal.covariates)
    else:
        table, sites = candidate_sites(state, candidates, goal.covariates)
    if count > len(table):
        raise ValueError(f"count is {count}, but there are only {counted(len(table), 'usable candidate')}. Add some.")

    variance, stakes = _design(territory, stations, goal, count).opening(sites)
    order, falls = best_to_open(stakes, count)
    table = table.iloc[order]
    columns = {
        "order": np.arange(1, count + 1),
        "reduction": falls / variance,
        "total_reduction": falls.cumsum() / variance,
        "variance": np.maximum(variance - falls.cumsum(), 0),
    }
    return _result(state, table.reset_index(drop=True) if candidates is None else table, columns, variance)


def rank_stations(state: State, goal: Goal) -> gpd.GeoDataFrame:
    """List the open stations in the order in which closing them costs least."""
    goal = _with_fixed_covariates(state, goal)
    territory, stations = Territory.of(state, goal.region), _open_stations(state, goal.selection)
    variance, stakes = _design(territory, stations, goal).closing()
    alone, order, rises = best_to_close(stakes)
    columns: dict[str, Floats | Integers] = {
        "order": np.arange(1, len(order) + 1),
        "rise_alone": alone[order] / variance,
        "total_rise": rises.cumsum() / variance,
        "variance": variance + rises.cumsum(),
    }
    return _result(state, station_table(state).iloc[stations[order]], columns, variance)


def _with_fixed_covariates(state: State, goal: Goal) -> Goal:
    """Set aside covariates that vary in time, which shift the mean and leave the variance alone."""
    frame, given = state.frame, {} if goal.covariates is None else goal.covariates
    if not isinstance(given, Mapping):
        return goal
    columns = getattr(goal.region, "columns", ())
    if absent := [name for name in frame.fixed if name not in given and name not in columns]:
        raise ValueError(
            f"The model was fitted with {listed(absent)}, so the variance over the region depends on each. "
            f"Pass covariates={{{absent[0]!r}: raster}}, or a region= whose polygons have such a column."
        )
    if not isinstance(given, xr.Dataset):
        given = {name: raster for name, raster in given.items() if name not in frame.varying}
    return goal._replace(covariates=given)


def _open_stations(state: State, selection: Selection) -> Integers:
    """Find the stations that report at any of the selected times."""
    observed = np.isfinite(state.network.values[np.unique(selection.rows)])
    reporting = np.asarray(observed.any(axis=0))
    if not reporting.any() or not determines_drift(reporting[None], state.process.anomalies.drift())[0]:
        raise ValueError(
            f"The selected times have readings from {counted(int(reporting.sum()), 'station')}, which is too few "
            "to make a network. Select more times with time=."
        )
    if len(observed) == len(state.network.values):
        _warn_of_closed(state)
    return np.flatnonzero(reporting)


def _warn_of_closed(state: State) -> None:
    """Name the stations that were silent for the record's last year, or last half if that is shorter."""
    times, observed = state.network.times, np.isfinite(state.network.values)
    if times is None:
        return
    clock = elapsed(times)
    start = np.searchsorted(clock, clock[-1] - min(clock[-1] / 2, _YEAR if are_dates(times) else np.inf))
    start = max(min(int(start), len(times) - _LONGEST_GAP), 0)
    if (silent := observed.any(axis=0) & ~observed[start:].any(axis=0)).any():
        since = repr(str(times[start])) if are_dates(times) else times[start]
        warn(
            f"The network includes {counted(int(silent.sum()), 'station')} that may have closed: "
            f"{listed(state.network.stations[silent])}. To count only those still reporting, "
            f"pass time=slice({since}, None)."
        )


def _design(territory: Territory, stations: Integers, goal: Goal, new_stations: int = 0) -> Design:
    xy, weights = weighted_nodes(territory, goal.weights, new_stations)
    nodes = territory.sites(xy, goal.covariates)
    if not (known := have_covariates(nodes)).all():
        share = np.average(~known, weights=weights)
        warn(f"The covariates have no values for {share:.2%} of the region, which is left out.")
    weights = weights[known] / weights[known].sum()
    return Design(territory.state.process, goal.selection.rows, stations, nodes[known], weights)


def _lattice(
    territory: Territory, count: int, stations: Integers, covariates: Covariates
) -> tuple[gpd.GeoDataFrame, Sites]:
    state = territory.state
    sites = territory.sites(territory.lattice(count, state.stations_xy[stations]), covariates)
    sites, crs = sites[have_covariates(sites)], state.network.crs
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*state.frame.plane.unproject(sites.xy, crs)), crs=crs), sites


def _result(
    state: State, table: gpd.GeoDataFrame, columns: dict[str, Floats | Integers], variance: float
) -> gpd.GeoDataFrame:
    table = with_columns(table, columns, _SUFFIX)
    table.attrs = {"variance": variance, "transform": state.process.predictive.transform.name}
    return table
