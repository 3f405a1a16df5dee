"""Places, and what kriging needs to know about the covariance between them."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers


@dataclass(frozen=True)
class Sites:
    """Places on the plane: ``xy`` is (site, 2) in metres, ``covariates`` (site, covariate), standardised."""

    xy: Floats
    covariates: Floats

    @classmethod
    def at(cls, xy: Floats) -> Self:
        """Return sites that have no covariates."""
        return cls(xy, np.empty((len(xy), 0)))

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, index: slice | Integers | Booleans) -> "Sites":
        return Sites(self.xy[index], self.covariates[index])


class Covariance(Protocol):
    """The covariance of a field, and the variance of an instrument's noise."""

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the field's covariance as a new (a, b) array, without noise."""

    def variance(self, sites: Sites) -> Floats:
        """Return the diagonal of ``between(sites, sites)``."""

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return random (site, feature) columns whose outer product averages to the covariance.

        What is drawn from ``rng`` must not depend on the sites. Equally seeded calls then
        describe one field, which keeps a simulation consistent across chunks.
        """


@dataclass(frozen=True)
class WeightedSum:
    """The covariance of a sum of independent fields."""

    parts: tuple[Covariance, ...]
    weights: Floats

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the field's covariance, without noise."""
        return Relation(a, b)(self)[0]

    def variance(self, sites: Sites) -> Floats:
        """Return the field's variance."""
        return self.weights @ [part.variance(sites) for part in self.parts]

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return self.weights @ [part.noise(sites) for part in self.parts]

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return the parts' random features side by side."""
        pairs = zip(np.sqrt(self.weights), self.parts, strict=True)
        return np.hstack([root * part.features(sites, rng) for root, part in pairs])


class Relation:
    """Covariances between two sets of sites. One that several sums have in common is computed once."""

    def __init__(self, a: Sites, b: Sites) -> None:
        self._a, self._b = a, b
        self._known: dict[int, tuple[Floats, Floats]] = {}

    def __call__(self, covariance: Covariance) -> tuple[Floats, Floats]:
        """Return the covariance between the sets and the variance at the first, not to be written to."""
        if isinstance(covariance, WeightedSum):
            crosses, variances = zip(*map(self, covariance.parts), strict=True)
            cross = covariance.weights[0] * crosses[0]
            for weight, part in zip(covariance.weights[1:], crosses[1:], strict=True):
                cross += weight * part
            return cross, covariance.weights @ variances
        if id(covariance) not in self._known:
            self._known[id(covariance)] = covariance.between(self._a, self._b), covariance.variance(self._a)
        return self._known[id(covariance)]
