"""The quadrature nodes over which areal readings are averages, for change of support (Gotway and Young 2002)."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Footprints, east_and_north
from xr_nscov.geo.atlas import from_atlas
from xr_nscov.geo.features import project_polygons
from xr_nscov.geo.projection import Surface
from xr_nscov.geo.quadrature import quadratures
from xr_nscov.messages import listed
from xr_nscov.stations import Network


class _Budget(NamedTuple):
    """Nodes for all the areas together, and the fewest and the most for one."""

    total: int
    fewest: int
    most: int


# The likelihood is evaluated hundreds of times, at a cost in the square of the nodes, so it makes do with few.
_FOR_FITTING = _Budget(700, 9, 64)
# Kriging needs the areas' covariances once, and its errors are differences of them, which need more digits.
_FOR_PREDICTING = _Budget(6000, 16, 256)
# The two-point Gauss rule along each axis, in standard deviations.
_GAUSS_NODES = np.array([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])


def footprints(network: Network, surface: Surface, xy: Floats, fine: bool) -> Footprints:
    """Return each reading's nodes and weights; a station has one node."""
    areas = np.flatnonzero(network.areal)
    outlines = shapely.from_wkb(np.array(network.outlines, dtype=object)[areas])
    shapes = project_polygons(gpd.GeoSeries(outlines, network.stations[areas], network.crs), surface)
    if (empty := shapely.is_empty(shapes)).any():
        raise ValueError(f"The readings of {listed(network.stations[areas[empty]])} have no area. Leave them out.")
    total, fewest, most = _FOR_PREDICTING if fine else _FOR_FITTING
    rules = quadratures(shapes, np.full(len(shapes), int(np.clip(total / len(areas), fewest, most))))

    on_atlas, counts = np.vstack([rule.xy for rule in rules]), np.zeros(len(xy), dtype=int)
    counts[areas] = [len(rule.xy) for rule in rules]
    used = np.arange(counts.max()) < counts[:, None]
    nodes, weights = np.repeat(xy[:, None], counts.max(), axis=1), np.zeros(used.shape)
    weights[:, 0] = 1
    nodes[used] = from_atlas(on_atlas, surface)
    weights[used] = np.concatenate([rule.area for rule in rules]) / surface.areal_scale(on_atlas)
    sizes = weights.sum(axis=1) * network.areal
    midpoints = Footprints(nodes, weights / weights.sum(axis=1, keepdims=True))
    return midpoints if fine or len(areas) * fewest <= total else _gauss_rule(midpoints, sizes)


def _gauss_rule(midpoints: Footprints, sizes: Floats) -> Footprints:
    """Return four nodes with the centroid and second moments of each area, given its size; a station's is zero.

    On a rectangle they give closer covariances than nine midpoints do, at a fifth of the cost.
    """
    shares, centres = midpoints.weights, np.einsum("sn,sna->sa", midpoints.weights, midpoints.xy)
    axes = east_and_north(centres)
    offsets = (midpoints.xy - centres[:, None]) @ axes.mT
    # Sheppard's correction: the moments of each node's own piece, taken as a square.
    within = sizes * np.sum(shares**2, axis=1) / 12
    variances, turns = np.linalg.eigh(offsets.mT * shares[:, None] @ offsets + within[:, None, None] * np.eye(2))
    roots = turns * np.sqrt(variances)[:, None] @ turns.mT
    weights = np.where(sizes[:, None] > 0, 1 / len(_GAUSS_NODES), np.eye(len(_GAUSS_NODES))[0])
    return Footprints(centres[:, None] + _GAUSS_NODES @ roots @ axes, weights)
