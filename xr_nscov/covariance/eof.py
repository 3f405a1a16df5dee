"""A stationary covariance plus empirical orthogonal functions (Nychka and Saltzman 1998; Holland and others 1999).

    C(s, u) = stationary(s − u) + Σᵥ ψᵥ(s) ψᵥ(u) + M · E(s, u)

Each of the ``M`` EOFs ``ψ`` is scaled by the root of its eigenvalue. They are known only at the stations, and are
kriged between them. ``E`` is the covariance of that kriging's errors, so the last two terms are the expected product of
the true EOFs. Without it, the variance would be too low between the stations, and lowest far from them all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import AdaptiveCovariance
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.structures import NestedModel, blend

# A nugget of this share of the variance keeps the errors, which are small differences, well clear of rounding.
_JITTER = 1e-8


@dataclass(frozen=True)
class KrigedEOFs:
    """The (mode, station) ``values`` of some EOFs, as replicates of a field with mean zero and this covariance."""

    stations: Sites
    values: Floats
    covariance: AdaptiveCovariance

    def __call__(self, sites: Sites) -> Floats:
        """Return the (site, mode) EOFs."""
        return self._whitened(sites) @ self._white_values

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the expected sum of the EOFs' products."""
        errors = self.covariance.between(a, b) - self._whitened(a) @ self._whitened(b).T
        return self(a) @ self(b).T + len(self.values) * errors

    def variance(self, sites: Sites) -> Floats:
        """Return the expected sum of their squares."""
        errors = self.covariance.variance(sites) - np.sum(self._whitened(sites) ** 2, axis=1)
        return np.sum(self(sites) ** 2, axis=1) + len(self.values) * errors

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return the EOFs, and random features of their errors: a field less its own kriging from noisy stations."""
        field = self.covariance.features(Sites.joined([self.stations, sites]), rng)
        at_stations, at_sites = np.vsplit(field, [len(self.stations)])
        at_stations += np.sqrt(self._noise / field.shape[1])[:, None] * rng.standard_normal(at_stations.shape)
        errors = at_sites - self._whitened(sites) @ (self._whiten @ at_stations)
        return np.hstack([self(sites), np.sqrt(len(self.values)) * errors])

    def _whitened(self, sites: Sites) -> Floats:
        """Return the (site, station) covariances, in coordinates where the stations' own are the identity."""
        return sites.remembered(self, lambda sites: self.covariance.between(sites, self.stations) @ self._whiten.T)

    @cached_property
    def _noise(self) -> Floats:
        """The part of an EOF that is a station's own, and is not carried to its neighbours."""
        return self.covariance.noise(self.stations) + _JITTER * self.covariance.variance(self.stations)

    @cached_property
    def _whiten(self) -> Floats:
        matrix = self.covariance.between(self.stations, self.stations) + np.diag(self._noise)
        return solve_triangular(np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True)

    @cached_property
    def _white_values(self) -> Floats:
        return self._whiten @ self.values.T


@dataclass(frozen=True)
class EOFCovariance:
    """The sum of a stationary field and of some EOFs with standard normal amplitudes."""

    stationary: AdaptiveCovariance
    eofs: KrigedEOFs

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the field's covariance, without noise."""
        return self.stationary.between(a, b) + self.eofs.between(a, b)

    def variance(self, sites: Sites) -> Floats:
        """Return the field's variance."""
        return self.stationary.variance(sites) + self.eofs.variance(sites)

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return self.stationary.noise(sites)

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return random features for simulation."""
        return np.hstack([self.stationary.features(sites, rng), self.eofs.features(sites, rng)])

    def nested_model(self, sites: Sites) -> NestedModel:
        """Return the stationary structures, and one with the EOFs' variance and the range of their patterns."""
        model, shapes = self.stationary.nested_model(sites), self.eofs.covariance.nested_model(sites).structures
        patterns = blend(list(shapes.values()), np.full((len(shapes), len(sites)), 1 / len(shapes)))
        structures = model.structures | {"eof": patterns._replace(sill=self.eofs.variance(sites))}
        return model._replace(structures=structures, eofs=self.eofs(sites))
