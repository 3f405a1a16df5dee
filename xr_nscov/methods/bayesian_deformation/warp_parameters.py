"""The parameters of a `DeformedMatern`, their priors, and the chain rule back to them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.deformation import DeformedMatern, DeviationField
from xr_nscov.covariance.matern import matern, matern_decay
from xr_nscov.estimation.inputs import LEAST_NUGGET, Parameters, Replicates
from xr_nscov.estimation.reml import Prior, Pullback
from xr_nscov.methods.bayesian_deformation.warps import Warps
from xr_nscov.methods.deformation.folding import folds


@dataclass(frozen=True)
class BentFamily:
    """Covariances of a sample's stations. ``basis`` is that of the variance field.

    ``level`` is the logarithm of the Matérn field's standard deviation; ``common`` and ``noise`` are
    logarithms of standard deviations relative to it. Ranges are in network radii.
    """

    sample: Replicates
    warps: Warps
    basis: RadialBasis
    smoothness: float

    def prior(self, bending: float, variation: float) -> Prior:
        """Return weak priors, with these spreads for the warps and for the variance field."""
        contrast = self.sample.contrast()
        table = {
            "log_range": (np.zeros(1), 1.25),
            "level": (np.log([contrast]), 1.5),
            # A drift takes the place of the common signal, and the data then say nothing about it.
            "common": (np.log([0.1]), 0.0) if self.sample.drift_terms else (np.log([0.3]), 1.5),
            "noise": (np.log([0.15]), 1.25),
            "anisotropy": (np.zeros(2), 0.5),
            "warps": (np.zeros((self._displacements.shape[1], 2)), bending),
            "variation": (np.zeros(self._functions.shape[1]), variation),
            "station_noise": (np.zeros(len(self._positions)), variation),
        }
        return Prior({name: row[0] for name, row in table.items()}, {name: row[1] for name, row in table.items()})

    def covariance(self, parameters: Parameters) -> DeformedMatern:
        """Return the covariance that some parameters stand for; a new instrument has the average nugget."""
        spline, metres = self.warps.spline(_shape(parameters["anisotropy"]), parameters["warps"])
        return DeformedMatern(
            spline=spline,
            deviation=DeviationField(self.basis, parameters["level"].item(), parameters["variation"]),
            range=metres * np.exp(parameters["log_range"]).item(),
            smoothness=self.smoothness,
            common=np.exp(2 * parameters["common"]).item(),
            nugget=float(_relative_nuggets(parameters).mean()),
        )

    def station_noise(self, parameters: Parameters) -> Floats:
        """Return each station's nugget."""
        return _relative_nuggets(parameters) * self._deviations(parameters) ** 2

    def folds(self, parameters: Parameters) -> bool:
        """Tell whether the deformation folds among the stations."""
        # Without the anchors' change of scale, the affine part keeps areas as they are.
        spline, metres = self.warps.spline(_shape(parameters["anisotropy"]), parameters["warps"])
        scale = self.warps.radius / metres
        spline = replace(spline, affine=scale * spline.affine, bending=scale * spline.bending)
        return folds(spline, self.sample.stations.xy)

    def matrix(self, parameters: Parameters) -> tuple[Floats, Pullback]:
        """Return the covariance between the stations' measurements, and its chain rule."""
        shear, reach = parameters["anisotropy"], np.exp(parameters["log_range"])
        shape, deviations = _shape(shear), self._deviations(parameters)
        coordinates = (self._positions @ shape + self._displacements @ parameters["warps"]) / reach
        distance = cdist(coordinates, coordinates)
        correlation, scale = matern(distance, self.smoothness), deviations[:, None] * deviations
        common, noise = np.exp(2 * parameters["common"]), _relative_nuggets(parameters) * deviations**2
        matrix = (correlation + common) * scale
        matrix.flat[:: len(matrix) + 1] += noise + self.sample.known_noise

        def pullback(gradient: Floats) -> Parameters:
            scaled, by_noise = gradient * scale, 2 * noise * gradient.diagonal()
            by_common = 2 * common * scaled.sum(axis=1)
            by_deviation = 2 * np.vecdot(scaled, correlation) + by_common + by_noise
            pull = scaled * matern_decay(distance, correlation, self.smoothness)
            by_coordinates = 2 * (pull @ coordinates - pull.sum(axis=1)[:, None] * coordinates)
            (east, across), (back, north) = self._positions.T @ by_coordinates / reach
            return {
                "log_range": -np.vdot(by_coordinates, coordinates)[None],
                "level": by_deviation.sum(keepdims=True),
                "common": by_common.sum(keepdims=True),
                "noise": by_noise.sum(keepdims=True),
                "anisotropy": 2 * shear * (east + north) / shape.trace() + [east - north, across + back],
                "warps": self._displacements.T @ by_coordinates / reach,
                "variation": by_deviation @ self._functions,
                "station_noise": by_noise,
            }

        return matrix, pullback

    def _deviations(self, parameters: Parameters) -> Floats:
        return np.exp(parameters["level"] + self._functions @ parameters["variation"])

    @cached_property
    def _positions(self) -> Floats:
        return (self.sample.stations.xy - self.warps.origin) / self.warps.radius

    @cached_property
    def _displacements(self) -> Floats:
        return self.warps(self.sample.stations.xy)

    @cached_property
    def _functions(self) -> Floats:
        return self.basis(Sites.at(self.sample.stations.xy))


def stretch_ratio(shear: Floats) -> float:
    """Return the ratio of the affine part's greater stretch to its lesser."""
    return float(np.exp(2 * np.arcsinh(np.hypot(*shear))))


def _shape(shear: Floats) -> Floats:
    """Return a symmetric matrix of determinant one: a stretch along some direction, favouring none."""
    along, across = shear
    balance = np.sqrt(1 + along**2 + across**2)
    return np.array([[balance + along, across], [across, balance - along]])


def _relative_nuggets(parameters: Parameters) -> Floats:
    return np.exp(2 * (parameters["noise"] + parameters["station_noise"])) + LEAST_NUGGET
