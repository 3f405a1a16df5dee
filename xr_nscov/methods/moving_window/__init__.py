"""Haas's (1990) moving window, as reviewed by Barber (2002, §1.2.1), made into one valid covariance.

`local_fits` fits a stationary covariance in each of many overlapping windows, and `WindowCovariance` smooths and joins
them. This module chooses the windows' size by cross-validation over the stations, as Haas does. The best size must beat
a stationary fit by the one-standard-error rule (Breiman and others 1984).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, cast

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.adaptive import AdaptiveCovariance
from xr_nscov.covariance.moving_window import WindowCovariance
from xr_nscov.estimation.inputs import LEAST_NUGGET, CovarianceEstimate, Replicates
from xr_nscov.estimation.selection import HeldOutScores, held_out_scores, random_folds, variance_inflation
from xr_nscov.messages import counted
from xr_nscov.methods.moving_window.local_fits import Windows, fit_window
from xr_nscov.methods.option_checks import check_option
from xr_nscov.methods.stationary import Stationary
from xr_nscov.performance import spread

# The sizes that are tried, in places. Fewer than the first cannot show an anisotropy; the last take most of the time.
_SIZES = (12, 24, 48, 96, 192)
# A window's fit takes time with the cube of its size, and memory with the square.
_LARGEST_WINDOW = 500
# A window's handful of parameters needs about so many readings, so a snapshot skips the smallest sizes.
_FEWEST_READINGS = 24
# Each fold is a refit of every window, so they are few.
_FOLDS = 4
# So many held-out stations tell two sizes apart, so a large network uses only some of the folds.
_ENOUGH_HELD_OUT = 1000


@dataclass(frozen=True, kw_only=True)
class MovingWindow:
    """Haas's stationary fits in overlapping windows, smoothed and joined by Higdon's kernel convolution.

    The sills, ranges, anisotropy and nugget all vary. It suits one dense snapshot, and takes a series too.

    Parameters
    ----------
    window
        The number of stations in a window, from 12 to 500. Those at one place count once. By default it is chosen by
        cross-validation over the stations, and the fit is stationary if no window does clearly better.

    Examples
    --------
    >>> import xr_nscov as ns
    >>> ozone = ns.datasets.midwest_ozone().sel(time="1987-06-18").dropna("station")
    >>> model = ozone.nscov.fit(ns.MovingWindow(window=50), transform=None)
    >>> model.local_parameters(resolution=50_000)["range"].dims
    ('y', 'x')
    """

    name: ClassVar[str] = "moving-window"
    window: int | None = None

    def __post_init__(self) -> None:
        wanted = f"a whole number of stations from {_SIZES[0]} to {_LARGEST_WINDOW}"
        check_option("window", self.window, wanted, lambda size: _SIZES[0] <= size <= _LARGEST_WINDOW, whole=True)

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Fit the whole network, then each window's departure from that."""
        if not sample.stations.are_points.all():
            raise ValueError("method='moving-window' fits stations only. For areas, use 'adaptive' or 'convolution'.")
        sizes, stationary = self._sizes(sample), Stationary().estimate(sample, pilot, rng)
        if not sizes:
            return replace(stationary, notes={"window": "the whole network, so stationary, as the stations are few"})
        folds = random_folds(sample.stations.xy, _FOLDS, rng)
        folds = folds[: math.ceil(_ENOUGH_HELD_OUT / len(folds[0]))]
        best = _select_size(sample, stationary, sizes, folds)
        baseline = held_out_scores(sample, ((stationary, fold) for fold in folds))
        if self.window is None and baseline.within_one_standard_error(best.scores):
            note = "the whole network, so stationary, as no smaller one does clearly better at held-out stations"
            return replace(stationary, notes={"window": note})
        estimate = _joined_fits(sample, stationary, best.windows, held=np.empty(0, dtype=int))
        inflation = variance_inflation(sample, estimate, folds, best.scores)
        return replace(estimate, variance_inflation=inflation, notes={"window": self._describe(best, baseline)})

    def _sizes(self, sample: Replicates) -> list[int]:
        """Return the given size, or those to try: up to half of the network, beyond which windows hardly differ."""
        places = len(np.unique(sample.stations.xy, axis=0))
        if self.window is None:
            readings = np.isfinite(sample.values).sum() / places
            return [size for size in _SIZES if _FEWEST_READINGS / readings <= size <= places / 2]
        if self.window > places:
            raise ValueError(
                f"A window of {self.window} stations cannot be filled from {counted(places, 'place')}. "
                "Leave window= out, or use method='stationary'."
            )
        return [int(self.window)]

    def _describe(self, trial: "_Trial", baseline: HeldOutScores) -> str:
        radii = trial.windows.radii / 1000
        return (
            f"{trial.size} stations, {'as given' if self.window else 'chosen at held-out stations'}; "
            f"{len(radii):,} windows with a median radius of {np.median(radii):.3g} km; "
            f"{trial.scores.against_stationary(baseline)}"
        )


class _Trial(NamedTuple):
    """The windows of one size, and their scores at stations that they were not fitted to."""

    size: int
    windows: Windows
    scores: HeldOutScores


def _select_size(
    sample: Replicates, stationary: CovarianceEstimate, sizes: Sequence[int], folds: Sequence[Integers]
) -> _Trial:
    """Widen the windows until the held-out scores worsen."""

    def attempt(size: int) -> _Trial:
        windows = Windows.holding(size, sample.stations.xy)
        fits = ((_joined_fits(sample, stationary, windows, fold), fold) for fold in folds)
        return _Trial(size, windows, held_out_scores(sample, fits))

    best = attempt(sizes[0])
    for trial in map(attempt, sizes[1:]):
        if trial.scores.total > best.scores.total:
            break
        best = trial
    return best


def _joined_fits(
    sample: Replicates, stationary: CovarianceEstimate, windows: Windows, held: Integers
) -> CovarianceEstimate:
    """Fit every window without the ``held`` stations, and return the covariance that joins them."""
    whole, kept = cast(AdaptiveCovariance, stationary.covariance), ~np.isin(np.arange(len(sample.stations)), held)
    with spread(_fit_stations, (whole, sample), [each[kept[each]] for each in windows.members]) as fit_all:
        covariance = WindowCovariance(whole, windows.centres, windows.radii, np.array(fit_all()))
    noise = covariance.noise(sample.stations) + LEAST_NUGGET * covariance.variance(sample.stations)
    return CovarianceEstimate(covariance, noise)


def _fit_stations(shared: tuple[AdaptiveCovariance, Replicates], stations: Integers) -> Floats:
    return fit_window(shared[0], shared[1].of_stations(stations))
