"""The method's options, and its steps in order."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.point_variogram import CorrelationBasis, LocalMixture
from xr_nscov.estimation.dispersions import (
    Dispersions,
)
from xr_nscov.estimation.inputs import LEAST_NUGGET, CovarianceEstimate, Replicates
from xr_nscov.estimation.nnls import bounded_nnls
from xr_nscov.estimation.selection import HeldOutScores, held_out_scores, random_folds, variance_inflation
from xr_nscov.messages import counted, warn
from xr_nscov.methods.option_checks import check_option
from xr_nscov.methods.point_variogram.empirical import (
    FEWEST_SHARED_TIMES,
    StationVariograms,
    collocated_nuggets,
    station_variograms,
)
from xr_nscov.methods.point_variogram.variogram_models import (
    SMOOTHNESSES,
    Curve,
    Span,
    fit_matern,
    fit_shapes,
)

_DISTANCE_CLASSES = 20
# The range, in network spacings, of variation that collocated instruments share and their neighbours do not.
_MICROSCALE = 0.1
# A shape that nowhere makes up this share of a station's semivariance is not worth evaluating.
_NEGLIGIBLE = 1e-4

_FOLDS = 6
_CANDIDATES = 6


@dataclass(frozen=True, kw_only=True)
class PointVariogram:
    """A variogram fitted at each station, and a kernel mixture of those fits (Barber 2002).

    Parameters
    ----------
    variogram
        The curve for each station: ``"matern"``, or the nonparametric ``"shapiro-botha"``.
    smoothness
        Of the Matérn curves, from 0.5 to 2.5. By default each station has its own.
    spline_size
        How many B-splines in time make each station's mean; 1 is a constant. By default AIC chooses
        for each station.
    bandwidth
        Of the kernel, in metres; infinity is stationary. By default it is chosen by cross-validation
        over the stations.
    """

    name: ClassVar[str] = "point-variogram"
    variogram: Literal["matern", "shapiro-botha"] = "matern"
    smoothness: float | None = None
    spline_size: int | None = None
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        if self.variogram not in ("matern", "shapiro-botha"):
            raise ValueError(f"variogram must be 'matern' or 'shapiro-botha', not {self.variogram!r}.")
        if self.smoothness is not None and self.variogram != "matern":
            raise ValueError("A Shapiro–Botha curve has no smoothness. Leave it out, or pass variogram='matern'.")
        check_option("smoothness", self.smoothness, "a number from 0.5 to 2.5", lambda x: 0.5 <= x <= 2.5)
        check_option("spline_size", self.spline_size, "a whole number from 1 up", lambda n: n >= 1, whole=True)
        check_option("bandwidth", self.bandwidth, "a number of metres above zero", lambda x: x > 0)

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Fit a curve at each station, and blend them."""
        variograms = station_variograms(sample, self.spline_size)
        fitted, total = variograms.fitted, len(sample.stations)
        if len(fitted) < total / 2:
            warn(
                f"Only {len(fitted)} of {total} stations share {FEWEST_SHARED_TIMES} times with enough others for a "
                "point variogram, so the covariance rests on those. method='adaptive' uses every reading."
            )
        mixture = blend(variograms, *fit_curves(variograms, self), sample.stations.xy)
        estimate = cross_validated(mixture, sample, fitted, variograms.span, self.bandwidth, rng)
        return replace(estimate, notes=_notes(variograms, self) | estimate.notes)


def fit_curves(variograms: StationVariograms, options: PointVariogram) -> tuple[list[Curve], CorrelationBasis]:
    """Return a curve for each station that can have one, and the shapes that they can all be written in."""
    span = variograms.span
    if options.variogram == "shapiro-botha":
        shapes = span.wave_shapes()
        return [fit_shapes(cloud, shapes) for cloud in variograms.clouds()], shapes
    smoothnesses = SMOOTHNESSES if options.smoothness is None else (float(options.smoothness),)
    return [fit_matern(cloud, span, smoothnesses) for cloud in variograms.clouds()], span.matern_shapes()


def _notes(variograms: StationVariograms, options: PointVariogram) -> dict[str, str]:
    sizes, pairs = variograms.spline_sizes[variograms.fitted], int(variograms.collocated.sum()) // 2
    curve = "Matérn" if options.variogram == "matern" else "Shapiro–Botha"
    least = f"{sizes.min()} to " * bool(np.ptp(sizes))
    return {
        "variograms": f"{curve} curves at {len(sizes)} of {counted(len(variograms.deviation), 'station')}",
        "splines": f"{least}{counted(int(sizes.max()), 'coefficient')} a station, "
        + ("chosen by AIC" if options.spline_size is None else f"for spline_size={options.spline_size}"),
        "nugget": f"from {counted(pairs, 'collocated pair')}" if pairs else "fitted, as no collocated pair measures it",
    }


