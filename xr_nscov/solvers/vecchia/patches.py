"""Local kriging without seams: dense solves on patches of stations, blended by a partition of unity (Wendland 2002).

Space is cut into cells that are small beside the distance to their nearest stations, so they are large in holes and
outside the network. A cell's patch holds those stations, and then the nearest of ever thinner networks, which reach
across holes and carry the long ranges. All the cell's targets are conditioned on that one set, as in block Vecchia.
Near a border the cells' results are mixed, with weights that are continuous in place.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import EARTH_RADIUS, Sites, on_sphere
from xr_nscov.solvers.dense import DenseSolver
from xr_nscov.solvers.missing import gap_patterns
from xr_nscov.solvers.ordering import ordered
from xr_nscov.solvers.protocol import KrigingSystem

# A patch has so many nearest stations. Its cost for a target grows with the square of its size.
NEAREST = 128
# It has so many of each thinner network too, of which about half are already among the denser one's.
_FROM_EACH_LEVEL = 32
# Each thinner network has half the stations. Many small steps approximate better than a few large ones, at one cost.
_THINNING = 2
# A cell's corners are within this share of the way to the last of its nearest stations, which leaves them surrounded.
_REACH = 0.6
# In a hole those all lie along one shore, and another would soon be nearer. So the way to the first counts for less.
_REACH_IN_A_HOLE = 0.2
# No cell is cut below this share of the network's width, however many stations share a place.
_SMALLEST_CELL = 1e-7
# A cell has weight where its centre is less than this share farther than the nearest centre.
_OVERLAP = 0.4
# At most so many cells are mixed. Four meet at a corner of a flat map, and eight in space.
_MOST_MIXED = 8
# A row that lacks more than this share of a patch gets one chosen among its own stations.
_MOST_MISSING = 0.5
# So many cells' patches stay factorised, at about half a megabyte each without gaps.
_KEPT = 96
# Each pattern of gaps adds to that, so they also hold no more than this many numbers, 400 MB.
_MOST_KEPT_NUMBERS = 50_000_000
# A tile of so many cells draws on fewer than that with its neighbours.
_CELLS_IN_A_TILE = 16


class Share(NamedTuple):
    """The targets at which one cell has weight."""

    cell: int
    targets: Integers
    weights: Floats


class Cells:
    """The centres of a k-d tree's leaves, with neighbouring ones mostly close in number."""

    def __init__(self, stations: Sites) -> None:
        positions = stations.xy
        tree, low, high = KDTree(positions), positions.min(axis=0), positions.max(axis=0)
        width, centres = np.max(high - low), (low + high)[None] / 2
        # The first cell is twice as wide as the network, so that places around it have cells too.
        half_sides, open_ = np.full(len(low), width), np.array([len(positions) > NEAREST])
        while open_.any() and half_sides.max() > _SMALLEST_CELL * width:
            first, last = tree.query(centres[open_], [1, NEAREST])[0].T
            open_[open_] = np.linalg.norm(half_sides) > _REACH * (last - first) + _REACH_IN_A_HOLE * first
            axis = half_sides.argmax()
            half_sides[axis] /= 2
            centres, open_ = centres.repeat(1 + open_, axis=0), open_.repeat(1 + open_)
            centres[open_, axis] += np.resize([-1, 1], open_.sum()) * half_sides[axis]
            if on_sphere(positions):
                # Most new cells would lie in the air or underground, where there is no target.
                height = np.abs(np.linalg.norm(centres, axis=1) - EARTH_RADIUS)
                needed = ~open_ | (height <= np.linalg.norm(half_sides))
                centres, open_ = centres[needed], open_[needed]
        self.centres, self._tree = centres, KDTree(centres)

    def shares(self, positions: Floats) -> list[Share]:
        """Return the partition of unity at some places."""
        distance, cell = self._tree.query(positions, _MOST_MIXED + 1)
        excess = distance - distance[:, :1]
        # Weights fall to zero at the first cell that is left out, so none jumps as the nearest cells change.
        overlap = np.minimum(_OVERLAP * distance[:, :1], excess[:, -1:])
        nearness = 1 - np.minimum(excess / np.maximum(overlap, 1e-100), 1)
        weights = nearness**2 * (3 - 2 * nearness)
        weights /= weights.sum(axis=1, keepdims=True)
        target, rank = np.nonzero(weights)
        cell, weights = cell[target, rank], weights[target, rank]
        return [Share(int(cell[some[0]]), target[some], weights[some]) for some in _grouped(cell)]

    def tiles(self, positions: Floats, most: int) -> list[Integers]:
        """Cut places into compact tiles, of at most so many places and few enough cells to stay factorised."""
        rank = np.unique(self._tree.query(positions)[1], return_inverse=True)[1]
        tiles = _grouped(rank // _CELLS_IN_A_TILE, within=rank)
        return [part for tile in tiles for part in np.array_split(tile, -(-len(tile) // most))]


def _grouped(labels: Integers, within: Integers | None = None) -> list[Integers]:
    """Return the positions of each label, sorted by a finer one if there is any."""
    order = np.argsort(labels if within is None else within, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


class _Search:
    """Finds patches among some stations, which come in maximin order. In cokriging, each network has its own share."""

    def __init__(self, stations: Sites, order: Integers) -> None:
        self._levels: list[tuple[Integers, KDTree, int]] = []
        networks = stations.variables[order]
        for network in np.unique(networks):
            level, count = order[networks == network], NEAREST
            while count == NEAREST or len(self._levels[-1][0]) > _FROM_EACH_LEVEL:
                self._levels.append((level, KDTree(stations.xy[level]), count))
                level, count = level[: len(level) // _THINNING], _FROM_EACH_LEVEL

    def around(self, centre: Floats) -> Integers:
        found = [level[tree.query(centre, count)[1][: tree.n]] for level, tree, count in self._levels]
        return np.unique(np.concatenate([np.empty(0, dtype=int), *found]))


class Patch:
    """Simple kriging of some ``rows`` from some ``stations``, both numbered as in the whole system.

    Its ``size`` is about how many numbers its factors hold: one matrix for the stations, and one for each set of gaps.
    """

    def __init__(self, system: KrigingSystem, observed: Booleans, rows: Integers, stations: Integers) -> None:
        self.rows, self.stations, self.sites = rows, stations, system.stations[stations]
        self._drift_terms = system.drift_terms
        own = KrigingSystem(system.covariance, self.sites, system.noise[stations], 0)
        observed = observed[np.ix_(rows, stations)]
        self.solver, gaps = DenseSolver(own, observed), [np.sum(~observed[each[0]]) for each in gap_patterns(observed)]
        self.size = len(stations) ** 2 + int(np.dot(gaps, gaps))
        own.memo.clear()

    @cached_property
    def drift_weights(self) -> Floats:
        """The (term, row, station) dual weights that krige each term of the drift as if it were a reading."""
        return self.solver.apply_precision(self.sites.drift(self._drift_terms).T[:, None])


class Patches:
    """The patches of a system's rows, factorised when they are first needed."""

    def __init__(self, system: KrigingSystem, observed: Booleans) -> None:
        self._system, self._observed = system, observed
        self.cells = system.stations.remembered(Cells, Cells)
        self._choose = partial(_choose_stations, system.stations, observed, self.cells.centres, {})
        self._kept: dict[tuple[int, int], Patch] = {}

    def of_cell(self, cell: int, row: int | None = None) -> Iterator[Patch]:
        """Yield patches that between them serve every row that has a reading, or just one row."""
        for rows, stations in self._chosen(cell):
            if row is None or rows.tolist() == [row]:
                yield self._factorised(cell, rows, stations)
            elif row in rows:
                yield Patch(self._system, self._observed, np.array([row]), stations)

    def stations(self, cell: int) -> list[Integers]:
        """Return the stations of each of a cell's patches, without factorising them."""
        return [stations for _, stations in self._chosen(cell)]

    @cached_property
    def _chosen(self) -> Callable[[int], list[tuple[Integers, Integers]]]:
        return lru_cache(_KEPT)(self._choose)

    def _factorised(self, cell: int, rows: Integers, stations: Integers) -> Patch:
        """Return a patch, and keep it in place of those that were used longest ago. Threads may do so at once."""
        known = self._kept.pop((cell, rows[0]), None)
        patch = self._kept[cell, rows[0]] = known or Patch(self._system, self._observed, rows, stations)
        cells, numbers = set(), 0
        for key, each in () if known else reversed(self._kept.copy().items()):
            cells.add(key[0])
            numbers += each.size
            if len(cells) > _KEPT or numbers > _MOST_KEPT_NUMBERS:
                self._kept.pop(key, None)
        return patch

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_chosen"} | {"_kept": {}}


def _choose_stations(
    stations: Sites, observed: Booleans, centres: Floats, searches: dict[int, _Search], cell: int
) -> list[tuple[Integers, Integers]]:
    """Return the rows and the stations of each of a cell's patches. No row's stations depend on the other rows."""
    order = ordered(stations)
    common = stations.remembered(_Search, lambda sites: _Search(sites, order)).around(centres[cell])
    well_observed = observed[:, common].mean(axis=1) >= 1 - _MOST_MISSING
    chosen, others = [(np.flatnonzero(well_observed), common)], np.flatnonzero(~well_observed)
    for alike in gap_patterns(observed[others]):
        if (row := int(others[alike[0]])) not in searches:
            searches[row] = _Search(stations, order[observed[row, order]])
        chosen.append((others[alike], searches[row].around(centres[cell])))
    return [(rows, own) for rows, own in chosen if len(rows) and len(own)]
