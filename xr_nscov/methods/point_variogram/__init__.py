"""Barber's (2002) point variograms: a variogram model at each station, blended by a kernel into one covariance.

    C(s, u) = Σₖ aₖ(s) aₖ(u) Rₖ(|s − u|),   aₖ²(s) = Σᵢ wᵢ²(s) sillᵢₖ

`spline_means` removes slow trends, `empirical` gives each station's semivariances, and `variogram_models` fits them.
This module writes every model in one basis of correlations ``Rₖ``, and chooses the bandwidth of the kernel ``wᵢ`` by
cross-validation over the stations, under the one-standard-error rule.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.point_variogram import CorrelationBasis, LocalMixture, StationMixture
from xr_nscov.estimation.dispersions import Dispersions
from xr_nscov.estimation.inputs import LEAST_NUGGET, CovarianceEstimate, Replicates
from xr_nscov.estimation.nnls import bounded_nnls
from xr_nscov.estimation.selection import HeldOutScores, held_out_scores, random_folds, variance_inflation
from xr_nscov.messages import check_choice, counted, warn
from xr_nscov.methods.option_checks import check_option
from xr_nscov.methods.point_variogram.empirical import (
    FEWEST_SHARED_TIMES,
    StationVariograms,
    collocated_nuggets,
    station_variograms,
)
from xr_nscov.methods.point_variogram.variogram_models import (
    SMOOTHNESSES,
    LagLimits,
    VariogramModel,
    fit_matern,
    fit_shapiro_botha,
)

# Classes of log distance for the variogram of the splines: about two for each correlation that is fitted to them.
_DISTANCE_CLASSES = 20
# The range, in network spacings, of variation that collocated instruments share and their neighbours do not.
_MICROSCALE = 0.1
# A correlation that nowhere makes up this share of a station's semivariance is not worth evaluating.
_NEGLIGIBLE = 1e-4
# A fold is kriged at every bandwidth, so this trades time against how much of the network each keeps.
_FOLDS = 6
# So many finite bandwidths are tried, from the network's extent down to its spacing. Each costs all the folds.
_BANDWIDTHS = 6


@dataclass(frozen=True, kw_only=True)
class PointVariogram:
    """A variogram fitted at each station, and a kernel mixture of those fits (Barber 2002).

    It needs a record in time. Collocated instruments, if there are any, measure the nugget.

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
    mixture
        What the kernel blends: the stations' ``"sills"``, or an independent field for each of the ``"stations"``,
        as in the thesis. With the latter, correlation fades beyond the bandwidth.

    Examples
    --------
    >>> import xr_nscov as ns
    >>> ozone = ns.datasets.midwest_ozone().isel(station=slice(0, None, 8))
    >>> model = ozone.nscov.fit(ns.PointVariogram(smoothness=0.5, bandwidth=200_000), transform=None)
    >>> model.krige(resolution=50_000)["prediction"].dims
    ('time', 'y', 'x')
    """

    name: ClassVar[str] = "point-variogram"
    variogram: Literal["matern", "shapiro-botha"] = "matern"
    smoothness: float | None = None
    spline_size: int | None = None
    bandwidth: float | None = None
    mixture: Literal["sills", "stations"] = "sills"

    def __post_init__(self) -> None:
        check_choice("mixture", self.mixture, ("sills", "stations"))
        if self.variogram not in ("matern", "shapiro-botha"):
            raise ValueError(f"variogram must be 'matern' or 'shapiro-botha', not {self.variogram!r}.")
        if self.smoothness is not None and self.variogram != "matern":
            raise ValueError("A Shapiro–Botha curve has no smoothness. Leave it out, or pass variogram='matern'.")
        check_option("smoothness", self.smoothness, "a number from 0.5 to 2.5", lambda x: 0.5 <= x <= 2.5)
        check_option("spline_size", self.spline_size, "a whole number from 1 up", lambda n: n >= 1, whole=True)
        check_option("bandwidth", self.bandwidth, "a number of metres above zero", lambda x: x > 0)

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Fit a model at each station, and blend them."""
        variograms = station_variograms(sample, self.spline_size)
        fitted, total = variograms.fitted, len(sample.stations)
        if len(fitted) < total / 2:
            warn(
                f"Only {len(fitted)} of {total} stations share {FEWEST_SHARED_TIMES} times with enough others for a "
                "point variogram, so the covariance rests on those. method='adaptive' uses every reading."
            )
        mixture = _kernel_mixture(variograms, *fit_models(variograms, self), sample.stations.xy)
        if self.mixture == "stations":
            mixture = StationMixture(**vars(mixture))
        estimate = _select_bandwidth(mixture, sample, fitted, variograms.lag_limits, self.bandwidth, rng)
        return replace(estimate, notes=_notes(variograms, self) | estimate.notes)


def fit_models(variograms: StationVariograms, options: PointVariogram) -> tuple[list[VariogramModel], CorrelationBasis]:
    """Return a model for each station that can have one, and the basis that they can all be written in."""
    lag_limits = variograms.lag_limits
    if options.variogram == "shapiro-botha":
        basis = lag_limits.hole_effect_basis()
        return [fit_shapiro_botha(cloud, basis) for cloud in variograms.clouds()], basis
    smoothnesses = SMOOTHNESSES if options.smoothness is None else (float(options.smoothness),)
    return [fit_matern(cloud, lag_limits, smoothnesses) for cloud in variograms.clouds()], lag_limits.matern_basis()


