"""Polygons as blocks for kriging: discretisation nodes, their weights, and the covariates there."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import Features, project_polygons
from xr_nscov.geo.polygons import Geometries
from xr_nscov.geo.projection import Plane
from xr_nscov.geo.quadrature import quadratures
from xr_nscov.geo.resample import sample_on_plane
from xr_nscov.kriging.process import Targets
from xr_nscov.messages import counted, listed, warn
from xr_nscov.predict.covariates import Covariates, feature_covariates
from xr_nscov.predict.parallel import map_items
from xr_nscov.predict.points import warn_of_gaps

# Even a small polygon gets the 4 × 4 nodes that are usual in block kriging.
_FEWEST_NODES = 16
# A covariate's raster has detail that the stations do not show.
_FEWEST_NODES_ON_TERRAIN = 64
# The discretisation's error must be small beside the kriging error, which falls as stations are added.
_NODES_FOR_A_STATION = 32
# Every pair of nodes costs a covariance: 20 MB of them at this count.
_MOST_NODES = 1600
# Cutting this many pieces is work enough to outweigh dask's own on a task.
_NODES_LAID_IN_A_TASK = 2000
# Each pass over a raster reads its blocks again, while the samples of all polygons together might not fit in memory.
_POLYGONS_SAMPLED_AT_ONCE = 25
# A covariate raster may miss this share of a polygon, as it will along a coast.
_UNCOVERED_SHARE = 0.05


class Block(NamedTuple):
    """A polygon's position among the caller's, its true area, and its nodes and their weights."""

    position: int
    area: float
    nodes: Targets
    weights: Floats

    def during(self, run: slice) -> Targets:
        """Return the nodes with a run of their times."""
        return Targets(self.nodes.sites, self.nodes.varying[:, run])


def discretise_polygons(
    fitted: FittedModel, polygons: Features, covariates: Covariates, selection: TimeSelection, progress: bool = False
) -> list[Block]:
    """Lay nodes over every polygon that has an area, and find the covariates there."""
    frame = fitted.frame
    shapes = project_polygons(polygons, frame.plane)
    columns, rasters = feature_covariates(frame, covariates, selection, polygons, "polygon")
    for name, column in columns.items():
        warn_of_gaps(name, column, polygons.index, "polygon")
    positions = np.flatnonzero(~shapely.is_empty(shapes))
    counts = _node_counts(shapes, fitted, bool(rasters))
    starts = np.flatnonzero(np.diff(counts[positions].cumsum() // _NODES_LAID_IN_A_TASK)) + 1
    jobs = [(shapes[some], counts[some]) for some in np.split(positions, starts) if len(some)]
    layouts = [*chain(*map_items(_lay_nodes, (frame.plane, bool(rasters)), jobs, 1, "Cutting" if progress else None))]

    blocks, uncovered = [], np.zeros(len(shapes))
    for position, (xy, areas, _), sampled in zip(
        positions, layouts, _node_means(frame.plane, rasters, layouts), strict=True
    ):
        covered = np.all([np.isfinite(np.atleast_2d(each)).all(axis=0) for each in [areas, *sampled.values()]], axis=0)
        uncovered[position] = areas[~covered].sum() / areas.sum()
        kept = covered | (uncovered[position] > _UNCOVERED_SHARE)
        values = sampled | {name: each[..., position, None] for name, each in columns.items()}
        nodes = frame.targets(xy, values, len(selection.rows)).take(np.flatnonzero(kept))
        blocks.append(Block(int(position), float(areas.sum()), nodes, areas[kept] / areas[kept].sum()))
    _warn_of_uncovered(polygons, uncovered)
    return blocks


def _node_counts(shapes: Geometries, fitted: FittedModel, on_terrain: bool) -> Integers:
    """Count the stations in each polygon, or those it would hold at the mean spacing if that is more."""
    inside = shapely.STRtree(shapely.points(fitted.stations_xy)).query(shapes, predicate="intersects")[0]
    count = np.maximum(np.bincount(inside, minlength=len(shapes)), shapely.area(shapes) / fitted.spacing**2)
    fewest = _FEWEST_NODES_ON_TERRAIN if on_terrain else _FEWEST_NODES
    return np.minimum(fewest + _NODES_FOR_A_STATION * count, _MOST_NODES).astype(int)


class _Layout(NamedTuple):
    """A polygon's nodes, their true areas, and points at which to sample rasters with the node of each."""

    xy: Floats
    areas: Floats
    samples: tuple[Floats, Integers]


def _lay_nodes(shared: tuple[Plane, bool], job: tuple[Geometries, Integers]) -> list[_Layout]:
    (plane, sample), rules = shared, quadratures(*job)
    return [
        _Layout(
            rule.xy,
            rule.area / plane.areal_scale(rule.xy),
            rule.samples() if sample else (rule.xy, np.arange(len(rule.xy))),
        )
        for rule in rules
    ]


def _node_means(plane: Plane, rasters: dict[str, xr.DataArray], layouts: list[_Layout]) -> Iterator[dict[str, Floats]]:
    """Average each raster over each node's piece of its polygon, as terrain is too rough for one sample."""
    for start in range(0, len(layouts), _POLYGONS_SAMPLED_AT_ONCE):
        samples = [layout.samples for layout in layouts[start : start + _POLYGONS_SAMPLED_AT_ONCE]]
        xy, ends = np.vstack([xy for xy, _ in samples]), np.cumsum([len(node) for _, node in samples])
        values = {name: np.split(sample_on_plane(raster, xy, plane), ends, axis=-1) for name, raster in rasters.items()}
        for number, (_, node) in enumerate(samples):
            yield {name: _mean_by_node(each[number], node) for name, each in values.items()}


def _mean_by_node(values: Floats, node: Integers) -> Floats:
    starts = np.flatnonzero(np.diff(node, prepend=-1))
    count = np.add.reduceat(np.isfinite(values), starts, axis=-1, dtype=float)
    return np.add.reduceat(np.nan_to_num(values), starts, axis=-1) / np.where(count > 0, count, np.nan)


def _warn_of_uncovered(polygons: Features, shares: Floats) -> None:
    much = shares > _UNCOVERED_SHARE
    cases = [(much, "over", "result is NaN"), ((shares > 0) & ~much, "under", "mean is that of the rest")]
    for which, side, consequence in cases:
        if which.any():
            warn(
                f"A covariate raster has no data for {side} {_UNCOVERED_SHARE:.0%} of the area of "
                f"{counted(int(which.sum()), 'polygon')}, so the {consequence}: {listed(polygons.index[which])}."
            )
