"""Whether the dispersions stray further from a stationary model than chance allows (Sampson and Guttorp 1992)."""

from typing import Any

import numpy as np
import xarray as xr

from xr_nscov.diagnostics.dispersions import Pairs, check_resampling, choose_bootstrap
from xr_nscov.estimation.bootstrap import FEWEST_COMMON_TIMES
from xr_nscov.estimation.stationary_curve import fit_stationary_curve
from xr_nscov.messages import counted
from xr_nscov.performance import single_threaded
from xr_nscov.stations import Network

_FEWEST_PAIRS = 15


@single_threaded()
def stationarity_test(
    network: Network, *, resamples: int = 499, block: int | None = None, crs: Any = None, seed: int = 0
) -> xr.Dataset:
    """Test for second-order stationarity, with geometric anisotropy allowed.

    Returns
    -------
    xarray.Dataset
        ``statistic`` is the root mean square of the log dispersions about the best stationary curve,
        and ``bootstrap_statistic`` is what sampling error alone makes of it in each ``resample``. A
        small ``p_value`` speaks against stationarity. ``block`` is in time steps.
    """
    pairs = Pairs.of(network, crs)
    check_resampling(len(network.values), resamples, block, seed)
    first, second, (values, counts, influence) = pairs.closest()
    lags = pairs.xy[first] - pairs.xy[second]
    if (apart := int(lags.any(axis=1).sum())) < _FEWEST_PAIRS:
        raise ValueError(
            f"The test needs {_FEWEST_PAIRS} pairs of places with {FEWEST_COMMON_TIMES} times in common, which takes "
            f"six stations or more, and these data have {counted(apart, 'pair')}. Add stations or times."
        )

    # The variance of a log dispersion depends on the number of times, and not on its size.
    weights = np.sqrt(counts / counts.sum())
    residuals, tangent = fit_stationary_curve(lags, np.log(values), weights)
    influence = influence * weights / values
    influence -= influence @ tangent @ tangent.T
    bootstrap = choose_bootstrap(influence, counts, block)
    by_chance = np.linalg.norm(bootstrap.weights(resamples, np.random.default_rng(seed)) @ influence, axis=1)

    statistic = np.linalg.norm(residuals)
    p_value = (1 + np.sum(by_chance >= statistic)) / (1 + resamples)
    variables = {
        "statistic": ((), statistic, {"long_name": "root mean square misfit of the log dispersions"}),
        "p_value": ((), p_value, {"long_name": "chance of so large a misfit in a stationary field"}),
        "block": ((), bootstrap.block, {"long_name": "time steps in a block"}),
        "pairs": ((), len(values), {"long_name": "pairs of stations compared"}),
        "bootstrap_statistic": ("resample", by_chance, {"long_name": "misfit from sampling error alone"}),
    }
    return xr.Dataset(variables)
