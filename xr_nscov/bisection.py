"""Recursive coordinate bisection (Berger and Bokhari 1987): compact groups with equally many places.

The places are cut across their longer side, and each part again, as in building a k-d tree.
"""

import math

import numpy as np

from xr_nscov.arrays import Floats, Integers


def bisect(xy: Floats, count: int) -> list[Integers]:
    """Return the positions of the places in each of ``count`` groups.

    >>> bisect(np.array([[0, 0], [9, 0], [1, 0], [8, 1]]), 2)
    [array([0, 2]), array([3, 1])]
    """
    if count == 1:
        return [np.arange(len(xy))]
    order = np.argsort(xy[:, np.ptp(xy, axis=0).argmax()], kind="stable")
    halves = zip(np.split(order, [len(xy) * (count // 2) // count]), (count // 2, count - count // 2), strict=True)
    return [half[group] for half, groups in halves for group in bisect(xy[half], groups)]


def bisect_to_size(xy: Floats, most: int) -> list[Integers]:
    """Halve the places until no group has more than ``most``."""
    return bisect(xy, 2 ** math.ceil(math.log2(max(len(xy) / most, 1))))


def bisect_by_weight(xy: Floats, weights: Floats, count: int) -> Integers:
    """Return the group of each weighted place, among at most ``count`` that are smallest where the weight is densest.

    Groups are cut at their centroids, first those with the greatest weight times radius. A node at the centroid errs in
    a block's mean by about weight × radius², and in its variance by weight² × radius; this serves both.

    >>> bisect_by_weight(np.array([[0.0], [1], [10], [12]]), np.array([9, 9, 1, 1]), 3)
    array([0, 2, 1, 1])
    """
    group, groups = np.zeros(len(xy), dtype=int), 1
    while groups < count:
        totals = np.bincount(group, weights)
        offsets = np.array([each - (np.bincount(group, weights * each) / totals)[group] for each in xy.T])
        moments = np.array([np.bincount(group, weights * each**2) for each in offsets])
        beyond = offsets[moments.argmax(axis=0)[group], np.arange(len(xy))] > 0
        divisible = np.bincount(group, beyond) % np.bincount(group) > 0
        errors = np.sqrt(totals * moments.sum(axis=0)) * divisible
        # A cut about halves the error, so these would all be cut before any of their halves.
        worst = np.argsort(-errors)[: min(np.count_nonzero(errors > errors.max() / 2), count - groups)]
        if not len(worst):
            break
        other_half = np.arange(groups)
        other_half[worst] = groups + np.arange(len(worst))
        group, groups = np.where(beyond, other_half[group], group), groups + len(worst)
    return group
