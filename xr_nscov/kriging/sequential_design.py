"""Network design: choosing sites to open or close by the average kriging variance (McBratney and Webster 1981).

Sites are taken greedily, one after another. Each is one step of Gaussian elimination on the `DesignMatrices`, which
gives the variance given all the sites before it. A small set of new sites is then improved by Fedorov's (1972)
exchange algorithm.

Design by entropy (Caselton and Zidek 1984) needs no region: it opens the site whose reading the others predict worst,
and closes the station whose reading they predict best. Those are the pivots of a Cholesky factorisation.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Sites, noise_at
from xr_nscov.kriging.process import Process
from xr_nscov.solvers.design import DesignMatrices, closing_matrices, opening_matrices
from xr_nscov.solvers.protocol import KrigingSystem

# Rank-one updates wait until there are this many, as one matrix product applies them far quicker.
_BATCH = 128
# A pass of exchanges costs the cube of the count, so larger sets keep their greedy choice.
_MOST_TO_EXCHANGE = 30
# Exchanges settle in a pass or two; this only bounds the time.
_MOST_PASSES = 5
# A smaller relative gain is rounding, and could swap two equal sites for ever.
_LEAST_IMPROVEMENT = 1e-9


class _Term(NamedTuple):
    """One field's term: its mean scale, the open stations' positions, a new instrument's known error."""

    system: KrigingSystem
    scale: float
    open_stations: Integers
    known_noise: float


class AverageKrigingVariance:
    """A process at some times, with the stations that are open then, judged at nodes whose weights add up to one.

    The open stations are taken to report at all of the times, and so are those of any secondary network. The others
    still inform the mean.
    """

    def __init__(self, process: Process, times: Integers, stations: Integers, nodes: Sites, weights: Floats) -> None:
        self._nodes, self._weights = nodes, weights
        field, self.scale = process.anomalies, float(process.anomalies.scales[times].mean())
        secondary = np.flatnonzero((field.stations.variables > 0) & np.isfinite(field.values[times]).any(axis=0))
        anomalies = field.of_stations(np.r_[stations, secondary])
        self._terms = [_Term(anomalies.system, self.scale, np.arange(len(stations)), process.measurement_variance)]
        for field, loadings in process.mean_loadings(times):
            self._terms.append(_Term(field.system, float(np.mean(loadings**2, axis=0) @ field.scales), stations, 0.0))

    def opening(self, candidates: Sites) -> tuple[float, list[DesignMatrices]]:
        """Return the average variance, and each field's matrices for instruments at the candidates."""
        return _added_up(
            opening_matrices(
                system, self._nodes, scale * self._weights, candidates, noise_at(system.covariance, candidates) + known
            )
            for system, scale, _, known in self._terms
        )

    def closing(self) -> tuple[float, list[DesignMatrices]]:
        """Return the average variance, and each field's matrices for doing without the open stations."""
        return _added_up(
            closing_matrices(system, self._nodes, scale * self._weights, stations)
            for system, scale, stations, _ in self._terms
        )


def _added_up(terms: Iterable[tuple[float, DesignMatrices]]) -> tuple[float, list[DesignMatrices]]:
    variances, matrices = zip(*terms, strict=True)
    return sum(variances), list(matrices)


class _Elimination:
    """One field's matrices, given the sites taken so far. A site with no pivot left changes it by ``if_singular``."""

    def __init__(self, matrices: DesignMatrices, if_singular: float) -> None:
        self._matrices, self._if_singular, self._waiting = matrices, if_singular, 0
        self._pivots, self._effects = matrices.pivots.diagonal().copy(), matrices.effects.diagonal().copy()
        # Taking a site subtracts ``a aᵀ`` from the pivots and ``a bᵀ + b aᵀ`` from the effects.
        self._a, self._b = np.empty((2, _BATCH, len(matrices.floor)))

    def changes(self) -> Floats:
        """Return what taking each site next would change."""
        if_singular = np.full(len(self._pivots), self._if_singular)
        return np.divide(
            self._effects.clip(0), self._pivots, out=if_singular, where=self._pivots > self._matrices.floor
        )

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
        """Return the matrices of some sites, with the waiting updates applied."""
        a, b = self._a[: self._waiting, kept], self._b[: self._waiting, kept]
        pivots, effects, floor = _among(self._matrices, kept)
        pivots -= a.T @ a
        effects -= np.vstack([a, b]).T @ np.vstack([b, a])
        return DesignMatrices(pivots, effects, floor)


