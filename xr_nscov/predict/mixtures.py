"""A Bayesian model's quantiles and exceedances: each draw predicts as a model of its own, and the results are mixed."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.fitted.state import FittedModel
from xr_nscov.kriging.mixture import Mixture
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.predict.results import Array, RangeCheck, Request, attributes, stacked_dataset

# Every draw's predictions are held at once, so places are taken in groups of so many times and places: some 200 MB.
MIXED_VALUES = 2**19


def mixed(predictor: Predictor, request: Request, latent: Callable[[Predictor], Floats]) -> Floats:
    """Return the (quantity, time, ...) quantiles and then exceedances, of single times or of periods' means.

    ``latent`` gives a predictor's (2, time, ...) mean and deviation on the Gaussian scale. For a sum, the exceedances
    are those of the sum.
    """
    mixture = Mixture.of(predictor.process.distribution, [latent(member) for member in predictor.members])
    counts: Integers = np.ones(predictor.rows, dtype=int)
    if request.statistic == "sum" and predictor.periods is not None:
        counts = np.unique(predictor.periods, return_counts=True)[1]
    results = np.empty((request.quantities - 2, *mixture.means.shape[1:]))
    quantiles, exceedance = np.split(results, [len(request.levels)])
    if len(quantiles):
        quantiles[:] = mixture.quantiles(request.levels)
    for count in np.unique(counts) if len(exceedance) else ():
        rows = counts == count
        some = Mixture(mixture.distribution, mixture.means[:, rows], mixture.deviations[:, rows])
        exceedance[:, rows] = some.exceedance(request.thresholds / count)
    return results


def mixture_dataset(
    fitted: FittedModel, request: Request, dims: tuple[str, ...], results: Floats | Sequence[Array]
) -> xr.Dataset:
    """Label the mean and the standard error, followed by what was `mixed`. Lazy results check their own range."""
    if isinstance(results, np.ndarray):
        RangeCheck.of(fitted)(results[:2])
    return stacked_dataset(request, dims, attributes(fitted, "{}"), results)
