"""The work of one chunk of a map."""

from dataclasses import dataclass

import numpy as np

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.geo.grid import Grid
from xr_nscov.kriging.process import Predictor, Targets
from xr_nscov.kriging.simulation import Realisation
from xr_nscov.kriging.surface import fill_grid
from xr_nscov.model.frame import Frame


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

    def targets(self, xy: Floats) -> Targets:
        """Return places as targets, with the wanted cells' covariates if there are any."""
        covariates = {name: values[..., self.wanted] for name, values in self.covariates.items()}
        return self.frame.targets(xy, covariates, len(self.predictor.times))

    def cells(self) -> Targets:
        """Return the wanted cells."""
        return self.targets(self.locate(*np.argwhere(self.wanted).T))

    def spread(self, values: Floats) -> Floats:
        """Put values with a last axis of wanted cells in their places."""
        result = np.full((*values.shape[:-1], *self.wanted.shape), np.nan)
        result[..., self.wanted] = values
        return result


def krige_chunk(chunk: Chunk, measurement: bool, latent: bool) -> Floats:
    """Return the (2, time, y, x) mean and deviation, on the Gaussian scale or the data's."""
    predictor = chunk.predictor
    exactly = predictor.latent if latent else predictor.moments
    if chunk.covariates:
        # Terrain is not smooth between the stations, so no cell can be interpolated.
        return chunk.spread(exactly(chunk.cells(), measurement))
    stations = predictor.process.anomalies.stations.xy
    result = fill_grid(
        chunk.wanted, chunk.locate, lambda xy: exactly(chunk.targets(xy), measurement), stations, len(predictor.times)
    )
    if not (latent or predictor.process.predictive.is_linear):
        np.maximum(result[0], 0, out=result[0])
    return result


def simulate_chunk(chunk: Chunk, seed: int, number: int) -> Floats:
    """Return one realisation, as (1, time, y, x)."""
    return chunk.spread(Realisation(chunk.predictor, seed, number)(chunk.cells())[None])
