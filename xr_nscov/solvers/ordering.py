"""The order and the neighbours of Vecchia's (1988) approximation.

A joint density is a product of conditional ones, and Vecchia keeps only a few earlier stations in each::

    p(y) ≈ Πᵢ p(yᵢ | the nearest of y₁ … yᵢ₋₁)

In maximin order each station is far from those before it (Guinness 2018). The first stations then carry the long
ranges and the last the short ones, and any leading part of the order covers the network evenly.
"""

import math
from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np
from scipy.spatial import KDTree

from xr_nscov.arrays import Floats, Integers
from xr_nscov.bisection import bisect
from xr_nscov.covariance.base import Sites

# Cells are halved this often, to a millionth of the network's width. Three cell numbers then fit one integer.
_HALVINGS = 20
# Each k-d tree serves stations that come at most this many times later in the order than its first one.
_TREE_GROWTH = 1.25
# The distances and numbers of so many neighbours take 16 MB.
_LOOKED_UP_AT_ONCE = 2**20
# From one level of blocks or of a subsample to the next, the stations are four times as many and half as far apart.
_LEVEL_GROWTH = 4
# A block is conditioned on the nearest of so many earlier neighbours of each of its stations.
_BLOCK_CANDIDATES = 24
# A subsample spends this share on covering the whole network, and the rest on clusters.
_EVEN_SHARE = 0.25
# A cluster has so many stations at each spacing. Small ones can be many, and so leave no region unseen.
_CLUSTER = 32


def ordered(stations: Sites) -> Integers:
    """Return the stations' maximin order, which is found only once."""
    return stations.remembered(maximin_order, lambda sites: maximin_order(sites.xy))


def maximin_order(positions: Floats) -> Integers:
    """Return an approximate maximin order: on ever finer grids, the most central place of each cell that has none yet.

    >>> maximin_order(np.linspace(0, 1, 7)[:, None])[0]
    np.int64(3)
    """
    unit = (positions - positions.min(axis=0)) / (np.ptp(positions, axis=0).max() * (1 + 1e-9) or 1)
    order, waiting, rng = np.empty(0, dtype=int), np.arange(len(unit)), np.random.default_rng(0)
    for halvings in range(_HALVINGS + 1):
        if not len(waiting):
            break
        within, corner = np.modf(unit * 2**halvings)
        cell = np.ravel_multi_index(tuple(corner.astype(int).T), (2**halvings,) * unit.shape[1])
        free = waiting[~np.isin(cell[waiting], cell[order])]
        free = free[np.argsort(np.sum((within[free] - 0.5) ** 2, axis=1), kind="stable")]
        chosen = free[np.unique(cell[free], return_index=True)[1]]
        order, waiting = np.append(order, rng.permutation(chosen)), np.setdiff1d(waiting, chosen, assume_unique=True)
    return np.append(order, rng.permutation(waiting))


