"""What opening or closing stations does to the average error variance over a region.

Both come to one form. In each layer, a set ``S`` of sites changes the average by ``tr(pivots[S, S]⁻¹ effects[S, S])``.
The region's nodes are summed into ``effects`` a tile at a time, so memory does not grow with their number.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Relation, Sites, noise_at
from xr_nscov.kriging.field import Layer, drift_at
from xr_nscov.kriging.process import Process
from xr_nscov.solvers.cholesky import Solver

_NODES_AT_ONCE = 1000


class Stakes(NamedTuple):
    """One layer's (site, site) matrices. A pivot at or below its site's ``floor`` is zero but for rounding."""

    pivots: Floats
    effects: Floats
    floor: Floats


class _Part(NamedTuple):
    """A layer, its mean scale, the open stations' positions in it, and a new instrument's known error."""

    layer: Layer
    scale: float
    open_stations: Integers
    known_noise: float

    def relate(self, sites: Sites) -> tuple[Floats, Floats, Floats]:
        """Return the sites' variances, their covariances to the stations, and their drift."""
        cross, variance = Relation(sites, self.layer.stations)(self.layer.covariance)
        return variance, cross, drift_at(sites, self.layer.drift_terms)


class Design:
    """A process at some times, with the stations that are open then, judged at nodes whose weights add up to one.

    The open stations are taken to report at all of the times. The others still inform the mean.
    """

    def __init__(self, process: Process, times: Integers, stations: Integers, nodes: Sites, weights: Floats) -> None:
        self._nodes, self._weights = nodes, weights
        anomalies, scale = process.anomalies.of_stations(stations), float(process.anomalies.scales[times].mean())
        self._parts = [_Part(anomalies, scale, np.arange(len(stations)), process.measurement_variance)]
        squares = np.mean(process.seasons(process.phases[times]) ** 2, axis=0)
        for layer in process.mean_fields:
            own, squares = np.split(squares, [len(layer.values)])
            self._parts.append(_Part(layer, float(own @ layer.scales), stations, 0.0))

    def opening(self, candidates: Sites) -> tuple[float, list[Stakes]]:
        """Return the average variance, and the stakes of lowering it with instruments at the candidates.

        The pivots are the covariance of the errors in predicting those instruments' readings, and the effects
        the products of their covariances with the errors at the nodes.
        """
        variances, stakes = zip(*(self._opening(part, candidates) for part in self._parts), strict=True)
        return sum(variances), list(stakes)

    def closing(self) -> tuple[float, list[Stakes]]:
        """Return the average variance, and the stakes of raising it by doing without the open stations.

        The pivots are the stations' precision, and the effects the products of their kriging weights at the nodes.
        """
        variances, stakes = zip(*map(self._closing, self._parts), strict=True)
        return sum(variances), list(stakes)

    def _opening(self, part: _Part, candidates: Sites) -> tuple[float, Stakes]:
        covariance, matrix = part.layer.covariance, part.layer.matrix()
        solver = Solver(matrix, part.layer.drift())
        prior, cross, drift = part.relate(candidates)
        on_stations, on_drift = solver.solve(cross)
        on_stations += drift @ solver.estimator
        on_drift -= drift @ (solver.estimator @ matrix @ solver.estimator.T)

        def errors_with(sites: Sites, cross: Floats, drift: Floats) -> Floats:
            return covariance.between(sites, candidates) - cross @ on_stations.T - drift @ on_drift.T

        pivots = errors_with(candidates, cross, drift)
        pivots[np.diag_indices_from(pivots)] += noise_at(covariance, candidates) + part.known_noise
        variance, effects = 0.0, np.zeros_like(pivots)
        for sites, roots, cross, drift, share in self._tiles(part, solver):
            errors = roots * errors_with(sites, cross, drift)
            effects += errors.T @ errors
            variance += share
        return variance, Stakes(pivots, effects, 1e-10 * prior)

    def _closing(self, part: _Part) -> tuple[float, Stakes]:
        matrix, chosen = part.layer.matrix(), part.open_stations
        solver = Solver(matrix, part.layer.drift())
        precision, estimator = solver.precision[:, chosen], solver.estimator[:, chosen]
        variance, effects = 0.0, np.zeros((len(chosen), len(chosen)))
        for _, roots, cross, drift, share in self._tiles(part, solver):
            kriging_weights = roots * (cross @ precision + drift @ estimator)
            effects += kriging_weights.T @ kriging_weights
            variance += share
        pivots = precision[chosen]
        return variance, Stakes(pivots, effects, 1e-7 / matrix.diagonal()[chosen] + 1e-12 * pivots.diagonal())

    def _tiles(self, part: _Part, solver: Solver) -> Iterator[tuple[Sites, Floats, Floats, Floats, float]]:
        """Yield nodes, the roots of their weights, their covariances and drift, and their share of the variance."""
        for start in range(0, len(self._nodes), _NODES_AT_ONCE):
            tile = slice(start, start + _NODES_AT_ONCE)
            sites, weights = self._nodes[tile], part.scale * self._weights[tile]
            prior, cross, drift = part.relate(sites)
            share = weights @ np.maximum(prior - solver.explained(cross, drift), 0)
            yield sites, np.sqrt(weights)[:, None], cross, drift, float(share)
