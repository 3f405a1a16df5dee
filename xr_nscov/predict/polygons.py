"""Block kriging over polygons: their means, the covariance of those means' errors, and realisations of them.

A polygon's mean is a weighted sum over its discretisation nodes (Journel and Huijbregts 1978)::

    Z(B) ≈ Σᵢ wᵢ Z(sᵢ)

`xr_nscov.predict.discretisation` lays the nodes, and `xr_nscov.kriging.block` kriges such sums.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from xr_nscov.arrays import Floats
from xr_nscov.bisection import bisect
from xr_nscov.fitted.state import FittedModel
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import Features
from xr_nscov.geo.weights import WeightRaster
from xr_nscov.kriging.predictor import Blocks, Predictor
from xr_nscov.kriging.process import Targets
from xr_nscov.kriging.simulation import in_groups
from xr_nscov.kriging.statistics import CountAbove
from xr_nscov.predict.covariates import Covariates
from xr_nscov.predict.discretisation import Block, discretise_polygons
from xr_nscov.predict.mixtures import mixed, mixture_dataset
from xr_nscov.predict.parallel import map_items
from xr_nscov.predict.points import empty_realisations, label_features
from xr_nscov.predict.results import RangeCheck, Request, result_dataset, simulation_dataset
from xr_nscov.predict.statistics import predictor_for, statistic_dataset, summaries

_DIMS = ("time", "polygon")
# A year of days shares one factorisation, and keeps the (time, node) arrays of the largest polygon to a few MB.
_TIMES_AT_ONCE = 366
# A polygon with very many nodes takes fewer times at once, so that such an array has at most this many numbers.
_VALUES_AT_ONCE = 1_000_000
# Small polygons are kriged together up to this many nodes. All pairs in a batch cost a covariance, and each a call.
_NODES_FOR_A_BATCH = 200
# Kriging this many nodes is work enough to outweigh dask's own on a task.
_NODES_FOR_A_TASK = 1500
# Their covariance takes every pair of nodes of every pair of polygons, which beyond this would run for many minutes.
_MOST_JOINT_POLYGONS = 300


def average_polygons(
    fitted: FittedModel,
    polygons: Features,
    covariates: Covariates,
    selection: TimeSelection,
    request: Request,
    progress: bool,
    weights: WeightRaster | None = None,
) -> xr.Dataset:
    """Block-krige each polygon."""
    blocks = discretise_polygons(fitted, polygons, covariates, selection, weights, progress)
    area, weight = np.full((2, len(polygons)), np.nan)
    for block in blocks:
        area[block.position], weight[block.position] = block.area, block.weight
    runs = _krige_blocks(fitted, blocks, len(polygons), selection, request, progress)
    if request.is_mean and request.is_mixed(fitted.process):
        result = mixture_dataset(fitted, request, _DIMS, np.concatenate([each for _, each in runs], axis=1))
    elif request.is_mean:
        moments = np.concatenate([predicted for _, predicted in runs], axis=1)
        latent = np.array(fitted.process.distribution.match(*moments)) if request.needs_distribution else moments
        result = result_dataset(fitted, request, _DIMS, moments, latent)
    else:
        check = RangeCheck.of(fitted)
        results = np.concatenate([summaries(*run, request, check) for run in runs], axis=1)
        result = statistic_dataset(fitted, request, _DIMS, results, "area" if weights is None else "weights")
    result["area"] = "polygon", area, {"long_name": "area", "units": "m2"}
    if weights is not None:
        result["weight"] = "polygon", weight, {"long_name": f"sum of {weights.name}", "units": weights.units or "1"}
    # A number of times, multiplied by an area, would mean nothing.
    if not isinstance(request.statistic, CountAbove):
        size = result["area" if weights is None else "weight"]
        result["total"], result["total_std_error"] = (
            _times(result[name], size) for name in ("prediction", "std_error")
        )
    return label_features(result.assign_attrs(_weighting(weights)), polygons, "polygon", selection)


def _times(means: xr.DataArray, size: xr.DataArray) -> xr.Variable:
    """Multiply means by the polygons' areas or weights."""
    described = means.attrs | {"long_name": f"{means.attrs['long_name']} times {size.name}"}
    if "units" in described and size.attrs["units"] != "1":
        described["units"] += f" {size.attrs['units']}"
    if "cell_methods" in described:
        described["cell_methods"] = described["cell_methods"].replace("area: mean", "area: sum")
    return xr.Variable(_DIMS, means.to_numpy() * size.to_numpy(), described)


def _weighting(weights: WeightRaster | None) -> dict[str, str]:
    return {} if weights is None else {"weights": weights.description}


