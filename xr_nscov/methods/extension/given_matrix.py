"""Extending a matrix ``Γ`` that is known, and is to be reproduced at the stations (Nott and Dunsmuir 2002, section 2).

The stationary fits are made to ``Γ`` rather than to the readings, so one snapshot is enough. Any nugget that they find
in ``Γ`` stays in the field, as microscale variation. The readings give only the noise that they have beyond ``Γ``.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.adaptive import AdaptiveCovariance, RadialBasis
from xr_nscov.estimation.adaptive_family import AdaptiveFamily, fit_stationary
from xr_nscov.estimation.inputs import Parameters, Replicates
from xr_nscov.estimation.reml import ChainRule, Prior, maximise
from xr_nscov.messages import warn
from xr_nscov.methods.deformation.scaling import median_spacing
from xr_nscov.methods.extension.local_fits import MatrixExtension
from xr_nscov.methods.extension.station_matrix import StationMatrices
from xr_nscov.solvers.dense import station_covariance

# The range of microscale variation, in spacings of the stations: neighbours share none of it.
_MICROSCALE = 0.02
# The readings' noise starts at this share of their contrast, and two spreads are a factor of twenty in that.
_NOISE_SHARE, _LOG_NOISE_SPREAD = 0.1, 1.5
# One season's variance, or one snapshot's, may differ from another's by this factor. More suggests other units.
_MOST_MISMATCH = 4.0


@dataclass(frozen=True)
class GivenMatrixExtension(MatrixExtension):
    """Its ``sample`` has the matrix as its exact covariance. ``noise`` is the variance that the readings add."""

    noise: float

    @classmethod
    def of(cls, matrix: Floats, readings: Replicates, shrinkage: float) -> Self:
        """Fit a stationary covariance to the matrix, shrink toward it, and see what the readings add."""
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        root = eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T
        values = np.sqrt(len(root)) * np.vstack([root, -root])
        sample = replace(readings, values=values, known_noise=np.zeros(len(root)))
        _warn_of_mismatch(readings, sample)
        family = AdaptiveFamily(sample, RadialBasis.around(sample.stations.xy, 0))
        stationary = family.estimate(fit_stationary(family, family.prior().centre).checked())
        # The root leaves out eigenvalues that rounding made negative.
        shrunk = (1 - shrinkage) * root @ root + shrinkage * station_covariance(sample.field(stationary).system)
        matrices = StationMatrices(matrix, shrunk)
        return cls(sample, family, stationary, matrices, np.arange(len(root)), _fit_noise(shrunk, readings))

    def local_covariances(self, centres: Floats) -> tuple[AdaptiveCovariance, ...]:
        """Return the local fits, with the readings' noise as their nugget."""
        microscale = _MICROSCALE * median_spacing(self.sample.stations.xy)
        return tuple(_with_microscale(each, microscale, self.noise) for each in super().local_covariances(centres))

    def field_and_nugget(self) -> tuple[Floats, Floats]:
        """Return the matrix itself, but for stations at one place: they share a field, and the rest is their noise."""
        matrix = self.matrices.shrunk[np.ix_(self.used, self.used)]
        stations = self.sample.stations[self.used]
        place = np.unique(np.hstack([stations.xy, stations.covariates]), axis=0, return_inverse=True)[1].ravel()
        together = place[:, None] == place
        mean = together / together.sum(axis=1)
        departure = np.eye(len(place)) - mean
        own = np.sum(departure @ matrix * departure, axis=1) / np.maximum(departure.diagonal(), 0.5)
        return mean @ matrix @ mean.T, self.noise + own


@dataclass(frozen=True)
class _PlusNoise:
    """The family of a fixed matrix and white noise."""

    sample: Replicates
    fixed: Floats

    def matrix(self, parameters: Parameters, stations: Integers) -> tuple[Floats, ChainRule]:
        noise = np.exp(2 * parameters["level"])
        matrix = self.fixed[np.ix_(stations, stations)] + np.diag(noise + self.sample.known_noise[stations])
        return matrix, lambda gradient: {"level": 2 * noise * np.trace(gradient)}


def _fit_noise(matrix: Floats, readings: Replicates) -> float:
    """Return the most likely variance of noise on top of the matrix, which also lets the matrix be singular."""
    prior = Prior({"level": np.log([_NOISE_SHARE * readings.contrast()])}, {"level": _LOG_NOISE_SPREAD})
    return float(np.exp(2 * maximise(_PlusNoise(readings, matrix), prior, prior.centre).parameters["level"][0]))


def _with_microscale(fit: AdaptiveCovariance, range_: float, nugget: float) -> AdaptiveCovariance:
    """Turn a stationary fit's nugget into one more term, an exponential of short range, and give it a new nugget."""
    return replace(
        fit,
        smoothness=np.append(fit.smoothness, 0.5),
        stretch=np.vstack([fit.stretch, [np.eye(2) * fit.basis.radius / range_]]),
        covariate_stretch=np.vstack([fit.covariate_stretch, fit.covariate_stretch[-1:]]),
        levels=np.append(fit.levels, np.log(nugget) / 2),
        variation=np.pad(fit.variation, [(0, 0), (0, 1)]),
    )


def _warn_of_mismatch(readings: Replicates, implied: Replicates) -> None:
    ratio = max(readings.contrast() ** 2 - readings.known_noise.mean(), 0) / implied.contrast() ** 2
    if not 1 / _MOST_MISMATCH < ratio < _MOST_MISMATCH:
        warn(
            f"The stations' anomalies differ by {ratio:.3g} times the variance that matrix= gives them, so the "
            "standard errors will be wrong. It must hold covariances, not correlations, in the data's units squared "
            "or on the scale of the transform= that was given."
        )
