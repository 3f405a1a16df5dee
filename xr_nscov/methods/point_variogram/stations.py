"""The point variogram of every station, and the curve fitted to it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.estimation.inputs import Replicates
from xr_nscov.messages import counted
from xr_nscov.methods.point_variogram.empirical import deviations, semivariances
from xr_nscov.methods.point_variogram.nugget import collocated_nuggets, independent_pairs
from xr_nscov.methods.point_variogram.spline_means import fit_splines, without_drift
from xr_nscov.methods.point_variogram.variogram_models import Cloud, Span

FEWEST_SHARED_TIMES = 8
FEWEST_PARTNERS = 3

# Stations closer than this share of the network's spacing are collocated.
_COLLOCATED = 0.01
# A smooth fit with no nugget at all would make kriging trust the differences between close stations blindly.
_LEAST_NUGGET = 0.01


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
        The pairs that curves are fitted to, and those that measure the nugget.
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
    span: Span
    ceiling: float

    @property
    def fitted(self) -> Integers:
        """The stations that have enough partners for a curve of their own."""
        return np.flatnonzero(self.usable.sum(axis=1) >= FEWEST_PARTNERS)

    def clouds(self) -> list[Cloud]:
        """Return what there is to fit at each of those stations."""
        floors = np.maximum(collocated_nuggets(self.semivariance, self.collocated), self.known)
        return [self._cloud(station, floors[station]) for station in self.fitted]

    def _cloud(self, station: int, floor: float) -> Cloud:
        pairs = station, self.usable[station]
        distance, semivariance = self.distance[pairs], self.semivariance[pairs]
        floor = max(floor, _LEAST_NUGGET * np.quantile(semivariance, 0.05), 1e-10)
        # Distant partners are many, and say little about the place, so each doubling of their number counts alike.
        weight = self.overlap[pairs] / rankdata(np.round(distance / self.span.spacing, 6))
        return Cloud(distance, semivariance, weight, min(floor, self.ceiling), self.ceiling)


def station_variograms(sample: Replicates, spline_size: int | None) -> StationVariograms:
    """Remove the splines, standardise what is left, and compare every pair of stations."""
    anomalies, distance = without_drift(sample), cdist(sample.stations.xy, sample.stations.xy)
    check_replicated(anomalies, sample.stations.xy)
    splines = fit_splines(anomalies, spline_size)
    residuals = anomalies - splines.means
    typical = max(float(np.sqrt(np.nanmean(residuals**2))), 1e-9 * sample.contrast())
    # Removing a drift shrinks central stations most, so their own deviations would distort the differences.
    deviation = np.full(len(distance), typical) if sample.drift_terms else deviations(residuals)
    deviation = np.where(deviation > 1e-6 * typical, deviation, typical)
    standardised, known = residuals / deviation, sample.known_noise / deviation**2
    semivariance, overlap = semivariances(standardised)
    usable, together = _pairs(overlap, distance)
    return StationVariograms(
        anomalies=anomalies,
        standardised=standardised,
        spline_sizes=splines.sizes,
        deviation=deviation,
        distance=distance,
        semivariance=semivariance,
        overlap=overlap,
        usable=usable,
        collocated=independent_pairs(semivariance, together),
        known=(known + np.median(known)) / 2,
        span=_span(distance),
        ceiling=np.inf if sample.drift_terms else 1.0,
    )


def _span(distance: Floats) -> Span:
    """Measure the network, without letting twin instruments set its spacing."""
    extent = float(distance.max())
    nearest = np.where(distance > 1e-4 * extent, distance, np.inf).min(axis=1)
    return Span(float(np.median(nearest)), extent)


def _pairs(overlap: Floats, distance: Floats) -> tuple[Booleans, Booleans]:
    """Return the pairs with enough times in common that are apart, and those that are together."""
    enough, close = overlap >= FEWEST_SHARED_TIMES, distance <= _COLLOCATED * _span(distance).spacing
    return enough & ~close, enough & close


def check_replicated(values: Floats, xy: Floats) -> None:
    """Refuse (time, station) values in which too few stations can be compared over time."""
    usable = _pairs(semivariances(values)[1], cdist(xy, xy))[0]
    found = int(np.count_nonzero(usable.sum(axis=1) >= FEWEST_PARTNERS))
    if found <= FEWEST_PARTNERS:
        raise ValueError(
            f"Point variograms need {FEWEST_PARTNERS + 1} stations that each share {FEWEST_SHARED_TIMES} times with "
            f"{FEWEST_PARTNERS} others elsewhere; these data have {found}, in {counted(len(values), 'time')}. Use a "
            "longer record, resample to common times, or fit with method='adaptive', which takes even a snapshot."
        )