class _Search:
    """All the fields' eliminations, over the sites that are still free."""

    def __init__(self, matrices: list[DesignMatrices], if_singular: float, taken: Iterable[int] = ()) -> None:
        self._fields, self._if_singular = [_Elimination(each, if_singular) for each in matrices], if_singular
        self._sites = np.arange(len(matrices[0].floor))
        self._free = np.ones(len(self._sites), dtype=bool)
        for site in taken:
            self.take(site)

    def changes(self) -> tuple[Integers, Floats]:
        """Return the free sites, and what taking each of them next would change."""
        return self._sites[self._free], np.sum([field.changes() for field in self._fields], axis=0)[self._free]

    def take(self, site: int) -> None:
        """Condition on one more site."""
        position = int(np.searchsorted(self._sites, site))
        self._free[position] = False
        for field in self._fields:
            field.take(position)
        if np.count_nonzero(~self._free) == _BATCH:
            kept = np.flatnonzero(self._free)
            for number, field in enumerate(self._fields):
                self._fields[number] = _Elimination(field.remainder(kept), self._if_singular)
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
    order, falls = _Search(matrices, if_singular=0.0).run(count, greatest=True)
    if not 1 < count <= _MOST_TO_EXCHANGE:
        return order, falls
    chosen = _exchanged(matrices, order.tolist())
    order, falls = _Search([_among(each, chosen) for each in matrices], if_singular=0.0).run(count, greatest=True)
    return chosen[order], falls


def best_to_close(matrices: list[DesignMatrices]) -> tuple[Floats, Integers, Floats]:
    """Return the rise in variance from closing each site alone, the order of closing all, and each step's rise.

    The rise is infinite where the drift could no longer be estimated.
    """
    alone = rises_alone(matrices)
    return alone, *_Search(matrices, if_singular=np.inf).run(len(alone), greatest=False)


def rises_alone(matrices: list[DesignMatrices]) -> Floats:
    """Return the rise in variance from closing each site and no other."""
    return _Search(matrices, if_singular=np.inf).changes()[1]


def open_by_entropy(matrices: DesignMatrices, scale: float, count: int) -> tuple[Integers, Floats]:
    """Return the sites that add most entropy, in order, and that of each one's reading given all before it."""
    order, variances = _greatest_pivots(matrices)
    return order[:count], _gaussian_entropy(scale * variances[:count])


def close_by_entropy(matrices: DesignMatrices, scale: float) -> tuple[Integers, Floats]:
    """Return the stations, the most redundant first, and the entropy of each one's reading given all after it."""
    order, precisions = _greatest_pivots(matrices)
    with np.errstate(divide="ignore"):
        return order, _gaussian_entropy(scale / precisions)


def changes_in_order(matrices: list[DesignMatrices], order: Integers, if_singular: float) -> Floats:
    """Return how the average variance changes as some sites are taken, one after another."""
    search, steps = _Search([_among(each, order) for each in matrices], if_singular), np.empty(len(order))
    for turn in range(len(order)):
        steps[turn] = search.changes()[1][0]
        search.take(turn)
    return steps


def _greatest_pivots(matrices: DesignMatrices) -> tuple[Integers, Floats]:
    """Eliminate the site with the greatest pivot, again and again; return all the sites, and their pivots."""
    factor, order, rank, _ = dpstrf(matrices.pivots)
    pivots = np.where(np.arange(len(order)) < rank, factor.diagonal() ** 2, 0)
    return order - 1, np.where(pivots > matrices.floor[order - 1], pivots, 0)


def _gaussian_entropy(variance: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return (1 + np.log(2 * np.pi * variance)) / 2


def _exchanged(matrices: list[DesignMatrices], chosen: list[int]) -> Integers:
    """Move each site in turn to the best place given the others, until none moves."""
    settled = 0
    for _ in range(_MOST_PASSES * len(chosen)):
        site, *others = chosen
        sites, falls = _Search(matrices, if_singular=0.0, taken=others).changes()
        moves = falls.max() > (1 + _LEAST_IMPROVEMENT) * falls[np.searchsorted(sites, site)]
        chosen, settled = [*others, sites[falls.argmax()] if moves else site], 1 if moves else settled + 1
        if settled == len(chosen):
            break
    return np.sort(chosen)


def _among(matrices: DesignMatrices, sites: Integers) -> DesignMatrices:
    block = np.ix_(sites, sites)
    return DesignMatrices(matrices.pivots[block], matrices.effects[block], matrices.floor[sites])
