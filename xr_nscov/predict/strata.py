"""Discretising blocks over covariates, by stratification.

A prediction is not linear in its covariates if there is a transform, or if they enter the covariance. By Jensen's
inequality a block's mean is then not the prediction at its mean covariate::

    mean of f(s, c(s))  ≈  f(s̄, c̄) + ½ f″ var(c)

So the nodes must have the covariates' distribution. Kriging every cell of a fine raster would cost the square of their
number, and so many samples are reduced to few nodes, in three steps:

1. Each piece of the block is split into strata of similar covariate values.
2. Each stratum becomes two nodes, a standard deviation either side of its mean (point estimates; Rosenblueth 1975).
3. The nodes keep their ranks, and take the means of the matching quantile classes of the whole block (a Latin
   hypercube; McKay and others 1979). This restores the tails, and the shares of classes that are 0 or 1.

A covariate's mean over the block is kept exactly, at each time. The nodes' places and weights do not depend on
covariates that vary in time.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.process import Targets

# A covariate raster may miss this share of a block, as it will along a coast.
UNCOVERED_SHARE = 0.05
# A piece has at least this many samples a side, which show how a smooth covariate varies across it.
_FEWEST_SAMPLES_A_SIDE = 4
# With this many, even white noise averages to within 1% of its standard deviation over the 32 pieces of a small block.
_MOST_SAMPLES_A_SIDE = 18
# Samples to a raster's cell, along each side. Fewer would alias its finest detail.
_SAMPLES_TO_A_CELL = 2
# A raster is fine for a block that is this many of its cells across, and so holds a dozen of them or more.
_CELLS_ACROSS_IF_FINE = 3.5
# A stratum is split while a covariate spreads over more than this share of the stations' standard deviation.
_WIDEST_STRATUM = 0.25
# Each split doubles a piece's nodes. Past two, the third step leaves little for another to mend.
_MOST_SPLITS = 2
# Splitting stops short of this many nodes in a block, whose covariances take 80 MB.
_MOST_NODES = 3200


class Samples(NamedTuple):
    """Points spread over some blocks, with the area that each stands for and the numbers of its piece and its block.

    Pieces are numbered on from block to block.
    """

    targets: Targets
    areas: Floats
    piece: Integers
    block: Integers


class Nodes(NamedTuple):
    """Discretisation nodes in the order of their blocks, with weights that sum to one in each."""

    targets: Targets
    weights: Floats
    block: Integers


class _Groups:
    """Weighted points in groups, which are numbered afresh in the order of their labels."""

    def __init__(self, labels: Integers, weights: Floats) -> None:
        self.number = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
        self.totals = np.bincount(self.number, weights).astype(float)
        self.shares = weights / self.totals[self.number]
        self._averaging = csr_array((self.shares, self.number, np.arange(len(labels) + 1)))

    def mean(self, values: Floats) -> Floats:
        """Take (row, point) values to (row, group)."""
        return values @ self._averaging

    def residuals(self, values: Floats) -> Floats:
        """Subtract from (row, point) values the means of their groups."""
        return values - self.mean(values)[:, self.number]


def samples_a_side(piece_side: float, cell_side: float, affordable: float = np.inf) -> int:
    """Return how finely to sample a piece, given the side of the finest raster's cells and how many it may have."""
    wanted = min(np.nan_to_num(np.ceil(_SAMPLES_TO_A_CELL * piece_side / cell_side)), np.sqrt(affordable))
    return int(np.clip(wanted, _FEWEST_SAMPLES_A_SIDE, _MOST_SAMPLES_A_SIDE))


def is_fine(block_side: float, cell_side: float) -> bool:
    """Tell whether a block should take the values of a raster's own cells, as zonal statistics do.

    Interpolating between them would smooth away some of the variance, and blend classes.
    """
    return bool(block_side >= _CELLS_ACROSS_IF_FINE * cell_side)


def stratified_nodes(samples: Samples, pieces_in_a_block: int) -> Nodes:
    """Reduce samples to nodes. A block that lacks too much of a covariate has none, or NaN at those times."""
    (sites, varying), areas, piece, block = _without_gaps(samples)
    if not len(areas):
        return Nodes(Targets(sites, varying), areas, block)
    splits = min(_MOST_SPLITS, int(np.log2(_MOST_NODES / (2 * pieces_in_a_block))))
    fixed, weights = sites.covariates.T, _Groups(block, areas).shares
    strata = _strata(fixed, weights, piece, splits)
    stratum_block = np.empty(len(strata.totals), dtype=int)
    stratum_block[strata.number] = block
    xy, node_fixed, *node_varying = _pairs(strata, stratum_block, sites.xy.T, fixed, varying)

    node_weights, node_block = strata.totals.repeat(2) / 2, stratum_block.repeat(2)
    for sampled, at_nodes in zip([fixed, *varying], [node_fixed, *node_varying], strict=True):
        for sampled_row, row in zip(sampled, at_nodes, strict=True):
            row[:] = _quantile_means((sampled_row, weights, block), (row, node_weights, node_block))
    at_times = np.reshape(node_varying, (*varying.shape[:2], len(node_block)))
    return Nodes(Targets(Sites(xy.T, node_fixed.T), at_times), node_weights, node_block)


