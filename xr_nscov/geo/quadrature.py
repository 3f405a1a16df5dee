"""The discretisation of a block: nodes and weights that turn a mean over a polygon into a sum.

::

    (1 / |B|) ∫ f(s) ds  ≈  Σᵢ (aᵢ / |B|) f(sᵢ)

Block kriging usually puts equal weights on the points of a lattice that fall in the block (Journel and Huijbregts
1978). Here the polygon is cut along the lattice instead, and each piece's centroid ``sᵢ`` has that piece's area ``aᵢ``.
This midpoint rule is exact for a linear ``f``, and loses no island or narrow arm.
"""

import heapq
from dataclasses import dataclass, field

import numpy as np
import shapely

from xr_nscov.arrays import Floats, Integers
from xr_nscov.geo.polygons import Geometries, indexed_parts

# Pieces are merged once they outnumber the requested nodes by this factor; a compact shape stays below it.
MOST_NODES_PER_REQUESTED = 1.5

# Bounds the work on hairline shapes, such as a buffered river network.
MOST_CUTS_ALONG_OUTLINE = 40_000


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A partition of a polygon into nodes, each made of one piece or of several neighbouring ones.

    Attributes
    ----------
    xy
        Centroids of the nodes, (q, 2).
    area
        Their areas on the plane, (q,).
    pieces, piece_node
        The polygons that make up the nodes, and the node of each.
    """

    xy: Floats
    area: Floats
    pieces: Geometries = field(repr=False)
    piece_node: Integers = field(repr=False)

    def samples(self, per_side: int = 4) -> tuple[Floats, Integers]:
        """Spread points inside the pieces, so that a plain mean over a node's points is an area mean.

        Returns
        -------
        xy, node
            The points (m, 2) and the node of each (m,), in order of node. Every node has some.
        """
        xy, piece = _points_inside(self.pieces, per_side)
        order = np.argsort(self.piece_node[piece], kind="stable")
        xy, piece = xy[order], piece[order]
        node = self.piece_node[piece]
        # Systematic resampling by area keeps an islet from counting as much as the land it is merged with.
        share = shapely.area(self.pieces)[piece] / np.bincount(piece)[piece] / self.area[node]
        sizes = np.bincount(node)
        return xy[np.searchsorted(share.cumsum(), node + (_ranks(sizes) + 0.5) / sizes[node])], node


def quadrature(polygon: shapely.Geometry, count: int) -> Quadrature:
    """Partition a valid polygon into about `count` compact nodes, and at most one and a half times that.

    >>> nodes = quadrature(shapely.box(0, 0, 80, 80), 64)
    >>> nodes.xy[:2].tolist(), nodes.area[:2].tolist()
    ([[5.0, 5.0], [5.0, 15.0]], [100.0, 100.0])
    """
    return quadratures(np.array([polygon]), np.array([count]))[0]


def quadratures(polygons: Geometries, counts: Integers) -> list[Quadrature]:
    """Return each polygon's `quadrature`, cutting them all at once."""
    pieces, owner = indexed_parts(polygons)
    if len(np.unique(owner)) < len(polygons):
        raise ValueError("A polygon without area has no quadrature nodes. Leave empty polygons out.")
    bounds = shapely.bounds(pieces)
    sizes = np.maximum(np.sqrt(shapely.area(polygons) / counts), shapely.length(polygons) / MOST_CUTS_ALONG_OUTLINE)
    np.maximum.at(sizes, owner, np.max(bounds[:, 2:] - bounds[:, :2], axis=1) / counts[owner])
    for axis in (0, 1):
        pieces, source = _sliced(pieces, sizes[owner], axis)
        owner = owner[source]
    groups = np.split(pieces[owner.argsort(kind="stable")], np.bincount(owner).cumsum()[:-1])
    return [_merged(group, count) for group, count in zip(groups, counts, strict=True)]