def _krige_blocks(
    fitted: FittedModel, blocks: list[Block], count: int, selection: TimeSelection, request: Request, progress: bool
) -> Iterator[tuple[Predictor, Floats]]:
    """Yield the predictor of each run of times, and its (quantity, time, polygon) results."""
    blocks = [block for block in blocks if block.nodes.known().all()]
    batches = _batches(blocks)
    # A few large polygons are worth a task each.
    per_task = max(_NODES_FOR_A_TASK * len(batches) // (1 + sum(len(each.weights) for each in blocks)), 1)
    values_in_a_row = max((len(each.weights) for each in blocks), default=1) * len(selection.rows) // len(selection)
    for run in selection.runs(min(_TIMES_AT_ONCE, max(_VALUES_AT_ONCE // values_in_a_row, 1))):
        predictor = predictor_for(request, fitted.seed)(fitted.process, *selection.prediction_times(run))
        jobs = [[(block.during(run), block.weights) for block in batch] for batch in batches]
        quantities = request.quantities if request.is_mixed(fitted.process) else predictor.quantities
        predicted = np.full((quantities, predictor.rows, count), np.nan)
        done = map_items(
            partial(_average, request=request), predictor, jobs, per_task, "Averaging" if progress else None
        )
        for batch, values in zip(batches, done, strict=True):
            predicted[..., [block.position for block in batch]] = values
        yield predictor, predicted


def _batches(blocks: list[Block]) -> list[list[Block]]:
    """Put small polygons together, as each alone is too little work for NumPy. Neighbours come in turn."""
    batches: list[list[Block]] = []
    nodes = _NODES_FOR_A_BATCH
    order = bisect(np.array([each.nodes.sites.xy[0] for each in blocks]), len(blocks)) if blocks else []
    for block in (blocks[number] for (number,) in order):
        if (nodes := nodes + len(block.weights)) > _NODES_FOR_A_BATCH:
            nodes = len(block.weights)
            batches.append([])
        batches[-1].append(block)
    return batches


def _average(predictor: Predictor, areas: Blocks, request: Request) -> Floats:
    nodes, weights = zip(*areas, strict=True)
    blocks, distribution = (Targets.joined(nodes), block_diag(*weights)), predictor.process.distribution
    predicted = predictor.over_blocks(*blocks)
    if not request.is_mixed(predictor.process):
        return predicted
    tails = mixed(predictor, request, lambda member: np.array(distribution.match(*member.over_blocks(*blocks))))
    return np.vstack([predicted, tails])


def simulate_polygons(
    fitted: FittedModel,
    polygons: Features,
    covariates: Covariates,
    selection: TimeSelection,
    count: int,
    seed: int,
    weights: WeightRaster | None = None,
) -> xr.Dataset:
    """Average conditional realisations over each polygon."""
    blocks = discretise_polygons(fitted, polygons, covariates, selection, weights)
    predictor = Predictor(fitted.process, selection.rows)
    values = empty_realisations(count, selection, len(polygons))
    values[:] = np.nan
    for group, realisations in in_groups(predictor, seed, count):
        for block in blocks:
            values[group, :, block.position] = realisations(block.nodes) @ block.weights
    values = fitted.process.distribution.rounded_into_limits(values)
    result = simulation_dataset(fitted, _DIMS, values).assign_attrs(_weighting(weights))
    return label_features(result, polygons, "polygon", selection)


def polygon_covariance(
    fitted: FittedModel,
    polygons: Features,
    covariates: Covariates,
    selection: TimeSelection,
    weights: WeightRaster | None = None,
) -> xr.DataArray:
    """Return the covariance between the errors of the polygons' means."""
    if len(polygons) > _MOST_JOINT_POLYGONS:
        raise ValueError(
            f"There are {len(polygons):,} polygons; the limit for their covariance is {_MOST_JOINT_POLYGONS}. "
            "For a sum of regions, dissolve them and call block_average."
        )
    blocks = discretise_polygons(fitted, polygons, covariates, selection, weights)
    blocks = [block for block in blocks if block.nodes.known().all()]
    values = np.full((len(selection), len(polygons), len(polygons)), np.nan)
    if blocks:
        areas = [(block.nodes, block.weights) for block in blocks]
        positions = np.array([block.position for block in blocks])
        predictor = Predictor(fitted.process, selection.rows)
        values[:, positions[:, None], positions] = predictor.between_blocks(areas)
    result = xr.Dataset({"covariance": (("time", "polygon_a", "polygon_b"), values, _weighting(weights))})
    return selection.label(
        result.assign_coords(polygon_a=polygons.index.to_numpy(), polygon_b=polygons.index.to_numpy())
    )["covariance"]
