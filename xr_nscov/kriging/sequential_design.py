"""Choosing sites to open or close, one after another, by Gaussian elimination on their `DesignMatrices`."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Relation, Sites, noise_at
from xr_nscov.kriging.field import LatentField, drift_at
from xr_nscov.kriging.process import Process
from xr_nscov.solvers.cholesky import Solver

_NODES_AT_ONCE = 1000

# Rank-one updates wait until there are this many, as one matrix product applies them far quicker.
_BATCH = 128
# A pass of exchanges costs the cube of the count.
_MOST_TO_EXCHANGE, _MOST_PASSES = 30, 5
_LEAST_IMPROVEMENT = 1e-9


# In each field, a set ``S`` of sites changes the average by ``tr(pivots[S, S]⁻¹ effects[S, S])``.
# The region's nodes are summed into ``effects`` a tile at a time, so memory does not grow with their number.
class DesignMatrices(NamedTuple):
    """One field's (site, site) matrices. A pivot up to its site's ``floor`` is zero but for rounding."""

    pivots: Floats
    effects: Floats
    floor: Floats


class _Part(NamedTuple):
    """A layer, its mean scale, the open stations' positions in it, and a new instrument's known error."""

    layer: LatentField
    scale: float
    open_stations: Integers
    known_noise: float

    def relate(self, sites: Sites) -> tuple[Floats, Floats, Floats]:
        """Return the sites' variances, their covariances to the stations, and their drift."""
        cross, variance = Relation(sites, self.layer.stations)(self.layer.covariance)
        return variance, cross, drift_at(sites, self.layer.drift_terms)


class AverageKrigingVariance:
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

    def opening(self, candidates: Sites) -> tuple[float, list[DesignMatrices]]:
        """Return the average variance, and the stakes of lowering it with instruments at the candidates.

        The pivots are the covariance of the errors in predicting those instruments' readings, and the effects
        the products of their covariances with the errors at the nodes.
        """
        variances, matrices = zip(*(self._opening(part, candidates) for part in self._parts), strict=True)
        return sum(variances), list(matrices)

    def closing(self) -> tuple[float, list[DesignMatrices]]:
        """Return the average variance, and the stakes of raising it by doing without the open stations.

        The pivots are the stations' precision, and the effects the products of their kriging weights at the nodes.
        """
        variances, matrices = zip(*map(self._closing, self._parts), strict=True)
        return sum(variances), list(matrices)

    def _opening(self, part: _Part, candidates: Sites) -> tuple[float, DesignMatrices]:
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
        return variance, DesignMatrices(pivots, effects, 1e-10 * prior)

    def _closing(self, part: _Part) -> tuple[float, DesignMatrices]:
        matrix, chosen = part.layer.matrix(), part.open_stations
        solver = Solver(matrix, part.layer.drift())
        precision, estimator = solver.precision[:, chosen], solver.estimator[:, chosen]
        variance, effects = 0.0, np.zeros((len(chosen), len(chosen)))
        for _, roots, cross, drift, share in self._tiles(part, solver):
            kriging_weights = roots * (cross @ precision + drift @ estimator)
            effects += kriging_weights.T @ kriging_weights
            variance += share
        pivots = precision[chosen]
        return variance, DesignMatrices(pivots, effects, 1e-7 / matrix.diagonal()[chosen] + 1e-12 * pivots.diagonal())

    def _tiles(self, part: _Part, solver: Solver) -> Iterator[tuple[Sites, Floats, Floats, Floats, float]]:
        """Yield nodes, the roots of their weights, their covariances and drift, and their share of the variance."""
        for start in range(0, len(self._nodes), _NODES_AT_ONCE):
            tile = slice(start, start + _NODES_AT_ONCE)
            sites, weights = self._nodes[tile], part.scale * self._weights[tile]
            prior, cross, drift = part.relate(sites)
            share = weights @ np.maximum(prior - solver.explained(cross, drift), 0)
            yield sites, np.sqrt(weights)[:, None], cross, drift, float(share)


