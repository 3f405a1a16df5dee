"""The thin-plate deformations of a network, in coordinates under which their prior is a standard Gaussian."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats
from xr_nscov.covariance.adaptive import RadialBasis
from xr_nscov.covariance.deformation import ThinPlateSpline, thin_plate_kernel


@dataclass(frozen=True)
class Warps:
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
        # Knots that all but coincide cannot be parted.
        kept = variances > 1e-9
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
        # A quotient of complex numbers is the turn and change of scale that take one chord to another.
        turn = complex(*(self.anchors[1] - self.anchors[0])) / complex(*(images[1] - images[0]))
        similarity = np.array([[turn.real, turn.imag], [-turn.imag, turn.real]])
        affine = affine @ similarity
        affine[0] += self.anchors[0] - images[0] @ similarity
        return ThinPlateSpline(self.origin, self.radius, self.knots, affine, bending @ similarity), abs(turn)
