"""Network design by the average kriging variance: where new stations would help most, and which stations add least.

    criterion = ∫ w(s) σ²(s) ds / ∫ w(s) ds

over a `region`, with the caller's `weights` (McBratney and Webster 1981); or else by the entropy of the stations'
anomalies. This module finds the stations that are open, hands the criterion to the greedy search in
`kriging.sequential_design`, and labels the result.
"""

from collections.abc import Mapping
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.column_names import with_columns
from xr_nscov.covariance.base import Sites
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.station_table import station_table
from xr_nscov.fitted.times import TimeSelection, are_dates, elapsed
from xr_nscov.geo.features import Features
from xr_nscov.kriging.sequential_design import (
    AverageKrigingVariance,
    best_to_close,
    best_to_open,
    changes_in_order,
    close_by_entropy,
    open_by_entropy,
    rises_alone,
)
from xr_nscov.messages import check_choice, check_whole_number, counted, listed, warn
from xr_nscov.network_design.region import DesignRegion, candidate_sites, have_covariates
from xr_nscov.network_design.weights import Weights, weighted_nodes
from xr_nscov.predict.covariates import Covariates
from xr_nscov.solvers.missing import determines_drift
from xr_nscov.stations import check_dense_size

# Beyond this, new stations would take up so much of the lattice that little choice was left.
_MOST_PROPOSED = 500
# A station that was silent for a year, in seconds, has closed; one that runs only in some seasons has not.
_YEAR = 366 * 86_400
# A silence of fewer time steps is an ordinary gap.
_LONGEST_GAP = 10
# Added to a result's column whose name the caller's table already has.
_SUFFIX = "_nscov"


class DesignCriterion(NamedTuple):
    """Where and when the variance is averaged, as the caller gave it, and whether that or entropy decides."""

    region: Features | None
    weights: Weights
    covariates: Covariates
    selection: TimeSelection
    name: str = "variance"

    def by_entropy(self) -> bool:
        """Tell whether entropy decides, or refuse the criterion."""
        check_choice("criterion", self.name, ("variance", "entropy"))
        if self.name == "entropy" and self.weights is not None:
            raise ValueError("Entropy is of the stations' readings, and takes no weights=. Use criterion='variance'.")
        return self.name == "entropy"


def propose_stations(
    fitted: FittedModel, count: int, candidates: Features | None, criterion: DesignCriterion
) -> gpd.GeoDataFrame:
    """Choose among the candidates, or else among the places of a lattice."""
    check_whole_number("count", count, least=1)
    if count > _MOST_PROPOSED:
        raise ValueError(f"count is {count:,}; the limit is {_MOST_PROPOSED}. Plan the network region by region.")
    _check_size(fitted)
    by_entropy, criterion = criterion.by_entropy(), _with_fixed_covariates(fitted, criterion)
    design_region, stations = DesignRegion.of(fitted, criterion.region), _open_stations(fitted, criterion.selection)
    if candidates is None:
        table, sites = _lattice(design_region, count, stations, criterion.covariates)
    else:
        table, sites = candidate_sites(fitted, candidates, criterion.covariates)
    if count > len(table):
        raise ValueError(f"count is {count}, but there are only {counted(len(table), 'usable candidate')}. Add some.")

    design = _design(design_region, stations, criterion, count)
    variance, matrices = design.opening(sites)
    columns: dict[str, Floats | Integers] = {"order": np.arange(1, count + 1)}
    if by_entropy:
        order, columns["entropy"] = open_by_entropy(matrices[0], design.scale, count)
        falls = changes_in_order(matrices, order, if_singular=0.0)
    else:
        order, falls = best_to_open(matrices, count)
    table = table.iloc[order]
    columns |= {
        "reduction": falls / variance,
        "total_reduction": falls.cumsum() / variance,
        "variance": np.maximum(variance - falls.cumsum(), 0),
    }
    return _result(fitted, table.reset_index(drop=True) if candidates is None else table, columns, variance)


def rank_stations(fitted: FittedModel, criterion: DesignCriterion) -> gpd.GeoDataFrame:
    """List the open stations in the order in which closing them costs least."""
    _check_size(fitted)
    by_entropy, criterion = criterion.by_entropy(), _with_fixed_covariates(fitted, criterion)
    design_region, stations = DesignRegion.of(fitted, criterion.region), _open_stations(fitted, criterion.selection)
    design = _design(design_region, stations, criterion)
    variance, matrices = design.closing()
    columns: dict[str, Floats | Integers] = {"order": np.arange(1, len(stations) + 1)}
    if by_entropy:
        order, columns["entropy"] = close_by_entropy(matrices[0], design.scale)
        alone, rises = rises_alone(matrices), changes_in_order(matrices, order, if_singular=np.inf)
    else:
        alone, order, rises = best_to_close(matrices)
    columns |= {
        "rise_alone": alone[order] / variance,
        "total_rise": rises.cumsum() / variance,
        "variance": variance + rises.cumsum(),
    }
    return _result(fitted, station_table(fitted).iloc[stations[order]], columns, variance)


