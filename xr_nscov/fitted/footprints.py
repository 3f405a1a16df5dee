"""The quadrature nodes over which areal readings are averages, for change of support (Gotway and Young 2002)."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Footprints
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
    return Footprints(nodes, weights / weights.sum(axis=1, keepdims=True))
