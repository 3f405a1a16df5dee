"""Thin-plate splines from the map into two or three dimensions."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats

_TINY = np.finfo(float).tiny


def thin_plate_kernel(a: Floats, b: Floats) -> Floats:
    """Return ``r² log r / 8π``, whose quadratic form is the bending energy."""
    squared = cdist(a, b, "sqeuclidean")
    return squared * np.log(squared + _TINY) / (16 * np.pi)


@dataclass(frozen=True)
class ThinPlate:
    """``f(s) = (1, p) · affine + Σᵢ bendingᵢ · kernel(p, knotᵢ)``, with ``p = (s − origin) / radius``.

    ``affine`` is (3, axis) and ``bending`` (knot, axis). An affine map has no knots.
    """

    origin: Floats
    radius: float
    knots: Floats
    affine: Floats
    bending: Floats

    def __call__(self, xy: Floats) -> Floats:
        """Return the (site, axis) images of some places."""
        position = (xy - self.origin) / self.radius
        return self.affine[0] + position @ self.affine[1:] + thin_plate_kernel(position, self.knots) @ self.bending

    def jacobian(self, xy: Floats) -> Floats:
        """Return the (site, map axis, image axis) derivatives."""
        position = (xy - self.origin) / self.radius
        slope = (np.log(cdist(position, self.knots, "sqeuclidean") + _TINY) + 1) / (8 * np.pi)
        bends = [(slope * (position[:, [axis]] - self.knots[:, axis])) @ self.bending for axis in range(2)]
        return (self.affine[1:] + np.stack(bends, axis=1)) / self.radius
