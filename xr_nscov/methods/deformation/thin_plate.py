"""Thin-plate smoothing splines through the scaled positions."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, orthogonal_procrustes

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import network_radius
from xr_nscov.covariance.deformation import ThinPlateSpline, thin_plate_kernel


class Smoother:
    """Minimises ``mean(weight · |position − f|²) + smoothing · bending energy``, factorised for any smoothing.

    The energy is taken on a map of unit root-mean-square radius, so the smoothing has no unit.
    """

    def __init__(self, xy: Floats, weights: Floats) -> None:
        self._xy, self._origin = xy, xy.mean(axis=0)
        self._radius = network_radius(xy)
        self._knots = (xy - self._origin) / self._radius
        self._roots = np.sqrt(weights / weights.sum())[:, None]
        self._kernel = thin_plate_kernel(self._knots, self._knots)
        linear = self._roots * np.column_stack([np.ones(len(xy)), self._knots])
        self._to_affine = np.linalg.pinv(linear) * self._roots.T
        free = self._roots * null_space(linear.T)
        softness, modes = np.linalg.eigh(free.T @ self._kernel @ free)
        # No spline parts collocated stations, and the modes that would try have no softness.
        possible = softness > 1e-13
        self._softness, self._modes = softness[possible, None], free @ modes[:, possible]

    def __call__(self, positions: Floats, smoothing: float) -> ThinPlateSpline:
        """Return the spline, moved to lie over the map. Zero interpolates, and infinity gives an affine map."""
        bending = self._modes @ (self._modes.T @ positions / (self._softness + smoothing))
        affine = self._to_affine @ (positions - self._kernel @ bending)
        used = slice(0 if np.isinf(smoothing) else None)
        return _aligned(ThinPlateSpline(self._origin, self._radius, self._knots[used], affine, bending[used]), self._xy)


def _aligned(spline: ThinPlateSpline, xy: Floats) -> ThinPlateSpline:
    """Give the image the stations' centroid and radius, and turn it to match them best."""
    image = spline(xy)
    centre, flat = image.mean(axis=0), np.pad(xy, [(0, 0), (0, image.shape[1] - 2)])
    turn = (
        orthogonal_procrustes(image - centre, flat - flat.mean(axis=0))[0] * network_radius(xy) / network_radius(image)
    )
    if image.shape[1] == 3 and np.sum(((image - centre) @ turn[:, 2]) ** 3) < 0:
        # Up and down fit alike, so let the stations that stand out stand above.
        turn[:, 2] *= -1
    affine = np.vstack([(spline.affine[0] - centre) @ turn + flat.mean(axis=0), spline.affine[1:] @ turn])
    return replace(spline, affine=affine, bending=spline.bending @ turn)
