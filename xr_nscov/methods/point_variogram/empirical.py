"""Empirical point variograms (Barber 2002, chapter 2): each station's semivariances with all the others.

    γ̂ᵢⱼ = 1/2n Σₜ (rᵢₜ − rⱼₜ)²

``r`` is a station's residual from its spline mean, over its standard deviation, and the sum is over the ``n`` times
that the pair shares. Collocated pairs measure the nugget, which is taken for measurement error.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.estimation.dispersions import Dispersions
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.messages import counted
from xr_nscov.methods.point_variogram.spline_means import fit_spline_means, without_drift
from xr_nscov.methods.point_variogram.variogram_models import LagLimits, VariogramCloud

# A semivariance over fewer common times has a relative standard error of over a half.
FEWEST_SHARED_TIMES = 8
# A model has a nugget, a sill and a range to fit.
FEWEST_PARTNERS = 3

# Stations closer than this share of the network's spacing are collocated.
_COLLOCATED = 0.01
# The spacing ignores pairs within this share of the extent, or a network of twin instruments would have none.
_TWINS = 1e-4
# A pair that differs by less than this share of the typical semivariance is one record entered twice.
_COPY = 1e-6
# A smooth fit with no nugget at all would make kriging trust the differences between close stations blindly.
_LEAST_NUGGET = 0.01
# That share is of this quantile of a station's semivariances, which is near the least but steadier.
_LOW_QUANTILE = 0.05


@dataclass(frozen=True)
class StationVariograms:
    """Semivariances between the stations' standardised residuals.

    Attributes
    ----------
    anomalies, standardised
        (time, station) values that are to be kriged, and the same less the splines and over ``deviation``.
    overlap
        How many times each pair has in common.
    usable, collocated
        The pairs that models are fitted to, and those that measure the nugget.
    known
        Known measurement error's part in each station's semivariances.
    ceiling
        The greatest total sill: the variance, unless an unknown drift hides it.
    """

    anomalies: Floats
    standardised: Floats
    spline_sizes: Integers
    deviation: Floats
    distance: Floats
    semivariance: Floats
    overlap: Floats
    usable: Booleans
    collocated: Booleans
    known: Floats
    lag_limits: LagLimits
    ceiling: float

    @property
    def fitted(self) -> Integers:
        """The stations that have enough partners for a model of their own."""
        return np.flatnonzero(self.usable.sum(axis=1) >= FEWEST_PARTNERS)

    def clouds(self) -> list[VariogramCloud]:
        """Return what there is to fit at each of those stations."""
        floors = np.maximum(collocated_nuggets(self.semivariance, self.collocated), self.known)
        return [self._cloud(station, floors[station]) for station in self.fitted]

    def _cloud(self, station: int, floor: float) -> VariogramCloud:
        pairs = station, self.usable[station]
        distance, semivariance = self.distance[pairs], self.semivariance[pairs]
        floor = max(floor, _LEAST_NUGGET * np.quantile(semivariance, _LOW_QUANTILE), 1e-10)
        # Distant partners are many, and say little about the place, so each doubling of their number counts alike.
        weight = self.overlap[pairs] / rankdata(np.round(distance / self.lag_limits.spacing, 6))
        return VariogramCloud(distance, semivariance, weight, min(floor, self.ceiling), self.ceiling)


def station_variograms(sample: Replicates, spline_size: int | None) -> StationVariograms:
    """Remove the splines, standardise what is left, and compare every pair of stations."""
    anomalies, distance = without_drift(sample), cdist(sample.stations.xy, sample.stations.xy)
    check_replicated(anomalies, sample.stations.xy)
    splines = fit_spline_means(anomalies, spline_size)
    residuals = anomalies - splines.means
    typical = max(float(np.sqrt(np.nanmean(residuals**2))), 1e-9 * sample.contrast())
    # Removing a drift shrinks central stations most, so their own deviations would distort the differences.
    deviation = np.full(len(distance), typical) if sample.drift_terms else _standard_deviations(residuals)
    deviation = np.where(deviation > 1e-6 * typical, deviation, typical)
    standardised, known = residuals / deviation, sample.known_noise / deviation**2
    dispersions = Dispersions.of(standardised)
    usable, together = _pairs(dispersions.counts, distance)
    return StationVariograms(
        anomalies=anomalies,
        standardised=standardised,
        spline_sizes=splines.sizes,
        deviation=deviation,
        distance=distance,
        semivariance=dispersions.semivariances,
        overlap=dispersions.counts,
        usable=usable,
        collocated=_independent_pairs(dispersions.semivariances, together),
        known=(known + np.median(known)) / 2,
        lag_limits=_lag_limits(distance),
        ceiling=np.inf if sample.drift_terms else 1.0,
    )


def _lag_limits(distance: Floats) -> LagLimits:
    """Measure the network, without letting twin instruments set its spacing."""
    extent = float(distance.max())
    nearest = np.where(distance > _TWINS * extent, distance, np.inf).min(axis=1)
    return LagLimits(float(np.median(nearest)), extent)


def _pairs(overlap: Floats, distance: Floats) -> tuple[Booleans, Booleans]:
    """Return the pairs with enough times in common that are apart, and those that are together."""
    enough, close = overlap >= FEWEST_SHARED_TIMES, distance <= _COLLOCATED * _lag_limits(distance).spacing
    return enough & ~close, enough & close


def check_replicated(values: Floats, xy: Floats) -> None:
    """Refuse (time, station) values in which too few stations can be compared over time."""
    usable = _pairs(Dispersions.of(values).counts, cdist(xy, xy))[0]
    found = int(np.count_nonzero(usable.sum(axis=1) >= FEWEST_PARTNERS))
    if found <= FEWEST_PARTNERS:
        raise ValueError(
            f"Point variograms need {FEWEST_PARTNERS + 1} stations that each share {FEWEST_SHARED_TIMES} times with "
            f"{FEWEST_PARTNERS} others elsewhere; these data have {found}, in {counted(len(values), 'time')}. Use a "
            "longer record, resample to common times, or fit with method='adaptive', which takes even a snapshot."
        )


def collocated_nuggets(semivariance: Floats, pairs: Booleans) -> Floats:
    """Return a paired station's own semivariance with its partners, and the mean of those for the rest."""
    partners = pairs.sum(axis=1)
    own = np.where(pairs, semivariance, 0).sum(axis=1) / partners.clip(1)
    return np.where(partners > 0, own, own.sum() / max(np.count_nonzero(partners), 1))


def _independent_pairs(semivariance: Floats, collocated: Booleans) -> Booleans:
    """Return the collocated pairs that are not copies of each other."""
    return collocated & (semivariance > _COPY * np.nanmedian(semivariance))


def _standard_deviations(values: Floats) -> Floats:
    """Return each station's standard deviation about zero, adjusted for the network's variance at its own times."""
    observed, squares = np.isfinite(values), np.nan_to_num(values) ** 2
    variance_by_time = squares.sum(axis=1) / observed.sum(axis=1).clip(1)
    usual = squares.sum() / observed.sum()
    return np.sqrt(usual * squares.sum(axis=0) / np.maximum(variance_by_time @ observed, 1e-300))
