"""Nott and Dunsmuir's (2002, equation 3) extension of the stations' covariance matrix ``Γ`` to the whole plane.

    C(s, u) = w(s)ᵀ Γ w(u) + Σᵢ √(vᵢ(s) vᵢ(u)) Δᵢ(s, u)

Each centre ``i`` has a local stationary covariance ``Cᵢ``, and a kernel weight ``vᵢ``. The vector ``w`` is the weighted
mean of their simple kriging weights, and ``Δᵢ`` is the covariance of the simple kriging errors under ``Cᵢ``. Those
errors vanish at the stations, so there ``C`` is ``Γ``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Covariance, Sites
from xr_nscov.covariance.structures import Nested, NestedModel, blend

# This share of the variance on the diagonal lets stations coincide.
_JITTER = 1e-12


class _SimpleKriging(NamedTuple):
    """Simple kriging of some sites from the stations, under the local covariances.

    Attributes
    ----------
    shares
        The (centre, site) kernel weights ``v``.
    weights
        The (site, station) kriging weights ``w``, averaged over the centres.
    reduction_roots
        For each centre, a (site, station) array whose outer product is the covariance that kriging removes,
        times the centre's share.
    """

    shares: Floats
    weights: Floats
    reduction_roots: Sequence[Floats]


@dataclass(frozen=True)
class ExtendedCovariance:
    """The stations' covariance matrix, extended by local covariances.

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
        one = self._krige(a)
        other = one if b is a else self._krige(b)
        total = one.weights @ self.matrix @ other.weights.T
        total -= np.hstack(one.reduction_roots) @ np.hstack(other.reduction_roots).T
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
        shares, weights, reduction_roots = self._krige(sites)
        to_stations = weights @ self.matrix
        total = np.einsum("ij,ij->i", to_stations, weights)
        for part, share, whitened in zip(self.parts, shares, reduction_roots, strict=True):
            total += share * part.variance(sites) - np.einsum("ij,ij->i", whitened, whitened)
        return to_stations, total

    def noise(self, sites: Sites) -> Floats:
        """Return the blend of the local nuggets."""
        return np.sum(self.shares(sites) * [part.noise(sites) for part in self.parts], axis=0)

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return a root of ``Γ`` kriged to the sites, beside each local field's kriging errors."""
        both = Sites(np.vstack([self.stations.xy, sites.xy]), np.vstack([self.stations.covariates, sites.covariates]))
        blended, errors = np.zeros((len(sites), len(self.stations))), []
        for part, inverse, share in zip(self.parts, self._inverse_choleskys, self.shares(sites), strict=True):
            weights = part.between(sites, self.stations) @ inverse.T @ inverse
            at_stations, at_sites = np.vsplit(part.features(both, rng), [len(self.stations)])
            blended += share[:, None] * weights
            errors.append(np.sqrt(share)[:, None] * (at_sites - weights @ at_stations))
        return np.hstack([blended @ self._root, *errors])

    def nested_model(self, sites: Sites) -> NestedModel:
        """Blend the local covariances' structures. ``Γ`` departs from them, in ways that no few parameters tell."""
        shares, models = self.shares(sites), [cast(Nested, part).nested_model(sites) for part in self.parts]
        structures = {name: blend([each.structures[name] for each in models], shares) for name in models[0].structures}
        common = np.sum(shares * [each.common for each in models], axis=0)
        slopes = [each.slope_variances for each in models if each.slope_variances is not None]
        return NestedModel(structures, common, np.einsum("ks,ksc->sc", shares, slopes) if slopes else None)

    def _krige(self, sites: Sites) -> _SimpleKriging:
        shares = self.shares(sites)
        weights, reduction_roots = np.zeros((len(sites), len(self.stations))), []
        for part, inverse, root in zip(self.parts, self._inverse_choleskys, np.sqrt(shares)[..., None], strict=True):
            whitened = part.between(sites, self.stations) @ inverse.T
            whitened *= root
            weights += (root * whitened) @ inverse
            reduction_roots.append(whitened)
        return _SimpleKriging(shares, weights, reduction_roots)

    def _to_stations(self, sites: Sites) -> Floats:
        """Return ``w(s)ᵀ Γ``: kriging errors vanish at the stations, so one product for each centre is enough."""
        if (rows := self._as_stations(sites)) is not None:
            return self.matrix[rows]
        total = np.zeros((len(sites), len(self.stations)))
        for part, solved, share in zip(self.parts, self._solved_matrices, self.shares(sites), strict=True):
            total += (share[:, None] * part.between(sites, self.stations)) @ solved
        return total

    def _as_stations(self, sites: Sites) -> list[int] | None:
        """Return which station each site is, or None unless they all are."""
        try:
            return [self._station_numbers[row.tobytes()] for row in np.hstack([sites.xy, sites.covariates])]
        except KeyError:
            return None

    @cached_property
    def _station_numbers(self) -> dict[bytes, int]:
        rows = np.hstack([self.stations.xy, self.stations.covariates])
        return {row.tobytes(): number for number, row in enumerate(rows)}

    @cached_property
    def _inverse_choleskys(self) -> list[Floats]:
        """For each centre, ``L⁻¹``, where ``L Lᵀ = Cᵢ`` at the stations."""
        matrices = [part.between(self.stations, self.stations) for part in self.parts]
        return [np.linalg.inv(np.linalg.cholesky(each + _JITTER * np.diag(each.diagonal()))) for each in matrices]

    @cached_property
    def _solved_matrices(self) -> list[Floats]:
        """For each centre, ``Cᵢ⁻¹ Γ``."""
        return [inverse.T @ (inverse @ self.matrix) for inverse in self._inverse_choleskys]

    @cached_property
    def _root(self) -> Floats:
        """The symmetric root of ``Γ``, which unlike its eigenvectors has no arbitrary signs."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.matrix)
        return eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T
