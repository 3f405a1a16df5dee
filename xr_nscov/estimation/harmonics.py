"""How many annual harmonics the stations' means need."""

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.estimation.mean import long_run_variance, station_inverses
from xr_nscov.kriging.seasons import Seasons

_MOST_HARMONICS = 3
# A harmonic must explain this many times the variance that autocorrelated noise would.
_SIGNIFICANCE = 3.0


def choose_seasons(values: Floats, phases: Floats) -> Seasons:
    """Keep annual harmonics for as long as the next one stands out from the noise."""
    seasons, count = Seasons.over(phases, 0), np.isfinite(values).sum(axis=0)
    # The network's common anomaly would drown what sets the stations' seasons apart, so judge both.
    anomalies = values - np.nanmean(values, axis=0)
    common = np.nansum(anomalies, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
    series = [anomalies, anomalies - common[:, None]]
    for harmonics in range(1, _MOST_HARMONICS + 1):
        richer = Seasons.over(phases, harmonics)
        before, after = seasons(phases), richer(phases)
        added = after.shape[1] - before.shape[1]
        if added == 0 or np.median(count) < 3 * after.shape[1]:
            break
        if not any(_stands_out(each, before, after) for each in series):
            break
        seasons = richer
    return seasons


def _stands_out(values: Floats, before: Floats, after: Floats) -> bool:
    observed = np.isfinite(values)

    def residuals(design: Floats) -> Floats:
        moments = design.T @ np.nan_to_num(values)
        return values - design @ np.einsum("sij,js->is", station_inverses(observed, design), moments)

    remaining = residuals(after)
    explained = np.nansum(residuals(before) ** 2 - remaining**2)
    terms = values.shape[1] * (after.shape[1] - before.shape[1])
    return bool(explained > _SIGNIFICANCE * terms * long_run_variance(remaining))
