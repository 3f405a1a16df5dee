"""A covariance matrix at the stations, carried to the whole plane by local covariances."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Covariance, Sites

# This share of the variance on the diagonal lets stations coincide.
_JITTER = 1e-12


class _Projection(NamedTuple):
    """Some sites as the local covariances krige them from the stations.

    ``weights`` is (site, station), blended over the centres. ``explained`` has a (site, station) array for
    each centre, whose outer product is the covariance that kriging removes, times the centre's share.
    """

    shares: Floats
    weights: Floats
    explained: Sequence[Floats]


@dataclass(frozen=True)
class ExtendedCovariance:
    """Equation (3) of Nott and Dunsmuir (2002).

    ``C(s, u) = w(s)ᵀ Γ w(u) + Σᵢ √(vᵢ(s) vᵢ(u)) Δᵢ(s, u)``, where ``w`` blends the local covariances' simple
    kriging weights in the shares ``vᵢ``, and ``Δᵢ`` is the covariance of one's kriging errors.

    Attributes
    ----------
    matrix
        ``Γ``, the field's covariance between the stations, without noise. Collocated stations have equal rows.
    centres
        (centre, 2) places at which the local covariances count most.
    bandwidth
        In metres. A centre's share is in proportion to ``exp(-(distance / bandwidth)²)``.
    parts
        The local covariance of each centre.
    """

    stations: Sites
    matrix: Floats
    centres: Floats
    bandwidth: float
    parts: tuple[Covariance, ...]

    def shares(self, sites: Sites) -> Floats:
        """Return the (centre, site) shares ``v``, which sum to one at each site."""
        return softmax(-cdist(self.centres, sites.xy, "sqeuclidean") / self.bandwidth**2, axis=0)

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the field's covariance, without noise."""
        if (columns := self._as_stations(b)) is not None:
            return self._to_stations(a)[:, columns]
        one = self._project(a)
        other = one if b is a else self._project(b)
        total = one.weights @ self.matrix @ other.weights.T
        total -= np.hstack(one.explained) @ np.hstack(other.explained).T
        for part, root_a, root_b in zip(self.parts, np.sqrt(one.shares), np.sqrt(other.shares), strict=True):
            local = part.between(a, b)
            local *= root_a[:, None]
            local *= root_b
            total += local
        return total

    def variance(self, sites: Sites) -> Floats:
        """Return the field's variance."""
        return self._to_stations_and_variance(sites)[1]

    def between_and_variance(self, a: Sites, b: Sites) -> tuple[Floats, Floats]:
        """Return the field's covariance, and its variance at ``a``."""
        if (columns := self._as_stations(b)) is None or self._as_stations(a) is not None:
            return self.between(a, b), self.variance(a)
        to_stations, variance = self._to_stations_and_variance(a)
        return to_stations.take(columns, axis=1), variance

    def _to_stations_and_variance(self, sites: Sites) -> tuple[Floats, Floats]:
        shares, weights, explained = self._project(sites)
        to_stations = weights @ self.matrix
        total = np.einsum("ij,ij->i", to_stations, weights)
        for part, share, white in zip(self.parts, shares, explained, strict=True):
            total += share * part.variance(sites) - np.einsum("ij,ij->i", white, white)
        return to_stations, total

    def noise(self, sites: Sites) -> Floats:
        """Return the blend of the local nuggets."""
        return np.sum(self.shares(sites) * [part.noise(sites) for part in self.parts], axis=0)

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return a root of ``Γ`` kriged to the sites, beside each local field's kriging errors."""
        both = Sites(np.vstack([self.stations.xy, sites.xy]), np.vstack([self.stations.covariates, sites.covariates]))
        blend, errors = np.zeros((len(sites), len(self.stations))), []
        for part, whiten, share in zip(self.parts, self._whiteners, self.shares(sites), strict=True):
            weights = part.between(sites, self.stations) @ whiten.T @ whiten
            at_stations, at_sites = np.vsplit(part.features(both, rng), [len(self.stations)])
            blend += share[:, None] * weights
            errors.append(np.sqrt(share)[:, None] * (at_sites - weights @ at_stations))
        return np.hstack([blend @ self._root, *errors])

    def _project(self, sites: Sites) -> _Projection:
        shares = self.shares(sites)
        weights, explained = np.zeros((len(sites), len(self.stations))), []
        for part, whiten, root in zip(self.parts, self._whiteners, np.sqrt(shares)[..., None], strict=True):
            white = part.between(sites, self.stations) @ whiten.T
            white *= root
            weights += (root * white) @ whiten
            explained.append(white)
        return _Projection(shares, weights, explained)

    def _to_stations(self, sites: Sites) -> Floats:
        """Return ``w(s)ᵀ Γ``: kriging errors vanish at the stations, so one product for each centre is enough."""
        if (rows := self._as_stations(sites)) is not None:
            return self.matrix[rows]
        total = np.zeros((len(sites), len(self.stations)))
        for part, carrier, share in zip(self.parts, self._carriers, self.shares(sites), strict=True):
            total += (share[:, None] * part.between(sites, self.stations)) @ carrier
        return total

    def _as_stations(self, sites: Sites) -> list[int] | None:
        """Return which station each site is, or None unless they all are."""
        try:
            return [self._numbers[row.tobytes()] for row in np.hstack([sites.xy, sites.covariates])]
        except KeyError:
            return None

    @cached_property
    def _numbers(self) -> dict[bytes, int]:
        rows = np.hstack([self.stations.xy, self.stations.covariates])
        return {row.tobytes(): number for number, row in enumerate(rows)}

    @cached_property
    def _whiteners(self) -> list[Floats]:
        """For each centre, ``W`` with ``WᵀW = Cᵢ⁻¹``."""
        matrices = [part.between(self.stations, self.stations) for part in self.parts]
        return [np.linalg.inv(np.linalg.cholesky(each + _JITTER * np.diag(each.diagonal()))) for each in matrices]

    @cached_property
    def _carriers(self) -> list[Floats]:
        """For each centre, ``Cᵢ⁻¹ Γ``."""
        return [whiten.T @ (whiten @ self.matrix) for whiten in self._whiteners]

    @cached_property
    def _root(self) -> Floats:
        """The symmetric root of ``Γ``, which unlike its eigenvectors has no arbitrary signs."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.matrix)
        return eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T
