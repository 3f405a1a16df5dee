"""Reproduce Tables 2.2 and 2.3 of Barber (2002), and measure the package's own bands and weights.

Usage: python benchmarks/barber_tables.py
"""

import sys
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import hypergeom

from xr_nscov.arrays import Floats
from xr_nscov.covariance.matern import matern
from xr_nscov.covariance.point_variogram import kernel_weights
from xr_nscov.estimation.dispersions import Dispersions, confidence_bands, effective_degrees_of_freedom

PERSISTENCES, LENGTHS = (0.0, 0.1, 0.5, 0.9), (5, 15, 30, 60, 125, 250)
TRANSECT = np.array([0, 0.5, 1.5, 3, 6, 9])
THEIR_RUNS, OUR_RUNS = 500, 1000

# Misses in 500 runs, below and above the band at each lag: Table 2.2 on the left and 2.3 on the right.
# There is a row for each length within each persistence.
MISSES = """
 0 33  0 34  0 41  0 41  0 30     0 45  0 41  0 46  0 37  0 39
17 40  7 40  9 35  8 36 14 37    11 28  7 28  8 31 13 37  6 26
11 36 15 33 12 42 16 40 14 28    20 17 13 25 12 27 15 32 14 29
11 23 16 21 18 23 15 36 24 24    17 37 23 38 26 31 17 25 14 38
25 28 17 24 25 25 21 27 20 25    20 36 20 26 25 22 25 25 22 20
21 28 19 21 20 28 18 34 17 30    20 32 21 41 23 32 23 29 22 32
 0 43  0 27  0 28  0 36  0 31     0 34  0 29  0 24  0 34  0 34
10 41 11 36 11 28  6 35  9 25     8 32 12 36 11 31 13 35  8 30
13 30 12 38 18 40 12 31 17 29    22 30 17 36 17 32 17 29 18 29
17 23 32 40 21 35 22 34 23 32    19 32 21 32 15 25 22 25 24 31
18 24 20 25 27 25 19 25 25 32    23 26 18 26 21 25 27 27 20 26
24 19 20 20 15 29 31 29 20 26    18 27 16 26 17 22 23 25 18 19
 0 30  0 37  0 34  0 34  0 32     0 39  0 32  0 40  0 35  0 27
 3 35  2 33  6 33  1 30  4 29     2 29  0 34  2 37  4 27  0 29
13 31  8 38  9 32  6 33  7 33    11 29 11 27  7 43  7 40  7 23
12 28 16 28 13 25 12 32  9 37    13 40  7 39 14 30  8 29 13 32
20 37 12 29 15 28 11 31 12 27    15 26 17 34 18 32 20 19 12 30
26 22 20 28 22 33 13 28 15 24    15 38 25 28 20 29 17 33 18 33
 0 28  0 34  0 37  0 47  0 42     0 33  0 35  0 33  0 27  0 39
 0 31  0 33  0 31  0 29  0 40     0 40  0 37  0 34  0 35  0 39
 0 26  0 31  0 38  0 31  0 23     0 30  0 32  0 34  0 40  0 35
 0 35  0 39  0 40  0 38  0 30     0 23  0 29  0 33  0 30  0 33
 1 37  2 29  4 31  3 34  4 24     1 32  0 29  2 40  1 41  2 34
 5 29 12 29  6 25  9 27  6 30     8 30  6 32  6 33  7 37  6 39
"""


def series(covariance: Floats, persistence: float, length: int, runs: int, rng: np.random.Generator) -> Floats:
    """Return (run, time, site) stationary AR(1) series with this covariance between the sites."""
    values = rng.standard_normal((runs, length, len(covariance))) @ np.linalg.cholesky(covariance).T
    for time in range(1, length):
        values[:, time] = persistence * values[:, time - 1] + np.sqrt(1 - persistence**2) * values[:, time]
    return values


def transect_covariances() -> list[Floats]:
    """Return the exponential and the Gaussian covariance for a range of 3, in the thesis's convention."""
    distance = np.abs(TRANSECT[:, None] - TRANSECT) / 3
    return [np.exp(-np.sqrt(2) * distance), np.exp(-(distance**2))]


