"""A stationary part plus the EOFs of what it leaves (Nychka and Saltzman 1998; Holland and others 1999).

As Barber (2002, §1.2.2) reviews it, the EOFs are the leading eigenvectors of the stations' sample covariance less the
stationary part. Each depends on the other, so the fit alternates between them:

1. Take the sample covariance, with gaps in expectation under the present fit (EM), and its EOFs.
2. Fit a covariance to the EOFs themselves, by REML, to krige them with.
3. Refit the stationary part by REML, beside the kriged EOFs.

Their number is chosen by cross-validation over the stations, and must clearly beat a stationary fit there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import eigh

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.eof import EOFCovariance, KrigedEOFs
from xr_nscov.estimation.adaptive_family import AdaptiveFamily, fit_stationary
from xr_nscov.estimation.inputs import CovarianceEstimate, Parameters, Replicates
from xr_nscov.estimation.reml import Block, ChainRule, expected_scatter, maximise
from xr_nscov.estimation.selection import HeldOutScores, held_out_scores, random_folds, variance_inflation
from xr_nscov.messages import counted
from xr_nscov.methods.option_checks import check_option
from xr_nscov.solvers.missing import informative_rows

# The numbers of EOFs that are tried in turn.
_MODES = (1, 2, 3, 4, 6, 8, 12, 16)
# One pattern may gain little until the next is out too, so the search ends only after so many fail to beat the best.
_PATIENCE = 3
# With fewer times, or fewer stations, the leading eigenvector is mostly chance.
_FEWEST_TIMES, _FEWEST_STATIONS = 10, 10
# There are at least so many times and stations to an EOF, or the stationary part would be left nothing to fit.
_DATA_FOR_A_MODE = 3
# A thinned network resolves the EOFs less well, but each fold costs an eigendecomposition.
_FOLDS = 6
# A fold's first round still fills the gaps under EOFs that saw the held stations. Little of that outlasts two more.
_ROUNDS_FOR_A_FOLD = 3
# The best of several trials must gain this many standard errors, as one would often be luck.
_CLEAR_GAIN = 2.0
# A trial carries on from the last one, so it takes few rounds. The final fit takes so many more.
_TRIAL_ROUNDS, _FINAL_ROUNDS = 2, 2
# The next round moves the optimum anyway, so each stops at this gain in log likelihood a reading.
_TOLERANCE = 2e-3


@dataclass(frozen=True, kw_only=True)
class EOF:
    """A stationary covariance plus a few empirical orthogonal functions of what it leaves, kriged between stations.

    It suits a long series in which the same patterns come and go. It takes no snapshot.

    Parameters
    ----------
    modes
        The number of EOFs, at most a third of the stations and of the times. By default it is chosen by
        cross-validation over the stations, and the fit is stationary if no number does clearly better.

    Examples
    --------
    >>> import xr_nscov as ns
    >>> ozone = ns.datasets.midwest_ozone().isel(station=slice(0, None, 8))
    >>> model = ozone.nscov.fit(ns.EOF(modes=2), transform=None)
    >>> model.parameters["eof"].dims
    ('mode', 'station')
    """

    name: ClassVar[str] = "eof"
    modes: int | None = None

    def __post_init__(self) -> None:
        check_option("modes", self.modes, "a whole number from 1 up", lambda count: count >= 1, whole=True)

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Add EOFs to a stationary fit, as many as are given or as held-out stations bear out."""
        counts, family = self._counts(sample), AdaptiveFamily.of(sample)
        stationary = HybridFit(family, fit_stationary(family, pilot.parameters).checked())
        folds = random_folds(sample.stations.xy, _FOLDS, rng)
        best, baseline = _select_modes(stationary, counts, folds), stationary.held_out_scores(folds)
        gains = baseline.crps - best.scores.crps
        if self.modes is None and gains.mean() <= _CLEAR_GAIN * gains.std() / np.sqrt(len(gains)):
            note = "0, so stationary, as no EOF does clearly better at held-out stations"
            return replace(stationary.estimate(), notes={"modes": note})
        fit = best.fit.refined(best.modes, _FINAL_ROUNDS)
        estimate, scores = fit.estimate(), fit.held_out_scores(folds)
        source = "as given" if self.modes else "chosen at held-out stations"
        note = f"{best.modes}, {source}; {scores.against_stationary(baseline)}"
        inflation = variance_inflation(sample, estimate, folds, scores)
        return replace(estimate, variance_inflation=inflation, notes={"modes": note})

    def _counts(self, sample: Replicates) -> list[int]:
        """Return the given number of EOFs, or those to try; or refuse a record that cannot show them."""
        times = int(informative_rows(np.isfinite(sample.values), sample.drift).sum())
        places = len(np.unique(sample.stations.xy, axis=0))
        if times < _FEWEST_TIMES:
            raise ValueError(
                f"EOFs are patterns that recur over time, so method='eof' needs at least {_FEWEST_TIMES} times with "
                f"enough readings, and has {times}. Use method='moving-window' or 'adaptive', which take a snapshot."
            )
        if places < _FEWEST_STATIONS:
            raise ValueError(
                f"method='eof' needs stations in at least {_FEWEST_STATIONS} places, and has {places}. "
                "Use method='stationary'."
            )
        most = min(times, places - sample.drift_terms) // _DATA_FOR_A_MODE
        if self.modes is None:
            return [count for count in _MODES if count <= max(most, 1)]
        if self.modes > max(most, 1):
            raise ValueError(
                f"{counted(times, 'time')} at {counted(places, 'place')} cannot support {self.modes} EOFs. "
                f"Pass at most modes={max(most, 1)}, or leave it out."
            )
        return [int(self.modes)]


