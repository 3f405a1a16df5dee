"""Local fits joined by Higdon's (1998) kernel convolution, in the closed form of Paciorek and Schervish (2006).

    C(s, u) = σ(s) σ(u) |Σₛ|^¼ |Σᵤ|^¼ |Σ|^(−½) Matérn(√((s − u)ᵀ Σ⁻¹ (s − u))),   Σ = (Σₛ + Σᵤ) / 2

This is positive definite however the standard deviation ``σ`` and the kernel matrix ``Σₛ`` vary. Each Matérn term of a
stationary covariance takes this form, in its own coordinates, where the stationary kernel is the identity. So what
varies is a `Departure` from the stationary fit: a smooth average of those that were fitted in the windows nearby.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import AdaptiveCovariance
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.matern import MaternTerm, anisotropy_matrix, matern
from xr_nscov.covariance.structures import NestedModel, Structure
from xr_nscov.covariance.waves import Waves
from xr_nscov.performance import compiled

# A window has weight out to so many of its radii. Half of that is gone at 0.6, about midway to the next centre.
_REACH = 1.5
# The stationary fit has this weight everywhere, against one at a window's centre, and so takes over beyond them all.
_STATIONARY_WEIGHT = 0.03
# Waves are drawn for so many ranges, from the shortest to the longest: under an octave apart, for a span of thirty.
_RANGES_DRAWN = 6
# A place makes little use of the waves for other ranges than its own, so there are twice as many as usual.
_SETS_OF_WAVES = 2


class Departure(NamedTuple):
    """How local covariances differ from a stationary one. Zeros are no difference.

    Attributes
    ----------
    log_deviations, log_ranges
        (..., term) logarithms of the factors on the standard deviations and on the ranges.
    shear
        (..., 2) further anisotropy: squared distances are those of the metric `anisotropy_matrix`.
    log_noise
        The logarithm of the factor on the noise's standard deviation.
    """

    log_deviations: Floats
    log_ranges: Floats
    shear: Floats
    log_noise: Floats

    @classmethod
    def unpack(cls, values: Floats) -> Self:
        """Name the parts of (..., parameter) values."""
        log_deviations, log_ranges = np.split(values[..., :-3], 2, axis=-1)
        return cls(log_deviations, log_ranges, values[..., -3:-1], values[..., -1])

    @property
    def kernels(self) -> Floats:
        """The (term, place, 2, 2) kernel matrices, each the inverse of a local metric."""
        return np.exp(2 * self.log_ranges.T)[..., None, None] * anisotropy_matrix(-self.shear)


@dataclass(frozen=True)
class WindowCovariance:
    """A stationary covariance, and its (window, parameter) ``departures`` in circles with these centres and radii."""

    stationary: AdaptiveCovariance
    centres: Floats
    radii: Floats
    departures: Floats

    def departure(self, sites: Sites) -> Departure:
        """Return the windows' departures, smoothed to some sites."""
        smoothed = np.zeros((len(sites), self.departures.shape[1]))
        _smooth(smoothed, np.ascontiguousarray(sites.xy, float), self.centres, _REACH * self.radii, self.departures)
        return Departure.unpack(smoothed)

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the field's covariance, without noise."""
        (loadings_a, terms_a), (loadings_b, terms_b) = a.remembered(self, self._terms), b.remembered(self, self._terms)
        total = np.dot(loadings_a, loadings_b.T)
        for one, other in zip(terms_a, terms_b, strict=True):
            total += one.between(other)
        return total

    def variance(self, sites: Sites) -> Floats:
        """Return the field's variance."""
        loadings, terms = sites.remembered(self, self._terms)
        return np.sum(loadings**2, axis=1) + sum(each.term.amplitude**2 for each in terms)

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return self.stationary.noise(sites) * np.exp(2 * self.departure(sites).log_noise)

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return random Fourier features for simulation."""
        loadings, terms = self._terms(sites)
        squared_ranges = np.linalg.eigvalsh(Departure.unpack(self.departures).kernels)
        spans = [np.geomspace(each.min(initial=1), each.max(initial=1), _RANGES_DRAWN) for each in squared_ranges]
        return np.hstack([loadings, *(term.features(span, rng) for term, span in zip(terms, spans, strict=True))])

    def nested_model(self, sites: Sites) -> NestedModel:
        """Return the stationary fit's structures, with the local sills, ranges and anisotropies."""
        model, structures = self.stationary.nested_model(sites), {}
        to_coordinates = self.stationary.stretch / self.stationary.basis.radius
        for name, stretch, (term, kernels) in zip(model.structures, to_coordinates, self._terms(sites)[1], strict=True):
            jacobian = stretch @ np.linalg.cholesky(np.linalg.inv(kernels))
            local = Structure.from_jacobian(term.amplitude**2, jacobian, term.smoothness)
            structures[name] = local._replace(covariate_ranges=model.structures[name].covariate_ranges)
        return model._replace(structures=structures)

    def _terms(self, sites: Sites) -> tuple[Floats, list["ConvolvedTerm"]]:
        (loadings, terms), departure = self.stationary.terms(sites), self.departure(sites)
        return loadings, [
            ConvolvedTerm(term._replace(amplitude=factor * term.amplitude), kernels)
            for term, factor, kernels in zip(terms, np.exp(departure.log_deviations.T), departure.kernels, strict=True)
        ]