def normal_misses(covariance: Floats, persistence: float, length: int, rng: np.random.Generator) -> Floats:
    """Count (lag, tail) misses of the 90% normal band about the true semivariance."""
    runs = series(covariance, persistence, length, OUR_RUNS, rng)
    ratios = np.mean((runs[..., 1:] - runs[..., :1]) ** 2, axis=1) / 2 / (1 - covariance[0, 1:])
    if not np.allclose(Dispersions.of(runs[0]).semivariances[0, 1:], ratios[0] * (1 - covariance[0, 1:])):
        raise AssertionError("The package's semivariances are not those of (1.12).")
    lags = [(np.array(length - lag), np.array(persistence ** (2 * lag))) for lag in range(1, length)]
    half_width = ndtri(0.95) * np.sqrt(2 / effective_degrees_of_freedom(np.array(float(length)), lags))
    return np.column_stack([np.sum(ratios < 1 - half_width, axis=0), np.sum(ratios > 1 + half_width, axis=0)])


def compare_tables() -> tuple[Floats, float]:
    """Return Fisher's two-sided p-value for each of the 480 entries, and the mean gap between the rates."""
    rng, cases = np.random.default_rng(0), product(PERSISTENCES, LENGTHS, transect_covariances())
    ours = np.ravel([normal_misses(covariance, persistence, length, rng) for persistence, length, covariance in cases])
    theirs = np.array(MISSES.split(), dtype=int)
    chance = hypergeom(THEIR_RUNS + OUR_RUNS, THEIR_RUNS, ours + theirs)
    tails = np.minimum(chance.cdf(theirs), chance.sf(theirs - 1))
    return np.where(ours + theirs, 2 * tails, 1), float(np.mean(np.abs(ours / OUR_RUNS - theirs / THEIR_RUNS)))


def band_coverage(persistence: float, length: int, runs: int) -> float:
    """Return how often the package's 90% band, which must estimate the autocorrelation, holds the truth."""
    covariance, pairs = transect_covariances()[0], np.triu_indices(len(TRANSECT), 1)
    simulated = series(covariance, persistence, length, runs, np.random.default_rng(1))
    lower, upper = np.stack([confidence_bands(run, 0.9)[:2] for run in simulated], axis=1)[:, :, *pairs]
    return float(np.mean((lower < 1 - covariance[pairs]) & (1 - covariance[pairs] < upper)))


def least_eigenvalues(rng: np.random.Generator) -> tuple[float, float]:
    """Mix varied fits at 47 random stations with the weights (3.5), and with those of unit length."""
    xy = rng.uniform(0, 1000, (47, 2))
    distance, weights = cdist(xy, xy), kernel_weights(xy, xy, 40.0)
    fits = [rng.uniform(0.3, 3) * matern(distance / rng.uniform(50, 400), rng.choice([0.5, 1.5, 2.5])) for _ in xy]
    mixed = np.einsum("ai,bi,iab->ab", weights, weights, fits)
    return np.linalg.eigvalsh(mixed / (weights @ weights.T))[0], np.linalg.eigvalsh(mixed)[0]


def main() -> bool:
    """Print the figures, and tell whether the checks hold."""
    p_values, gap = compare_tables()
    print(f"Tables 2.2 and 2.3: mean gap {gap:.4f}; of {len(p_values)} entries {np.sum(p_values < 0.05)} differ")
    print(f"  at the 5% level; the least p-value is {p_values.min():.2g}")
    print("Coverage of 90% bands, for 30, 125 and 250 times:")
    for persistence in (0.0, 0.5, 0.9):
        print(f"  AR(1) {persistence}:", *(f"{band_coverage(persistence, n, 300):.2f}" for n in (30, 125, 250)))
    rng = np.random.default_rng(2)
    theirs, ours = np.sum(np.array([least_eigenvalues(rng) for _ in range(200)]) < 0, axis=0)
    print(f"Negative eigenvalues in 200 networks: {theirs} with the weights (3.5), {ours} with unit length")
    return bool(p_values.min() > 0.05 / len(p_values) and np.mean(p_values < 0.05) <= 0.05 and theirs and not ours)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
