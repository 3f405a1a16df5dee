"""How well a covariance predicts some of a sample's stations from the rest."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import noise_at
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.estimation.reml import likelihood_blocks
from xr_nscov.kriging.field import Kriger, LatentField
from xr_nscov.solvers.dense import determines_drift

_MOST_REPLICATES = 120


class HeldOutErrors(NamedTuple):
    """Each held-out station's summed CRPS, and the sum of all absolute standardised errors."""

    crps: Floats
    standardised: float


def held_out_errors(sample: Replicates, estimate: CovarianceEstimate, held: Integers) -> HeldOutErrors:
    """Predict the held stations' measurements in replicates spread over the sample.

    In a large network, each is predicted from its own neighbourhood.
    """
    whole, blocks = sample.layer(estimate), likelihood_blocks(sample.stations.xy)
    crps, standardised = np.zeros(len(held)), 0.0
    for block in blocks[:-1] or blocks:
        inside = np.isin(held, block)
        errors = _predict(sample, estimate, whole.of_stations(np.setdiff1d(block, held)), held[inside])
        crps[inside], standardised = errors.crps, standardised + errors.standardised
    return HeldOutErrors(crps, standardised)


def _predict(sample: Replicates, estimate: CovarianceEstimate, layer: LatentField, held: Integers) -> HeldOutErrors:
    rows = np.flatnonzero(determines_drift(np.isfinite(layer.values), layer.drift()))
    if 0 in (len(rows), len(held), len(layer.stations)):
        return HeldOutErrors(np.zeros(len(held)), 0.0)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_REPLICATES).astype(int))]
    kriger, sites = Kriger(layer, rows), sample.stations[held]
    prior, cross, drift = kriger.relate(sites)
    noise = noise_at(estimate.covariance, sites) + sample.known_noise[held]
    deviation = np.sqrt(kriger.variance(prior, cross, drift) + noise)
    score = (sample.values[np.ix_(rows, held)] - kriger.mean(cross, drift)) / deviation
    crps = score * (2 * ndtr(score) - 1) + (np.sqrt(2) * np.exp(-(score**2) / 2) - 1) / np.sqrt(np.pi)
    return HeldOutErrors(np.nansum(deviation * crps, axis=0), float(np.nansum(np.abs(score))))
