"""Filling gaps from all times at once, under a first-order autoregression: a Kalman smoother in information form.

The autoregression acts on ``Σ^(-1/2) y``. That symmetric root keeps each component close to its own station, and
leaves ``Σ`` the covariance at any one time, whatever the coefficients. The precision of the gaps is then block
tridiagonal in time, and one pass each way solves it (Rauch, Tung and Striebel 1965).
"""

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.solvers.dense import station_covariance
from xr_nscov.solvers.protocol import KrigingSystem


def smooth_gaps(
    system: KrigingSystem, values: Floats, scales: Floats, correlations: Floats
) -> tuple[Floats, list[Floats]]:
    """Return (time, station) values with their gaps filled, and the covariance of each time's fills at a scale of one.

    ``correlations`` is (time − 1, station): that of each time with the next.
    """
    eigenvalues, axes = np.linalg.eigh(station_covariance(system))
    root = axes / np.sqrt(np.maximum(eigenvalues, 1e-14 * eigenvalues[-1])) @ axes.T
    diagonal, link = _precision_in_time(correlations)
    missing, filled = np.isnan(values), np.nan_to_num(values / np.sqrt(scales)[:, None])
    white = filled @ root
    information = (link * np.roll(white, -1, axis=0) + np.roll(link * white, 1, axis=0) - diagonal * white) @ root

    means: list[Floats] = []
    covariances: list[Floats] = []
    gains: list[Floats] = []
    for time, gaps in enumerate(missing):
        precision, target = root[gaps] * diagonal[time] @ root[gaps].T, information[time, gaps]
        if time:
            coupling = root[missing[time - 1]] * link[time - 1] @ root[gaps].T
            gains.append(covariances[-1] @ coupling)
            precision, target = precision - coupling.T @ gains[-1], target + coupling.T @ means[-1]
        covariances.append(np.linalg.inv(precision))
        means.append(covariances[-1] @ target)
    for time in reversed(range(len(gains))):
        means[time] += gains[time] @ means[time + 1]
        covariances[time] += gains[time] @ covariances[time + 1] @ gains[time].T
    filled[missing] = np.concatenate(means)
    return filled * np.sqrt(scales)[:, None], covariances


def _precision_in_time(correlations: Floats) -> tuple[Floats, Floats]:
    """Return the (time, station) diagonal of each series' tridiagonal precision, and minus the entry beside it."""
    onward = np.pad(correlations, [(0, 1), (0, 0)])
    link = onward / (1 - onward**2)
    return 1 + onward * link + np.roll(onward * link, 1, axis=0), link
