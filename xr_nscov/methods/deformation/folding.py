"""Whether a deformation sends two places within the network to one."""

import numpy as np
from scipy.spatial import ConvexHull, Delaunay

from xr_nscov.arrays import Floats
from xr_nscov.covariance.deformation import ThinPlateSpline

_DIVISIONS = 4
_LATTICE = np.array([(i, j, _DIVISIONS - i - j) for i in range(_DIVISIONS + 1) for j in range(_DIVISIONS + 1 - i)])
_OUTLINE_POINTS = 240
# A patch squeezed to this share of its area is as good as creased.
_LEAST_AREA = 1e-4


def folds(spline: ThinPlateSpline, xy: Floats) -> bool:
    """Tell whether the stations' convex hull is turned over somewhere, or curls round to overlap itself.

    A surface in three dimensions is judged as seen from above, which errs toward finding a fold.
    """
    pieces = np.array_split(_probes(xy), len(xy) // 100 + 1)
    if any(np.linalg.det(spline.jacobian(piece)[..., :2]).min() < _LEAST_AREA for piece in pieces):
        return True
    return _crosses_itself(spline(_outline(xy))[:, :2])


def _probes(xy: Floats) -> Floats:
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
