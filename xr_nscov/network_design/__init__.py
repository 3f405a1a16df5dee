"""Network design: where new stations would help most, and which stations add least."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.column_names import with_columns
from xr_nscov.covariance.base import Sites
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.station_table import station_table
from xr_nscov.fitted.times import TimeSelection, are_dates, elapsed
from xr_nscov.geo.features import (
    POLYGON_TYPES,
    Features,
    check_types,
    checked_geometry,
    project_points,
    project_polygons,
)
from xr_nscov.geo.polygons import Geometries, dissolved
from xr_nscov.geo.quadrature import quadrature
from xr_nscov.geo.rasters import check_raster
from xr_nscov.geo.resample import sample_on_plane
from xr_nscov.kriging.sequential_design import AverageKrigingVariance, best_to_close, best_to_open
from xr_nscov.messages import check_whole_number, counted, listed, warn
from xr_nscov.predict.covariates import Covariates, feature_covariates
from xr_nscov.solvers.missing import determines_drift
from xr_nscov.stations import MAX_STATIONS

_PLACES_FOR_A_STATION, _FEWEST_PLACES, _MOST_PLACES = 9, 1000, 2500
# A hull with less area than this share of its squared perimeter is a line.
_THINNEST_HULL = 1e-6

Weights: TypeAlias = xr.DataArray | str | None

_NODES_FOR_A_STATION, _FEWEST_NODES, _MOST_NODES = 32, 2000, 10_000
# Weights such as population are far rougher than the variance, so they are read at many more places than nodes.
_SAMPLES = 250_000
# A raster may miss this share of the region without remark, as it will along a coast.
_UNCOVERED_SHARE = 0.05

_MOST_PROPOSED = 500
_SUFFIX = "_nscov"
_YEAR = 366 * 86_400
# A silence of fewer time steps is an ordinary gap.
_LONGEST_GAP = 10


@dataclass(frozen=True, eq=False)
class DesignRegion:
    """The caller's polygons, if any, and the ``shapes`` on the plane of those that have area."""

    fitted: FittedModel
    polygons: Features | None
    shapes: Geometries

    @classmethod
    def of(cls, fitted: FittedModel, region: Features | None) -> Self:
        """Check the region, or else take the stations' convex hull."""
        if region is None:
            return cls(fitted, None, np.array([_hull(fitted)]))
        series = checked_geometry(region, "region")
        check_types(series, POLYGON_TYPES, "region", "Give it an area with .buffer(), or pass points as candidates=.")
        region = _left_out(region, shapely.get_num_coordinates(series.to_numpy()) == 0, "polygon", "no geometry")
        shapes = project_polygons(region, fitted.frame.plane)
        if not (present := ~shapely.is_empty(shapes)).any():
            raise ValueError("The region has no area. Check the selection that produced it.")
        return cls(fitted, region[present], shapes[present])

    @cached_property
    def outline(self) -> shapely.Geometry:
        """The polygons as one."""
        return dissolved(self.shapes)

    @cached_property
    def stations(self) -> float:
        """The number of stations inside, or that would be at the network's mean spacing if that is more."""
        xy = self.fitted.stations_xy
        shapely.prepare(self.outline)
        expected = min(self.outline.area / (2 * self.fitted.spacing**2), MAX_STATIONS)
        return float(max(shapely.intersects_xy(self.outline, *xy.T).sum(), expected))

    def lattice(self, count: int, stations_xy: Floats) -> Floats:
        """Spread places for ``count`` new stations evenly over the region.

        Where a fine enough lattice would have too many, each cell of a coarser one gives the place that is
        furthest from a station.
        """
        wanted = max(_PLACES_FOR_A_STATION * (self.stations + count), _FEWEST_PLACES)
        cells = quadrature(self.outline, int(min(wanted, _MOST_PLACES)))
        xy, cell = cells.samples(int(np.ceil(np.sqrt(wanted / _MOST_PLACES))))
        order = np.argsort(-KDTree(stations_xy).query(xy)[0], kind="stable")
        return xy[order[np.unique(cell[order], return_index=True)[1]]]

    def sites(self, xy: Floats, covariates: Covariates) -> Sites:
        """Give places in the region their covariates, from rasters or from the columns of the polygons there."""
        owner = np.zeros(len(xy), dtype=int)
        if self.fitted.frame.fixed and len(self.shapes) > 1:
            owner = shapely.STRtree(self.shapes).query_nearest(shapely.points(xy), all_matches=False)[1]
        polygons = gpd.GeoSeries() if self.polygons is None else self.polygons
        sites = _sites(self.fitted, xy, covariates, polygons, "polygon", owner)
        if not have_covariates(sites).any():
            raise ValueError("The covariates have no values in the region. Check their CRS and extent.")
        return sites


