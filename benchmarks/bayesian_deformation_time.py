"""Time a whole Bayesian deformation fit to 50 stations × 365 days, with gaps and autocorrelation.

Usage: python benchmarks/bayesian_deformation_time.py
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from xr_nscov import NscovWarning

STATIONS, TIMES, GAPS, PERSISTENCE = 50, 365, 0.1, 0.4
MOST_SECONDS = 300


def network(rng: np.random.Generator) -> xr.DataArray:
    """Simulate a field whose range shortens toward the east, on a sheared map, under a common signal."""
    east, north = rng.random((2, STATIONS))
    deformed = np.column_stack([east + east**2, north + 0.15 * np.sin(4 * east)])
    covariance = 0.5 + np.exp(-cdist(deformed, deformed) / 0.6) + 0.05 * np.eye(STATIONS)
    shocks = rng.multivariate_normal(np.zeros(STATIONS), covariance, TIMES, method="cholesky")
    values = lfilter([1], [1, -PERSISTENCE], shocks, axis=0)
    values[rng.random(values.shape) < GAPS] = np.nan
    coords = {
        "time": pd.date_range("2001-01-01", periods=TIMES),
        "lon": ("station", -95 + 6 * east),
        "lat": ("station", 38 + 4.5 * north),
    }
    return xr.DataArray(values, coords, ("time", "station"), name="level")


def main() -> bool:
    """Print the model and the time, and tell whether it converged soon enough."""
    data = network(np.random.default_rng(0))
    wall, processor = time.perf_counter(), time.process_time()
    with warnings.catch_warnings():
        # Chains that have not converged warn.
        warnings.simplefilter("error", NscovWarning)
        model = data.nscov.fit("bayesian-deformation")
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    print(f"{model}\n{wall:.0f} s, of which {processor:.0f} s on the processor")
    return wall < MOST_SECONDS


if __name__ == "__main__":
    sys.exit(not main())
