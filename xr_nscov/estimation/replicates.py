"""How much less an autocorrelated record says about a covariance than an independent one."""

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.estimation.inputs import Estimate, Sample
from xr_nscov.kriging.field import Kriger

_NEGLIGIBLE_CORRELATION = 0.05


def times_per_replicate(sample: Sample, pilot: Estimate) -> float:
    """Return how many times are worth one independent replicate.

    The gradient of the likelihood is made of products of leave-one-out errors, and those of a
    Gaussian series with autocorrelation ``ρ`` have autocorrelation ``ρ²``.
    """
    error, variance = Kriger(sample.layer(pilot)).leave_one_out()
    correlation = _pooled_autocorrelation(error / np.sqrt(variance))[1:]
    # Beyond the first negligible lag, the squares would add up noise.
    reach = np.argmax(np.append(np.abs(correlation), 0) < _NEGLIGIBLE_CORRELATION)
    lags = np.arange(1, reach + 1)
    return float(1 + 2 * np.sum((1 - lags / len(error)) * correlation[:reach] ** 2))


def _pooled_autocorrelation(series: Floats) -> Floats:
    """Average the products at each lag over all the stations' pairs of readings."""
    times, seen = len(series), np.isfinite(series)

    def lagged_sums(columns: Floats) -> Floats:
        power = np.sum(np.abs(np.fft.rfft(columns, 2 * times, axis=0)) ** 2, axis=1)
        return np.fft.irfft(power)[:times]

    covariance = lagged_sums(np.where(seen, series, 0)) / np.maximum(lagged_sums(seen.astype(float)), 1)
    return np.clip(covariance / max(covariance[0], np.finfo(float).tiny), -1, 1)
