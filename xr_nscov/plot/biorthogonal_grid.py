"""Evenly spaced curves along the principal axes of a deformation: its biorthogonal grid."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from xr_nscov.arrays import Floats
from xr_nscov.plot.canvas import lattice

_CURVES_A_SIDE = 14
_STEPS_A_SIDE = 100


def biorthogonal_grid(deform: Callable[[Floats], Floats], box: Floats) -> list[tuple[Floats, Floats]]:
    """Return (segment, end, 2) segments and the stretch along each, for the most stretch and then the least."""
    side, angles = np.max(box[1] - box[0]), _axis_angles(deform, box)
    seeds = lattice(box, 2 * _CURVES_A_SIDE)[1:-1, 1:-1].reshape(-1, 2)
    seeds = seeds[np.argsort(np.linalg.norm(seeds - box.mean(axis=0), axis=1))]
    families = []
    for turn in (0, np.pi / 2):
        halves = [_trace(angles, seeds, turn, sign * side / _STEPS_A_SIDE) for sign in (1, -1)]
        segments = _thin_out(np.stack(halves, axis=1), side / _CURVES_A_SIDE)
        moved = deform(segments[:, 1]) - deform(segments[:, 0])
        families.append((segments, np.linalg.norm(moved, axis=1) / (side / _STEPS_A_SIDE)))
    return families


def _axis_angles(deform: Callable[[Floats], Floats], box: Floats) -> Callable[[Floats], Floats]:
    """Return a function that gives the angle from east of the most stretch, or NaN outside the box."""
    nodes = lattice(box, _STEPS_A_SIDE)
    x, y = nodes[0, :, 0], nodes[:, 0, 1]
    moved = deform(nodes.reshape(-1, 2)).reshape(len(y), len(x), -1)
    north, east = np.array([np.gradient(moved, y, axis=0), np.gradient(moved, x, axis=1)])
    # The small bias gives a deformation that favours no direction a square grid.
    doubled = np.sum(east**2 - north**2 + 2j * east * north, axis=-1) + 1e-9
    between = RegularGridInterpolator((x, y), doubled.T, bounds_error=False)
    return lambda xy: np.angle(between(xy)) / 2


def _trace(angles: Callable[[Floats], Floats], seeds: Floats, turn: float, step: float) -> Floats:
    """Follow an axis from each seed by the midpoint rule, giving (seed, step, 2) points that end in NaN."""

    def along(xy: Floats, previous: Floats | None) -> Floats:
        angle = angles(xy) + turn
        heading = np.column_stack([np.cos(angle), np.sin(angle)])
        if previous is None:
            return heading
        # An axis has no sign, so keep the last one. A sharp turn is a singular point, where curves end.
        agreement = np.sum(heading * previous, axis=1, keepdims=True)
        return heading * np.where(np.abs(agreement) > 0.9, np.sign(agreement), np.nan)

    points, heading = [seeds], along(seeds, None)
    for _ in range(_STEPS_A_SIDE):
        heading = along(points[-1] + step / 2 * along(points[-1], heading), heading)
        points.append(points[-1] + step * heading)
    return np.stack(points, axis=1)


def _thin_out(curves: Floats, spacing: float) -> Floats:
    """Keep those of (seed, half, step, 2) curves that start clear of the others, until they come close to one."""
    segments, drawn = [], KDTree(np.empty((0, 2)))
    for halves in curves:
        if drawn.query(halves[0, 0])[0] < 0.95 * spacing:
            continue
        for half in halves:
            inside = half[np.isfinite(half[:, 0])]
            clear = inside[np.logical_and.accumulate(drawn.query(inside)[0] > 0.4 * spacing)]
            segments.append(np.stack([clear[:-1], clear[1:]], axis=1))
        drawn = KDTree(np.concatenate(segments).reshape(-1, 2))
    return np.concatenate(segments)
