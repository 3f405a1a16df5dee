"""The nodes over which areal readings are averages."""

import geopandas as gpd
import numpy as np
import shapely

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Footprints
from xr_nscov.geo.features import project_polygons
from xr_nscov.geo.projection import Plane
from xr_nscov.geo.quadrature import quadrature
from xr_nscov.messages import listed
from xr_nscov.stations import Network

# Nodes in all, and the fewest and most for an area. The likelihood is evaluated hundreds of times,
# and makes do with fewer than prediction.
_FOR_FITTING, _FOR_PREDICTING = (700, 9, 64), (6000, 16, 256)


def footprints(network: Network, plane: Plane, xy: Floats, fine: bool) -> Footprints | None:
    """Return each reading's nodes and weights; a station has one node. Without any area, return None."""
    areas = np.flatnonzero(network.areal)
    if network.outlines is None or len(areas) == 0:
        return None
    outlines = shapely.from_wkb(np.array(network.outlines, dtype=object)[areas])
    shapes = project_polygons(gpd.GeoSeries(outlines, network.stations[areas], network.crs), plane)
    if (empty := shapely.is_empty(shapes)).any():
        raise ValueError(f"The readings of {listed(network.stations[areas[empty]])} have no area. Leave them out.")
    total, fewest, most = _FOR_PREDICTING if fine else _FOR_FITTING
    rules = [quadrature(shape, int(np.clip(total / len(areas), fewest, most))) for shape in shapes]

    nodes = np.repeat(xy[:, None], max(len(rule.xy) for rule in rules), axis=1)
    weights = np.zeros(nodes.shape[:2])
    weights[:, 0] = 1
    for position, rule in zip(areas, rules, strict=True):
        area = rule.area / plane.areal_scale(rule.xy)
        nodes[position, : len(area)], weights[position, : len(area)] = rule.xy, area / area.sum()
    return Footprints(nodes, weights)
