"""Compiled loops for the variance that gaps add, ``|root · weights[missing]|²``.

``weights`` are the whole network's (station, target) kriging weights. The patterns of gaps come end to end: ``sizes``
has each one's numbers of rows and of gaps, and ``roots`` its flattened lower triangular matrix.
"""

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.compiled import compiled


@compiled
def subtract_losses(
    explained: Floats, weights: Floats, sizes: Integers, rows: Integers, missing: Integers, roots: Floats
) -> None:
    """Subtract each pattern's loss from its rows of the (row, target) variance explained."""
    part, loss = np.empty((2, explained.shape[1]))
    for row_count, gap_count in sizes:
        loss[:] = 0
        for i in range(gap_count):
            part[:] = 0
            for j in range(i + 1):
                factor, weight = roots[i * gap_count + j], weights[missing[j]]
                for target in range(len(part)):
                    part[target] += factor * weight[target]
            for target in range(len(part)):
                loss[target] += part[target] ** 2
        for row in rows[:row_count]:
            for target in range(len(loss)):
                explained[row, target] -= loss[target]
        rows, missing, roots = rows[row_count:], missing[gap_count:], roots[gap_count**2 :]


@compiled
def subtract_losses_of_sums(
    explained: Floats, weights: Floats, sums: Floats, sizes: Integers, rows: Integers, missing: Integers, roots: Floats
) -> None:
    """Do the same for the (row, sum) variance explained of sums with (row, sum, target) weights."""
    summed = np.empty(len(weights))
    for row_count, gap_count in sizes:
        for row in rows[:row_count]:
            for number, shares in enumerate(sums[row]):
                for i in range(gap_count):
                    weight, root, total, part = weights[missing[i]], roots[i * gap_count :], 0.0, 0.0
                    for target in range(len(shares)):
                        total += shares[target] * weight[target]
                    summed[i] = total
                    for j in range(i + 1):
                        part += root[j] * summed[j]
                    explained[row, number] -= part**2
        rows, missing, roots = rows[row_count:], missing[gap_count:], roots[gap_count**2 :]
