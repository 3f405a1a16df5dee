"""From series with gaps to a smooth variance field, and the dispersions of the series divided by it."""

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.deformation import DeviationField
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.kriging.field import FieldKriging
from xr_nscov.methods.deformation.dispersions import Dispersions

FEWEST_TIMES = 5

_BUMPS = 40
_PENALTIES = np.geomspace(1e3, 1e-2, 11)


def standardise(sample: Replicates, pilot: CovarianceEstimate) -> tuple[DeviationField, Dispersions]:
    """Return the field of standard deviations, and the dispersions net of known measurement error."""
    xy = sample.stations.xy
    if sample.drift_terms:
        # An unknown constant in each row cancels in differences only if all stations are scaled alike.
        field = DeviationField(RadialBasis.around(xy, 0), float(np.log(sample.contrast())), np.empty(0))
        return field, _dispersions(sample, _without_slopes(sample, pilot), field(xy), None)

    variances, counts = _station_variances(sample, pilot), np.isfinite(sample.values).sum(axis=0)
    field = fit_deviation_field(xy, variances, counts.astype(float))
    variance = float(np.average(variances / field(xy) ** 2, weights=counts))
    return field, _dispersions(sample, sample.values, field(xy), variance)


def fit_deviation_field(xy: Floats, variances: Floats, counts: Floats) -> DeviationField:
    """Regress log deviations on smooth bumps, under the ridge that best predicts each station from the rest."""
    basis, roots = RadialBasis.around(xy, _BUMPS), np.sqrt(counts / counts.mean())
    functions, logs = basis(Sites.at(xy)), np.log(variances) / 2
    centre, level = np.average(functions, axis=0, weights=counts), np.average(logs, weights=counts)
    left, sizes, right = np.linalg.svd(roots[:, None] * (functions - centre), full_matrices=False)
    target = roots * (logs - level)

    def leave_one_out(penalty: float) -> float:
        kept = sizes**2 / (sizes**2 + penalty)
        leverage = counts / counts.sum() + left**2 @ kept
        return float(np.sum(((target - left @ (kept * (target @ left))) / (1 - leverage)) ** 2))

    variation = (sizes / (sizes**2 + min(_PENALTIES, key=leave_one_out)) * (target @ left)) @ right
    return DeviationField(basis, float(level - centre @ variation), variation)


def _station_variances(sample: Replicates, pilot: CovarianceEstimate) -> Floats:
    """Return mean squares with gaps taken in expectation, lest a station that missed the extremes look calm."""
    values = sample.values
    rows = np.flatnonzero(np.isfinite(values).any(axis=1))
    kriging = FieldKriging(sample.field(pilot), rows)
    targets = kriging.solver.right_hand_side(sample.stations)
    expected = kriging.mean(targets) ** 2 + kriging.variance(targets) + pilot.station_noise
    variances = np.where(np.isfinite(values[rows]), values[rows] ** 2 - sample.known_noise, expected).mean(axis=0)
    # A stuck instrument, or an overstated measurement error, must not send a logarithm to minus infinity.
    return np.maximum(variances, 0.01 * np.median(pilot.covariance.variance(sample.stations) + pilot.station_noise))


def _without_slopes(sample: Replicates, pilot: CovarianceEstimate) -> Floats:
    """Subtract each row's drift, as generalised least squares under the pilot estimates it."""
    return sample.values - FieldKriging(sample.field(pilot)).solution.coefficients @ sample.drift.T


def _dispersions(sample: Replicates, values: Floats, deviations: Floats, variance: float | None) -> Dispersions:
    """Average squared differences over the times that each pair shares."""
    observed, scaled = np.isfinite(values).astype(float), np.nan_to_num(values / deviations)
    counts, squares = observed.T @ observed, (scaled**2).T @ observed
    means = (squares + squares.T - 2 * scaled.T @ scaled) / np.maximum(counts, 1)
    counts[counts < FEWEST_TIMES] = 0
    np.fill_diagonal(counts, 0)
    noise = sample.known_noise / deviations**2
    return Dispersions(sample.stations.xy, means - np.add.outer(noise, noise), counts, variance)
