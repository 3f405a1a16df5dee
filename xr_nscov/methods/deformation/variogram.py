"""Fitting a non-negative mixture of Gaussians to dispersions."""

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import pdist, squareform

from xr_nscov.arrays import Floats
from xr_nscov.covariance.deformation import GaussianMixture
from xr_nscov.methods.deformation.dispersions import Dispersions, spacing

_RANGES_IN_AN_OCTAVE = 3
_BIN_WIDTH = 0.01
_REWEIGHTINGS = 3
# Gaussians alone make kriging singular, so the nugget is at least this share of neighbours' semivariance.
_LEAST_NUGGET = 0.01


def fit_mixture(dispersions: Dispersions, positions: Floats, relative: bool) -> GaussianMixture:
    """Fit dispersions against the distances between positions, by least squares on a grid of ranges.

    With ``relative``, errors count in proportion to the fitted dispersion (Cressie 1985). That attends
    to the short distances on which kriging depends.
    """
    distances, values, counts = _binned(dispersions, positions)
    nearest, longest = spacing(positions), 4 * distances.max()
    # A term much shorter than the distances between stations could not be told from the nugget.
    shortest = max(distances[0], nearest / 4)
    ranges = longest * 2 ** -np.arange(0, np.log2(longest / shortest) + 0.1, 1 / _RANGES_IN_AN_OCTAVE)[::-1]
    design = 2 * np.column_stack([np.ones(len(distances)), -np.expm1(-((distances[:, None] / ranges) ** 2))])
    # Dispersions net of an overstated measurement error can all be negative, hence the magnitudes.
    typical = np.average(np.abs(values), weights=counts)
    sizes = np.full(len(values), typical)
    for _ in range(1 + _REWEIGHTINGS * relative):
        roots = np.sqrt(counts / counts.sum()) / sizes
        shares = _non_negative(roots[:, None] * design, roots * values, dispersions.variance)
        sizes = np.maximum(design @ shares, 1e-4 * typical)
    least = _LEAST_NUGGET * np.interp(nearest, distances, sizes) / 2
    used = shares[1:] > 0
    return GaussianMixture(float(max(shares[0], least)), shares[1:][used], ranges[used])


def _binned(dispersions: Dispersions, positions: Floats) -> tuple[Floats, Floats, Floats]:
    """Pool pairs at nearly one distance; return each pool's distance, dispersion and count."""
    counts = squareform(dispersions.counts, checks=False)
    known = counts > 0
    counts, distances = counts[known], pdist(positions)[known]
    values = squareform(dispersions.values, checks=False)[known]
    bins = (-np.log(np.maximum(distances / distances.max(), 1e-6)) / _BIN_WIDTH).astype(int)
    totals, distance_sums, value_sums = (np.bincount(bins, counts * each)[::-1] for each in (1, distances, values))
    filled = totals > 0
    return distance_sums[filled] / totals[filled], value_sums[filled] / totals[filled], totals[filled].astype(float)


def _non_negative(design: Floats, target: Floats, most: float | None) -> Floats:
    """Solve for non-negative coefficients, which add up to no more than ``most`` if it is given."""
    steps = 100 * design.shape[1]
    solution = nnls(design, target, maxiter=steps)[0]
    if most is None or solution.sum() <= most:
        return solution
    # The bound binds, so it holds as an equation, which one heavy row imposes.
    heavy = 1e3 * np.linalg.norm(design)
    return nnls(np.vstack([design, np.full(design.shape[1], heavy)]), np.append(target, heavy * most), maxiter=steps)[0]
