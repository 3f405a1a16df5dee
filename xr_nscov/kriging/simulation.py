"""Conditional simulation, by conditioning by kriging (Journel and Huijbregts 1978).

A realisation is the kriged mean plus a simulated kriging error: an unconditional field, less its own kriging from
the stations. That field is a sum of random Fourier features, and so a function of place, fixed by the seed. Points,
polygons and any chunk of a raster therefore all see the same one.
"""

import numpy as np

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.base import Sites
from xr_nscov.kriging.field import FieldKriging, right_hand_sides
from xr_nscov.kriging.predictor import Predictor
from xr_nscov.kriging.process import Targets
from xr_nscov.solvers.protocol import RightHandSide

# The last part of a random stream's key says what is drawn from it.
_FEATURES, _ROWS, _WIDTH = range(3)


class Realisation:
    """One draw of the field at a predictor's times. Realisations take a posterior's draws in turn."""

    def __init__(self, predictor: Predictor, seed: int, number: int) -> None:
        self._process, times = predictor.process, predictor.times
        self._fields = predictor.draws[number % len(predictor.draws)]
        self._errors = [_SimulatedError(each, [seed, number, i], times) for i, each in enumerate(self._fields)]
        widths, probabilities = self._process.distribution.widths
        rng = np.random.default_rng([seed, number, 0, _WIDTH])
        self._widths = rng.choice(widths, len(self._process.phases), p=probabilities)[times, None]

    def __call__(self, targets: Targets) -> Floats:
        """Return the (time, target) values on the data's scale."""
        result = np.full((len(self._widths), len(targets.sites)), np.nan)
        for tile in targets.tiles(self._errors[0].feature_count):
            some = targets.take(tile)
            latent, sides = self._process.covariate_effect(some.varying), right_hand_sides(self._fields, some.sites)
            for field, side, error in zip(self._fields, sides, self._errors, strict=True):
                latent += field.at_times(field.mean(side))
                latent += self._widths * field.at_times(error(some.sites, side))
            result[:, tile] = self._process.distribution.transform.inverse(latent)
        return result


class _SimulatedError:
    """A draw of the kriging error in each row of one field."""

    def __init__(self, kriging: FieldKriging, key: list[int], times: Integers) -> None:
        self._kriging, self._key, field = kriging, key, kriging.field
        features = field.stations.average(self._features(field.stations.nodes))
        self.feature_count = features.shape[1]
        # Each row has a stream of its own, so a time is drawn the same whichever others are asked for.
        rows = times if kriging.loadings is None else range(len(field.values))
        count = self.feature_count + 2 * (len(field.stations) + field.drift_terms)
        normals = np.array([np.random.default_rng([*key, _ROWS, row]).standard_normal(count) for row in rows])
        self._amplitudes, noise = np.hsplit(normals, [self.feature_count])
        self._solution = kriging.solver.solve_simulated(self._amplitudes @ features.T, noise.reshape(len(noise), 2, -1))

    def _features(self, sites: Sites) -> Floats:
        return self._kriging.field.covariance.features(sites, np.random.default_rng([*self._key, _FEATURES]))

    def __call__(self, sites: Sites, targets: RightHandSide) -> Floats:
        unconditional = self._amplitudes @ self._features(sites).T
        error = np.sqrt(self._kriging.scales) * (unconditional - self._kriging.solver.predict(self._solution, targets))
        local_scale = self._kriging.local_scale(sites)
        return error if local_scale is None else error * local_scale
