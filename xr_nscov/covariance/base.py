"""Places, and what kriging needs to know about the covariance between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self, TypeAlias, TypeVar

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.sparse import csr_array

from xr_nscov.arrays import Booleans, Floats, Integers

Value = TypeVar("Value")
Memo: TypeAlias = dict[tuple[int, bool], tuple[Floats, Floats]]

# The Earth's mean radius in metres. Distances on the ellipsoid differ from this sphere's by under 0.6%.
EARTH_RADIUS = 6_371_000.0

# Among the stations of several networks, this marks a place where the first one's field is wanted.
NO_SOURCE = -1

# Areas are averaged in runs of about this many nodes, whose covariances to 6,000 others take 20 MB.
_NODES_AT_ONCE = 400
# The four nodes of a Gauss rule have an area's second moments already, and their radii need only this part of their
# pieces'. Fits to square cells then get an exponential field's variance within a cell to 2%, and miss by 30% without.
_GAUSS_NODES, _GAUSS_PART = 4, 0.2


@dataclass(frozen=True)
class Footprints:
    """The (site, node, axis) places and (site, node) weights over which sites are averages. Spares weigh nothing."""

    xy: Floats
    weights: Floats


@dataclass(frozen=True)
class Sites:
    """Places, and their standardised (site, covariate) ``covariates``.

    ``xy`` is (site, 2) metres on a plane, or on the sphere (site, 3) metres from the Earth's centre, with the third
    axis toward the north pole. Distances are straight lines either way, which on the sphere are chords.

    A covariance sees only ``xy``. For sites that are areas, `block_covariance` applies it to their `nodes`.

    In cokriging, ``sources`` numbers the network of each station: 0 for the one that is mapped. Places to predict have
    no sources, or among stations `NO_SOURCE`.
    """

    xy: Floats
    covariates: Floats
    footprints: Footprints | None = None
    sources: Integers | None = None

    @classmethod
    def at(cls, xy: Floats) -> Self:
        """Return sites that have no covariates."""
        return cls(xy, np.empty((len(xy), 0)))

    @classmethod
    def joined(cls, parts: Sequence["Sites"]) -> Self:
        """Put sets of sites end to end, whether they are points or areas."""
        xy, covariates = np.vstack([each.xy for each in parts]), np.vstack([each.covariates for each in parts])
        width = max(0 if each.footprints is None else each.footprints.weights.shape[1] for each in parts)
        sources = None
        if any(each.sources is not None for each in parts):
            sources = np.hstack([np.full(len(s), NO_SOURCE) if s.sources is None else s.sources for s in parts])
        if not width:
            return cls(xy, covariates, None, sources)
        padded = [each._padded_footprints(width) for each in parts]
        areas = Footprints(np.vstack([each.xy for each in padded]), np.vstack([each.weights for each in padded]))
        return cls(xy, covariates, areas, sources)

    def _padded_footprints(self, width: int) -> Footprints:
        areas = self.footprints or Footprints(self.xy[:, None], np.ones((len(self), 1)))
        spare = [(0, 0), (0, width - areas.weights.shape[1])]
        return Footprints(np.pad(areas.xy, [*spare, (0, 0)], mode="edge"), np.pad(areas.weights, spare))

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, index: slice | Integers | Booleans) -> "Sites":
        areas = self.footprints and Footprints(self.footprints.xy[index], self.footprints.weights[index])
        sources = None if self.sources is None else self.sources[index]
        return Sites(self.xy[index], self.covariates[index], areas, sources)

    @property
    def nodes(self) -> "Sites":
        """The points that the sites are made of."""
        if self.footprints is None:
            return self
        site, node = np.nonzero(self.footprints.weights)
        sources = None if self.sources is None else self.sources[site]
        return Sites(self.footprints.xy[site, node], self.covariates[site], None, sources)

    @property
    def owners(self) -> Integers:
        """The site of each of the `nodes`."""
        return np.arange(len(self)) if self.footprints is None else np.nonzero(self.footprints.weights)[0]

    @property
    def gauss_parts(self) -> Floats:
        """The part of each site's second moment that goes to its nodes' radii, if they are a Gauss rule's, or zero."""
        return _GAUSS_PART * (np.bincount(self.owners) == _GAUSS_NODES)

    def offsets(self, coordinates: Floats) -> Floats:
        """Return the nodes' (node, axis) coordinates, less their sites' means."""
        return coordinates - self.average(coordinates)[self.owners]

    def squared_radii(self, coordinates: Floats, parts: Floats) -> Floats:
        """Share out among its nodes a part of each site's second moment, in some (node, axis) coordinates.

        A few nodes let through fine variation that a true mean averages out, so that a fit finds too little of it. The
        remedy is to take ``hᵢⱼ² = |sᵢ − sⱼ|² + rᵢ² + rⱼ²``, even where ``i`` is ``j``. A Matérn correlation is a
        mixture of Gaussian ones, and this damps the narrow ones by a factor for each node, so it stays valid.
        """
        return self.average(parts * self.average(np.sum(self.offsets(coordinates) ** 2, axis=1)), transpose=True)

    @property
    def are_points(self) -> Booleans:
        """Which sites are points, and so have a nugget."""
        return np.ones(len(self), dtype=bool) if self.footprints is None else self.footprints.weights[:, 0] == 1

    @property
    def variables(self) -> Integers:
        """The number of the network whose field each site measures, or stands for."""
        return np.zeros(len(self), dtype=int) if self.sources is None else np.maximum(self.sources, 0)

    def drift(self, terms: int) -> Floats:
        """Return the first few of a constant and the covariates, as (site, term). It is the first network's alone."""
        drift = np.column_stack([np.ones(len(self)), self.covariates])[:, :terms]
        return drift if self.sources is None else drift * (self.sources <= 0)[:, None]

    def remembered(self, owner: object, compute: Callable[["Sites"], Value]) -> Value:
        """Return what an immutable ``owner`` computes of these sites, computing it only the first time."""
        known = self.__dict__.setdefault("_known", {})
        # An id can be reused, so the owner itself is checked too.
        if known.get(id(owner), (None,))[0] is not owner:
            known[id(owner)] = owner, compute(self)
        return known[id(owner)][1]

    def __getstate__(self) -> dict[str, object]:
        """Leave out of a pickle what was `remembered`, as another process could not find it again."""
        return {name: value for name, value in vars(self).items() if name != "_known"}

    def average(self, values: Floats, transpose: bool = False) -> Floats:
        """Take (node, ...) values to (site, ...), or with ``transpose`` hand (site, ...) values out to the nodes."""
        if self.footprints is None:
            return values
        site, node = np.nonzero(self.footprints.weights)
        matrix = csr_array((self.footprints.weights[site, node], (site, np.arange(len(site)))))
        return (matrix.T if transpose else matrix) @ values


