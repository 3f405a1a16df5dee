"""The kernel convolution of Fuentes and Smith (2001), on a grid of nodes as in Barber (2002, chapter 4).

    C(s, u) = common + broad(s − u) + Σₘ wₘ(s) wₘ(u) sillₘ Matérn(|(s − u) A| / rangeₘ; νₘ)

Each node ``m`` has a stationary Matérn field of its own. The weights ``wₘ`` are a triweight kernel along each axis,
scaled so that their squares sum to one. ``A`` is a geometric anisotropy that all the fields share.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.matern import fourier_features
from xr_nscov.covariance.matern_table import CommonKnots, add_terms, curves, log_distances
from xr_nscov.covariance.regularisation import Pieces, RegularisedSum
from xr_nscov.covariance.structures import NestedModel, Structure, blend
from xr_nscov.covariance.waves import WAVES

# The broad field is smooth, which leaves variation over short distances to the nodes' fields.
BROAD_SMOOTHNESS = 1.5

# The kernel's half-width in node spacings. Neighbouring nodes overlap well, yet a place feels at most 16.
_HALF_WIDTH = 2
# The grid is at least this share of its length wide, so that stations along a line still get cells with an area.
_LEAST_ASPECT = 1e-3
# Over an area up to so many spacings wide, the weights count as constant. That moves its mean by under a tenth of the
# field's spread within it, which is less than its quadrature does.
_WIDEST_PIECE = 1 / 3


@dataclass(frozen=True)
class NodeGrid:
    """Nodes at the centres of equal cells, row by row from the south-west.

    ``first`` is the first node's place and ``spacing`` the step to the next column and row, in metres.
    """

    first: Floats
    spacing: Floats
    rows: int
    columns: int

    @classmethod
    def over(cls, xy: Floats, nodes: int | tuple[int, int]) -> Self:
        """Divide the places' bounding box into (rows, columns), or into squarish cells with so many along it."""
        extent = np.ptp(xy, axis=0)
        extent = np.maximum(extent, _LEAST_ASPECT * extent.max())
        wanted = nodes[::-1] if isinstance(nodes, tuple) else np.rint(nodes * extent / extent.max())
        counts = np.maximum(wanted, 1).astype(int)
        spacing, middle = extent / counts, (xy.min(axis=0) + xy.max(axis=0)) / 2
        return cls(middle - spacing * (counts - 1) / 2, spacing, int(counts[1]), int(counts[0]))

    def __len__(self) -> int:
        return self.rows * self.columns

    @property
    def indices(self) -> Floats:
        """Each node's column and row."""
        return np.column_stack(np.divmod(np.arange(len(self)), self.columns)[::-1])

    @property
    def xy(self) -> Floats:
        """The (node, 2) places."""
        return self.first + self.spacing * self.indices

    def weights(self, xy: Floats) -> Floats:
        """Return (node, site) weights whose squares sum to one at each site, however far away."""
        across, up = ((xy - self.first) / self.spacing).T
        product = _axis_weights(up, self.rows)[:, None] * _axis_weights(across, self.columns)
        return product.reshape(len(self), len(xy))

    def term_weights(self, xy: Floats) -> Floats:
        """Return the nodes' weights, followed by the broad field's, which are one."""
        return np.vstack([self.weights(xy), np.ones(len(xy))])

    def pieces(self, sites: Sites) -> Pieces:
        """Cut points and areas into pieces over which the `term_weights` hardly change."""
        widest = np.where([self.columns > 1, self.rows > 1], _WIDEST_PIECE * self.spacing, np.inf)
        return Pieces.of(sites, self.term_weights, widest)


def _axis_weights(position: Floats, count: int) -> Floats:
    """Return the (node, site) triweight kernel along one axis, given positions in node spacings."""
    # From here outward only the last node has any weight, so holding the position makes no kink.
    position = np.clip(position, 1 - _HALF_WIDTH, count - 2 + _HALF_WIDTH)
    root = np.maximum(1 - ((position - np.arange(count)[:, None]) / _HALF_WIDTH) ** 2, 0)
    kernel = root * root * root
    return kernel / np.linalg.norm(kernel, axis=0)


