"""Empirical dispersions between stations (Sampson and Guttorp 1992), and their sampling errors.

The dispersion of two stations is the variance of their difference, which is twice their semivariance::

    D(i, j) = 1/n Σₜ d(t)²,   d(t) = Z(sᵢ, t) − Z(sⱼ, t)

The sum is over the ``n`` times that the two have in common, so no gap needs filling. `dispersion_influence` serves a
bootstrap of them, and `confidence_bands` gives Barber's (2002) bands under autocorrelation.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from xr_nscov.arrays import Floats, Integers

# Autocorrelation is summed over √times lags, up to this many. Each costs as much as the dispersions themselves.
_MOST_LAGS = 40


class Dispersions(NamedTuple):
    """The (station, station) dispersions, and each pair's number of common times.

    The diagonal has a count of zero. It is NaN, as is any pair with too few times for an estimate.
    """

    values: Floats
    counts: Floats

    @classmethod
    def of(cls, series: Floats, centre: bool = False) -> "Dispersions":
        """Compare (time, station) series of mean zero, with NaN in gaps.

        With ``centre``, each pair's mean difference is estimated and removed, at the cost of a degree of freedom.
        """
        if centre:
            series = series - _mean(series, axis=0)
        squares, counts = _lagged_products(series, 0)
        np.fill_diagonal(counts, 0)
        if centre:
            sums = np.nan_to_num(series).T @ np.isfinite(series)
            squares -= (sums - sums.T) ** 2 / counts.clip(1)
        divisor = counts - centre
        return cls(np.maximum(squares, 0) / np.where(divisor > 0, divisor, np.nan), counts)

    @property
    def semivariances(self) -> Floats:
        """Half the dispersions."""
        return self.values / 2


def dispersion_influence(series: Floats, first: Integers, second: Integers) -> Floats:
    """Return the (time, pair) change in some pairs' centred dispersions from counting a time once more.

    This is the empirical influence function, which sums to zero over time. Each pair needs two times in common.
    """
    differences = series[:, first] - series[:, second]
    squares = (differences - _mean(differences, axis=0)) ** 2
    return np.nan_to_num(squares - _mean(squares, axis=0)) / (np.isfinite(differences).sum(axis=0) - 1)


def effective_degrees_of_freedom(count: Floats, lags: Iterable[tuple[Floats, Floats]]) -> Floats:
    """Return ``ν`` such that Barber's (2.7) gives a semivariance ``γ`` the variance ``2γ² / ν``.

    ``lags`` holds, for lags from one up, the number of pairs of times that far apart and the squared
    autocorrelation of the difference between the two stations.
    """
    excess = sum((pairs * squared for pairs, squared in lags), np.zeros_like(count))
    return count**2 / np.maximum(count + 2 * np.maximum(excess, 0), 1)


def confidence_bands(series: Floats, level: float) -> tuple[Floats, Floats, Floats]:
    """Return the semivariances' lower and upper limits, and the degrees of freedom of their scaled χ² distributions."""
    dispersions, counts = Dispersions.of(series)

    def at_lag(lag: int) -> tuple[Floats, Floats]:
        total, pairs = _lagged_products(series, lag)
        divisor = pairs.clip(1)
        squared = np.minimum(np.abs(total / divisor) / np.fmax(dispersions, 1e-300), 1) ** 2
        # Chance alone gives an estimated correlation a square of about one over its number of pairs.
        return pairs, squared - (1 - squared) / divisor

    lags = range(1, min(int(np.sqrt(len(series))), _MOST_LAGS) + 1)
    degrees = np.where(counts > 0, effective_degrees_of_freedom(counts, map(at_lag, lags)), np.nan)
    lower, upper = (dispersions / 2 * degrees / chdtri(degrees, (1 + side * level) / 2) for side in (-1, 1))
    return lower, upper, degrees


def _lagged_products(series: Floats, lag: int) -> tuple[Floats, Floats]:
    """Return the sum over time of ``d(t) · d(t + lag)`` for each pair's difference ``d``, and its number of terms."""
    # Differences ignore what all stations share, and removing it first avoids cancellation.
    series = series - _mean(series, axis=1)
    early, late = series[: len(series) - lag], series[lag:]
    present = np.isfinite(early + late)
    early, late, weight = np.where(present, early, 0), np.where(present, late, 0), present.astype(float)
    half = (early * late).T @ weight - early.T @ late
    return half + half.T, weight.T @ weight


def _mean(values: Floats, axis: int) -> Floats:
    """Average over what is present, giving zero where nothing is."""
    return np.nansum(values, axis=axis, keepdims=True) / np.isfinite(values).sum(axis=axis, keepdims=True).clip(1)