def _notes(variograms: StationVariograms, options: PointVariogram) -> dict[str, str]:
    sizes, pairs = variograms.spline_sizes[variograms.fitted], int(variograms.collocated.sum()) // 2
    model = "Matérn" if options.variogram == "matern" else "Shapiro–Botha"
    least = f"{sizes.min()} to " if np.ptp(sizes) else ""
    return {
        "variograms": f"{model} models at {len(sizes)} of {counted(len(variograms.deviation), 'station')}"
        + ", each with a field of its own" * (options.mixture == "stations"),
        "splines": f"{least}{counted(int(sizes.max()), 'coefficient')} a station, "
        + ("chosen by AIC" if options.spline_size is None else f"for spline_size={options.spline_size}"),
        "nugget": f"from {counted(pairs, 'collocated pair')}" if pairs else "fitted, as no collocated pair measures it",
    }


def _kernel_mixture(
    variograms: StationVariograms, models: list[VariogramModel], basis: CorrelationBasis, xy: Floats
) -> LocalMixture:
    """Return the models on the anomalies' scale, in one basis, with an infinite bandwidth."""
    stations, lag_limits, ceiling = variograms.fitted, variograms.lag_limits, variograms.ceiling
    variance, whole = variograms.deviation[stations] ** 2, Dispersions.of(variograms.anomalies).semivariances
    nuggets = np.array([model.nugget for model in models])
    sills = np.array([m.sills if m.basis is basis else m.sills_in(basis, lag_limits, ceiling) for m in models])
    common = np.maximum(1 - nuggets - sills.sum(axis=1), 0) * variance * np.isfinite(ceiling)

    of_splines = _spline_variogram(variograms, whole, basis)
    nuggets, sills = nuggets * variance + of_splines.nugget, sills * variance[:, None] + of_splines.sills
    known, error = variograms.known[stations] * variance, nuggets
    if variograms.collocated.any():
        relative = whole / np.outer(variograms.deviation, variograms.deviation)
        error = np.maximum(collocated_nuggets(relative, variograms.collocated)[stations] * variance, known)
    # What a fitted nugget has beyond measurement error is microscale variation, which belongs to the field.
    sills = np.column_stack([np.maximum(nuggets - error, 0), sills])
    basis = CorrelationBasis(
        np.r_[_MICROSCALE * lag_limits.spacing, basis.ranges], np.r_[0.5, basis.smoothness], basis.frequencies
    )

    near = sills * basis.variograms(np.array([lag_limits.spacing]))
    kept = np.any(near > _NEGLIGIBLE * (error + near.sum(axis=1))[:, None], axis=0)
    return LocalMixture(xy[stations], np.inf, basis.only(kept), common, sills[:, kept], np.maximum(error - known, 0))


def _spline_variogram(variograms: StationVariograms, whole: Floats, basis: CorrelationBasis) -> VariogramModel:
    """Fit what the splines took from the semivariances, as it is kriged along with the rest.

    A spline has too few coefficients to support a model for each station, so all share this one.
    """
    pairs = np.triu(variograms.usable)
    taken = whole - Dispersions.of(variograms.standardised * variograms.deviation).semivariances
    distance, overlap = variograms.distance[pairs], variograms.overlap[pairs]
    edges = np.geomspace(variograms.lag_limits.spacing, variograms.lag_limits.extent, _DISTANCE_CLASSES, endpoint=False)
    classes = np.unique(np.digitize(distance * (1 - 1e-6), edges), return_inverse=True)[1]
    lag, target, size = (
        np.bincount(classes, overlap * each) / np.bincount(classes, overlap)
        for each in (distance, taken[pairs], whole[pairs])
    )
    unit = np.mean(variograms.deviation**2)
    design = np.column_stack([np.ones(len(lag)), basis.variograms(lag)])
    sills = unit * bounded_nnls(design, target / unit, 1 / np.maximum(size / unit, 1e-10))
    return VariogramModel(float(sills[0]), sills[1:], basis)


class _BandwidthTrial(NamedTuple):
    """A bandwidth, and its scores at held-out stations."""

    bandwidth: float
    scores: HeldOutScores


def _as_estimate(mixture: LocalMixture, sample: Replicates) -> CovarianceEstimate:
    """Give each station the nugget of its place."""
    stations = sample.stations
    return CovarianceEstimate(mixture, mixture.noise(stations) + LEAST_NUGGET * mixture.variance(stations))


def _select_bandwidth(
    mixture: LocalMixture,
    sample: Replicates,
    fitted: Integers,
    lag_limits: LagLimits,
    bandwidth: float | None,
    rng: np.random.Generator,
) -> CovarianceEstimate:
    """Return the mixture at the given bandwidth, or at the best; ``fitted`` are the stations at its centres."""
    folds = [fitted[fold] for fold in random_folds(sample.stations.xy[fitted], _FOLDS, rng)]

    def attempt(width: float) -> _BandwidthTrial:
        mixtures = [_without(replace(mixture, bandwidth=width), np.isin(fitted, fold)) for fold in folds]
        estimates = (_as_estimate(each, sample) for each in mixtures)
        return _BandwidthTrial(width, held_out_scores(sample, zip(estimates, folds, strict=True)))

    if bandwidth is None:
        widths = [np.inf, *np.geomspace(lag_limits.extent, lag_limits.spacing, _BANDWIDTHS)]
        chosen, note = _best_or_stationary([attempt(width) for width in widths])
    else:
        chosen, note = attempt(float(bandwidth)), f"{_length(bandwidth)}, as given"
    estimate = _as_estimate(replace(mixture, bandwidth=chosen.bandwidth), sample)
    inflation = variance_inflation(sample, estimate, folds, chosen.scores)
    return replace(estimate, variance_inflation=inflation, notes={"bandwidth": note})


def _best_or_stationary(trials: list[_BandwidthTrial]) -> tuple[_BandwidthTrial, str]:
    """Return the best trial, unless its gain over the first, stationary one is within one standard error."""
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
