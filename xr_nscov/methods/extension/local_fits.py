"""Centres among the stations, and a stationary covariance fitted around each."""

import math

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.estimation.inputs import Parameters
from xr_nscov.estimation.reml import CovarianceFamily, Prior
from xr_nscov.messages import warn

SMALLEST_WINDOW = 10

_LARGEST_WINDOW = 200
_LLOYD_ROUNDS = 20
_MOST_STEPS = 500
# How far a local fit is expected to stray from the network's. The other parameters are held.
_SPREADS = {"log_range": 0.5, "levels": 0.5, "anisotropy": 0.3, "log_slopes": 0.5, "log_covariate_stretch": 0.5}
_BOUND_IN_SPREADS = 10


def place_centres(xy: Floats, count: int) -> Floats:
    """Return the means of ``count`` clusters of stations, by k-means from well-separated ones."""
    spread = RadialBasis.around(xy, count)
    centres = spread.origin + spread.radius * spread.centres
    for _ in range(_LLOYD_ROUNDS):
        nearest = cdist(xy, centres).argmin(axis=1)
        for cluster in np.unique(nearest):
            centres[cluster] = xy[nearest == cluster].mean(axis=0)
    return centres


def windows(xy: Floats, centres: Floats) -> list[Integers]:
    """Return the stations nearest to each centre, thinned where they are very many."""
    size = max(SMALLEST_WINDOW, math.ceil(len(xy) / len(centres)))
    nearest = cdist(centres, xy).argsort(axis=1, kind="stable")
    return list(nearest[:, : size : math.ceil(size / _LARGEST_WINDOW)])


def dispersions(matrix: Floats) -> Floats:
    """Return the variance of the difference between each pair, given their covariances."""
    return np.add.outer(matrix.diagonal(), matrix.diagonal()) - 2 * matrix


def misfit(
    family: CovarianceFamily, parameters: Parameters, window: Integers, observed: Floats
) -> tuple[float, Parameters]:
    """Return criterion (4), the sum over pairs of squared relative errors in dispersion, and its gradient."""
    matrix, pullback = family.matrix(parameters, window)
    fitted = dispersions(matrix)
    np.fill_diagonal(fitted, np.inf)
    ratio = observed / fitted
    error = ratio - 1 + np.eye(len(window))
    by_dispersion = -error * ratio / fitted
    return float(np.sum(error**2) / 2), pullback(2 * (np.diag(by_dispersion.sum(axis=1)) - by_dispersion))


def fit_window(family: CovarianceFamily, overall: Parameters, scatter: Floats, window: Integers) -> Parameters:
    """Minimise the misfit to a window's dispersions, with a penalty on leaving the ``overall`` fit.

    Pairs share stations, so the window counts as one observation a station, of unknown variance.
    The closer the fit, the less the penalty matters.
    """
    prior = Prior(overall, dict.fromkeys(overall, 0.0) | _SPREADS)
    centre, observed = prior.pack(overall), dispersions(scatter[np.ix_(window, window)])

    def objective(departure: Floats) -> tuple[float, Floats]:
        value, gradient = misfit(family, prior.unpack(centre + departure * prior.spreads), window, observed)
        value, weight = value + 1e-8, len(window) / 2
        slope = weight / value * prior.pack(gradient) * prior.spreads
        return weight * np.log(value) + float(departure @ departure) / 2, slope + departure

    bounds = [(-_BOUND_IN_SPREADS, _BOUND_IN_SPREADS)] * len(centre)
    options = {"maxiter": _MOST_STEPS, "gtol": 1e-2, "ftol": 1e-12, "maxcor": 20}
    result = minimize(objective, np.zeros_like(centre), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    if result.nit >= _MOST_STEPS:
        warn(f"A local covariance did not converge in {_MOST_STEPS} steps. Try fewer: Extension(centres=...).")
    return prior.unpack(centre + result.x * prior.spreads)
