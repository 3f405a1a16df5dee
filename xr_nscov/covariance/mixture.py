"""Sums of scaled, warped Matérn fields, which are positive semidefinite by construction."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.correlation import add_matern
from xr_nscov.covariance.waves import matern_waves


class Term(NamedTuple):
    """One field of a mixture at some sites: its standard deviation, and coordinates in ranges."""

    amplitude: Floats
    coordinates: Floats
    smoothness: float


class Mixture(ABC):
    """``C(s, u) = l(s) · l(u) + Σₖ aₖ(s) aₖ(u) Matérnₖ(|fₖ(s) − fₖ(u)|)``."""

    @abstractmethod
    def terms(self, sites: Sites) -> tuple[Floats, list[Term]]:
        """Return the (site, factor) loadings ``l`` and the Matérn terms."""

    @abstractmethod
    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the field's covariance, without noise."""
        return self.between_and_variance(a, b)[0]

    def between_and_variance(self, a: Sites, b: Sites) -> tuple[Floats, Floats]:
        """Return the field's covariance, and its variance at ``a``."""
        (loadings_a, terms_a), (loadings_b, terms_b) = a.remembered(self, self.terms), b.remembered(self, self.terms)
        # Unlike matmul, dot stays quick when there is a single loading.
        total = np.dot(loadings_a, loadings_b.T)
        for one, other in zip(terms_a, terms_b, strict=True):
            add_matern(total, one.coordinates, other.coordinates, one.amplitude, other.amplitude, one.smoothness)
        return total, _variance(loadings_a, terms_a)

    def variance(self, sites: Sites) -> Floats:
        """Return the field's variance."""
        return _variance(*self.terms(sites))

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return random features for simulation."""
        loadings, terms = self.terms(sites)
        waves = [term.amplitude[:, None] * matern_waves(term.coordinates, term.smoothness, rng) for term in terms]
        return np.hstack([loadings, *waves])


def _variance(loadings: Floats, terms: list[Term]) -> Floats:
    return np.sum(loadings**2, axis=1) + sum(term.amplitude**2 for term in terms)