class _Elimination:
    """One layer's stakes, given the sites taken so far. A site whose pivot has vanished changes it by ``void``."""

    def __init__(self, matrices: DesignMatrices, void: float) -> None:
        self._matrices, self._void, self._waiting = matrices, void, 0
        self._pivots, self._effects = matrices.pivots.diagonal().copy(), matrices.effects.diagonal().copy()
        # Taking a site subtracts ``a aᵀ`` from the pivots and ``a bᵀ + b aᵀ`` from the effects.
        self._a, self._b = np.empty((2, _BATCH, len(matrices.floor)))

    def changes(self) -> Floats:
        """Return what taking each site next would change."""
        void = np.full(len(self._pivots), self._void)
        return np.divide(self._effects.clip(0), self._pivots, out=void, where=self._pivots > self._matrices.floor)

    def take(self, site: int) -> None:
        """Condition on one more site."""
        if self._pivots[site] <= self._matrices.floor[site]:
            return
        a, b, root = self._a[: self._waiting], self._b[: self._waiting], np.sqrt(self._pivots[site])
        new_a = (self._matrices.pivots[site] - a[:, site] @ a) / root
        effects = (self._matrices.effects[site] - a[:, site] @ b - b[:, site] @ a) / root
        new_b = effects - new_a * effects[site] / (2 * root)
        self._pivots -= new_a**2
        self._effects -= 2 * new_a * new_b
        self._a[self._waiting], self._b[self._waiting] = new_a, new_b
        self._waiting += 1

    def remainder(self, kept: Integers) -> DesignMatrices:
        """Return the stakes of some sites, with the waiting updates applied."""
        a, b = self._a[: self._waiting, kept], self._b[: self._waiting, kept]
        pivots, effects, floor = _among(self._matrices, kept)
        pivots -= a.T @ a
        effects -= np.vstack([a, b]).T @ np.vstack([b, a])
        return DesignMatrices(pivots, effects, floor)


class _Search:
    """All the layers' eliminations, over the sites that are still free."""

    def __init__(self, matrices: list[DesignMatrices], void: float, taken: Iterable[int] = ()) -> None:
        self._layers, self._void = [_Elimination(each, void) for each in matrices], void
        self._sites = np.arange(len(matrices[0].floor))
        self._free = np.ones(len(self._sites), dtype=bool)
        for site in taken:
            self.take(site)

    def changes(self) -> tuple[Integers, Floats]:
        """Return the free sites, and what taking each of them next would change."""
        return self._sites[self._free], np.sum([layer.changes() for layer in self._layers], axis=0)[self._free]

    def take(self, site: int) -> None:
        """Condition on one more site."""
        position = int(np.searchsorted(self._sites, site))
        self._free[position] = False
        for layer in self._layers:
            layer.take(position)
        if np.count_nonzero(~self._free) == _BATCH:
            kept = np.flatnonzero(self._free)
            for number, layer in enumerate(self._layers):
                self._layers[number] = _Elimination(layer.remainder(kept), self._void)
            self._sites, self._free = self._sites[kept], self._free[kept]

    def run(self, count: int, greatest: bool) -> tuple[Integers, Floats]:
        """Take the site with the greatest or the least change, again and again; return them and their changes."""
        order, steps = np.empty(count, dtype=int), np.empty(count)
        for turn in range(count):
            sites, changes = self.changes()
            best = changes.argmax() if greatest else changes.argmin()
            order[turn], steps[turn] = sites[best], changes[best]
            self.take(sites[best])
        return order, steps


def best_to_open(matrices: list[DesignMatrices], count: int) -> tuple[Integers, Floats]:
    """Return the sites that lower the variance most, in order, and what each removes after those before it."""
    order, falls = _Search(matrices, void=0.0).run(count, greatest=True)
    if not 1 < count <= _MOST_TO_EXCHANGE:
        return order, falls
    chosen = _exchanged(matrices, order.tolist())
    order, falls = _Search([_among(each, chosen) for each in matrices], void=0.0).run(count, greatest=True)
    return chosen[order], falls


def best_to_close(matrices: list[DesignMatrices]) -> tuple[Floats, Integers, Floats]:
    """Return the rise in variance from closing each site alone, the order of closing all, and each step's rise.

    The rise is infinite where the drift could no longer be estimated.
    """
    search = _Search(matrices, void=np.inf)
    alone = search.changes()[1]
    return alone, *search.run(len(alone), greatest=False)


def _exchanged(matrices: list[DesignMatrices], chosen: list[int]) -> Integers:
    """Move each site in turn to the best place given the others, until none moves."""
    settled = 0
    for _ in range(_MOST_PASSES * len(chosen)):
        site, *others = chosen
        sites, falls = _Search(matrices, void=0.0, taken=others).changes()
        moves = falls.max() > (1 + _LEAST_IMPROVEMENT) * falls[np.searchsorted(sites, site)]
        chosen, settled = [*others, sites[falls.argmax()] if moves else site], 1 if moves else settled + 1
        if settled == len(chosen):
            break
    return np.sort(chosen)


def _among(matrices: DesignMatrices, sites: Integers) -> DesignMatrices:
    block = np.ix_(sites, sites)
    return DesignMatrices(matrices.pivots[block], matrices.effects[block], matrices.floor[sites])
