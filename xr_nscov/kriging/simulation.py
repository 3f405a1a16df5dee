"""Conditional realisations of the field.

A realisation is the kriged mean plus a simulated kriging error: a random field, less its own kriging
from the stations. The random field is a function of place, fixed by the seed, so points, polygons
and any chunk of a raster all see the same one.
"""

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.forecaster import Forecaster
from xr_nscov.kriging.predictor import Part, Predictor
from xr_nscov.kriging.process import Targets

_FIELD, _ROWS, _WIDTH = range(3)


class Realisation:
    """One draw of the field at a forecaster's times. Realisations take a posterior's draws in turn."""

    def __init__(self, forecaster: Forecaster, seed: int, number: int) -> None:
        self.predictor = predictor = forecaster.members[number % len(forecaster.members)]
        self._errors = [_Error(part, [seed, number, i], predictor) for i, part in enumerate(predictor.parts)]
        widths, probabilities = predictor.process.distribution.widths
        rng = np.random.default_rng([seed, number, 0, _WIDTH])
        self._widths = rng.choice(widths, len(predictor.process.phases), p=probabilities)[predictor.times, None]

    def __call__(self, targets: Targets) -> Floats:
        """Return the (time, target) values on the data's scale."""
        result = np.full((len(self.predictor.times), len(targets.sites)), np.nan)
        for tile in targets.tiles(self._errors[0].features):
            some = targets.take(tile)
            latent = self.predictor.offset(some)
            for (part, _, cross, drift), error in zip(self.predictor.relate(some.sites), self._errors, strict=True):
                latent += part.to_times(part.kriger.mean(cross, drift))
                latent += self._widths * part.to_times(error(some.sites, cross, drift))
            result[:, tile] = self.predictor.process.distribution.transform.inverse(latent)
        return result


class _Error:
    """A draw of the kriging error in each row of one part."""

    def __init__(self, part: Part, key: list[int], predictor: Predictor) -> None:
        self._kriger, self._key = part.kriger, key
        layer = part.kriger.layer
        features = layer.stations.average(self._features(layer.stations.nodes))
        # Each row has a stream of its own, so a time is drawn the same whichever others are asked for.
        rows = predictor.times if part.mixing is None else range(len(layer.values))
        count = features.shape[1] + 2 * (len(layer.stations) + layer.drift_terms)
        normals = np.array([np.random.default_rng([*key, _ROWS, row]).standard_normal(count) for row in rows])
        self.features = features.shape[1]
        self._amplitudes, noise = np.hsplit(normals, [features.shape[1]])
        self._solution = part.kriger.simulated_solution(self._amplitudes @ features.T, noise.reshape(len(noise), 2, -1))

    def _features(self, sites: Sites) -> Floats:
        return self._kriger.layer.covariance.features(sites, np.random.default_rng([*self._key, _FIELD]))

    def __call__(self, sites: Sites, cross: Floats, drift: Floats) -> Floats:
        dual, coefficients = self._solution
        field = self._amplitudes @ self._features(sites).T
        return np.sqrt(self._kriger.scales) * (field - dual @ cross.T - coefficients @ drift.T)