@dataclass(frozen=True)
class KernelConvolution:
    """A kernel-weighted sum of the nodes' Matérn fields, a broad field and a common signal.

    Attributes
    ----------
    sills, ranges, smoothness, nuggets
        Of each node. Ranges are in metres.
    stretch
        ``A``, a (2, 2) map of determinant one.
    broad_sill, broad_range
        Of a stationary Matérn field, which carries correlation further than the kernels reach.
    common
        Variance of a signal common to all places.
    """

    grid: NodeGrid
    sills: Floats
    ranges: Floats
    smoothness: Floats
    nuggets: Floats
    stretch: Floats
    broad_sill: float
    broad_range: float
    common: float

    def between(self, a: Sites, b: Sites) -> Floats:
        """Return the field's covariance, without noise."""
        total = np.full((len(a), len(b)), float(self.common))
        log_distance = log_distances(cdist(self._plane(a), self._plane(b), "sqeuclidean"))
        log_ranges = np.log(np.append(self.ranges, self.broad_range))
        add_terms(total, log_distance, self._amplitudes(a), self._amplitudes(b), log_ranges, self._curves, False)
        return total

    def between_areas(self, a: Sites, b: Sites) -> Floats:
        """Return the covariance of means over the sites, at a cost that the number of nodes hardly moves."""
        if not len(a) or not len(b):
            return np.empty((len(a), len(b)))
        pieces = self.grid.pieces(a)
        return self.common + self.regularised.between(pieces, pieces if b is a else self.grid.pieces(b))

    def variance(self, sites: Sites) -> Floats:
        """Return the field's variance."""
        return self.common + self.broad_sill + self.sills @ self.grid.weights(sites.xy) ** 2

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return self.nuggets @ self.grid.weights(sites.xy) ** 2

    def carried(self, of_nodes: Floats, of_rest: float) -> Self:
        """Return the covariance between two times, given each field's correlation between them: the paper's (18)."""
        broad_sill, common = of_rest * self.broad_sill, of_rest * self.common
        return replace(self, sills=of_nodes * self.sills, broad_sill=broad_sill, common=common)

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return random Fourier features for simulation.

        Nodes whose kernels do not overlap share columns, with random signs to keep their fields uncorrelated.
        """
        plane, amplitudes = self._plane(sites), self._amplitudes(sites)
        groups = np.unique(self.grid.indices % (2 * _HALF_WIDTH), axis=0, return_inverse=True)[1].ravel()
        local = np.zeros((groups.max() + 1, len(sites), WAVES))
        for node, group in enumerate(groups):
            near = np.flatnonzero(amplitudes[node])
            fourier = fourier_features(plane[near] / self.ranges[node], self.smoothness[node], rng)
            local[group, near] = amplitudes[node, near, None] * fourier * rng.choice([-1, 1], WAVES)
        broad = amplitudes[-1, :, None] * fourier_features(plane / self.broad_range, BROAD_SMOOTHNESS, rng)
        return np.hstack([np.full((len(sites), 1), np.sqrt(self.common)), broad, *local])

    def nested_model(self, sites: Sites) -> NestedModel:
        """Return the broad field, and one structure that blends the fields of the nodes around each site."""
        one = np.ones(len(sites))
        unit = Structure.from_jacobian(one, one[:, None, None] * self.stretch, 1.0)

        def scaled(sill: float, range_: float, smoothness: float) -> Structure:
            return unit._replace(sill=sill * one, range=range_ * unit.range, smoothness=smoothness * one)

        nodes = list(map(scaled, self.sills, self.ranges, self.smoothness))
        local = blend(nodes, self.grid.weights(sites.xy) ** 2)
        broad = scaled(self.broad_sill, self.broad_range, BROAD_SMOOTHNESS)
        return NestedModel({"broad": broad, "local": local}, self.common * one)

    @cached_property
    def regularised(self) -> RegularisedSum:
        """The nodes' fields and the broad one, ready to be averaged over areas."""
        log_ranges = np.log(np.append(self.ranges, self.broad_range))
        correlations = CommonKnots.of(log_ranges, np.append(self.smoothness, BROAD_SMOOTHNESS))
        return RegularisedSum(correlations, np.sqrt(np.append(self.sills, self.broad_sill)), self.stretch)

    @cached_property
    def _curves(self) -> Floats:
        return curves(np.append(self.smoothness, BROAD_SMOOTHNESS))[0].copy()

    def _plane(self, sites: Sites) -> Floats:
        return (sites.xy - self.grid.first) @ self.stretch

    def _amplitudes(self, sites: Sites) -> Floats:
        """Return the (term, site) standard deviations of the nodes' fields, then of the broad one."""
        return np.sqrt(np.append(self.sills, self.broad_sill))[:, None] * self.grid.term_weights(sites.xy)
