"""The default method: penalised REML for a covariance as nonstationary as held-out stations show it to be.

The covariance is `AdaptiveFamily`'s. Its departures from a stationary one have Gaussian priors of spread
``flexibility / √times``. The flexibility is chosen by cross-validation over the stations, and must beat a stationary
fit by the one-standard-error rule (Breiman and others 1984).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar, NamedTuple

import numpy as np

from xr_nscov.arrays import Integers
from xr_nscov.estimation.adaptive_family import AdaptiveFamily, fit_stationary
from xr_nscov.estimation.inputs import CovarianceEstimate, Parameters, Replicates
from xr_nscov.estimation.reml import Optimum, Prior, improve, maximise
from xr_nscov.estimation.selection import HeldOutScores, held_out_scores, random_folds, variance_inflation
from xr_nscov.solvers.ordering import multiscale_sample

# The basis has a function for each of so many stations. More add only detail that the prior suppresses.
_BASIS_SIZE = 40
# Each fold is a refit at every flexibility, so they are few.
_FOLDS = 4
# The flexibility is chosen at a subsample of at most so many stations, which tell two flexibilities well apart.
_MOST_JUDGED = 4000
# With fewer stations, a fold's scores could not tell one flexibility from another.
_FEWEST_STATIONS = 10
# Steps of 2.5, from barely nonstationary to nearly unpenalised. The score is flat between them.
_FLEXIBILITIES = (0.3, 0.75, 1.9, 4.7, 12.0)
# A wider prior would let a standard deviation change more than tenfold across the map, on no evidence.
_WIDEST_SPREAD = 1.0
# On a finer basis the log ranges stay this close to the stationary fit's. Otherwise the longest runs off to infinity,
# and its amplitude turns into a trend surface whose error no interval includes.
_RANGE_SPREAD = 0.15
# A fold's fit starts from that of the last flexibility, and need only rank the two.
_STEPS_FOR_A_FOLD = 25
# The final fit starts from the mean of the folds' fits, so it may stop at this gain in log likelihood a reading.
_TOLERANCE = 5e-4


@dataclass(frozen=True, kw_only=True)
class Adaptive:
    """A smooth and a rough Matérn field on a deformed plane, with variances that change from place to place.

    This is the default method. It takes a series or a snapshot, from stations or areas.

    Parameters
    ----------
    flexibility
        How far the covariance may depart from a stationary one: 0 is stationary, 1 moderate and
        10 nearly unpenalised. By default it is chosen by cross-validation over the stations.

    Examples
    --------
    >>> import xr_nscov as ns
    >>> ozone = ns.datasets.midwest_ozone().isel(station=slice(0, None, 8))
    >>> model = ozone.nscov.fit(ns.Adaptive(flexibility=1), transform=None)
    >>> model.krige(resolution=50_000)["prediction"].dims
    ('time', 'y', 'x')
    """

    name: ClassVar[str] = "adaptive"
    flexibility: float | None = None

    def __post_init__(self) -> None:
        if self.flexibility is not None and not (isinstance(self.flexibility, Real) and self.flexibility >= 0):
            raise ValueError(f"flexibility must be a number from zero up, or None, not {self.flexibility!r}.")

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Maximise the penalised likelihood, starting from the stationary fit."""
        family = AdaptiveFamily.of(sample, _BASIS_SIZE)
        many = len(sample.stations) > _MOST_JUDGED
        judged = multiscale_sample(sample.stations, _MOST_JUDGED) if many else np.arange(len(sample.stations))
        trial = replace(family, sample=sample.of_stations(judged)) if many else family
        prior = trial.prior()
        start = prior.centre | {name: value for name, value in pilot.parameters.items() if prior.spread[name]}
        stationary = fit_stationary(trial, start)

        def refit(flexibility: float, start: Parameters, note: str) -> CovarianceEstimate:
            prior, noise = _prior(family, flexibility, stationary.parameters), np.zeros(len(sample.stations))
            noise[judged] = start["station_noise"]
            optimum = maximise(family, prior, start | {"station_noise": noise}, _TOLERANCE)
            return replace(family.estimate(optimum.checked()), notes={"flexibility": note})

        if self.flexibility is not None:
            return refit(self.flexibility, stationary.parameters, f"{self.flexibility:g}, as given")
        if len(sample.stations) < _FEWEST_STATIONS:
            return refit(0, stationary.parameters, f"0, as there are under {_FEWEST_STATIONS} stations")

        folds = random_folds(trial.sample.stations.xy, _FOLDS, rng)
        stiff, chosen = _select_flexibility(trial, stationary, folds)
        gain = 1 - chosen.scores.total / stiff.scores.total
        note = f"{chosen.flexibility:g}, chosen at held-out stations, where " + (
            f"the anomalies' CRPS is {gain:.1%} below a stationary fit's" if gain else "a stationary fit does as well"
        )
        average = {name: np.mean([fit[name] for fit in chosen.fits], axis=0) for name in start}
        estimate = refit(chosen.flexibility, average, note)
        seen = replace(estimate, station_noise=estimate.station_noise[judged])
        return replace(estimate, variance_inflation=variance_inflation(trial.sample, seen, folds, chosen.scores))


class _Trial(NamedTuple):
    """One flexibility: a fit without each fold, and its scores there."""

    flexibility: float
    fits: list[Parameters]
    scores: HeldOutScores


def _prior(family: AdaptiveFamily, flexibility: float, stationary: Parameters) -> Prior:
    """Weigh the penalty against one time step: more times say little more about the places between stations."""
    prior = family.prior(min(flexibility / np.sqrt(len(family.sample.values)), _WIDEST_SPREAD))
    if len(family.basis.centres) <= _BASIS_SIZE:
        return prior
    return Prior(prior.centre | {"log_range": stationary["log_range"]}, prior.spread | {"log_range": _RANGE_SPREAD})


def _select_flexibility(
    family: AdaptiveFamily, stationary: Optimum, folds: Sequence[Integers]
) -> tuple[_Trial, _Trial]:
    """Loosen the penalty until held-out scores worsen; return the stationary trial and the one to use."""
    sample = family.sample
    everyone, enough = np.arange(len(sample.stations)), 1e-5 * np.isfinite(sample.values).sum()
    training = [[each.within(np.delete(everyone, fold)) for each in stationary.scatters] for fold in folds]

    def attempt(flexibility: float, starts: list[Parameters]) -> _Trial:
        prior, pairs = _prior(family, flexibility, stationary.parameters), zip(starts, training, strict=True)
        fits = [improve(family, prior, start, scatters, _STEPS_FOR_A_FOLD, enough)[0] for start, scatters in pairs]
        return _Trial(flexibility, fits, held_out_scores(sample, zip(map(family.estimate, fits), folds, strict=True)))

    best = stiff = attempt(0, [stationary.parameters] * len(folds))
    for flexibility in _FLEXIBILITIES:
        if best.flexibility >= _WIDEST_SPREAD * np.sqrt(len(sample.values)):
            break
        trial = attempt(flexibility, best.fits)
        if trial.scores.total > best.scores.total:
            break
        best = trial
    return stiff, stiff if stiff.scores.within_one_standard_error(best.scores) else best
