"""Fuentes and Smith's kernel-weighted sum of Matérn fields, one to each node of a grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.matern import FOURIER_FREQUENCIES, fourier_features
from xr_nscov.covariance.matern_table import add_terms, curves, log_distances

BROAD_SMOOTHNESS = 1.5

# How many node spacings the kernel reaches along each axis.
_REACH = 2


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
        extent = np.maximum(extent, 1e-3 * extent.max())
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


def _axis_weights(position: Floats, count: int) -> Floats:
    # From here outward only the last node has any weight, so holding the position makes no kink.
    position = np.clip(position, 1 - _REACH, count - 2 + _REACH)
    root = np.maximum(1 - ((position - np.arange(count)[:, None]) / _REACH) ** 2, 0)
    kernel = root * root * root
    return kernel / np.linalg.norm(kernel, axis=0)


@dataclass(frozen=True)
class KernelConvolution:
    """``C(s, u) = common + broad(s − u) + Σₘ wₘ(s) wₘ(u) sillₘ Matérn(|(s − u) stretch| / rangeₘ; νₘ)``.

    Attributes
    ----------
    sills, ranges, smoothness, nuggets
        Of each node. Ranges are in metres.
    stretch
        A (2, 2) map of determinant one, which holds the anisotropy.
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

    def variance(self, sites: Sites) -> Floats:
        """Return the field's variance."""
        return self.common + self.broad_sill + self.sills @ self.grid.weights(sites.xy) ** 2

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return self.nuggets @ self.grid.weights(sites.xy) ** 2

    def features(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Return random features for simulation.

        Nodes too far apart to meet share columns, with random signs to keep their fields uncorrelated.
        """
        plane, amplitudes = self._plane(sites), self._amplitudes(sites)
        groups = np.unique(self.grid.indices % (2 * _REACH), axis=0, return_inverse=True)[1].ravel()
        local = np.zeros((groups.max() + 1, len(sites), 2 * FOURIER_FREQUENCIES))
        for node, group in enumerate(groups):
            near = np.flatnonzero(amplitudes[node])
            waves = fourier_features(plane[near] / self.ranges[node], self.smoothness[node], rng)
            local[group, near] = amplitudes[node, near, None] * waves * rng.choice([-1, 1], 2 * FOURIER_FREQUENCIES)
        broad = amplitudes[-1, :, None] * fourier_features(plane / self.broad_range, BROAD_SMOOTHNESS, rng)
        return np.hstack([np.full((len(sites), 1), np.sqrt(self.common)), broad, *local])

    @cached_property
    def _curves(self) -> Floats:
        return curves(np.append(self.smoothness, BROAD_SMOOTHNESS))[0].copy()

    def _plane(self, sites: Sites) -> Floats:
        return (sites.xy - self.grid.first) @ self.stretch

    def _amplitudes(self, sites: Sites) -> Floats:
        """Return the (term, site) standard deviations of the nodes' fields, then of the broad one."""
        local = np.sqrt(self.sills)[:, None] * self.grid.weights(sites.xy)
        return np.vstack([local, np.full(len(sites), np.sqrt(self.broad_sill))])
