"""Nott and Dunsmuir's (2002) extension of the stations' covariance matrix ``Γ`` to the whole plane, their (3).

    C(s, u) = w(s)ᵀ Γ w(u) + Σᵢ √(vᵢ(s) vᵢ(u)) · Kᵢ(s, u),   w(s) = Σᵢ vᵢ(s) λᵢ(s)

``λᵢ`` and ``Kᵢ`` are the simple kriging weights and error covariance under the stationary fit around centre ``i``, and
``vᵢ`` is a Gaussian kernel. `station_matrix` estimates ``Γ``, and `local_fits` makes the fits. This module chooses the
centres and the kernel's bandwidth by cross-validation over the stations, under the one-standard-error rule.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.estimation.selection import HeldOutScores, held_out_scores, random_folds, variance_inflation
from xr_nscov.messages import counted
from xr_nscov.methods.extension.local_fits import SMALLEST_WINDOW, MatrixExtension, place_centres
from xr_nscov.methods.extension.station_matrix import choose_shrinkage, station_matrices
from xr_nscov.methods.option_checks import check_option
from xr_nscov.methods.stationary import Stationary
from xr_nscov.solvers.dense import station_covariance
from xr_nscov.solvers.missing import informative_rows

# Each fold refits every centre, so this trades time against how much of the network a fit keeps.
_FOLDS = 5
# Enough for a station in each fold.
_FEWEST_STATIONS = 5
# A sample covariance over fewer times is mostly noise, and the result would be the stationary fit at a higher cost.
_FEWEST_TIMES = 5
# Every centre costs a map one more pass over the stations, so they stay few.
_COUNTS = (1, 2, 4, 8)
# In spacings of the centres: from each centre ruling its own neighbourhood, to nearly their average everywhere.
_BANDWIDTHS_IN_SPACINGS = (0.5, 1.0, 2.0)


class _KernelTrial(NamedTuple):
    """One choice of centres and bandwidth, with its scores at held-out stations."""

    centres: Floats
    bandwidth: float
    scores: HeldOutScores


@dataclass(frozen=True, kw_only=True)
class Extension:
    """The stations' own covariance matrix, extended by local stationary fits (Nott and Dunsmuir 2002).

    It needs a record in time, and suits stations that relate in ways that no smooth model captures.

    Parameters
    ----------
    centres
        How many local covariances to fit. By default 1, 2, 4 or 8, by cross-validation over the stations.
    bandwidth
        In metres: a centre's weight falls as ``exp(-(distance / bandwidth)²)``. By default cross-validated too.
    shrinkage
        The share of a stationary fit in the stations' matrix, above 0 and at most 1. The rest is their
        sample covariance. By default it maximises the marginal likelihood.

    Examples
    --------
    >>> import xr_nscov as ns
    >>> ozone = ns.datasets.midwest_ozone().isel(station=slice(0, None, 8))
    >>> model = ozone.nscov.fit(ns.Extension(centres=2, shrinkage=0.5), transform=None)
    >>> model.krige(resolution=50_000)["prediction"].dims
    ('time', 'y', 'x')
    """

    name: ClassVar[str] = "extension"
    centres: int | None = None
    bandwidth: float | None = None
    shrinkage: float | None = None

    def __post_init__(self) -> None:
        check_option("centres", self.centres, "a whole number from 1 up", lambda n: n >= 1, whole=True)
        check_option("bandwidth", self.bandwidth, "a length in metres above zero", lambda x: 0 < x < math.inf)
        check_option("shrinkage", self.shrinkage, "a number above 0 and at most 1", lambda x: 0 < x <= 1)

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Estimate the stations' matrix, choose the kernel, and extend it."""
        self._check_size(sample)
        # Folds and draws then fall on the same stations, in whatever order they came.
        order = np.lexsort(sample.stations.xy.T)
        ordered = Replicates(
            sample.stations[order], sample.values[:, order], sample.drift_terms, sample.known_noise[order]
        )
        estimate = self._estimate(ordered, Stationary().estimate(ordered, pilot, rng), rng)
        return replace(estimate, station_noise=estimate.station_noise[order.argsort()])

    def _estimate(
        self, sample: Replicates, stationary: CovarianceEstimate, rng: np.random.Generator
    ) -> CovarianceEstimate:
        folds = random_folds(sample.stations.xy, _FOLDS, rng)
        target = station_covariance(sample.field(stationary).system)
        shrinkage = self.shrinkage or choose_shrinkage(sample, target, rng)
        extension = MatrixExtension(
            sample, stationary, station_matrices(sample, target, shrinkage), np.arange(len(target))
        )

        counts = [self.centres] if self.centres else _candidate_counts(sample.stations.xy)
        chosen = _select_kernel(extension, folds, counts, self.bandwidth)
        (estimate,) = extension.estimates(chosen.centres, [chosen.bandwidth])
        inflation = variance_inflation(sample, estimate, folds, chosen.scores)
        return replace(estimate, variance_inflation=inflation, notes=self._notes(shrinkage, chosen, counts))

    def _check_size(self, sample: Replicates) -> None:
        times, stations = int(informative_rows(np.isfinite(sample.values), sample.drift).sum()), len(sample.stations)
        if times < _FEWEST_TIMES:
            raise ValueError(
                f"The extension takes covariances over time, so it needs at least {_FEWEST_TIMES} times with "
                f"enough readings, and has {times}. Use method='adaptive' or 'stationary'."
            )
        if stations < (fewest := _FEWEST_STATIONS + sample.drift_terms):
            raise ValueError(
                f"The extension needs at least {fewest} stations, and has {stations}. Use method='stationary'."
            )
        places = len(np.unique(sample.stations.xy, axis=0))
        if self.centres and self.centres > (most := places if places > SMALLEST_WINDOW else 1):
            raise ValueError(
                f"Stations in {counted(places, 'place')} cannot support {self.centres} centres: each needs a place "
                f"of its own and {SMALLEST_WINDOW} stations around it. Pass at most centres={most}, or leave it out."
            )

    def _notes(self, shrinkage: float, chosen: _KernelTrial, counts: list[int]) -> dict[str, str]:
        given, tested = "as given", "chosen at held-out stations"
        reason = tested if len(counts) > 1 else f"as there are under {2 * SMALLEST_WINDOW} places"
        notes = {
            "shrinkage": f"{shrinkage:.3g} toward a stationary fit, "
            + (given if self.shrinkage else "chosen by marginal likelihood"),
            "centres": f"{len(chosen.centres)}, {given if self.centres else reason}",
        }
        if len(chosen.centres) > 1:
            kilometres = float(f"{chosen.bandwidth / 1000:.3g}")
            notes["bandwidth"] = f"{kilometres:,g} km, {given if self.bandwidth else tested}"
        return notes