class ConvolvedTerm(NamedTuple):
    """A Matérn term at some sites, with (site, 2, 2) kernel matrices on the map's axes. Covariates keep theirs."""

    term: MaternTerm
    kernels: Floats

    def between(self, other: "ConvolvedTerm") -> Floats:
        """Return the covariance with the same term at other sites."""
        distance, scale = np.empty((2, len(self.kernels), len(other.kernels)))
        _fill_pairs(distance, scale, self._by_rows(), other._by_rows())
        return np.multiply(scale, matern(distance, self.term.smoothness), out=scale)

    def features(self, squared_ranges: Floats, rng: np.random.Generator) -> Floats:
        """Return waves whose heights follow the root of each site's own spectrum.

        A Matérn is a mixture of Gaussian correlations, with spectra ``|Σ|^½ exp(−g ωᵀ Σ ω)`` and a gamma-distributed
        ``g``. For each ``g``, the convolution of two kernels is the product of the roots of their spectra. The waves
        are those of isotropic Matérns with any of the ``squared_ranges``, reweighted by importance sampling.
        """
        (amplitude, coordinates, smoothness), axes = self.term, self.term.coordinates.shape[1]
        waves = Waves.of_matern(axes, smoothness, rng, sets=_SETS_OF_WAVES)
        g = rng.gamma(smoothness + axes / 2, 1 / (1 + np.sum((2 * np.pi * waves.frequencies) ** 2, axis=1)))
        frequencies = waves.frequencies.copy()
        frequencies[:, :2] /= np.sqrt(rng.choice(squared_ranges, (len(g), 1)))
        scaled = 2 * np.pi * np.sqrt(g)[:, None] * frequencies[:, :2]
        drawn = np.mean(squared_ranges * np.exp(-np.outer(np.sum(scaled**2, axis=1), squared_ranges)), axis=1)
        exponents = self.kernels.reshape(-1, 4) @ np.einsum("wi,wj->ijw", scaled, scaled).reshape(4, -1)
        heights = (amplitude * np.linalg.det(self.kernels) ** 0.25)[:, None] * np.exp(-exponents / 2)
        return heights * Waves(frequencies, waves.phases, waves.heights / np.sqrt(drawn)).features(coordinates)

    def _by_rows(self) -> Floats:
        """Return as rows ``σ |Σ|^¼``, the three entries of ``Σ / 2``, and the coordinates."""
        xx, xy, _, yy = self.kernels.reshape(-1, 4).T
        height = self.term.amplitude * (xx * yy - xy**2) ** 0.25
        return np.array([height, xx / 2, xy / 2, yy / 2, *self.term.coordinates.T])


@compiled
def _fill_pairs(distance: Floats, scale: Floats, a: Floats, b: Floats) -> None:
    """Fill in the Matérn's argument and the factor before it, given both sides' `ConvolvedTerm._by_rows`."""
    for i in range(a.shape[1]):
        squared, factor = distance[i], scale[i]
        for j in range(b.shape[1]):
            xx, xy, yy = a[1, i] + b[1, j], a[2, i] + b[2, j], a[3, i] + b[3, j]
            x, y, inverse_determinant = a[4, i] - b[4, j], a[5, i] - b[5, j], 1 / (xx * yy - xy * xy)
            squared[j] = (yy * x * x - 2 * xy * x * y + xx * y * y) * inverse_determinant
            factor[j] = a[0, i] * b[0, j] * np.sqrt(inverse_determinant)
        for covariate in range(6, len(a)):
            for j in range(b.shape[1]):
                squared[j] += (a[covariate, i] - b[covariate, j]) ** 2
        for j in range(b.shape[1]):
            squared[j] = np.sqrt(squared[j])


@compiled
def _smooth(smoothed: Floats, xy: Floats, centres: Floats, reaches: Floats, values: Floats) -> None:
    """Average the windows' values with the kernel ``(1 − d²)⁴``, whose edge leaves no crease in a map."""
    for site in range(len(xy)):
        total = _STATIONARY_WEIGHT
        for window in range(len(centres)):
            squared = (xy[site, 0] - centres[window, 0]) ** 2 + (xy[site, 1] - centres[window, 1]) ** 2
            if squared < reaches[window] ** 2:
                weight = (1 - squared / reaches[window] ** 2) ** 4
                total += weight
                for parameter in range(values.shape[1]):
                    smoothed[site, parameter] += weight * values[window, parameter]
        smoothed[site] /= total