def _merged(pieces: Geometries, count: int) -> Quadrature:
    """Make a node of each piece, or of groups of them if they are too many."""
    xy, area = shapely.get_coordinates(shapely.centroid(pieces)), shapely.area(pieces)
    most = int(MOST_NODES_PER_REQUESTED * count)
    if len(pieces) <= most:
        return Quadrature(xy, area, pieces, np.arange(len(pieces)))
    node = _clusters(xy, area, most)
    node_area = np.bincount(node, area).astype(float)
    moments = np.column_stack([np.bincount(node, area * coordinate) for coordinate in xy.T])
    return Quadrature(moments / node_area[:, None], node_area, pieces, node)


def _ranks(sizes: Integers) -> Integers:
    """Count from zero within each of consecutive groups of the given sizes."""
    return np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)


def _sliced(parts: Geometries, size: Floats, axis: int) -> tuple[Geometries, Integers]:
    """Cut each part along one axis into equal strips about its `size` wide, and tell which part each came from."""
    bounds = shapely.bounds(parts)
    extent = bounds[:, axis + 2] - bounds[:, axis]
    strips = np.round(extent / size).astype(int)
    whole = strips <= 1
    strips[whole] = 0
    part, rank = np.repeat(np.arange(len(parts)), strips), _ranks(strips)
    start, width = bounds[part, axis], extent[part] / strips[part]
    edges = bounds[part]
    edges[:, axis] = start + rank * width
    edges[:, axis + 2] = np.where(rank == strips[part] - 1, edges[:, axis + 2], start + (rank + 1) * width)
    cut = shapely.box(*edges.T)
    # Most boxes lie within their part, and finding that out is far quicker than an overlay.
    shapely.prepare(parts)
    crossed = ~shapely.covers(parts[part], cut)
    cut[crossed] = shapely.intersection(parts[part[crossed]], cut[crossed])
    cut, strip = indexed_parts(cut)
    return np.concatenate([parts[whole], cut]), np.concatenate([np.flatnonzero(whole), part[strip]])


def _clusters(xy: Floats, area: Floats, count: int) -> Integers:
    """Group pieces by splitting, again and again, the group whose area lies furthest from its centroid.

    That second moment bounds the error of a one-point rule, so islets merge before the mainland does.
    """

    def entry(members: Integers) -> tuple[float, int, Integers, Integers]:
        weights = area[members]
        offsets = xy[members] - weights @ xy[members] / weights.sum()
        moments = weights @ offsets**2
        below = offsets[:, moments.argmax()] < 0
        divisible = 0 < below.sum() < len(members)
        return -moments.sum() if divisible else 0.0, members[0], members[below], members[~below]

    heap = [entry(np.arange(len(xy)))]
    while len(heap) < count and heap[0][0] < 0:
        for half in heapq.heappop(heap)[2:]:
            heapq.heappush(heap, entry(half))
    node = np.empty(len(xy), dtype=int)
    for number, (_, _, below, above) in enumerate(heap):
        node[below] = node[above] = number
    return node


def stagger(count: int) -> Floats:
    """Give shifts, within half a step, for so many rows or columns of a lattice of samples.

    A square lattice beats against a raster's cells, and the moiré against ridges in the terrain. These shifts are
    evenly spread, in an order set by the golden ratio, so that no two samples share a coordinate (a Latin hypercube).
    """
    return (np.argsort(np.argsort(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1)) + 0.5) / count - 0.5


def _points_inside(pieces: Geometries, per_side: int) -> tuple[Floats, Integers]:
    """Give the points of a staggered lattice over each piece that fall in it, or else one point that does."""
    steps = np.indices((per_side, per_side)).reshape(2, -1).T
    fractions = (steps + 0.5 + stagger(per_side)[steps[:, ::-1]]) / per_side
    bounds = shapely.bounds(pieces)[:, None]
    lattice = bounds[..., :2] + fractions * (bounds[..., 2:] - bounds[..., :2])
    shapely.prepare(pieces)
    inside = shapely.contains_xy(pieces[:, None], lattice[..., 0], lattice[..., 1])
    missed = ~inside.any(axis=1)
    lattice[missed, 0] = shapely.get_coordinates(shapely.point_on_surface(pieces[missed]))
    inside[missed, 0] = True
    return lattice[inside], np.nonzero(inside)[0]
