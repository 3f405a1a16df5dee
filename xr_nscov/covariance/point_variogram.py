"""Barber's (2002) point variograms, each of which holds near one station, blended by a kernel.

    C(s, u) = Σₖ aₖ(s) aₖ(u) Rₖ(|s − u|),   aₖ²(s) = Σᵢ wᵢ²(s) sillᵢₖ

Every station's variogram is a nested model in the same few correlations ``Rₖ``: Matérns, or the hole effects
``sin(ωh) / ωh`` of Shapiro and Botha's (1991) nonparametric fit. The cost is then that of the basis, not of the
stations. The weights ``wᵢ`` are a Gaussian kernel, scaled so that their squares sum to one.

That is `LocalMixture`. `StationMixture` is the thesis's own (3.8), with an independent field for each station::

    C(s, u) = Σᵢ wᵢ(s) wᵢ(u) Σₖ sillᵢₖ Rₖ(|s − u|)
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.matern import add_matern, fourier_features, matern
from xr_nscov.covariance.structures import NestedModel, Structure
from xr_nscov.performance import compiled

# Far from every station this is all that is left of the kernel, so the local fits count equally there.
_KERNEL_FLOOR = 0.01
# A hole effect has one frequency, so its simulation draws only directions; this many cover the sphere well.
_DIRECTIONS = 64
# Nine terms of the Taylor series of sin(x) / x are within 1e-13 for |x| up to π/2.
_SINE_SERIES = np.array([(-1) ** term / factorial(2 * term + 1) for term in reversed(range(9))])


def kernel_weights(xy: Floats, centres: Floats, bandwidth: float) -> Floats:
    """Return Barber's (site, centre) weights, scaled so that their squares sum to one at each site."""
    weights = np.exp(-np.minimum(cdist(xy, centres, "sqeuclidean") / bandwidth**2, 50)) + _KERNEL_FLOOR
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


