"""Choosing sites to open or close, one after another, by Gaussian elimination on their `Stakes`."""

from collections.abc import Iterable

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.kriging.design import Stakes

# Rank-one updates wait until there are this many, as one matrix product applies them far quicker.
_BATCH = 128
# A pass of exchanges costs the cube of the count.
_MOST_TO_EXCHANGE, _MOST_PASSES = 30, 5
_LEAST_IMPROVEMENT = 1e-9


class _Elimination:
    """One layer's stakes, given the sites taken so far. A site whose pivot has vanished changes it by ``void``."""

    def __init__(self, stakes: Stakes, void: float) -> None:
        self._stakes, self._void, self._waiting = stakes, void, 0
        self._pivots, self._effects = stakes.pivots.diagonal().copy(), stakes.effects.diagonal().copy()
        # Taking a site subtracts ``a aᵀ`` from the pivots and ``a bᵀ + b aᵀ`` from the effects.
        self._a, self._b = np.empty((2, _BATCH, len(stakes.floor)))

    def changes(self) -> Floats:
        """Return what taking each site next would change."""
        void = np.full(len(self._pivots), self._void)
        return np.divide(self._effects.clip(0), self._pivots, out=void, where=self._pivots > self._stakes.floor)

    def take(self, site: int) -> None:
        """Condition on one more site."""
        if self._pivots[site] <= self._stakes.floor[site]:
            return
        a, b, root = self._a[: self._waiting], self._b[: self._waiting], np.sqrt(self._pivots[site])
        new_a = (self._stakes.pivots[site] - a[:, site] @ a) / root
        effects = (self._stakes.effects[site] - a[:, site] @ b - b[:, site] @ a) / root
        new_b = effects - new_a * effects[site] / (2 * root)
        self._pivots -= new_a**2
        self._effects -= 2 * new_a * new_b
        self._a[self._waiting], self._b[self._waiting] = new_a, new_b
        self._waiting += 1

    def remainder(self, kept: Integers) -> Stakes:
        """Return the stakes of some sites, with the waiting updates applied."""
        a, b = self._a[: self._waiting, kept], self._b[: self._waiting, kept]
        pivots, effects, floor = _among(self._stakes, kept)
        pivots -= a.T @ a
        effects -= np.vstack([a, b]).T @ np.vstack([b, a])
        return Stakes(pivots, effects, floor)


class _Search:
    """All the layers' eliminations, over the sites that are still free."""

    def __init__(self, stakes: list[Stakes], void: float, taken: Iterable[int] = ()) -> None:
        self._layers, self._void = [_Elimination(each, void) for each in stakes], void
        self._sites = np.arange(len(stakes[0].floor))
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


def best_to_open(stakes: list[Stakes], count: int) -> tuple[Integers, Floats]:
    """Return the sites that lower the variance most, in order, and what each removes after those before it."""
    order, falls = _Search(stakes, void=0.0).run(count, greatest=True)
    if not 1 < count <= _MOST_TO_EXCHANGE:
        return order, falls
    chosen = _exchanged(stakes, order.tolist())
    order, falls = _Search([_among(each, chosen) for each in stakes], void=0.0).run(count, greatest=True)
    return chosen[order], falls


def best_to_close(stakes: list[Stakes]) -> tuple[Floats, Integers, Floats]:
    """Return the rise in variance from closing each site alone, the order of closing all, and each step's rise.

    The rise is infinite where the drift could no longer be estimated.
    """
    search = _Search(stakes, void=np.inf)
    alone = search.changes()[1]
    return alone, *search.run(len(alone), greatest=False)


def _exchanged(stakes: list[Stakes], chosen: list[int]) -> Integers:
    """Move each site in turn to the best place given the others, until none moves."""
    settled = 0
    for _ in range(_MOST_PASSES * len(chosen)):
        site, *others = chosen
        sites, falls = _Search(stakes, void=0.0, taken=others).changes()
        moves = falls.max() > (1 + _LEAST_IMPROVEMENT) * falls[np.searchsorted(sites, site)]
        chosen, settled = [*others, sites[falls.argmax()] if moves else site], 1 if moves else settled + 1
        if settled == len(chosen):
            break
    return np.sort(chosen)


def _among(stakes: Stakes, sites: Integers) -> Stakes:
    block = np.ix_(sites, sites)
    return Stakes(stakes.pivots[block], stakes.effects[block], stakes.floor[sites])
