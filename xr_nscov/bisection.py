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
