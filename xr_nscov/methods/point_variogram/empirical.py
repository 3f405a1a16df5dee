"""Half the mean squared difference between each pair of stations, and how well it is known."""

from collections.abc import Iterable

import numpy as np
from scipy.special import chdtri

from xr_nscov.arrays import Floats

_MOST_LAGS = 40


def deviations(values: Floats) -> Floats:
    """Return each station's standard deviation about zero, allowing for how lively its own times were."""
    observed, squares = np.isfinite(values), np.nan_to_num(values) ** 2
    liveliness = squares.sum(axis=1) / observed.sum(axis=1).clip(1)
    usual = squares.sum() / observed.sum()
    return np.sqrt(usual * squares.sum(axis=0) / np.maximum(liveliness @ observed, 1e-300))


def semivariances(values: Floats) -> tuple[Floats, Floats]:
    """Return the (station, station) semivariances, NaN where a pair has none, and each pair's number of times."""
    total, count = _lagged_products(values, 0)
    np.fill_diagonal(count, 0)
    return np.maximum(total, 0) / np.where(count > 0, 2 * count, np.nan), count


def degrees_of_freedom(count: Floats, lags: Iterable[tuple[Floats, Floats]]) -> Floats:
    """Return ``ν`` such that Barber's (2.7) gives a semivariance ``γ`` the variance ``2γ² / ν``.

    ``lags`` holds, for lags from one up, the number of pairs of times that far apart and the squared
    autocorrelation of the difference between the two stations.
    """
    excess = sum((pairs * squared for pairs, squared in lags), np.zeros_like(count))
    return count**2 / np.maximum(count + 2 * np.maximum(excess, 0), 1)


def bands(values: Floats, level: float) -> tuple[Floats, Floats, Floats]:
    """Return the semivariances' lower and upper confidence limits, and their degrees of freedom."""
    semivariance, count = semivariances(values)

    def at_lag(lag: int) -> tuple[Floats, Floats]:
        total, pairs = _lagged_products(values, lag)
        divisor = pairs.clip(1)
        squared = np.minimum(np.abs(total / divisor) / np.fmax(2 * semivariance, 1e-300), 1) ** 2
        # Chance alone gives an estimated correlation a square of about one over its number of pairs.
        return pairs, squared - (1 - squared) / divisor

    lags = range(1, min(int(np.sqrt(len(values))), _MOST_LAGS) + 1)
    freedom = np.where(count > 0, degrees_of_freedom(count, map(at_lag, lags)), np.nan)
    lower, upper = (semivariance * freedom / chdtri(freedom, (1 + side * level) / 2) for side in (-1, 1))
    return lower, upper, freedom


def _lagged_products(values: Floats, lag: int) -> tuple[Floats, Floats]:
    """Return the sum over time of ``d(t) · d(t + lag)`` for each pair's difference ``d``, and its number of terms."""
    # Differences ignore what all stations share, and leaving it out spares their digits.
    values = values - (np.nansum(values, axis=1) / np.isfinite(values).sum(axis=1).clip(1))[:, None]
    early, late = values[: len(values) - lag], values[lag:]
    present = np.isfinite(early + late)
    early, late, weight = np.where(present, early, 0), np.where(present, late, 0), present.astype(float)
    half = (early * late).T @ weight - early.T @ late
    return half + half.T, weight.T @ weight
