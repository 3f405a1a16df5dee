"""The parameters of a `DeformedMatern`, their priors, and the gradient of its matrix.

    C(s, u) = σ(s) σ(u) [common + Matérn(|f(s) − f(u)| / range)]

The deformation ``f`` is a thin-plate spline, with the prior ``exp(−bending energy / 2τ²)`` of Damian, Sampson and
Guttorp (2001). Written as an affine map plus Bookstein's (1989) principal warps, each of unit energy, its coefficients
are independent Gaussians of spread ``τ``. Lengths are in network radii, so that ``τ`` has no unit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.deformation import DeformedMatern, DeviationField, ThinPlateSpline, thin_plate_kernel
from xr_nscov.covariance.matern import anisotropy_matrix, matern, matern_decay, shear_gradient
from xr_nscov.estimation.inputs import LEAST_NUGGET, Parameters, Replicates
from xr_nscov.estimation.reml import ChainRule, Prior
from xr_nscov.methods.deformation.thin_plate import folds

# The range is centred on one radius. Two spreads are a factor of twelve: from the spacing to well past the extent.
_LOG_RANGE_SPREAD = 1.25
# Two spreads are a factor of twenty in a standard deviation, so the data decide it.
_LOG_DEVIATION_SPREAD = 1.5
# The common signal starts at a tenth of the field's variance, as a share of the standard deviation.
_COMMON_SHARE = 0.3
# A drift takes the place of the common signal. The data then say nothing about it, so it is held at this.
_COMMON_SHARE_WITH_DRIFT = 0.1
# The nugget starts small, at 2% of the variance, as the paper's model has none.
_NOISE_SHARE = 0.15
# Two spreads take it from nearly nothing to more than the field's own variance.
_LOG_NOISE_SPREAD = 1.25
# A shear of this size is an anisotropy ratio of 2.6, about that of the paper's simulation.
_ANISOTROPY_SPREAD = 0.5

# Knots that all but coincide cannot be parted. The warps that would try have eigenvalues below this.
_LEAST_EIGENVALUE = 1e-9


@dataclass(frozen=True)
class PrincipalWarps:
    """Splines with no affine part at the knots, each of unit bending energy on standardised coordinates.

    Attributes
    ----------
    bending, affine
        The (knot, warp) and (3, warp) coefficients of each spline.
    anchors
        The two stations furthest apart, which every deformation leaves in place.
    """

    origin: Floats
    radius: float
    knots: Floats
    bending: Floats
    affine: Floats
    anchors: Floats

    @classmethod
    def of(cls, xy: Floats, knots: int) -> Self:
        """Put a knot on each station, or on so many that are well spread."""
        spread = RadialBasis.around(xy, knots)
        kernel = thin_plate_kernel(spread.centres, spread.centres)
        plane = np.column_stack([np.ones(len(kernel)), spread.centres])
        free = null_space(plane.T)
        variances, axes = np.linalg.eigh(free.T @ kernel @ free)
        kept = variances > _LEAST_EIGENVALUE
        bending = free @ axes[:, kept] / np.sqrt(variances[kept])
        affine = -np.linalg.lstsq(plane, kernel @ bending)[0]
        ends = np.unravel_index(cdist(xy, xy).argmax(), (len(xy), len(xy)))
        return cls(spread.origin, spread.radius, spread.centres, bending, affine, xy[list(ends)])

    def __call__(self, xy: Floats) -> Floats:
        """Return the (site, warp) displacements, in network radii."""
        return ThinPlateSpline(self.origin, self.radius, self.knots, self.affine, self.bending)(xy)

    def spline(self, shape: Floats, weights: Floats) -> tuple[ThinPlateSpline, float]:
        """Return ``position · shape + warps · weights`` with the anchors put back, and its metres to a unit."""
        affine, bending = self.affine @ weights + np.vstack([[0, 0], shape]), self.bending @ weights
        images = ThinPlateSpline(self.origin, self.radius, self.knots, affine, bending)(self.anchors)
        # A quotient of complex numbers is the rotation and change of scale that take one chord to another.
        rotation = complex(*(self.anchors[1] - self.anchors[0])) / complex(*(images[1] - images[0]))
        similarity = np.array([[rotation.real, rotation.imag], [-rotation.imag, rotation.real]])
        affine = affine @ similarity
        affine[0] += self.anchors[0] - images[0] @ similarity
        return ThinPlateSpline(self.origin, self.radius, self.knots, affine, bending @ similarity), abs(rotation)


@dataclass(frozen=True)
class DeformedMaternFamily:
    """Covariances of a sample's stations. ``basis`` is that of the variance field.

    ``level`` is the logarithm of the Matérn field's standard deviation; ``common`` and ``noise`` are
    logarithms of standard deviations relative to it. Ranges are in network radii.
    """

    sample: Replicates
    warps: PrincipalWarps
    basis: RadialBasis
    smoothness: float

    def prior(self, bending: float, variation: float) -> Prior:
        """Return weak priors, with these spreads for the warps and for the variance field."""
        contrast = self.sample.contrast()
        common, common_spread = _COMMON_SHARE, _LOG_DEVIATION_SPREAD
        if self.sample.drift_terms:
            common, common_spread = _COMMON_SHARE_WITH_DRIFT, 0.0
        table = {
            "log_range": (np.zeros(1), _LOG_RANGE_SPREAD),
            "level": (np.log([contrast]), _LOG_DEVIATION_SPREAD),
            "common": (np.log([common]), common_spread),
            "noise": (np.log([_NOISE_SHARE]), _LOG_NOISE_SPREAD),
            "anisotropy": (np.zeros(2), _ANISOTROPY_SPREAD),
            "warps": (np.zeros((self._displacements.shape[1], 2)), bending),
            "variation": (np.zeros(self._functions.shape[1]), variation),
            "station_noise": (np.zeros(len(self._positions)), variation),
        }
        return Prior({name: row[0] for name, row in table.items()}, {name: row[1] for name, row in table.items()})

    def covariance(self, parameters: Parameters) -> DeformedMatern:
        """Return the covariance that some parameters stand for; a new instrument has the average nugget."""
        spline, metres = self.warps.spline(anisotropy_matrix(parameters["anisotropy"]), parameters["warps"])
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
        spline, metres = self.warps.spline(anisotropy_matrix(parameters["anisotropy"]), parameters["warps"])
        scale = self.warps.radius / metres
        spline = replace(spline, affine=scale * spline.affine, bending=scale * spline.bending)
        return folds(spline, self.sample.stations.xy)

    def matrix(self, parameters: Parameters) -> tuple[Floats, ChainRule]:
        """Return the covariance between the stations' measurements, and its chain rule."""
        shear, range_ = parameters["anisotropy"], np.exp(parameters["log_range"])
        shape, deviations = anisotropy_matrix(shear), self._deviations(parameters)
        coordinates = (self._positions @ shape + self._displacements @ parameters["warps"]) / range_
        distance = cdist(coordinates, coordinates)
        correlation, scale = matern(distance, self.smoothness), deviations[:, None] * deviations
        common, noise = np.exp(2 * parameters["common"]), _relative_nuggets(parameters) * deviations**2
        matrix = (correlation + common) * scale
        matrix.flat[:: len(matrix) + 1] += noise + self.sample.known_noise

        def chain_rule(gradient: Floats) -> Parameters:
            scaled, by_noise = gradient * scale, 2 * noise * gradient.diagonal()
            by_common = 2 * common * scaled.sum(axis=1)
            by_deviation = 2 * np.vecdot(scaled, correlation) + by_common + by_noise
            by_distance = scaled * matern_decay(distance, correlation, self.smoothness)
            by_coordinates = 2 * (by_distance @ coordinates - by_distance.sum(axis=1)[:, None] * coordinates)
            return {
                "log_range": -np.vdot(by_coordinates, coordinates)[None],
                "level": by_deviation.sum(keepdims=True),
                "common": by_common.sum(keepdims=True),
                "noise": by_noise.sum(keepdims=True),
                "anisotropy": shear_gradient(shear, self._positions.T @ by_coordinates / range_),
                "warps": self._displacements.T @ by_coordinates / range_,
                "variation": by_deviation @ self._functions,
                "station_noise": by_noise,
            }

        return matrix, chain_rule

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


def _relative_nuggets(parameters: Parameters) -> Floats:
    return np.exp(2 * (parameters["noise"] + parameters["station_noise"])) + LEAST_NUGGET