def _without_gaps(samples: Samples) -> Samples:
    """Drop samples that never have their covariates, and fill the others' gaps with their block's mean."""
    targets, areas, piece, block = samples
    lacking: Booleans = ~targets.known() | np.isnan(targets.varying).any(axis=0)
    if not lacking.any():
        return samples
    blocks = _Groups(block, areas)
    covered = (blocks.mean(lacking.astype(float)) <= UNCOVERED_SHARE)[:, blocks.number]
    varying = targets.varying.copy()
    for values in varying:
        present = np.isfinite(values)
        means = blocks.mean(np.where(present, values, 0)) / blocks.mean(present.astype(float)).clip(1e-300)
        values[:] = np.where(covered, np.where(present, values, means[:, blocks.number]), np.nan)
    kept = np.flatnonzero((covered & ~lacking).any(axis=0))
    return Samples(Targets(targets.sites, varying).take(kept), areas[kept], piece[kept], block[kept])


def _strata(covariates: Floats, weights: Floats, piece: Integers, splits: int) -> _Groups:
    """Split pieces at the mean of whichever (covariate, sample) row spreads most there."""
    strata = _Groups(piece, weights)
    for _ in range(splits if len(covariates) else 0):
        residuals = strata.residuals(covariates)
        # The fourth moment notices a rare class or a lone peak, which the variance would pass over.
        spread = strata.mean(np.square(residuals**2)) ** 0.25
        above = residuals[spread.argmax(axis=0)[strata.number], np.arange(len(piece))] > 0
        wide = spread.max(axis=0) > _WIDEST_STRATUM
        strata = _Groups(2 * strata.number + (above & wide[strata.number]), weights)
    return strata


def _pairs(strata: _Groups, block: Integers, xy: Floats, fixed: Floats, varying: Floats) -> list[Floats]:
    """Return (row, node) coordinates, fixed covariates and each varying one, at two nodes for each stratum.

    Within a pair, any two variables have a correlation of ±1. Each takes its sign relative to a leading variable, so
    often positive that over many strata they have the samples' correlation.
    """
    rank = 1 + np.arange(len(block)) - np.searchsorted(block, block)
    # Multiples of irrational numbers spread evenly between 0 and 1, and independently of each other (Weyl sequences).
    sequences = (rank * np.exp(1 / power) % 1 for power in range(1, 1 + len(xy) + len(fixed) + len(varying)))

    def pair(values: Floats, leader: Floats, leader_sign: Floats | float) -> tuple[Floats, Floats, Floats]:
        residuals = strata.residuals(values)
        deviation = np.sqrt(strata.mean(residuals**2))
        scale = deviation * np.sqrt(strata.mean(leader**2))
        correlation = strata.mean(residuals * leader) / scale.clip(1e-300)
        sign = leader_sign * np.where(2 * next(sequences) - 1 < correlation, 1.0, -1.0)
        nodes = strata.mean(values)[..., None] + (sign * deviation)[..., None] * [-1, 1]
        return nodes.reshape(len(values), -1), residuals, sign

    # The fixed covariate that varies most in a stratum leads there.
    residuals = strata.residuals(fixed if len(fixed) else xy[:1])
    widest = strata.mean(residuals**2).argmax(axis=0)
    leader = residuals[widest[strata.number], np.arange(xy.shape[1])][None]
    sign: Floats = np.ones(len(block))
    steady = np.vstack([pair(row[None], leader, sign)[0] for row in (*xy, *fixed)])
    result = [steady[: len(xy)], steady[len(xy) :]]
    for values in varying:
        nodes, leader, sign = pair(values, leader, sign)
        result.append(nodes)
    return result


def _quantile_means(samples: tuple[Floats, Floats, Integers], nodes: tuple[Floats, Floats, Integers]) -> Floats:
    """Give each node the samples' mean between the quantiles that it spans. Both are (values, weights, block)."""
    (values, weights, block), (node_values, node_weights, node_block) = samples, nodes
    order, node_order = np.lexsort((values, block)), np.lexsort((node_values, node_block))
    # Every block weighs one, so the samples' and the nodes' running totals meet at the end of each.
    probability = np.r_[0, weights[order].cumsum()]
    integral = np.r_[0, np.nan_to_num(values * weights)[order].cumsum()]
    means = np.empty(len(node_values))
    means[node_order] = np.diff(np.interp(np.r_[0, node_weights[node_order].cumsum()], probability, integral))
    return np.where(np.isnan(node_values), np.nan, means / node_weights)