def candidate_sites(
    fitted: FittedModel, candidates: Features, covariates: Covariates
) -> tuple[gpd.GeoDataFrame, Sites]:
    """Return the caller's candidates that have a place and covariates, with a warning about the others."""
    series = checked_geometry(candidates, "candidates")
    check_types(series, ("Point",), "candidates", "Use .centroid for their centres, or pass polygons as region=.")
    if len(series) > MAX_STATIONS:
        raise ValueError(
            f"There are {len(series):,} candidates; the limit is {MAX_STATIONS:,}. Thin them with .sample(...), or "
            "leave candidates= out and take the ones nearest to the result."
        )
    table = candidates if isinstance(candidates, gpd.GeoDataFrame) else gpd.GeoDataFrame(geometry=candidates)
    table = _left_out(table, shapely.get_num_coordinates(series.to_numpy()) == 0, "candidate", "no geometry")
    sites = _sites(fitted, project_points(table, fitted.frame.plane), covariates, table, "point", np.arange(len(table)))
    known = have_covariates(sites)
    return _left_out(table, ~known, "candidate", "no value of a covariate"), sites[known]


def have_covariates(sites: Sites) -> Booleans:
    """Tell which sites have a value of every covariate."""
    return np.all(np.isfinite(sites.covariates), axis=1)


def _sites(
    fitted: FittedModel, xy: Floats, covariates: Covariates, features: Features, noun: str, owner: Integers
) -> Sites:
    """Give places the rasters' values there, or the columns of the feature that is each one's ``owner``."""
    frame = fitted.frame.without_varying()
    columns, rasters = feature_covariates(frame, covariates, TimeSelection.of(None, None), features, noun)
    values = {name: column[owner] for name, column in columns.items()}
    values |= {name: sample_on_plane(raster, xy, frame.plane) for name, raster in rasters.items()}
    return frame.targets(xy, values, 1).sites


def _left_out(features: Features, lacking: Booleans, noun: str, reason: str) -> Features:
    if lacking.any():
        warn(f"Left out {counted(int(lacking.sum()), noun)} with {reason}: {listed(features.index[lacking])}.")
    return features[~lacking]


def _hull(fitted: FittedModel) -> shapely.Geometry:
    xy, areal = fitted.stations_xy, fitted.network.areal
    if areal.any():
        areas = project_polygons(station_table(fitted)[areal], fitted.frame.plane)
        xy = np.vstack([xy, shapely.get_coordinates(areas)])
    hull = shapely.convex_hull(shapely.multipoints(xy))
    if hull.area < _THINNEST_HULL * hull.length**2:
        raise ValueError("The stations lie on a line, so they enclose no area. Pass polygons as region=.")
    return hull


def weighted_nodes(design_region: DesignRegion, weights: Weights, new_stations: int = 0) -> tuple[Floats, Floats]:
    """Return the places of nodes, each at the centre of its piece's weight, and their weights."""
    if not isinstance(weights, xr.DataArray | str | None):
        raise TypeError(
            f"weights must be a raster or the name of a column of region, not {type(weights).__name__}. "
            "Open a file with rioxarray.open_rasterio(path)."
        )
    count = np.clip(_NODES_FOR_A_STATION * (design_region.stations + new_stations), _FEWEST_NODES, _MOST_NODES)
    rule = quadrature(design_region.outline, int(count))
    areas = rule.area / design_region.fitted.frame.plane.areal_scale(rule.xy)
    if weights is None:
        return rule.xy, areas

    xy, node = rule.samples(int(np.ceil(np.sqrt(_SAMPLES / len(rule.pieces)))))
    areas = (areas / np.bincount(node))[node]
    if isinstance(weights, str):
        xy, masses = _spread(design_region.shapes, _column(design_region, weights), xy, areas)
        node = KDTree(rule.xy).query(xy)[1]
    else:
        masses = areas * _densities(design_region, weights, xy, areas)
    totals = np.bincount(node, masses).astype(float)
    if not (weighty := totals > 0).any():
        raise ValueError("The weights are zero or missing all over the region. Check their CRS and extent.")
    moments = np.column_stack([np.bincount(node, masses * coordinate) for coordinate in xy.T])
    return moments[weighty] / totals[weighty, None], totals[weighty]


def _densities(design_region: DesignRegion, raster: xr.DataArray, xy: Floats, areas: Floats) -> Floats:
    raster = check_raster("weights", raster)
    if raster.sizes.get("time", 1) > 1:
        raise ValueError(f"The weights have {raster.sizes['time']} times. Pick one, or take .mean('time').")
    values = sample_on_plane(raster, xy, design_region.fitted.frame.plane).ravel()
    if (wrong := (values < 0) | np.isinf(values)).any():
        raise ValueError(
            f"Weights must be finite and not negative, but the raster has {values[wrong].min():g} in the region. "
            "If that marks missing data, use .where(weights >= 0)."
        )
    if _UNCOVERED_SHARE < (uncovered := np.average(np.isnan(values), weights=areas)) < 1:
        warn(f"The weights have no data for {uncovered:.0%} of the region, which therefore counts for nothing.")
    return np.nan_to_num(values)