def earlier_neighbours(positions: Floats, count: int, among: Integers | None = None) -> Integers:
    """Return the (place, neighbour) nearest earlier places, of all or ``among`` some, the nearest first. Spares are -1.

    >>> earlier_neighbours(np.array([[0.0], [9], [1], [7]]), 2).tolist()
    [[-1, -1], [0, -1], [0, 1], [1, 2]]
    """
    neighbours, among = (
        np.full((len(positions), count), -1, dtype=np.int32),
        np.arange(len(positions)) if among is None else among,
    )
    start, earlier = among[0], np.searchsorted(among, np.arange(len(positions) + 1))
    # As a rule, up to a fifth of the nearby places come later than the one that asks, so more are looked up.
    looked_up = 2 + 3 * count // 2
    while start < len(positions):
        end = min(max(int(_TREE_GROWTH * start), looked_up, start + 1), len(positions))
        tree = KDTree(positions[among[: earlier[end]]], balanced_tree=False)
        asking, nearest = np.arange(start, end), looked_up
        while len(asking):
            for some in np.array_split(asking, 1 + len(asking) * nearest // _LOOKED_UP_AT_ONCE):
                found = among[tree.query(positions[some], np.arange(1, min(nearest, tree.n) + 1))[1]]
                found[found >= some[:, None]] = -1
                first = np.argsort(found < 0, axis=1, kind="stable")[:, :count]
                neighbours[some, : first.shape[1]] = np.take_along_axis(found, first, axis=1)
            # A tight cluster comes all at once, late in the order. Its first places must look past the rest of it.
            asking = asking[np.sum(neighbours[asking] >= 0, axis=1) < np.minimum(earlier[asking], count)]
            nearest *= 2
        start = end
    return neighbours


def neighbours_in_turn(stations: Sites, count: int) -> Integers:
    """Return ordered stations' `earlier_neighbours`, taken from each network in turn.

    The nearest alone would all belong to the densest network, which does not screen the others off.
    """
    networks = stations.variables
    if not networks.any():
        return earlier_neighbours(stations.xy, count)
    lists = [earlier_neighbours(stations.xy, count, np.flatnonzero(networks == each)) for each in np.unique(networks)]
    in_turn = np.stack(lists, axis=2).reshape(len(stations), -1)
    return np.take_along_axis(in_turn, np.argsort(in_turn < 0, axis=1, kind="stable")[:, :count], axis=1)


def levels(positions: Floats, first: int, growth: int, size: int) -> Iterator[list[Integers]]:
    """Cut ordered places into levels, and each level into compact groups of at most ``size``.

    The ``first`` places are one group. Each further level makes the places about ``growth`` times as many.
    """
    first = min(first, len(positions))
    yield [np.arange(first)]
    count = math.ceil(math.log(len(positions) / first, growth))
    for start, end in pairwise(np.geomspace(first, len(positions), count + 1).round().astype(int)):
        yield [start + group for group in bisect(positions[start:end], math.ceil((end - start) / size))]


def conditional_blocks(stations: Sites, first: int, size: int, given: int) -> list[tuple[Integers, Integers]]:
    """Return blocks of at most ``size`` stations, each after the ``given`` earlier ones that it is conditioned on.

    This is Vecchia's approximation by blocks (Stein, Chi and Welty 2004). The ``first`` stations are one block.
    """
    order = ordered(stations)
    blocks = [order[block] for block in chain(*levels(stations.xy[order], first, _LEVEL_GROWTH, size))]
    order, starts = np.concatenate(blocks), np.cumsum([0, *map(len, blocks)])
    neighbours, result = neighbours_in_turn(stations[order], _BLOCK_CANDIDATES), []
    for start, end in pairwise(starts):
        nearest_first = neighbours[start:end].T.ravel()
        outside = nearest_first[(nearest_first >= 0) & (nearest_first < start)]
        chosen = np.sort(np.unique(outside, return_index=True)[1])[:given]
        result.append((order[outside[chosen]], order[start:end]))
    return result


def multiscale_sample(stations: Sites, most: int) -> Integers:
    """Choose at most so many stations with pairs at every distance, as in a nested sampling design.

    Some cover the network evenly. The rest are clusters around random stations, at ever closer spacings.
    """
    if len(stations) <= most:
        return np.arange(len(stations))
    order, even = ordered(stations), int(_EVEN_SHARE * most)
    count = math.ceil(math.log(len(order) / even, _LEVEL_GROWTH))
    size = min(_CLUSTER, (most - even) // count)
    centres = np.random.default_rng(0).choice(stations.xy, (most - even) // (count * size), replace=False)
    chosen = [np.arange(even)]
    for end in np.geomspace(even, len(order), count + 1)[1:].round().astype(int):
        tree = KDTree(stations.xy[order[:end]], balanced_tree=False)
        chosen.append(tree.query(centres, min(size, end))[1].ravel())
    return np.unique(order[np.concatenate(chosen)])
