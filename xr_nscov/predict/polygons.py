"""Results over polygons."""

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from xr_nscov.arrays import Floats
from xr_nscov.fitted.model_state import State
from xr_nscov.fitted.times import Selection
from xr_nscov.geo.features import Features
from xr_nscov.kriging.contrasts import Areas, covariance_between_areas
from xr_nscov.kriging.forecaster import Forecaster
from xr_nscov.kriging.process import Targets
from xr_nscov.kriging.simulation import Realisation
from xr_nscov.predict.covariates import Covariates
from xr_nscov.predict.parallel import map_items
from xr_nscov.predict.points import label_features
from xr_nscov.predict.regions import Region, polygon_regions
from xr_nscov.predict.results import Request, attributes, result_dataset, simulation_dataset

_DIMS = ("time", "polygon")
_TIMES_AT_ONCE = 366
_NODES_FOR_A_BATCH, _NODES_FOR_A_TASK = 200, 1500
_MOST_JOINT_POLYGONS = 300


def average_polygons(
    state: State, polygons: Features, covariates: Covariates, selection: Selection, request: Request, progress: bool
) -> xr.Dataset:
    """Block-krige each polygon."""
    regions = polygon_regions(state, polygons, covariates, selection, progress)
    area, runs = np.full(len(polygons), np.nan), []
    area[[region.position for region in regions]] = [region.area for region in regions]
    regions = [region for region in regions if region.nodes.known().all()]
    batches = _batches(regions)
    # A few large polygons are worth a task each.
    per_task = max(_NODES_FOR_A_TASK * len(batches) // (1 + sum(len(each.weights) for each in regions)), 1)
    for run in selection.runs(_TIMES_AT_ONCE):
        forecaster = Forecaster(state.process, *selection.forecast_times(run))
        jobs = [[(region.during(run), region.weights) for region in batch] for batch in batches]
        runs.append(np.full((2, forecaster.rows, len(polygons)), np.nan))
        pairs = map_items(_average, forecaster, jobs, per_task, "Averaging" if progress else None)
        for batch, pair in zip(batches, pairs, strict=True):
            runs[-1][..., [region.position for region in batch]] = pair
    moments = np.concatenate(runs, axis=1)
    latent = np.array(state.process.predictive.match(*moments)) if request.needs_distribution else moments

    result = result_dataset(state, request, _DIMS, moments, latent)
    result["area"] = "polygon", area, {"long_name": "area", "units": "m2"}
    units = {"units": f"{state.network.attrs['units']} m2"} if "units" in state.network.attrs else {}
    result["total"] = _DIMS, moments[0] * area, attributes(state, "{} times area") | units
    result["total_std_error"] = (_DIMS, moments[1] * area, attributes(state, "standard error of {} times area") | units)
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


def _average(forecaster: Forecaster, areas: Areas) -> Floats:
    nodes, weights = zip(*areas, strict=True)
    return forecaster.over_areas(Targets.joined(nodes), block_diag(*weights))


def simulate_polygons(
    state: State, polygons: Features, covariates: Covariates, selection: Selection, count: int, seed: int
) -> xr.Dataset:
    """Average conditional realisations over each polygon."""
    regions = polygon_regions(state, polygons, covariates, selection)
    forecaster = Forecaster(state.process, selection.rows)
    values = np.full((count, len(selection.rows), len(polygons)), np.nan)
    for number in range(count):
        realisation = Realisation(forecaster, seed, number)
        for region in regions:
            values[number, :, region.position] = realisation(region.nodes) @ region.weights
    return label_features(simulation_dataset(state, _DIMS, values), polygons, "polygon", selection)


def polygon_covariance(state: State, polygons: Features, covariates: Covariates, selection: Selection) -> xr.DataArray:
    """Return the covariance between the errors of the polygons' means."""
    if len(polygons) > _MOST_JOINT_POLYGONS:
        raise ValueError(
            f"There are {len(polygons):,} polygons; the limit for their covariance is {_MOST_JOINT_POLYGONS}. "
            "For a sum of regions, dissolve them and call block_average."
        )
    regions = [
        region for region in polygon_regions(state, polygons, covariates, selection) if region.nodes.known().all()
    ]
    values = np.full((len(selection), len(polygons), len(polygons)), np.nan)
    if regions:
        areas = [(region.nodes, region.weights) for region in regions]
        positions = np.array([region.position for region in regions])
        forecaster = Forecaster(state.process, selection.rows)
        values[:, positions[:, None], positions] = covariance_between_areas(forecaster, areas)
    result = xr.Dataset({"covariance": (("time", "polygon_a", "polygon_b"), values)})
    return selection.label(
        result.assign_coords(polygon_a=polygons.index.to_numpy(), polygon_b=polygons.index.to_numpy())
    )["covariance"]