def _check_size(fitted: FittedModel) -> None:
    remedy = "Fit the stations in and around one region, and plan the network region by region."
    check_dense_size(len(fitted.process.anomalies.stations), "Network design", remedy)


def _with_fixed_covariates(fitted: FittedModel, criterion: DesignCriterion) -> DesignCriterion:
    """Set aside covariates that vary in time, which shift the mean and leave the variance alone."""
    frame, given = fitted.frame, {} if criterion.covariates is None else criterion.covariates
    if not isinstance(given, Mapping):
        return criterion
    columns = getattr(criterion.region, "columns", ())
    if absent := [name for name in frame.fixed if name not in (*given, *columns, *fitted.network.rasters)]:
        raise ValueError(
            f"The model was fitted with {listed(absent)}, so the variance over the region depends on each. "
            f"Pass covariates={{{absent[0]!r}: raster}}, or a region= whose polygons have such a column."
        )
    if not isinstance(given, xr.Dataset):
        given = {name: raster for name, raster in given.items() if name not in frame.varying}
    return criterion._replace(covariates=given)


def _open_stations(fitted: FittedModel, selection: TimeSelection) -> Integers:
    """Find the stations that report at any of the selected times."""
    observed = np.isfinite(fitted.network.values[np.unique(selection.rows)])
    reporting = np.asarray(observed.any(axis=0))
    if not reporting.any() or not determines_drift(reporting[None], fitted.alone.process.anomalies.drift())[0]:
        raise ValueError(
            f"The selected times have readings from {counted(int(reporting.sum()), 'station')}, which is too few "
            "to make a network. Select more times with time=."
        )
    if len(observed) == len(fitted.network.values):
        _warn_of_closed(fitted)
    return np.flatnonzero(reporting)


def _warn_of_closed(fitted: FittedModel) -> None:
    """Name the stations that were silent for the record's last year, or last half if that is shorter."""
    times, observed = fitted.network.times, np.isfinite(fitted.network.values)
    if times is None:
        return
    clock = elapsed(times)
    start = np.searchsorted(clock, clock[-1] - min(clock[-1] / 2, _YEAR if are_dates(times) else np.inf))
    start = max(min(int(start), len(times) - _LONGEST_GAP), 0)
    if (silent := observed.any(axis=0) & ~observed[start:].any(axis=0)).any():
        since = repr(str(times[start])) if are_dates(times) else times[start]
        warn(
            f"The network includes {counted(int(silent.sum()), 'station')} that may have closed: "
            f"{listed(fitted.network.stations[silent])}. To count only those still reporting, "
            f"pass time=slice({since}, None)."
        )


def _design(
    design_region: DesignRegion, stations: Integers, criterion: DesignCriterion, new_stations: int = 0
) -> AverageKrigingVariance:
    xy, weights = weighted_nodes(design_region, criterion.weights, new_stations)
    nodes = design_region.sites(xy, criterion.covariates)
    if not (known := have_covariates(nodes)).all():
        share = np.average(~known, weights=weights)
        warn(f"The covariates have no values for {share:.2%} of the region, which is left out.")
    weights = weights[known] / weights[known].sum()
    return AverageKrigingVariance(
        design_region.fitted.process, criterion.selection.rows, stations, nodes[known], weights
    )


def _lattice(
    design_region: DesignRegion, count: int, stations: Integers, covariates: Covariates
) -> tuple[gpd.GeoDataFrame, Sites]:
    fitted = design_region.fitted
    sites = design_region.sites(design_region.lattice(count, fitted.stations_xy[stations]), covariates)
    sites, crs = sites[have_covariates(sites)], fitted.network.crs
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*fitted.frame.surface.unproject(sites.xy, crs)), crs=crs), sites


def _result(
    fitted: FittedModel, table: gpd.GeoDataFrame, columns: dict[str, Floats | Integers], variance: float
) -> gpd.GeoDataFrame:
    table = with_columns(table, columns, _SUFFIX)
    table.attrs = {"variance": variance, "transform": fitted.process.distribution.transform.name}
    return table
