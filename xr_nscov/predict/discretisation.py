"""Polygons as blocks for kriging: discretisation nodes, their weights, and the covariates there.

The nodes are the centroids of `xr_nscov.geo.quadrature`'s pieces. Where a covariate is a raster, it is sampled within
those pieces, and `xr_nscov.predict.strata` makes the nodes from the samples.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.bisection import bisect_to_size
from xr_nscov.covariance.base import Sites
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.atlas import from_atlas, to_atlas
from xr_nscov.geo.features import Features, project_polygons
from xr_nscov.geo.polygons import Geometries
from xr_nscov.geo.projection import Surface
from xr_nscov.geo.quadrature import Quadrature, quadratures
from xr_nscov.geo.resample import cell_side, sample_on_surface
from xr_nscov.kriging.block import MOST_JOINT_NODES
from xr_nscov.kriging.process import Targets
from xr_nscov.messages import counted, listed, warn
from xr_nscov.predict.covariate_range import CovariateRange
from xr_nscov.predict.covariates import Covariates, feature_covariates
from xr_nscov.predict.parallel import map_items
from xr_nscov.predict.points import warn_of_gaps
from xr_nscov.predict.strata import UNCOVERED_SHARE, Samples, is_fine, samples_a_side, stratified_nodes

# Even a small polygon gets the 4 × 4 nodes that are usual in block kriging.
_FEWEST_NODES = 16
# A covariate's raster has detail that the stations do not show.
_FEWEST_NODES_ON_TERRAIN = 64
# The discretisation's error must be small beside the kriging error, which falls as stations are added.
_NODES_FOR_A_STATION = 32
# Every pair of nodes costs a covariance: 20 MB of them at this count.
_MOST_NODES = 1600
# The Vecchia solver forms no such matrix, and its stations may outnumber those nodes. It gets this many for each...
_SPARSE_NODES_FOR_A_STATION = 4
# ...up to this count, whose pieces take a few hundred MB.
_MOST_SPARSE_NODES = 400_000
# With more stations than this for each node, the error of the discretisation itself would be the greater one.
_MOST_STATIONS_FOR_A_NODE = 2
# A large block's nodes are put in compact runs of at most this many, as block kriging expects.
_COMPACT_RUN = 64
# Cutting this many pieces is work enough to outweigh dask's own on a task.
_NODES_LAID_IN_A_TASK = 2000
# Each pass over a raster reads its blocks again, while the samples of all polygons together might not fit in memory.
_SAMPLES_AT_ONCE = 2**19
# A raster that varies in time gives at most this many values in a pass, at some 100 bytes each.
_VALUES_AT_ONCE = 2**22


class Block(NamedTuple):
    """A polygon's position among the caller's, its true area, and its nodes and their weights."""

    position: int
    area: float
    nodes: Targets
    weights: Floats

    def during(self, run: slice) -> Targets:
        """Return the nodes with a run of their times."""
        return Targets(self.nodes.sites, self.nodes.varying[:, run])


class _Layout(NamedTuple):
    """Points in a polygon: the true area that each stands for, the piece that it lies in, and the rasters' values."""

    xy: Floats
    areas: Floats
    piece: Integers
    values: dict[str, Floats]


class _Cut(NamedTuple):
    """The centroids of a polygon's pieces, and the pieces themselves if they are to be sampled."""

    centroids: _Layout
    rule: Quadrature | None


def discretise_polygons(
    fitted: FittedModel, polygons: Features, covariates: Covariates, selection: TimeSelection, progress: bool = False
) -> list[Block]:
    """Lay nodes over every polygon that has an area, and find the covariates there."""
    frame, times = fitted.frame, len(selection.rows)
    shapes = project_polygons(polygons, frame.surface)
    columns, rasters = feature_covariates(fitted, covariates, selection, polygons, "polygon")
    for name, column in columns.items():
        warn_of_gaps(name, column, polygons.index, "polygon")
    positions = np.flatnonzero(~shapely.is_empty(shapes))
    counts = _piece_counts(polygons, shapes, fitted, bool(rasters))
    jobs = [(shapes[some], counts[some]) for some in _runs(positions, counts[positions], _NODES_LAID_IN_A_TASK)]
    cuts = [*chain(*map_items(_cut, (frame.surface, bool(rasters)), jobs, 1, "Cutting" if progress else None))]
    layouts = _samples(fitted, rasters, cuts) if rasters else (each.centroids for each in cuts)

    blocks, uncovered = [], np.zeros(len(shapes))
    for position, (xy, areas, piece, sampled) in zip(positions.tolist(), layouts, strict=True):
        values = sampled | {name: each[..., position, None] for name, each in columns.items()}
        nodes, weights = frame.targets(xy, values, times), areas / areas.sum()
        if sampled:
            uncovered[position] = np.max(np.isnan(sum(sampled.values())) @ weights)
            reduced = stratified_nodes(Samples(nodes, areas, piece, np.zeros_like(piece)), counts[position])
            nodes, weights = reduced[:2] if len(reduced.weights) else (_unknown(nodes), np.ones(1))
        if len(weights) > MOST_JOINT_NODES:
            order = np.concatenate(bisect_to_size(nodes.sites.positions, _COMPACT_RUN))
            nodes, weights = nodes.take(order), weights[order]
        blocks.append(Block(position, float(areas.sum()), nodes, weights))
    _warn_of_uncovered(polygons, uncovered)
    return blocks