def network_radius(xy: Floats) -> float:
    """Return the root mean square distance of some places from their centroid."""
    return float(np.sqrt(np.mean(np.sum((xy - xy.mean(axis=0)) ** 2, axis=1))))


def geocentric(longitude: Floats, latitude: Floats) -> Floats:
    """Return the (place, 3) positions on the sphere of angles in radians."""
    from_axis = np.cos(latitude)
    return EARTH_RADIUS * np.column_stack(
        [from_axis * np.cos(longitude), from_axis * np.sin(longitude), np.sin(latitude)]
    )


def on_sphere(positions: Floats) -> bool:
    """Tell Earth-centred positions from those on a plane."""
    return positions.shape[-1] == 3


def east_and_north(positions: Floats) -> Floats:
    """Return the (place, 2, axis) unit vectors that point east and north: on a plane, its own axes."""
    if not on_sphere(positions):
        return np.broadcast_to(np.eye(2), (len(positions), 2, 2))
    longitude = np.arctan2(positions[:, 1], positions[:, 0])
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(positions))])
    up = positions / np.linalg.norm(positions, axis=1, keepdims=True)
    return np.stack([east, np.cross(up, east)], axis=1)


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


def block_covariance(covariance: Covariance, a: Sites, b: Sites) -> Floats:
    """Return the covariance between sites, averaged over the nodes of those that are areas."""
    if a.footprints is None and b.footprints is None:
        return covariance.between(a, b)
    if isinstance(covariance, WeightedSum):
        return np.tensordot(covariance.weights, [block_covariance(part, a, b) for part in covariance.parts], 1)
    # A covariance may have a quicker or a closer way.
    if hasattr(covariance, "between_areas"):
        return covariance.between_areas(a, b)
    nodes = b.nodes
    return averaged_in_runs(a, b, lambda run: covariance.between(run.nodes, nodes))


def averaged_in_runs(a: Sites, b: Sites, between_nodes: Callable[[Sites], Floats]) -> Floats:
    """Average the covariances from the nodes of some of ``a`` to all those of ``b``, a run of ``a`` at a time."""
    size = max(_NODES_AT_ONCE * len(a) // len(a.nodes), 1)
    runs = [a[start : start + size] for start in range(0, len(a), size)]
    return np.vstack([b.average(run.average(between_nodes(run)).T).T for run in runs])


def noise_at(covariance: Covariance, sites: Sites) -> Floats:
    """Return the nugget, which averages out over a site that is an area."""
    return covariance.noise(sites) * sites.are_points


@dataclass(frozen=True)
class WeightedSum:
    """The covariance of a sum of independent fields."""

    parts: tuple[Covariance, ...]
    weights: Floats

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the field's covariance, without noise."""
        return covariance_and_variance(self, a, b, {})[0]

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


@dataclass(frozen=True)
class UnevenSum(WeightedSum):
    """A sum whose parts' nuggets have weights of their own."""

    noise_weights: Floats

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return self.noise_weights @ [part.noise(sites) for part in self.parts]


def covariance_and_variance(covariance: Covariance, a: Sites, b: Sites, memo: Memo) -> tuple[Floats, Floats]:
    """Return the covariance between two sets of sites, and the variance at the first, not to be written to.

    Calls that have ``a`` in common, and ``b`` unless it is ``a``, may share a ``memo``. A covariance that is part of
    several sums is then computed once.
    """
    if isinstance(covariance, WeightedSum):
        crosses, variances = zip(*(covariance_and_variance(part, a, b, memo) for part in covariance.parts), strict=True)
        cross = covariance.weights[0] * crosses[0]
        for weight, part in zip(covariance.weights[1:], crosses[1:], strict=True):
            # In place, as a temporary of this size would cost as much as the covariances did.
            cross = daxpy(part.ravel(), cross.ravel(), a=weight).reshape(cross.shape) if part.size else cross
        return cross, covariance.weights @ variances
    if (key := (id(covariance), b is a)) not in memo:
        memo[key] = _covariance_and_variance(covariance, a, b)
    return memo[key]


def _covariance_and_variance(covariance: Covariance, a: Sites, b: Sites) -> tuple[Floats, Floats]:
    if a.footprints is not None:
        return block_covariance(covariance, a, b), block_covariance(covariance, a, a).diagonal()
    # A covariance may offer both at once, where they share most of their work.
    if b.footprints is None and hasattr(covariance, "between_and_variance"):
        return covariance.between_and_variance(a, b)
    return block_covariance(covariance, a, b), covariance.variance(a)