def blend(variograms: StationVariograms, curves: list[Curve], shapes: CorrelationBasis, xy: Floats) -> LocalMixture:
    """Return the curves on the anomalies' scale, in shared shapes, with an infinite bandwidth."""
    stations, span, ceiling = variograms.fitted, variograms.span, variograms.ceiling
    variance, whole = variograms.deviation[stations] ** 2, Dispersions.of(variograms.anomalies).semivariances
    nuggets = np.array([curve.nugget for curve in curves])
    sills = np.array([c.sills if c.shapes is shapes else c.in_shapes(shapes, span, ceiling) for c in curves])
    common = np.maximum(1 - nuggets - sills.sum(axis=1), 0) * variance * np.isfinite(ceiling)

    slow = _slow_curve(variograms, whole, shapes)
    nuggets, sills = nuggets * variance + slow.nugget, sills * variance[:, None] + slow.sills
    known, error = variograms.known[stations] * variance, nuggets
    if variograms.collocated.any():
        relative = whole / np.outer(variograms.deviation, variograms.deviation)
        error = np.maximum(collocated_nuggets(relative, variograms.collocated)[stations] * variance, known)
    sills = np.column_stack([np.maximum(nuggets - error, 0), sills])
    shapes = CorrelationBasis(
        np.r_[_MICROSCALE * span.spacing, shapes.ranges], np.r_[0.5, shapes.smoothness], shapes.frequencies
    )

    near = sills * shapes.variograms(np.array([span.spacing]))
    kept = np.any(near > _NEGLIGIBLE * (error + near.sum(axis=1))[:, None], axis=0)
    return LocalMixture(xy[stations], np.inf, shapes.only(kept), common, sills[:, kept], np.maximum(error - known, 0))


def _slow_curve(variograms: StationVariograms, whole: Floats, shapes: CorrelationBasis) -> Curve:
    """Fit what the splines took from the semivariances, as it is kriged along with the rest.

    A spline has too few coefficients to support a curve for each station, so all share this one.
    """
    pairs = np.triu(variograms.usable)
    taken = whole - Dispersions.of(variograms.standardised * variograms.deviation).semivariances
    distance, overlap = variograms.distance[pairs], variograms.overlap[pairs]
    edges = np.geomspace(variograms.span.spacing, variograms.span.extent, _DISTANCE_CLASSES, endpoint=False)
    classes = np.unique(np.digitize(distance * (1 - 1e-6), edges), return_inverse=True)[1]
    lag, target, size = (
        np.bincount(classes, overlap * each) / np.bincount(classes, overlap)
        for each in (distance, taken[pairs], whole[pairs])
    )
    unit = np.mean(variograms.deviation**2)
    design = np.column_stack([np.ones(len(lag)), shapes.variograms(lag)])
    sills = unit * bounded_nnls(design, target / unit, 1 / np.maximum(size / unit, 1e-10))
    return Curve(float(sills[0]), sills[1:], shapes)


class Trial(NamedTuple):
    """A bandwidth, and its scores at held-out stations."""

    bandwidth: float
    scores: HeldOutScores


def as_estimate(mixture: LocalMixture, sample: Replicates) -> CovarianceEstimate:
    """Give each station the nugget of its place."""
    stations = sample.stations
    return CovarianceEstimate(mixture, mixture.noise(stations) + LEAST_NUGGET * mixture.variance(stations))


def cross_validated(
    mixture: LocalMixture,
    sample: Replicates,
    fitted: Integers,
    span: Span,
    bandwidth: float | None,
    rng: np.random.Generator,
) -> CovarianceEstimate:
    """Return the mixture at the given bandwidth, or at the best; ``fitted`` are the stations at its centres."""
    folds = [fitted[fold] for fold in random_folds(sample.stations.xy[fitted], _FOLDS, rng)]

    def attempt(width: float) -> Trial:
        blends = [_without(replace(mixture, bandwidth=width), np.isin(fitted, fold)) for fold in folds]
        estimates = (as_estimate(blend, sample) for blend in blends)
        return Trial(width, held_out_scores(sample, zip(estimates, folds, strict=True)))

    if bandwidth is None:
        trials = [attempt(width) for width in [np.inf, *np.geomspace(span.extent, span.spacing, _CANDIDATES)]]
        chosen, note = _choose(trials)
    else:
        chosen, note = attempt(float(bandwidth)), f"{_length(bandwidth)}, as given"
    estimate = as_estimate(replace(mixture, bandwidth=chosen.bandwidth), sample)
    inflation = variance_inflation(sample, estimate, folds, chosen.scores)
    return replace(estimate, variance_inflation=inflation, notes={"bandwidth": note})


def _choose(trials: list[Trial]) -> tuple[Trial, str]:
    """Return the best trial, unless its gain over the first, stationary one could be luck."""
    stationary, best = trials[0], min(trials, key=lambda trial: trial.scores.total)
    if stationary.scores.within_one_standard_error(best.scores):
        return stationary, "infinite, chosen at held-out stations, where the average of the local fits does as well"
    return best, (
        f"{_length(best.bandwidth)}, chosen at held-out stations, where the anomalies' CRPS is "
        f"{1 - best.scores.total / stationary.scores.total:.1%} below that of the local fits' average"
    )


def _without(mixture: LocalMixture, dropped: Booleans) -> LocalMixture:
    kept = {name: getattr(mixture, name)[~dropped] for name in ("centres", "common", "sills", "nuggets")}
    return replace(mixture, **kept)


def _length(metres: float) -> str:
    return f"{float(f'{metres / 1000:.3g}'):,g} km" if np.isfinite(metres) else "infinite"
