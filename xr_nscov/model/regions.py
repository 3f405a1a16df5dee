"""Polygons as weighted nodes, with their covariates."""

from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.geo.features import Features, project_polygons
from xr_nscov.geo.quadrature import Quadrature, quadrature
from xr_nscov.geo.repair import Geometries
from xr_nscov.geo.sampling import sample_on_plane
from xr_nscov.kriging.process import Targets
from xr_nscov.messages import counted, listed, warn
from xr_nscov.model.covariates import Covariates, feature_covariates
from xr_nscov.model.points import warn_of_gaps
from xr_nscov.model.state import State
from xr_nscov.model.times import Selection

# The quadrature's error must be small beside the kriging error, which falls as stations are added.
_FEWEST_NODES, _NODES_FOR_A_STATION, _MOST_NODES = 64, 32, 1600
# A covariate raster may miss this share of a polygon, as it will along a coast.
_UNCOVERED_SHARE = 0.05


class Region(NamedTuple):
    """A polygon's position among the caller's, its true area, and its nodes and their weights."""

    position: int
    area: float
    nodes: Targets
    weights: Floats

    def during(self, run: slice) -> Targets:
        """Return the nodes with a run of their times."""
        return Targets(self.nodes.sites, self.nodes.varying[:, run])


def polygon_regions(state: State, polygons: Features, covariates: Covariates, selection: Selection) -> list[Region]:
    """Lay nodes over every polygon that has an area, and find the covariates there."""
    frame = state.frame
    shapes = project_polygons(polygons, frame.plane)
    columns, rasters = feature_covariates(frame, covariates, selection, polygons, "polygon")
    for name, column in columns.items():
        warn_of_gaps(name, column, polygons.index, "polygon")
    counts = _node_counts(shapes, state)

    regions, uncovered = [], np.zeros(len(shapes))
    for position in np.flatnonzero(~shapely.is_empty(shapes)).tolist():
        rule = quadrature(shapes[position], counts[position])
        areas = rule.area / frame.plane.areal_scale(rule.xy)
        sampled = _node_means(state, rasters, rule)
        covered = np.all([np.isfinite(np.atleast_2d(each)).all(axis=0) for each in [areas, *sampled.values()]], axis=0)
        uncovered[position] = areas[~covered].sum() / areas.sum()
        kept = covered | (uncovered[position] > _UNCOVERED_SHARE)
        values = sampled | {name: each[..., position, None] for name, each in columns.items()}
        nodes = frame.targets(rule.xy, values, len(selection.rows)).take(np.flatnonzero(kept))
        regions.append(Region(position, areas.sum(), nodes, areas[kept] / areas[kept].sum()))
    _warn_of_uncovered(polygons, uncovered)
    return regions


def _node_counts(shapes: Geometries, state: State) -> Integers:
    """Count the stations in each polygon, or those it would hold at the mean spacing if that is more."""
    inside = shapely.STRtree(shapely.points(state.stations_xy)).query(shapes, predicate="intersects")[0]
    count = np.maximum(np.bincount(inside, minlength=len(shapes)), shapely.area(shapes) / state.spacing**2)
    return np.minimum(_FEWEST_NODES + _NODES_FOR_A_STATION * count, _MOST_NODES).astype(int)


def _node_means(state: State, rasters: dict[str, xr.DataArray], rule: Quadrature) -> dict[str, Floats]:
    """Average each raster over each node's piece of the polygon, as terrain is too rough for one sample."""
    if not rasters:
        return {}
    plane, (xy, node) = state.frame.plane, rule.samples()
    starts = np.searchsorted(node, np.arange(len(rule.xy)))
    means: dict[str, Floats] = {}
    for name, raster in rasters.items():
        values = sample_on_plane(raster, xy, plane)
        count = np.add.reduceat(np.isfinite(values), starts, axis=-1, dtype=float)
        means[name] = np.add.reduceat(np.nan_to_num(values), starts, axis=-1) / np.where(count > 0, count, np.nan)
    return means


def _warn_of_uncovered(polygons: Features, shares: Floats) -> None:
    much = shares > _UNCOVERED_SHARE
    cases = [(much, "over", "result is NaN"), ((shares > 0) & ~much, "under", "mean is that of the rest")]
    for which, side, consequence in cases:
        if which.any():
            warn(
                f"A covariate raster has no data for {side} {_UNCOVERED_SHARE:.0%} of the area of "
                f"{counted(int(which.sum()), 'polygon')}, so the {consequence}: {listed(polygons.index[which])}."
            )