def _candidate_counts(xy: Floats) -> list[int]:
    """Return the numbers of centres that have half a window of distinct places each, given two whole windows."""
    places = len(np.unique(xy, axis=0))
    if places < 2 * SMALLEST_WINDOW:
        return [1]
    return [count for count in _COUNTS if count * SMALLEST_WINDOW <= 2 * places]


def _select_kernel(
    extension: MatrixExtension, folds: Sequence[Integers], counts: Sequence[int], bandwidth: float | None
) -> _KernelTrial:
    """Return the trial with the fewest centres that scores within one standard error of the best."""
    extensions = [replace(extension, used=np.delete(extension.used, fold)) for fold in folds]
    trials = []
    for count in counts:
        centres = place_centres(extension.sample.stations.xy, count)
        bandwidths = _candidate_bandwidths(centres) if bandwidth is None else [bandwidth]
        trials.append(min(_cross_validate(extensions, folds, centres, bandwidths), key=_total_crps))
    best = min(trials, key=_total_crps)
    return next(trial for trial in trials if trial.scores.within_one_standard_error(best.scores))


def _total_crps(trial: _KernelTrial) -> float:
    return trial.scores.total


def _candidate_bandwidths(centres: Floats) -> list[float]:
    if len(centres) == 1:
        # A lone centre has the whole share at any bandwidth.
        return [1.0]
    spacing = float(KDTree(centres).query(centres, k=[2])[0].mean())
    return [factor * spacing for factor in _BANDWIDTHS_IN_SPACINGS]


def _cross_validate(
    extensions: list[MatrixExtension], folds: Sequence[Integers], centres: Floats, bandwidths: list[float]
) -> list[_KernelTrial]:
    sample, by_fold = extensions[0].sample, [extension.estimates(centres, bandwidths) for extension in extensions]
    return [
        _KernelTrial(centres, bandwidth, held_out_scores(sample, zip(estimates, folds, strict=True)))
        for bandwidth, estimates in zip(bandwidths, zip(*by_fold, strict=True), strict=True)
    ]
