"""The region that a network is designed for, and the candidate sites in it: the caller's, or those of a lattice.

Both are checked, put on the model's plane and given their covariates.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Sites
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.station_table import station_table
from xr_nscov.fitted.times import TimeSelection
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
from xr_nscov.messages import counted, listed, warn
from xr_nscov.predict.covariates import Covariates, feature_covariates, sample_covariates
from xr_nscov.stations import MAX_DENSE_STATIONS

# The lattice has this many places for each station, old or new, which puts them a third of the stations' spacing apart.
_PLACES_FOR_A_STATION = 9
# A small network can afford a finer lattice than that.
_FEWEST_PLACES = 1000
# The search holds matrices between all the places, so this bounds its memory and time.
_MOST_PLACES = 2500
# A hull with less area than this share of its squared perimeter is a line.
_THINNEST_HULL = 1e-6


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
        expected = min(self.outline.area / (2 * self.fitted.spacing**2), MAX_DENSE_STATIONS)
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
        sites = _sites(self.fitted, self.fitted.frame.surface.from_map(xy), covariates, polygons, "polygon", owner)
        if not have_covariates(sites).any():
            raise ValueError("The covariates have no values in the region. Check their CRS and extent.")
        return sites


def candidate_sites(
    fitted: FittedModel, candidates: Features, covariates: Covariates
) -> tuple[gpd.GeoDataFrame, Sites]:
    """Return the caller's candidates that have a place and covariates, with a warning about the others."""
    series = checked_geometry(candidates, "candidates")
    check_types(series, ("Point",), "candidates", "Use .centroid for their centres, or pass polygons as region=.")
    if len(series) > MAX_DENSE_STATIONS:
        raise ValueError(
            f"There are {len(series):,} candidates; the limit is {MAX_DENSE_STATIONS:,}. Thin them with .sample(...), "
            "or leave candidates= out and take the ones nearest to the result."
        )
    table = candidates if isinstance(candidates, gpd.GeoDataFrame) else gpd.GeoDataFrame(geometry=candidates)
    table = _left_out(table, shapely.get_num_coordinates(series.to_numpy()) == 0, "candidate", "no geometry")
    positions = project_points(table, fitted.frame.surface)
    sites = _sites(fitted, positions, covariates, table, "point", np.arange(len(table)))
    known = have_covariates(sites)
    return _left_out(table, ~known, "candidate", "no value of a covariate"), sites[known]


def have_covariates(sites: Sites) -> Booleans:
    """Tell which sites have a value of every covariate."""
    return np.all(np.isfinite(sites.covariates), axis=1)


def _sites(
    fitted: FittedModel, xy: Floats, covariates: Covariates, features: Features, noun: str, owner: Integers
) -> Sites:
    """Give places the rasters' values there, or the columns of the feature that is each one's ``owner``."""
    steady = replace(fitted, frame=fitted.frame.without_varying())
    columns, rasters = feature_covariates(steady, covariates, TimeSelection.of(None, None), features, noun)
    values = {name: column[owner] for name, column in columns.items()}
    values |= sample_covariates(steady, rasters, xy)
    return steady.frame.targets(xy, values, 1).sites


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