@dataclass(frozen=True)
class HybridFit:
    """The stationary part's ``parameters``, with any EOFs and the parameters of the covariance that kriges those.

    As a `CovarianceFamily`, it varies the stationary part and holds the EOFs.
    """

    stationary: AdaptiveFamily
    parameters: Parameters
    eofs: KrigedEOFs | None = None
    eof_parameters: Parameters | None = None

    @property
    def sample(self) -> Replicates:
        """The data to be fitted."""
        return self.stationary.sample

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, ChainRule]:
        """Return the covariance between some stations' measurements, and its chain rule."""
        matrix, chain_rule = self.stationary.matrix(parameters, stations)
        return matrix if self.eofs is None else matrix + self._of_eofs[np.ix_(stations, stations)], chain_rule

    def estimate(self) -> CovarianceEstimate:
        """Return the covariance and the stations' nuggets."""
        estimate = self.stationary.estimate(self.parameters)
        if self.eofs is None:
            return estimate
        covariance = EOFCovariance(self.stationary.covariance(self.parameters), self.eofs)
        return CovarianceEstimate(covariance, estimate.station_noise)

    def refined(self, modes: int, rounds: int) -> "HybridFit":
        """Alternate between so many EOFs and the stationary part."""
        fit, stations = self, self.sample.stations
        for _ in range(rounds):
            values = fit._eofs_at(np.arange(len(stations)), modes)
            family = AdaptiveFamily.of(Replicates(stations, values, 0, np.zeros(len(stations))))
            shape = maximise(family, prior := family.prior(), fit.eof_parameters or prior.centre, _TOLERANCE).parameters
            fit = replace(fit, eofs=KrigedEOFs(stations, values, family.covariance(shape)), eof_parameters=shape)
            fit = replace(fit, parameters=maximise(fit, self.stationary.prior(), fit.parameters, _TOLERANCE).parameters)
        return fit

    def held_out_scores(self, folds: Sequence[Integers]) -> HeldOutScores:
        """Predict each fold with the EOFs of the other stations. The few parameters of the covariances are kept."""
        return held_out_scores(self.sample, ((self._without(fold).estimate(), fold) for fold in folds))

    def _without(self, held: Integers) -> "HybridFit":
        if self.eofs is None:
            return self
        fit, kept = self, np.delete(np.arange(len(self.sample.stations)), held)
        # The gaps must be filled again without the held stations, or the EOFs would know their readings.
        for _ in range(_ROUNDS_FOR_A_FOLD if np.isnan(self.sample.values).any() else 1):
            values = fit._eofs_at(kept, len(self.eofs.values))
            fit = replace(self, eofs=replace(self.eofs, stations=self.sample.stations[kept], values=values))
        return fit

    def _eofs_at(self, stations: Integers, modes: int) -> Floats:
        """Return the EOFs of some stations' sample covariance, less the stationary part and the nugget."""
        scatter = expected_scatter(self, Block(stations), self.parameters).matrix
        remainder = scatter - self.stationary.matrix(self.parameters, stations)[0]
        return leading_eofs(remainder, self.sample.drift[stations], modes)

    @cached_property
    def _of_eofs(self) -> Floats:
        assert self.eofs is not None
        # The stations themselves would remember a matrix for every fit on the way.
        sites = self.sample.stations[:]
        return self.eofs.between(sites, sites)


def leading_eofs(matrix: Floats, drift: Floats, modes: int) -> Floats:
    """Return the leading (mode, station) eigenvectors, times the roots of their eigenvalues' positive parts.

    Whatever lies along the (station, term) drift is taken out first, as the readings say nothing of it.
    """
    for _ in range(2):
        matrix = (matrix - drift @ (np.linalg.pinv(drift) @ matrix)).T
    eigenvalues, eigenvectors = eigh(matrix, subset_by_index=(len(matrix) - modes, len(matrix) - 1))
    eofs = (eigenvectors * np.sqrt(eigenvalues.clip(0))).T[::-1]
    # An eigenvector's sign is arbitrary, so its largest value is made positive.
    return eofs * np.sign(eofs.max(axis=1) + eofs.min(axis=1))[:, None]


class _Trial(NamedTuple):
    """A fit with so many EOFs, and its scores at stations that they were not taken from."""

    modes: int
    fit: HybridFit
    scores: HeldOutScores


def _select_modes(fit: HybridFit, counts: Sequence[int], folds: Sequence[Integers]) -> _Trial:
    """Add EOFs until the held-out scores stop improving."""
    best = None
    for position, modes in enumerate(counts):
        fit = fit.refined(modes, _TRIAL_ROUNDS)
        trial = _Trial(modes, fit, fit.held_out_scores(folds))
        if best is None or trial.scores.total < best.scores.total:
            best = trial
        if position - counts.index(best.modes) >= _PATIENCE:
            break
    assert best is not None
    return best