def _column(design_region: DesignRegion, name: str) -> Floats:
    polygons = design_region.polygons
    if not isinstance(polygons, gpd.GeoDataFrame):
        raise ValueError(f"weights={name!r} names a column, so region= must be a GeoDataFrame that has it.")
    numeric = [column for column, kind in polygons.dtypes.items() if pd.api.types.is_numeric_dtype(kind)]
    if name not in numeric:
        raise ValueError(f"The region has no numeric column {name!r} to weigh by; it has {listed(numeric) or 'none'}.")
    values = polygons[name].to_numpy(dtype=float, na_value=np.nan)
    if (wrong := ~np.isfinite(values) | (values < 0)).any():
        raise ValueError(
            f"The weight {name!r} is missing, infinite or negative for {listed(polygons.index[wrong])}. "
            "Set it to zero there, or leave those polygons out."
        )
    return values


def _spread(shapes: np.ndarray, totals: Floats, xy: Floats, areas: Floats) -> tuple[Floats, Floats]:
    """Share each polygon's total among the samples in it, or put it on one point of a polygon that they miss."""
    owner, sample = shapely.STRtree(shapely.points(xy)).query(shapes, predicate="intersects")
    sampled = np.bincount(owner, areas[sample], minlength=len(shapes))
    missed = sampled == 0
    masses = np.bincount(sample, totals[owner] * areas[sample] / sampled[owner], minlength=len(xy))
    inside = shapely.get_coordinates(shapely.point_on_surface(shapes[missed]))
    return np.vstack([xy, inside]), np.concatenate([masses, totals[missed]])


class DesignCriterion(NamedTuple):
    """Where and when the variance is averaged, as the caller gave it."""

    region: Features | None
    weights: Weights
    covariates: Covariates
    selection: TimeSelection


def propose_stations(
    fitted: FittedModel, count: int, candidates: Features | None, criterion: DesignCriterion
) -> gpd.GeoDataFrame:
    """Choose among the candidates, or else among the places of a lattice."""
    check_whole_number("count", count, least=1)
    if count > _MOST_PROPOSED:
        raise ValueError(f"count is {count:,}; the limit is {_MOST_PROPOSED}. Plan the network region by region.")
    criterion = _with_fixed_covariates(fitted, criterion)
    design_region, stations = DesignRegion.of(fitted, criterion.region), _open_stations(fitted, criterion.selection)
    if candidates is None:
        table, sites = _lattice(design_region, count, stations, criterion.covariates)
    else:
        table, sites = candidate_sites(fitted, candidates, criterion.covariates)
    if count > len(table):
        raise ValueError(f"count is {count}, but there are only {counted(len(table), 'usable candidate')}. Add some.")

    variance, matrices = _design(design_region, stations, criterion, count).opening(sites)
    order, falls = best_to_open(matrices, count)
    table = table.iloc[order]
    columns = {
        "order": np.arange(1, count + 1),
        "reduction": falls / variance,
        "total_reduction": falls.cumsum() / variance,
        "variance": np.maximum(variance - falls.cumsum(), 0),
    }
    return _result(fitted, table.reset_index(drop=True) if candidates is None else table, columns, variance)


def rank_stations(fitted: FittedModel, criterion: DesignCriterion) -> gpd.GeoDataFrame:
    """List the open stations in the order in which closing them costs least."""
    criterion = _with_fixed_covariates(fitted, criterion)
    design_region, stations = DesignRegion.of(fitted, criterion.region), _open_stations(fitted, criterion.selection)
    variance, matrices = _design(design_region, stations, criterion).closing()
    alone, order, rises = best_to_close(matrices)
    columns: dict[str, Floats | Integers] = {
        "order": np.arange(1, len(order) + 1),
        "rise_alone": alone[order] / variance,
        "total_rise": rises.cumsum() / variance,
        "variance": variance + rises.cumsum(),
    }
    return _result(fitted, station_table(fitted).iloc[stations[order]], columns, variance)


def _with_fixed_covariates(fitted: FittedModel, criterion: DesignCriterion) -> DesignCriterion:
    """Set aside covariates that vary in time, which shift the mean and leave the variance alone."""
    frame, given = fitted.frame, {} if criterion.covariates is None else criterion.covariates
    if not isinstance(given, Mapping):
        return criterion
    columns = getattr(criterion.region, "columns", ())
    if absent := [name for name in frame.fixed if name not in given and name not in columns]:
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
    if not reporting.any() or not determines_drift(reporting[None], fitted.process.anomalies.drift())[0]:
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
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*fitted.frame.plane.unproject(sites.xy, crs)), crs=crs), sites


def _result(
    fitted: FittedModel, table: gpd.GeoDataFrame, columns: dict[str, Floats | Integers], variance: float
) -> gpd.GeoDataFrame:
    table = with_columns(table, columns, _SUFFIX)
    table.attrs = {"variance": variance, "transform": fitted.process.distribution.transform.name}
    return table
