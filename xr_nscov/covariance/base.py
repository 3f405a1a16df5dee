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
        total = np.zeros((len(a), len(b)))
        for weight, part in zip(self.weights, self.parts, strict=True):
            total += weight * part.between(a, b)
        return total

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