@dataclass(frozen=True)
class CorrelationBasis:
    """Isotropic correlations: a Matérn for each range and smoothness, then ``sin(ωh) / ωh`` for each frequency."""

    ranges: Floats
    smoothness: Floats
    frequencies: Floats

    def variograms(self, distance: Floats) -> Floats:
        """Return the (distance, correlation) semivariograms of unit sill."""
        return 1 - np.column_stack([np.empty((len(distance), 0)), *self.correlations(distance)])

    def correlations(self, distance: Floats) -> Iterator[Floats]:
        """Yield each correlation at some distances."""
        for scale, order in zip(self.ranges, self.smoothness, strict=True):
            yield matern(distance / scale, order)
        for frequency in self.frequencies:
            yield np.sinc(distance * (frequency / np.pi))

    def features(self, xy: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield each correlation's random Fourier features."""
        for scale, order in zip(self.ranges, self.smoothness, strict=True):
            yield fourier_features(xy / scale, order, rng)
        for frequency in self.frequencies:
            yield _hole_effect_features(xy * frequency, rng)

    def only(self, kept: Booleans) -> "CorrelationBasis":
        """Return some of the correlations."""
        materns, holes = np.split(kept, [len(self.ranges)])
        return CorrelationBasis(self.ranges[materns], self.smoothness[materns], self.frequencies[holes])


@dataclass(frozen=True)
class LocalMixture:
    """A nested model whose partial sills and nugget are kernel averages of the stations' own.

    Attributes
    ----------
    centres
        (station, 2) places of the local fits.
    bandwidth
        In metres. Infinity gives the stationary average of the fits.
    shapes
        The correlations ``Rₖ``.
    common, nuggets
        Each fit's variance that is shared at any distance, and that is not shared at all.
    sills
        (station, correlation) partial sills.
    """

    centres: Floats
    bandwidth: float
    shapes: CorrelationBasis
    common: Floats
    sills: Floats
    nuggets: Floats

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the field's covariance, without noise."""
        common_a, materns_a, holes_a = a.remembered(self, self._amplitudes)
        common_b, materns_b, holes_b = b.remembered(self, self._amplitudes)
        total, shapes = np.dot(common_a.T, common_b), self.shapes
        for scale, order, one, other in zip(shapes.ranges, shapes.smoothness, materns_a, materns_b, strict=True):
            add_matern(total, a.xy / scale, b.xy / scale, one, other, order)
        if len(shapes.frequencies):
            distance = cdist(a.xy, b.xy)
            for frequency, one, other in zip(shapes.frequencies, holes_a, holes_b, strict=True):
                _add_hole_effect(total, distance, frequency, np.ascontiguousarray(one), np.ascontiguousarray(other))
        return total

    def variance(self, sites: Sites) -> Floats:
        """Return the field's variance."""
        return np.sum(np.vstack(sites.remembered(self, self._amplitudes)) ** 2, axis=0)

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return self._average(sites, self.nuggets)

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return random Fourier features for simulation."""
        common, *amplitudes = np.vstack(self._amplitudes(sites))[..., None]
        pairs = zip(amplitudes, self.shapes.features(sites.xy, rng), strict=True)
        return np.hstack([common, *(amplitude * features for amplitude, features in pairs)])

    def nested_model(self, sites: Sites) -> NestedModel:
        """Return a structure for each correlation of the basis, with the kernel average of the stations' sills."""
        (common, materns, holes), shapes, structures = self._amplitudes(sites), self.shapes, {}
        for number, amplitude in enumerate(materns):
            range_, smoothness = shapes.ranges[number], shapes.smoothness[number]
            structures[f"matern {number + 1}"] = Structure.isotropic(amplitude**2, range_, smoothness)
        for number, amplitude in enumerate(holes):
            range_ = 1 / shapes.frequencies[number]
            structures[f"hole effect {number + 1}"] = Structure.isotropic(amplitude**2, range_, np.nan)
        return NestedModel(structures, common[0] ** 2)

    def _average(self, sites: Sites, values: Floats) -> Floats:
        return kernel_weights(sites.xy, self.centres, self.bandwidth) ** 2 @ values

    def _amplitudes(self, sites: Sites) -> list[Floats]:
        """Return the (correlation, site) standard deviations of the common signal, the Matérns and the hole effects."""
        variances = self._average(sites, np.column_stack([self.common, self.sills]))
        return np.split(np.sqrt(variances).T, [1, 1 + len(self.shapes.ranges)])


@dataclass(frozen=True)
class StationMixture(LocalMixture):
    """A kernel-weighted sum of independent fields, each with one station's variogram.

    Its variance is that of `LocalMixture`. But places under different kernels share no field, so correlation fades
    beyond the bandwidth whatever the variograms say.
    """

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the field's covariance, without noise."""
        one, other = (kernel_weights(each.xy, self.centres, self.bandwidth) for each in (a, b))
        total = one @ (self.common * other).T
        for sills, correlation in zip(self.sills.T, self.shapes.correlations(cdist(a.xy, b.xy)), strict=True):
            correlation *= one @ (sills * other).T
            total += correlation
        return total

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return random Fourier features. The stations share each wave, with random signs that keep them unrelated."""
        weights = kernel_weights(sites.xy, self.centres, self.bandwidth)
        columns = [weights * np.sqrt(self.common)]
        for sills, waves in zip(self.sills.T, self.shapes.features(sites.xy, rng), strict=True):
            signs = rng.choice([-1.0, 1.0], (len(sills), waves.shape[1]))
            columns.append(weights * np.sqrt(sills) @ signs * waves)
        return np.hstack(columns)


@compiled
def _add_hole_effect(total: Floats, distance: Floats, frequency: float, scale_a: Floats, scale_b: Floats) -> None:
    """Add ``sin(ωh) / ωh``, scaled on both sides, to within 1e-13."""
    # The library's sine does not vectorise, and this series does.
    for i in range(len(scale_a)):
        for j in range(len(scale_b)):
            angle = frequency * distance[i, j] + 1e-20
            half_turns = np.floor(angle * (1 / np.pi) + 0.5)
            rest = angle - np.pi * half_turns
            series = 0.0
            for power in range(len(_SINE_SERIES)):
                series = series * (rest * rest) + _SINE_SERIES[power]
            sign = 1 - 2 * half_turns + 4 * np.floor(half_turns / 2)
            total[i, j] += scale_a[i] * scale_b[j] * sign * rest * series / angle


def _hole_effect_features(coordinates: Floats, rng: np.random.Generator) -> Floats:
    """Return random Fourier features of ``sin(h) / h``, whose spectrum is uniform on the unit sphere."""
    direction = rng.standard_normal((3, _DIRECTIONS))
    angle = coordinates @ (direction[:2] / np.linalg.norm(direction, axis=0))
    return np.hstack([np.cos(angle), np.sin(angle)]) / np.sqrt(_DIRECTIONS)
