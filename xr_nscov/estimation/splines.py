"""A mean of regression B-splines in time (Barber 2002, section 3.3.1): their number, and the stations' coefficients.

The number ``k`` minimises AIC for AR(1) residuals of variance ``σ²`` and lag-one correlation ``r``::

    n log σ² + m log(1 − r²) + 2k · (a small-sample factor)

where a station has ``n`` readings, of which ``m`` directly follow another. ``r`` is Burg's estimate.

The coefficients come by least squares, with gaps filled from the neighbours in a few rounds of EM. A station that ran
for half of the record thus follows them in the other half, where its own spline could go anywhere.
"""

from dataclasses import replace

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.autocorrelation import LaggedSums
from xr_nscov.estimation.inputs import evenly_spread
from xr_nscov.kriging.field import FieldKriging, LatentField
from xr_nscov.kriging.process import Process, SeasonalBasis
from xr_nscov.kriging.spline_basis import SplineBasis

# The sizes tried, most half as large again as the last. Each costs a least squares fit for every pattern of gaps.
SIZES = (1, 2, 4, 6, 9, 13, 19, 28, 42, 63)
# A spline with fewer readings for each coefficient would take much of the variance that the variogram is to measure.
READINGS_PER_COEFFICIENT = 8
# Sweeps of backfitting for the times' and the stations' means. One is exact without gaps.
_BACKFITTING_SWEEPS = 10
# A trend looks like a correlation of one, at which the criterion would be infinite.
_STRONGEST_CORRELATION = 0.99
# One size serves the network, and so many stations are plenty to choose it.
_MOST_STATIONS = 50
# Each round leaves the share of the times that are gaps of a station's own trend unfitted. More would extrapolate it.
_ROUNDS = 3
# So many stations' gaps are kriged at a time, whose covariances to the others take some tens of megabytes at most.
_STATIONS_AT_ONCE = 1000


def choose_splines(values: Floats, phases: Floats, seasons: SeasonalBasis) -> SplineBasis:
    """Add a trend to the seasons, and as many more B-splines as lower the sum of the stations' AIC.

    The network's common anomaly would drown a drift that sets the stations apart, so both are judged.
    """
    counts = np.isfinite(values).sum(axis=0)
    typical = np.median(counts)
    sizes = [size for size in SIZES[1:] if size <= max(typical / READINGS_PER_COEFFICIENT, SIZES[1])]
    bases = [SplineBasis.beside(seasons, phases, size) for size in sizes]
    designs, departures = [basis(phases) for basis in bases], values - network_signal(values)[:, None]
    fullest, scores = np.flatnonzero(counts >= typical), np.zeros((len(bases), 2))
    for station in fullest[evenly_spread(len(fullest), _MOST_STATIONS)]:
        rows = np.flatnonzero(np.isfinite(values[:, station]))
        series = np.column_stack([values[rows, station], departures[rows, station]])
        for score, design in zip(scores, designs, strict=True):
            mean, rank = project(design[rows], series)
            score += aic(series - mean, rows, rank)
    return bases[scores.argmin(axis=0).max()]


def fit_splines(values: Floats, functions: Floats, anomalies: LatentField | None) -> Floats:
    """Return the (function, station) coefficients of orthonormal (time, function) values.

    Gaps are kriged under the ``anomalies``' covariance or, without one, take the network's mean.
    """
    coefficients, gaps = np.zeros((functions.shape[1], values.shape[1])), np.isnan(values)
    for _ in range(_ROUNDS if gaps.any() else 1):
        residuals = values - functions @ coefficients
        fills = network_signal(residuals)[:, None] if anomalies is None else _kriged_gaps(anomalies, residuals)
        coefficients += functions.T @ np.where(gaps, fills, residuals) / len(functions)
    return coefficients


def _kriged_gaps(field: LatentField, values: Floats) -> Floats:
    kriging, fills = FieldKriging(replace(field, values=values)), np.zeros_like(values)
    stations = np.flatnonzero(np.isnan(values).any(axis=0))
    if len(stations):
        tiles = kriging.solver.local_tiles(field.stations.xy[stations], _STATIONS_AT_ONCE)
        for tile in tiles or np.array_split(np.arange(len(stations)), 1 + len(stations) // _STATIONS_AT_ONCE):
            fills[:, stations[tile]] = kriging.mean(kriging.solver.right_hand_side(field.stations[stations[tile]]))
    return fills


def spline_in_gaps(process: Process) -> tuple[Floats, Floats]:
    """Return the (time, station) correction to a spline mean in the gaps, and its variance; for other means, zeros.

    The prior of a station's coefficients is what its neighbours say of them, and its own readings update that.
    """
    corrections, variances = np.zeros((2, *process.anomalies.values.shape))
    if not isinstance(process.seasons, SplineBasis):
        return corrections, variances
    design, (errors, noise) = process.seasons(process.phases), process.anomalies.leave_one_out
    departures, priors = np.nan_to_num(np.hstack([field.leave_one_out for field in process.mean_fields]))
    for station in np.flatnonzero(np.isnan(process.anomalies.values).any(axis=0)):
        seen, scaled = np.isfinite(errors[:, station]), design * np.sqrt(priors[:, station])
        own, weighted = design @ departures[:, station], scaled[seen].T / noise[seen, station]
        gain = scaled[~seen] @ np.linalg.inv(np.eye(design.shape[1]) + weighted @ scaled[seen])
        corrections[~seen, station] = gain @ (weighted @ (own + errors[:, station])[seen]) - own[~seen]
        variances[~seen, station] = np.sum(gain * scaled[~seen], axis=1)
    return corrections, variances


def project(basis: Floats, series: Floats) -> tuple[Floats, int]:
    """Return the least squares fit, and its rank: a long gap leaves some of the functions unused."""
    coefficients, _, rank, _ = np.linalg.lstsq(basis, series, rcond=1e-6)
    return basis @ coefficients, int(rank)


def aic(residuals: Floats, rows: Integers, rank: int) -> Floats:
    """Score (reading, station) residuals as AR(1) series, or the spline would chase every warm spell."""
    adjacent = np.count_nonzero(np.diff(rows) == 1)
    variance = np.mean(residuals**2, axis=0) + 1e-300
    with_gaps = np.full((rows[-1] + 1, residuals.shape[1]), np.nan)
    with_gaps[rows] = residuals
    correlation = np.clip(LaggedSums.of(with_gaps).by_station[0], 0, _STRONGEST_CORRELATION)
    # The small-sample term, for as many independent readings as the series is worth.
    penalty = 2 * rank * (1 + (rank + 1) / len(rows) * (1 + correlation) / (1 - correlation))
    return len(rows) * np.log(variance) + adjacent * np.log1p(-(correlation**2)) + penalty


def network_signal(values: Floats) -> Floats:
    """Return each time's mean, net of the levels of the stations that happen to be present."""
    observed, levels = np.isfinite(values), np.zeros(values.shape[1])
    for _ in range(_BACKFITTING_SWEEPS):
        signal = np.nansum(values - levels, axis=1) / observed.sum(axis=1).clip(1)
        levels = np.nansum(values - signal[:, None], axis=0) / observed.sum(axis=0).clip(1)
    return signal
