"""The work of one chunk of a map."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.fitted.state import Frame
from xr_nscov.geo.grid import Grid
from xr_nscov.kriging.chebyshev import fill_grid
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Targets
from xr_nscov.kriging.simulation import Realisation

# Cells are averaged in groups of about this many nodes, all of whose covariances are computed.
_NODES_AT_ONCE = 160


@dataclass(frozen=True)
class Chunk:
    """A window of a map at a predictor's times, with its ([time,] y, x) covariates."""

    predictor: Predictor
    frame: Frame
    window: Grid
    wanted: Booleans
    covariates: dict[str, Floats]

    def locate(self, rows: Floats, columns: Floats) -> Floats:
        """Return the plane coordinates of fractional cells."""
        return self.frame.plane.project(*self.window.locate(rows, columns), self.window.crs)

    def targets(self, rows: Floats, columns: Floats) -> Targets:
        """Return fractional cells as targets, each with the covariates of the cell that holds it."""
        cells = np.rint(np.reshape([rows, columns], (2, -1))).astype(int)
        covariates = {name: values[..., cells[0], cells[1]] for name, values in self.covariates.items()}
        return self.frame.targets(self.locate(rows, columns), covariates, len(self.predictor.times))

    def spread(self, values: Floats) -> Floats:
        """Put values with a last axis of wanted cells in their places."""
        result = np.full((*values.shape[:-1], *self.wanted.shape), np.nan)
        result[..., self.wanted] = values
        return result


def krige_chunk(chunk: Chunk, measurement: bool, nodes_a_side: int, latent: bool) -> Floats:
    """Return the (2, time, y, x) mean and deviation, on the Gaussian scale or the data's."""
    process = chunk.predictor.process
    if not chunk.wanted.any():
        return chunk.spread(np.empty((2, chunk.predictor.rows, 0)))
    if nodes_a_side == 1:
        evaluate = partial(_at_centres, chunk, measurement, latent)
    else:
        evaluate = partial(_over_cells, chunk, nodes_a_side, latent)
    if chunk.covariates:
        # Terrain is not smooth between the stations, so no cell can be interpolated.
        return chunk.spread(evaluate(*np.argwhere(chunk.wanted).T))
    stations, least = process.anomalies.stations.nodes.xy, -np.inf if latent or process.distribution.is_linear else 0.0
    return fill_grid(chunk.wanted, chunk.locate, evaluate, stations, chunk.predictor.rows, least)


def _at_centres(chunk: Chunk, measurement: bool, latent: bool, rows: Floats, columns: Floats) -> Floats:
    return chunk.predictor.at_points(chunk.targets(rows, columns), measurement, latent, exact=False)


def _over_cells(chunk: Chunk, side: int, latent: bool, rows: Floats, columns: Floats) -> Floats:
    """Block-krige cells, each on a lattice of nodes weighted by the true areas round them."""
    predictor, rows, columns = chunk.predictor, rows.ravel(), columns.ravel()
    down, across = (np.indices((side, side)).reshape(2, 1, -1) + 0.5) / side - 0.5
    result, size = np.full((2, predictor.rows, len(rows)), np.nan), max(_NODES_AT_ONCE // side**2, 1)
    for start in range(0, len(rows), size):
        cells = np.arange(len(rows))[start : start + size]
        nodes = chunk.targets(rows[cells, None] + down, columns[cells, None] + across)
        known = nodes.known().reshape(len(cells), -1).all(axis=1)
        if known.any():
            nodes = nodes.take(np.flatnonzero(known.repeat(side**2)))
            xy = nodes.sites.xy.reshape(-1, side, side, 2)
            areas = np.abs(np.linalg.det(np.stack(np.gradient(xy, axis=(1, 2)), axis=-1))).ravel()
            weights = np.eye(len(xy)).repeat(side**2, axis=1) * areas / chunk.frame.plane.areal_scale(nodes.sites.xy)
            result[..., cells[known]] = predictor.over_blocks(nodes, weights / weights.sum(axis=1, keepdims=True))
    return np.array(predictor.process.distribution.match(*result)) if latent else result


def simulate_chunk(chunk: Chunk, seed: int, number: int) -> Floats:
    """Return one realisation, as (1, time, y, x)."""
    if not chunk.wanted.any():
        return chunk.spread(np.empty((1, chunk.predictor.rows, 0)))
    cells = chunk.targets(*np.argwhere(chunk.wanted).T)
    return chunk.spread(Realisation(chunk.predictor, seed, number)(cells)[None])
