"""The anomalies' covariance between two times.

For most methods it is separable: the covariance at one time, times the field's correlation ``ρ(k)`` (`kriging/ar1.py`).
The local fields of a kernel convolution are independent, so each can persist in its own way (Fuentes and Smith's 16 to
18). Here each node ``m`` runs through the fading parts of ``ρ`` at its own speed::

    cov(ε(s, t), ε(u, t + k)) = Σₘ wₘ(s) wₘ(u) Cₘ(s − u) ρ(aₘ k)

The speeds are those that best give the smoothed lag-one correlations at the stations.
"""

from numbers import Real

import numpy as np
from scipy.optimize import lsq_linear

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Covariance
from xr_nscov.covariance.convolution import KernelConvolution
from xr_nscov.kriging.process import Process

# From thirty times the usual speed to a thirtieth of it, in steps fine enough to interpolate.
_SPEEDS = np.geomspace(30, 1 / 30, 201)
# A node is drawn toward the usual speed with the weight of this share of a station, which settles those with none near.
_RIDGE = 0.1


def at_lag(process: Process, lag: float) -> list[tuple[float, Covariance]]:
    """Return the terms of the covariance between times ``lag`` steps apart, each with its weight."""
    if isinstance(lag, bool) or not isinstance(lag, Real) or not np.isfinite(float(lag)):
        raise TypeError(f"lag must be a number of the record's time steps, such as 1, not {lag!r}.")
    covariance, model, steps = process.anomalies.covariance, process.autoregression, abs(float(lag))
    if steps == 0:
        return [(1.0, covariance)]
    if model is None:
        raise ValueError("The model was fitted to one time, so it has no covariance at a lag. Fit several times.")
    usual = model.correlation(model.field, process.series_of_readings.coefficients[:1], steps).item()
    if not (isinstance(covariance, KernelConvolution) and model.coefficients.any()):
        return [(usual, covariance)]
    fading = _fading(process, np.array([steps])).item()
    of_nodes = _fading(process, steps * _speeds(process, covariance))
    return [(usual - fading, covariance), (1.0, covariance.carried(of_nodes, fading))]


def _fading(process: Process, lags: Floats) -> Floats:
    """Return what the persistent and the slow part add to the field's usual correlation."""
    field = process.series[0]
    return field.coefficients ** lags[:, None] @ field.shares.fading


def _speeds(process: Process, covariance: KernelConvolution) -> Floats:
    """Fit each node's lag-one correlation by ridge regression, within what some speed can give, and return that."""
    model, stations = process.autoregression, process.anomalies.stations
    assert model is not None
    usual, possible = _fading(process, np.ones(1)).item(), _fading(process, _SPEEDS)
    if not possible[0] < possible[-1]:
        return np.ones(len(covariance.grid))
    surface = model.basis(stations) @ model.coefficients
    shares = covariance.sills[:, None] * covariance.grid.weights(stations.xy) ** 2 / covariance.variance(stations)
    design = np.vstack([shares.T, np.sqrt(_RIDGE) * np.eye(len(shares))])
    wanted = np.append(model.field.persistent * (surface - surface.mean()), np.zeros(len(shares)))
    departures = lsq_linear(design, wanted, (possible[0] - usual, possible[-1] - usual), method="bvls").x
    return np.interp(usual + departures, possible, _SPEEDS)