def _piece_counts(polygons: Features, shapes: Geometries, fitted: FittedModel, on_terrain: bool) -> Integers:
    """Count the stations in each polygon, or those it would hold at the mean spacing if that is more."""
    stations = shapely.points(to_atlas(fitted.positions, fitted.frame.surface))
    inside = shapely.STRtree(stations).query(shapes, predicate="intersects")[0]
    count = np.maximum(np.bincount(inside, minlength=len(shapes)), shapely.area(shapes) / fitted.spacing**2)
    fewest = _FEWEST_NODES_ON_TERRAIN if on_terrain else _FEWEST_NODES
    most = np.full(len(shapes), float(_MOST_NODES))
    if fitted.process.anomalies.solver_name == "vecchia":
        most = np.clip(_SPARSE_NODES_FOR_A_STATION * count, most, _MOST_SPARSE_NODES)
    if (coarse := np.bincount(inside, minlength=len(shapes)) > _MOST_STATIONS_FOR_A_NODE * most).any():
        warn(
            f"{counted(int(coarse.sum()), 'polygon')} cannot be given nearly as many nodes as there are stations "
            f"inside, so the standard error is too small: {listed(polygons.index[coarse])}. Cut such polygons into "
            "parts, and use solver='vecchia'."
        )
    nodes = np.minimum(fewest + _NODES_FOR_A_STATION * count, most).astype(int)
    # On terrain, each piece becomes at least two nodes.
    return nodes // 2 if on_terrain else nodes


def _runs(positions: Integers, sizes: Integers, total: int) -> list[Integers]:
    """Cut positions into runs whose sizes add up to about a total."""
    return [some for some in np.split(positions, np.flatnonzero(np.diff(sizes.cumsum() // total)) + 1) if len(some)]


def _cut(shared: tuple[Surface, bool], job: tuple[Geometries, Integers]) -> list[_Cut]:
    (surface, on_terrain), cuts = shared, []
    for rule in quadratures(*job):
        areas = rule.area / surface.areal_scale(rule.xy)
        centroids = _Layout(from_atlas(rule.xy, surface), areas, np.arange(len(rule.xy)), {})
        cuts.append(_Cut(centroids, rule if on_terrain else None))
    return cuts


def _samples(fitted: FittedModel, rasters: dict[str, xr.DataArray], cuts: list[_Cut]) -> Iterator[_Layout]:
    """Sample the rasters within each polygon's pieces, a run of polygons at a time."""
    surface, rules = fitted.frame.surface, [each.rule for each in cuts if each.rule is not None]
    ranges = {name: CovariateRange.of(fitted, name) for name in rasters}
    cells = {name: cell_side(raster, surface, fitted.positions) for name, raster in rasters.items()}
    most = min(_SAMPLES_AT_ONCE, _VALUES_AT_ONCE // max(raster.sizes.get("time", 1) for raster in rasters.values()))
    sides = [samples_a_side(rule.area.max() ** 0.5, min(cells.values()), most / len(rule.pieces)) for rule in rules]
    for run in _runs(np.arange(len(rules)), np.square(sides) * [len(rule.pieces) for rule in rules], most):
        samples = [rules[number].samples(sides[number]) for number in run]
        samples = [(from_atlas(xy, surface), piece) for xy, piece in samples]
        places, sizes, values = np.vstack([xy for xy, _ in samples]), [len(xy) for xy, _ in samples], {}
        for name, raster in rasters.items():
            fine = [is_fine(rules[number].area.sum() ** 0.5, cells[name]) for number in run]
            sampled = sample_on_surface(raster, places, surface, np.repeat(fine, sizes))
            ranges[name].warn_if_far(sampled)
            values[name] = np.split(sampled, np.cumsum(sizes), axis=-1)
        for rank, (number, (xy, piece)) in enumerate(zip(run, samples, strict=True)):
            areas = (cuts[number].centroids.areas / np.bincount(piece))[piece]
            yield _Layout(xy, areas, piece, {name: each[rank] for name, each in values.items()})


def _unknown(samples: Targets) -> Targets:
    """Return one node that is nowhere, and so gives NaN."""
    sites, varying = samples.take(slice(1))
    return Targets(Sites(sites.xy * np.nan, sites.covariates), varying * np.nan)


def _warn_of_uncovered(polygons: Features, shares: Floats) -> None:
    much = shares > UNCOVERED_SHARE
    cases = [(much, "over", "result is NaN"), ((shares > 0) & ~much, "under", "mean is that of the rest")]
    for which, side, consequence in cases:
        if which.any():
            warn(
                f"A covariate raster has no data for {side} {UNCOVERED_SHARE:.0%} of the area of "
                f"{counted(int(which.sum()), 'polygon')}, so the {consequence}: {listed(polygons.index[which])}."
            )
