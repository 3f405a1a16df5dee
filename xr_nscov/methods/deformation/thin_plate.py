"""The thin-plate smoothing spline (Wahba 1990) from the map to the scaled positions, and whether it folds.

For stations ``sᵢ`` with positions ``yᵢ`` and weights ``wᵢ`` that sum to one, the spline ``f`` minimises::

    Σ wᵢ |yᵢ − f(sᵢ)|² + smoothing · bending energy of f

One eigendecomposition serves every smoothing. A spline that folds sends two places to one, which would make them
perfectly correlated (Sampson and Guttorp 1992).
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, orthogonal_procrustes
from scipy.spatial import ConvexHull, Delaunay

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import network_radius
from xr_nscov.covariance.deformation import ThinPlateSpline, thin_plate_kernel

# No spline parts collocated stations. The modes that would try have eigenvalues of zero, to within this rounding.
_LEAST_EIGENVALUE = 1e-13

# The Jacobian is checked on a lattice with this many steps along a triangle's side. More find smaller folds, slower.
_DIVISIONS = 4
_LATTICE = np.array([(i, j, _DIVISIONS - i - j) for i in range(_DIVISIONS + 1) for j in range(_DIVISIONS + 1 - i)])
# The lattice is taken in a piece for each so many stations, which bounds the memory of its kernel matrix.
_STATIONS_FOR_A_PIECE = 100
# The hull's outline is followed through this many points, and finding a crossing costs their square.
_OUTLINE_POINTS = 240
# A patch squeezed to this share of its area is as good as folded.
_LEAST_AREA = 1e-4


class ThinPlateSmoother:
    """Smoothing splines on one set of stations, for any positions and smoothing.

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
        eigenvalues, modes = np.linalg.eigh(free.T @ self._kernel @ free)
        possible = eigenvalues > _LEAST_EIGENVALUE
        self._eigenvalues, self._modes = eigenvalues[possible, None], free @ modes[:, possible]

    def __call__(self, positions: Floats, smoothing: float) -> ThinPlateSpline:
        """Return the spline, moved to lie over the map. Zero interpolates, and infinity gives an affine map."""
        return _procrustes_aligned(self.fit(positions, smoothing), self._xy)

    def fit(self, positions: Floats, smoothing: float) -> ThinPlateSpline:
        """Return the spline where the positions are."""
        bending = self._modes @ (self._modes.T @ positions / (self._eigenvalues + smoothing))
        affine = self._to_affine @ (positions - self._kernel @ bending)
        used = slice(0 if np.isinf(smoothing) else None)
        return ThinPlateSpline(self._origin, self._radius, self._knots[used], affine, bending[used])


def _procrustes_aligned(spline: ThinPlateSpline, xy: Floats) -> ThinPlateSpline:
    """Give the image the stations' centroid and radius, and rotate it to match them best."""
    image = spline(xy)
    centre, flat = image.mean(axis=0), np.pad(xy, [(0, 0), (0, image.shape[1] - 2)])
    rotation = (
        orthogonal_procrustes(image - centre, flat - flat.mean(axis=0))[0] * network_radius(xy) / network_radius(image)
    )
    if image.shape[1] == 3 and np.sum(((image - centre) @ rotation[:, 2]) ** 3) < 0:
        # Up and down fit alike, so let the stations that stand out stand above.
        rotation[:, 2] *= -1
    affine = np.vstack([(spline.affine[0] - centre) @ rotation + flat.mean(axis=0), spline.affine[1:] @ rotation])
    return replace(spline, affine=affine, bending=spline.bending @ rotation)


def folds(spline: ThinPlateSpline, xy: Floats) -> bool:
    """Tell whether the stations' convex hull is turned over somewhere, or curls round to overlap itself.

    A surface in three dimensions is judged as seen from above, which errs toward finding a fold.
    """
    pieces = np.array_split(_lattice_points(xy), len(xy) // _STATIONS_FOR_A_PIECE + 1)
    if any(np.linalg.det(spline.jacobian(piece)[..., :2]).min() < _LEAST_AREA for piece in pieces):
        return True
    return _crosses_itself(spline(_outline(xy))[:, :2])


def _lattice_points(xy: Floats) -> Floats:
    """Return a lattice in each triangle of stations: finest where they are close, as the spline's bends are."""
    corners = xy[Delaunay(xy - xy.mean(axis=0)).simplices]
    return np.unique((_LATTICE / _DIVISIONS @ corners).reshape(-1, 2), axis=0)


def _outline(xy: Floats) -> Floats:
    """Return evenly spaced points round the hull."""
    vertices = ConvexHull(xy - xy.mean(axis=0)).vertices
    ring = xy[np.append(vertices, vertices[0])]
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(ring, axis=0), axis=1)))
    stops = np.linspace(0, along[-1], _OUTLINE_POINTS, endpoint=False)
    return np.column_stack([np.interp(stops, along, axis) for axis in ring.T])


def _crosses_itself(ring: Floats) -> bool:
    """Two sides cross if the ends of each are on opposite sides of the other."""
    starts = ring @ np.array([1, 1j])
    sides = np.roll(starts, -1) - starts
    offsets = ((starts - starts[:, None]) / sides[:, None]).imag
    # The margin keeps rounding from making neighbours, or sides along one straight edge, cross.
    straddles = offsets * np.roll(offsets, -1, axis=1) < -1e-9
    return bool(np.any(straddles & straddles.T))
