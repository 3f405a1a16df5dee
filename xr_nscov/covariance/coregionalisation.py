"""The linear model of coregionalisation (Journel and Huijbregts 1978), which joins the fields of several networks.

    Cᵢⱼ(s, u) = Σₖ (Lₖ Lₖᵀ)ᵢⱼ Cₖ(s, u)

Each structure ``Cₖ`` is a covariance of one field, and may be nonstationary. Row ``i`` of its lower triangular ``Lₖ``
says how much network ``i`` takes of the first network's field, and of a field of its own. Two quantities can so go
together at long range and against each other at short range, as daily maxima and minima do near a coast.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import AdaptiveCovariance
from xr_nscov.covariance.base import Covariance, Sites, WeightedSum
from xr_nscov.covariance.matern import MaternMixture, MaternTerm

# Instruments within about this many metres stand at one site, and share what is peculiar to it.
SAME_SITE = 100.0


@dataclass(frozen=True)
class Coregionalisation:
    """The covariance between the sites of several networks.

    Attributes
    ----------
    loadings
        The (structure, network, factor) ``L``.
    first, nugget_factor
        The first network's own covariance, and the factor on its nugget.
    """

    structures: tuple[Covariance, ...]
    loadings: Floats
    first: Covariance
    nugget_factor: float

    @cached_property
    def sills(self) -> Floats:
        """The (structure, network, network) coregionalisation matrices ``L Lᵀ``."""
        return self.loadings @ self.loadings.mT

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the fields' covariance, without noise."""
        total, rows, columns = np.zeros((len(a), len(b))), a.variables, b.variables
        for structure, sills in zip(self.structures, self.sills, strict=True):
            factors = sills[0, columns] if a.sources is None else sills[rows][:, columns]
            if factors.any() and not (isinstance(structure, SiteEffect) and (a.sources is None or b.sources is None)):
                part = structure.between(a, b)
                part *= factors
                total += part
        return total

    def variance(self, sites: Sites) -> Floats:
        """Return the fields' variance."""
        own = self.sills.diagonal(axis1=1, axis2=2)[:, sites.variables]
        return np.sum(own * [structure.variance(sites) for structure in self.structures], axis=0)

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget of a new instrument of the first network."""
        return self.nugget_factor * self.first.noise(sites)

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return each structure's random features, once for each factor."""
        columns = []
        for structure, loadings in zip(self.structures, self.loadings, strict=True):
            features = structure.features(sites, rng)
            columns += [factor[sites.variables, None] * features for factor in loadings.T]
        return np.hstack(columns)


@dataclass(frozen=True)
class Component(MaternMixture):
    """One Matérn ``term`` of a sum or, with None, its factors that do not fade with distance."""

    whole: MaternMixture
    term: int | None

    def terms(self, sites: Sites) -> tuple[Floats, list[MaternTerm]]:
        """Return the loadings or the one term."""
        loadings, terms = sites.remembered(self.whole, self.whole.terms)
        return (loadings, []) if self.term is None else (loadings[:, :0], [terms[self.term]])

    def noise(self, sites: Sites) -> Floats:
        """Return no nugget."""
        return np.zeros(len(sites))


def components(covariance: Covariance) -> list[tuple[float, Covariance]]:
    """Return the parts of a covariance that may each have a gain of their own, with their weights in it."""
    if isinstance(covariance, WeightedSum):
        pairs = zip(covariance.weights, covariance.parts, strict=True)
        return [(weight * share, each) for weight, part in pairs for share, each in components(part)]
    if isinstance(covariance, AdaptiveCovariance):
        return [(1.0, Component(covariance, term)) for term in (None, *range(len(covariance.smoothness)))]
    return [(1.0, covariance)]


@dataclass(frozen=True)
class SiteEffect(MaternMixture):
    """The nugget of each network's covariance, as if all instruments at a site shared it. It is no part of the map."""

    networks: tuple[Covariance, ...]

    def terms(self, sites: Sites) -> tuple[Floats, list[MaternTerm]]:
        """Return one term, which only stations have, and whose range is about a site's width."""
        amplitude = np.zeros(len(sites))
        for number, covariance in enumerate(self.networks):
            if sites.sources is not None and len(own := np.flatnonzero(sites.sources == number)):
                amplitude[own] = np.sqrt(covariance.noise(sites[own]))
        return np.empty((len(sites), 0)), [MaternTerm(amplitude, sites.xy / SAME_SITE, 1.5)]

    def noise(self, sites: Sites) -> Floats:
        """Return no further nugget."""
        return np.zeros(len(sites))


@dataclass(frozen=True)
class RandomDrift(MaternMixture):
    """A constant and slopes on the covariates, each of variance one.

    A secondary network has this in place of a drift. Unlike a drift, it needs no readings at a time to be determined.
    """

    def terms(self, sites: Sites) -> tuple[Floats, list[MaternTerm]]:
        """Return loadings alone."""
        return np.column_stack([np.ones(len(sites)), sites.covariates]), []

    def noise(self, sites: Sites) -> Floats:
        """Return no nugget."""
        return np.zeros(len(sites))
