"""Local stationary fits around a few centres, which extend the stations' matrix (Nott and Dunsmuir 2002).

Centres are placed by k-means (Lloyd 1982). The stations around each have dispersions ``d``, to which a stationary model
``γ`` is fitted by Cressie's (1985) weighted least squares, the paper's criterion (4)::

    Σ ((dⱼₖ − γⱼₖ) / γⱼₖ)²

with a Gaussian prior that shrinks it toward the fit to the whole network.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.adaptive import AdaptiveCovariance, RadialBasis
from xr_nscov.covariance.extension import ExtendedCovariance
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.inputs import LEAST_NUGGET, CovarianceEstimate, Parameters, Replicates
from xr_nscov.estimation.reml import CovarianceFamily, Prior
from xr_nscov.messages import warn
from xr_nscov.methods.extension.station_matrix import StationMatrices, take_out_nugget

# A window of this many stations has 45 dispersions, several for each parameter of a local fit.
SMALLEST_WINDOW = 10
# The criterion costs the square of a window's stations, so larger windows are thinned.
_LARGEST_WINDOW = 200
# The centres need only be well spread, so k-means does not have to converge.
_LLOYD_ROUNDS = 20

# Two prior spreads let a local range or standard deviation differ from the network's by a factor of e.
_LOG_SCALE_SPREAD = 0.5
# A shear of this size changes the anisotropy ratio by a factor of 1.8.
_ANISOTROPY_SPREAD = 0.3
# The other parameters are held at the network's values.
_SPREADS = {
    "anisotropy": _ANISOTROPY_SPREAD,
    **dict.fromkeys(["log_range", "levels", "log_slopes", "log_covariate_stretch"], _LOG_SCALE_SPREAD),
}
# L-BFGS may move a parameter by this many prior spreads, which keeps trial matrices from overflowing.
_BOUND_IN_SPREADS = 10
# This only bounds the time of a local fit, and reaching it gives a warning.
_MOST_STEPS = 500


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


def implied_dispersions(matrix: Floats) -> Floats:
    """Return the variance of the difference between each pair, given their covariances."""
    return np.add.outer(matrix.diagonal(), matrix.diagonal()) - 2 * matrix


def wls_criterion(
    family: CovarianceFamily, parameters: Parameters, window: Integers, observed: Floats
) -> tuple[float, Parameters]:
    """Return criterion (4), the sum over pairs of squared relative errors in dispersion, and its gradient."""
    matrix, chain_rule = family.matrix(parameters, window)
    fitted = implied_dispersions(matrix)
    np.fill_diagonal(fitted, np.inf)
    ratio = observed / fitted
    error = ratio - 1 + np.eye(len(window))
    by_dispersion = -error * ratio / fitted
    return float(np.sum(error**2) / 2), chain_rule(2 * (np.diag(by_dispersion.sum(axis=1)) - by_dispersion))


def fit_window(family: CovarianceFamily, overall: Parameters, scatter: Floats, window: Integers) -> Parameters:
    """Minimise the misfit to a window's dispersions, with a penalty on leaving the ``overall`` fit.

    Pairs share stations, so the window counts as one observation a station, of unknown variance.
    The closer the fit, the less the penalty matters.
    """
    prior = Prior(overall, dict.fromkeys(overall, 0.0) | _SPREADS)
    centre, observed = prior.pack(overall), implied_dispersions(scatter[np.ix_(window, window)])

    def objective(departure: Floats) -> tuple[float, Floats]:
        value, gradient = wls_criterion(family, prior.unpack(centre + departure * prior.spreads), window, observed)
        value, weight = value + 1e-8, len(window) / 2
        slope = weight / value * prior.pack(gradient) * prior.spreads
        return weight * np.log(value) + float(departure @ departure) / 2, slope + departure

    bounds = [(-_BOUND_IN_SPREADS, _BOUND_IN_SPREADS)] * len(centre)
    options = {"maxiter": _MOST_STEPS, "gtol": 1e-2, "ftol": 1e-12, "maxcor": 20}
    result = minimize(objective, np.zeros_like(centre), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    if result.nit >= _MOST_STEPS:
        warn(f"A local covariance did not converge in {_MOST_STEPS} steps. Try fewer: Extension(centres=...).")
    return prior.unpack(centre + result.x * prior.spreads)


def with_scaled_errors(covariance: ExtendedCovariance, factor: float) -> ExtendedCovariance:
    """Multiply the local covariances, and so their kriging errors'. The weights and ``Γ`` stay as they are."""
    root, parts = np.sqrt(factor), cast(tuple[AdaptiveCovariance, ...], covariance.parts)
    scaled = (replace(part, levels=part.levels + np.log(root), slopes=root * part.slopes) for part in parts)
    return replace(covariance, parts=tuple(scaled))


@dataclass(frozen=True)
class MatrixExtension:
    """Extends the matrix of the ``used`` stations, and takes the others for new places.

    Under the inverse Wishart prior, a block of the shrunk matrix is the shrunk matrix of that block's
    stations. So leaving some out needs no new EM.
    """

    sample: Replicates
    family: AdaptiveFamily
    stationary: CovarianceEstimate
    matrices: StationMatrices
    used: Integers

    def estimates(self, centres: Floats, bandwidths: Sequence[float]) -> list[CovarianceEstimate]:
        """Fit a covariance around each centre, and return an estimate for each bandwidth."""
        stations, parts = self.sample.stations, self.local_covariances(centres)
        matrix, nugget = self.field_and_nugget()
        estimates = []
        for bandwidth in bandwidths:
            covariance = ExtendedCovariance(stations[self.used], matrix, centres, float(bandwidth), parts)
            noise = covariance.noise(stations)
            noise[self.used] = np.maximum(nugget, LEAST_NUGGET * matrix.diagonal())
            estimates.append(CovarianceEstimate(covariance, noise))
        return estimates

    def local_covariances(self, centres: Floats) -> tuple[AdaptiveCovariance, ...]:
        """Return a stationary fit around each centre."""
        # One window is the whole network, whose likelihood has already given a better fit than dispersions can.
        if len(centres) == 1:
            return (cast(AdaptiveCovariance, self.stationary.covariance),)
        xy, family = self.sample.stations.xy, self.family
        return tuple(
            family.covariance(fit_window(family, self.stationary.parameters, self.matrices.scatter, self.used[window]))
            for window in windows(xy[self.used], centres)
        )

    def field_and_nugget(self) -> tuple[Floats, Floats]:
        """Return the field's matrix ``Γ`` between the used stations, and their nuggets."""
        used, stations = self.used, self.sample.stations[self.used]
        return take_out_nugget(
            self.matrices.shrunk[np.ix_(used, used)],
            self.stationary.covariance.between(stations, stations),
            self.stationary.station_noise[used],
            self.sample.known_noise[used],
        )
