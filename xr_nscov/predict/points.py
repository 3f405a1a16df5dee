"""Results at points."""

from dataclasses import replace
from operator import methodcaller

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from xr_nscov.arrays import Floats
from xr_nscov.column_names import free_name
from xr_nscov.fitted.state import FittedModel, Frame
from xr_nscov.fitted.times import TimeSelection
from xr_nscov.geo.features import Features, project_points
from xr_nscov.geo.projection import transform
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Targets
from xr_nscov.kriging.simulation import in_groups
from xr_nscov.messages import counted, listed, warn
from xr_nscov.predict.covariates import Covariates, feature_covariates, sample_covariates
from xr_nscov.predict.lagged_covariance import at_lag
from xr_nscov.predict.mixtures import MIXED_VALUES, mixed, mixture_dataset
from xr_nscov.predict.results import RangeCheck, Request, empty_result, result_dataset, simulation_dataset
from xr_nscov.predict.statistics import predictor_for, statistic_dataset, summaries

_DIMS = ("time", "point")
# A covariance matrix is filled in bands of so many rows, so that its temporary arrays stay small.
_ROWS_AT_ONCE = 1000
_PLACES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}


def predict_points(
    fitted: FittedModel, points: Features, covariates: Covariates, selection: TimeSelection, request: Request
) -> xr.Dataset:
    """Krige exactly at each point."""
    targets = point_targets(fitted, points, covariates, selection)
    predictor = predictor_for(request, fitted.seed)(fitted.process, *selection.prediction_times())
    if not request.is_mean:
        results = summaries(predictor, _at_points(predictor, targets, request), request, RangeCheck.of(fitted))
        result = statistic_dataset(fitted, request, _DIMS, results)
    elif request.is_mixed(fitted.process):
        result = mixture_dataset(fitted, request, _DIMS, _at_points(predictor, targets, request))
    else:
        moments = latent = predictor.at_points(targets, request.measurement, latent=request.needs_distribution)
        if request.needs_distribution:
            moments = np.array(fitted.process.distribution.moments(*latent))
        result = result_dataset(fitted, request, _DIMS, moments, latent)
    return label_features(result, points, "point", selection)


def _at_points(predictor: Predictor, targets: Targets, request: Request) -> Floats:
    """Return the predictor's own (quantity, time, point) results, followed by any that are mixed over draws."""
    predicted = predictor.at_points(targets, request.measurement)
    if not request.is_mixed(predictor.process):
        return predicted
    results, size = np.empty((request.quantities, *predicted.shape[1:])), max(MIXED_VALUES // predictor.rows, 1)
    results[:2] = predicted
    for start in range(0, len(targets.sites), size):
        run = slice(start, start + size)
        latent = methodcaller("at_points", targets.take(run), request.measurement, latent=True)
        results[2:, :, run] = mixed(predictor, request, latent)
    return results


def simulate_points(
    fitted: FittedModel, points: Features, covariates: Covariates, selection: TimeSelection, count: int, seed: int
) -> xr.Dataset:
    """Draw conditional realisations at each point."""
    targets = point_targets(fitted, points, covariates, selection)
    values = empty_realisations(count, selection, len(points))
    predictor = Predictor(fitted.process, selection.rows)
    for group, realisations in in_groups(predictor, seed, count):
        values[group] = realisations(targets)
    return label_features(simulation_dataset(fitted, _DIMS, values), points, "point", selection)


def empty_realisations(count: int, selection: TimeSelection, features: int) -> Floats:
    """Allocate (realisation, time, feature) values, or refuse."""
    subject = f"{count:,} realisations of {counted(len(selection), 'time')} at {counted(features, 'place')}"
    return empty_result(
        (count, len(selection), features), subject, "Ask for fewer realisations=, or choose times with time=."
    )


def covariance_between(
    fitted: FittedModel, a: Features, b: Features, covariates: Covariates, lag: float
) -> xr.DataArray:
    """Return the anomalies' covariance at the usual scale, between times ``lag`` steps apart.

    That of a Bayesian model is the mean over the draws that its predictions mix.
    """
    members = fitted.process.members()
    terms = [(weight / len(members), term) for member in members for weight, term in at_lag(member, lag)]
    # Covariates that vary in time act on the mean alone.
    steady, timeless = replace(fitted, frame=fitted.frame.without_varying()), TimeSelection.of(None, None)
    remedy = "Pass fewer points, or a part of them at a time as the second argument."
    values = empty_result((len(a), len(b)), f"The covariance of {len(a):,} by {len(b):,} points", remedy)
    rows, columns = (point_targets(steady, points, covariates, timeless).sites for points in (a, b))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        run = slice(start, start + _ROWS_AT_ONCE)
        values[run] = sum(weight * covariance.between(rows[run], columns) for weight, covariance in terms)
    values *= fitted.process.scale_prior.typical
    coords = {"point_a": a.index.to_numpy(), "point_b": b.index.to_numpy()}
    attrs = {"transform": fitted.process.distribution.transform.name}
    return xr.DataArray(values, coords, ("point_a", "point_b"), name="covariance", attrs=attrs)


def point_targets(fitted: FittedModel, points: Features, covariates: Covariates, selection: TimeSelection) -> Targets:
    """Project the points and find their covariates."""
    xy = project_points(points, fitted.frame.surface)
    values, rasters = feature_covariates(fitted, covariates, selection, points, "point")
    values |= sample_covariates(fitted, rasters, xy)
    for name, known in values.items():
        warn_of_gaps(fitted.frame, name, np.where(np.isnan(xy[:, 0]), 0, known), points.index, "point")
    return fitted.frame.targets(xy, values, selection.rows)


def warn_of_gaps(frame: Frame, name: str, values: Floats, index: pd.Index, noun: str) -> None:
    """Name the features whose ([time,] feature) covariate is missing, unless the model fills its gaps."""
    lacking = np.isnan(np.atleast_2d(values)).any(axis=0)
    if lacking.any() and name not in frame.gappy:
        which = f"{counted(int(lacking.sum()), noun)}: {listed(index[lacking])}"
        warn(f"The result is NaN where {name!r} has no value, for {which}.")


def label_features(dataset: xr.Dataset, features: Features, dimension: str, selection: TimeSelection) -> xr.Dataset:
    """Give a result the caller's index, the times, and the places of points."""
    index = features.index
    if isinstance(index, pd.MultiIndex):
        taken = {*selection.label(dataset).variables, *dataset.dims}
        index = index.set_names([f"{dimension}_{name}" if name in taken else name for name in index.names])
        dataset = dataset.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dimension))
    else:
        # Pandas' own string and category types cannot all be written to NetCDF.
        labels = index.to_numpy() if isinstance(index.dtype, pd.api.extensions.ExtensionDtype) else index
        dataset = dataset.assign_coords({dimension: (dimension, labels)})
    return selection.label(_with_places(dataset, features) if dimension == "point" else dataset)


def _with_places(dataset: xr.Dataset, points: Features) -> xr.Dataset:
    """Add ``lon`` and ``lat``, in WGS 84."""
    x, y = shapely.bounds(points.geometry.to_numpy())[:, :2].T
    places = transform(x, y, points.geometry.crs, pyproj.CRS("EPSG:4326"))
    for (name, attrs), degrees in zip(_PLACES.items(), places, strict=True):
        dataset = dataset.assign_coords({free_name(name, dataset.variables, "_nscov"): ("point", degrees, attrs)})
    return dataset
