"""Block kriging over the cells of a map, for ``support="cell"``.

A cell's mean is a sum over a lattice of discretisation nodes, each weighted by the true area round it (Journel and
Huijbregts 1978). With covariates, the lattice is a finer one of samples, which `xr_nscov.predict.strata` reduces.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import on_sphere
from xr_nscov.fitted.state import FittedModel
from xr_nscov.geo.resample import cell_side
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.predict.dask_graph import Chunk, MapPlan
from xr_nscov.predict.strata import Nodes, Samples, is_fine, samples_a_side, stratified_nodes

# A cell gets the 4 × 4 nodes that are usual in block kriging, and as many more a side for each spacing of the stations.
_NODES_A_SIDE = 4
# Every pair of a cell's nodes costs a covariance, and a map has many cells.
_MOST_NODES_A_SIDE = 24
# Cells are averaged in groups of about this many nodes. All pairs in a group cost a covariance, and each group a call.
_NODES_AT_ONCE = 256
# Nodes are laid from this many samples times times at once, which stay in the processor's cache.
_SAMPLES_AT_ONCE = 2**18


@dataclass(frozen=True)
class CellMeans:
    """How each cell of a map is discretised: into so many pieces a side, each with so many samples a side.

    ``fine`` names the covariates whose rasters have many cells in each of the map's.
    """

    pieces: int
    samples: int = 1
    fine: tuple[str, ...] = ()

    @classmethod
    def of(cls, fitted: FittedModel, plan: MapPlan[Predictor]) -> Self:
        """Give a cell more nodes the larger it is beside the stations' spacing, and samples to suit the rasters."""
        grid, surface = plan.grid, fitted.frame.surface
        middle = np.array(grid.shape)[:, None] // 2
        corners = surface.project(*grid.locate(*middle + np.array([-0.5, 0.5])), grid.crs)
        diagonal = np.nan_to_num(np.linalg.norm(corners[1] - corners[0]))
        side = int(min(_NODES_A_SIDE * (1 + diagonal / fitted.spacing), _MOST_NODES_A_SIDE))
        if not plan.covariates:
            return cls(side)
        # Each piece becomes at least two nodes.
        pieces = int(np.ceil(side / np.sqrt(2)))
        sides = {name: cell_side(raster, surface, fitted.positions) for name, raster in plan.covariates.items()}
        length = diagonal / np.sqrt(2)
        fine = tuple(name for name in sides if is_fine(length, sides[name]))
        return cls(pieces, samples_a_side(length / pieces, min(sides.values())), fine)

    def sampled(self, plan: MapPlan[Predictor]) -> MapPlan[Predictor]:
        """Return the plan with its covariates resampled at the samples, rather than at the cells' centres."""
        side = self.pieces * self.samples if plan.covariates else 1
        return replace(plan, cell_means=True, samples_a_side=side, nearest=self.fine)

    def __call__(self, chunk: Chunk[Predictor], latent: bool, rows: Floats, columns: Floats) -> Floats:
        """Return the (2, time, cell) means and standard errors of some cells."""
        predictor, rows, columns = chunk.model, rows.ravel(), columns.ravel()
        result = np.full((predictor.quantities, predictor.rows, len(rows)), np.nan)
        times = len(chunk.times) if chunk.frame.has_offset else 1
        size = max(_SAMPLES_AT_ONCE // (times * (self.pieces * self.samples) ** 2), 1)
        for start in range(0, len(rows), size):
            run = slice(start, start + size)
            for nodes in _groups(self._nodes(chunk, rows[run], columns[run])):
                cells = np.unique(nodes.block)
                weights = (nodes.block == cells[:, None]) * nodes.weights
                result[..., start + cells] = predictor.over_blocks(nodes.targets, weights)
        return np.array(predictor.process.distribution.match(*result)) if latent else result

    def _nodes(self, chunk: Chunk[Predictor], rows: Floats, columns: Floats) -> Nodes:
        """Discretise cells, leaving out those that reach off the globe or lack a covariate."""
        side = self.pieces * self.samples
        down, across = np.indices((side, side)).reshape(2, 1, -1)
        xy = chunk.lattices(rows, columns, side)
        cells = np.flatnonzero(np.isfinite(xy).all(axis=(1, 2, 3)))
        areas = _areas(*(np.gradient(xy[cells], axis=axis) for axis in (1, 2))).ravel()
        xy, block = xy[cells].reshape(-1, xy.shape[-1]), cells.repeat(side**2)
        # The projection's scale barely changes within a piece.
        areas /= chunk.frame.surface.areal_scale(xy[:: self.samples]).repeat(self.samples)
        if not chunk.covariates:
            return Nodes(chunk.frame.targets(xy, {}, chunk.times), areas / np.bincount(block, areas)[block], block)
        at = np.reshape([rows[cells, None] * side + down, columns[cells, None] * side + across], (2, -1)).astype(int)
        values = {name: fine[..., at[0], at[1]] for name, fine in chunk.covariates.items()}
        piece = (cells[:, None] * self.pieces + down // self.samples) * self.pieces + across // self.samples
        samples = Samples(chunk.frame.targets(xy, values, chunk.times), areas, piece.ravel(), block)
        return stratified_nodes(samples, self.pieces**2)


def _areas(a: Floats, b: Floats) -> Floats:
    """Return the areas of the parallelograms with these (..., axis) sides."""
    if on_sphere(a):
        return np.linalg.norm(np.cross(a, b), axis=-1)
    return np.abs(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def _groups(nodes: Nodes) -> Iterator[Nodes]:
    """Put small cells together, as each alone is too little work for NumPy."""
    starts: Integers = np.flatnonzero(np.diff(nodes.block, prepend=-1))
    firsts = starts[np.flatnonzero(np.diff(starts // _NODES_AT_ONCE, prepend=-1))]
    for run in map(slice, firsts, [*firsts[1:], None]):
        yield Nodes(nodes.targets.take(run), nodes.weights[run], nodes.block[run])
