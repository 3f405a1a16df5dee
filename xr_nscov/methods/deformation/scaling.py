"""Weighted nonmetric scaling: positions whose distances rise with the stations' dispersions."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, pinvh
from scipy.optimize import isotonic_regression
from scipy.spatial.distance import pdist, squareform

from xr_nscov.arrays import Floats
from xr_nscov.methods.deformation.dispersions import Dispersions

MOST_STEPS = 2000

# The search ends when a step gains less than this share of the stress, or less than the second in all.
_RELATIVE_GAIN, _ABSOLUTE_GAIN = 2e-4, 1e-8
# Any multiple below two of the majorising step lowers the stress, and a long one takes fewer steps.
_RELAXATION = 1.8


class Configuration(NamedTuple):
    """(station, axis) positions about the stations' centroid, on the scale of the map."""

    positions: Floats
    stress: float
    converged: bool


class Scaling:
    """Lowers ``Σ w (h − ĥ)² / Σ w ĥ²`` by majorisation; ``ĥ`` is the monotone regression of distance on dispersion."""

    def __init__(self, dispersions: Dispersions) -> None:
        self._map = dispersions.xy - dispersions.xy.mean(axis=0)
        weights = squareform(dispersions.weights, checks=False)
        self._size = float(weights @ pdist(self._map) ** 2)
        self._weights, self._known = weights, np.flatnonzero(weights)
        # Tied dispersions share a rank, so that the order of the stations cannot break the tie.
        self._ranks = np.unique(squareform(dispersions.values, checks=False)[self._known], return_inverse=True)[1]
        self._rank_weights = np.bincount(self._ranks, weights[self._known])
        self._inverse = pinvh(_laplacian(weights), rtol=1e-11)

    def flat(self) -> Configuration:
        """Search two dimensions, starting from the map."""
        return self._descend(self._map)

    def lifted(self, flat: Configuration) -> Configuration:
        """Search three dimensions. A flat start is a saddle point, so leave it by the steepest way down."""
        height = eigh(self.stress(flat.positions)[1], subset_by_index=[0, 0])[1]
        return self._descend(np.hstack([flat.positions, 0.1 * np.linalg.norm(self._map) * height]))

    def stress(self, positions: Floats) -> tuple[float, Floats]:
        """Return the stress, and the matrix whose product with the positions is proportional to its gradient."""
        distances, weights = pdist(positions), self._weights
        means = np.bincount(self._ranks, (weights * distances)[self._known]) / self._rank_weights
        monotone = isotonic_regression(means, weights=self._rank_weights).x
        targets = np.zeros_like(distances)
        targets[self._known] = (monotone * np.sqrt(self._size / (self._rank_weights @ monotone**2)))[self._ranks]
        ratios = np.divide(targets, distances, out=np.zeros_like(targets), where=distances > 0)
        return float(weights @ (distances - targets) ** 2 / self._size), _laplacian(weights * (1 - ratios))

    def _descend(self, positions: Floats) -> Configuration:
        previous = np.inf
        for _ in range(MOST_STEPS):
            stress, tension = self.stress(positions)
            if previous - stress < _RELATIVE_GAIN * stress + _ABSOLUTE_GAIN:
                return Configuration(positions, stress, converged=True)
            positions, previous = positions - _RELAXATION * self._inverse @ (tension @ positions), stress
        return Configuration(positions, stress, converged=False)


def _laplacian(pairs: Floats) -> Floats:
    matrix = squareform(-pairs)
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    return matrix
