"""Results over polygons."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr
from scipy.linalg import block_diag

from xr_nscov.arrays import Floats, Integers
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import Features, project_polygons
from xr_nscov.geo.polygons import Geometries
from xr_nscov.geo.projection import Plane
from xr_nscov.geo.quadrature import quadratures
from xr_nscov.geo.resample import sample_on_plane
from xr_nscov.kriging.predictor import Blocks, Predictor
from xr_nscov.kriging.process import Targets
from xr_nscov.kriging.simulation import Realisation
from xr_nscov.messages import counted, listed, warn
from xr_nscov.predict.covariates import Covariates, feature_covariates
from xr_nscov.predict.parallel import map_items
from xr_nscov.predict.points import empty_realisations, label_features, warn_of_gaps
from xr_nscov.predict.results import Request, attributes, result_dataset, simulation_dataset

# The quadrature's error must be small beside the kriging error, which falls as stations are added.
_FEWEST_NODES, _NODES_FOR_A_STATION, _MOST_NODES = 16, 32, 1600
_FEWEST_NODES_ON_TERRAIN = 64
_NODES_LAID_IN_A_TASK, _POLYGONS_SAMPLED_AT_ONCE = 2000, 25
# A covariate raster may miss this share of a polygon, as it will along a coast.
_UNCOVERED_SHARE = 0.05

_DIMS = ("time", "polygon")
_TIMES_AT_ONCE = 366
_NODES_FOR_A_BATCH, _NODES_FOR_A_TASK = 200, 1500
_MOST_JOINT_POLYGONS = 300


class Region(NamedTuple):
    """A polygon's position among the caller's, its true area, and its nodes and their weights."""

    position: int
    area: float
    nodes: Targets
    weights: Floats

    def during(self, run: slice) -> Targets:
        """Return the nodes with a run of their times."""
        return Targets(self.nodes.sites, self.nodes.varying[:, run])


def polygon_regions(
    fitted: FittedModel, polygons: Features, covariates: Covariates, selection: TimeSelection, progress: bool = False
) -> list[Region]:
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

    regions, uncovered = [], np.zeros(len(shapes))
    for position, (xy, areas, _), sampled in zip(
        positions, layouts, _node_means(frame.plane, rasters, layouts), strict=True
    ):
        covered = np.all([np.isfinite(np.atleast_2d(each)).all(axis=0) for each in [areas, *sampled.values()]], axis=0)
        uncovered[position] = areas[~covered].sum() / areas.sum()
        kept = covered | (uncovered[position] > _UNCOVERED_SHARE)
        values = sampled | {name: each[..., position, None] for name, each in columns.items()}
        nodes = frame.targets(xy, values, len(selection.rows)).take(np.flatnonzero(kept))
        regions.append(Region(int(position), float(areas.sum()), nodes, areas[kept] / areas[kept].sum()))
    _warn_of_uncovered(polygons, uncovered)
    return regions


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


def _node_counts(shapes: Geometries, fitted: FittedModel, on_terrain: bool) -> Integers:
    """Count the stations in each polygon, or those it would hold at the mean spacing if that is more."""
    inside = shapely.STRtree(shapely.points(fitted.stations_xy)).query(shapes, predicate="intersects")[0]
    count = np.maximum(np.bincount(inside, minlength=len(shapes)), shapely.area(shapes) / fitted.spacing**2)
    fewest = _FEWEST_NODES_ON_TERRAIN if on_terrain else _FEWEST_NODES
    return np.minimum(fewest + _NODES_FOR_A_STATION * count, _MOST_NODES).astype(int)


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


def average_polygons(
    fitted: FittedModel,
    polygons: Features,
    covariates: Covariates,
    selection: TimeSelection,
    request: Request,
    progress: bool,
) -> xr.Dataset:
    """Block-krige each polygon."""
    regions = polygon_regions(fitted, polygons, covariates, selection, progress)
    area, runs = np.full(len(polygons), np.nan), []
    area[[region.position for region in regions]] = [region.area for region in regions]
    regions = [region for region in regions if region.nodes.known().all()]
    batches = _batches(regions)
    # A few large polygons are worth a task each.
    per_task = max(_NODES_FOR_A_TASK * len(batches) // (1 + sum(len(each.weights) for each in regions)), 1)
    for run in selection.runs(_TIMES_AT_ONCE):
        predictor = Predictor(fitted.process, *selection.prediction_times(run))
        jobs = [[(region.during(run), region.weights) for region in batch] for batch in batches]
        runs.append(np.full((2, predictor.rows, len(polygons)), np.nan))
        pairs = map_items(_average, predictor, jobs, per_task, "Averaging" if progress else None)
        for batch, pair in zip(batches, pairs, strict=True):
            runs[-1][..., [region.position for region in batch]] = pair
    moments = np.concatenate(runs, axis=1)
    latent = np.array(fitted.process.distribution.match(*moments)) if request.needs_distribution else moments

    result = result_dataset(fitted, request, _DIMS, moments, latent)
    result["area"] = "polygon", area, {"long_name": "area", "units": "m2"}
    units = {"units": f"{fitted.network.attrs['units']} m2"} if "units" in fitted.network.attrs else {}
    result["total"] = _DIMS, moments[0] * area, attributes(fitted, "{} times area") | units
    result["total_std_error"] = (
        _DIMS,
        moments[1] * area,
        attributes(fitted, "standard error of {} times area") | units,
    )
    return label_features(result, polygons, "polygon", selection)


def _batches(regions: list[Region]) -> list[list[Region]]:
    """Put small polygons together, as each alone is too little work for NumPy."""
    batches: list[list[Region]] = []
    nodes = _NODES_FOR_A_BATCH
    for region in regions:
        if (nodes := nodes + len(region.weights)) > _NODES_FOR_A_BATCH:
            nodes = len(region.weights)
            batches.append([])
        batches[-1].append(region)
    return batches


def _average(predictor: Predictor, areas: Blocks) -> Floats:
    nodes, weights = zip(*areas, strict=True)
    return predictor.over_blocks(Targets.joined(nodes), block_diag(*weights))


def simulate_polygons(
    fitted: FittedModel, polygons: Features, covariates: Covariates, selection: TimeSelection, count: int, seed: int
) -> xr.Dataset:
    """Average conditional realisations over each polygon."""
    regions = polygon_regions(fitted, polygons, covariates, selection)
    predictor = Predictor(fitted.process, selection.rows)
    values = empty_realisations(count, selection, len(polygons))
    values[:] = np.nan
    for number in range(count):
        realisation = Realisation(predictor, seed, number)
        for region in regions:
            values[number, :, region.position] = realisation(region.nodes) @ region.weights
    return label_features(simulation_dataset(fitted, _DIMS, values), polygons, "polygon", selection)


def polygon_covariance(
    fitted: FittedModel, polygons: Features, covariates: Covariates, selection: TimeSelection
) -> xr.DataArray:
    """Return the covariance between the errors of the polygons' means."""
    if len(polygons) > _MOST_JOINT_POLYGONS:
        raise ValueError(
            f"There are {len(polygons):,} polygons; the limit for their covariance is {_MOST_JOINT_POLYGONS}. "
            "For a sum of regions, dissolve them and call block_average."
        )
    regions = [
        region for region in polygon_regions(fitted, polygons, covariates, selection) if region.nodes.known().all()
    ]
    values = np.full((len(selection), len(polygons), len(polygons)), np.nan)
    if regions:
        areas = [(region.nodes, region.weights) for region in regions]
        positions = np.array([region.position for region in regions])
        predictor = Predictor(fitted.process, selection.rows)
        values[:, positions[:, None], positions] = predictor.between_blocks(areas)
    result = xr.Dataset({"covariance": (("time", "polygon_a", "polygon_b"), values)})
    return selection.label(
        result.assign_coords(polygon_a=polygons.index.to_numpy(), polygon_b=polygons.index.to_numpy())
    )["covariance"]
