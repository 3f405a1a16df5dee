"""The variances of differences between stations, which are all that a deformation is fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Booleans, Floats

FEWEST_PLACES = 6
FEWEST_PARTNERS = 3
# A network narrower than this share of its length says nothing about the direction across it.
_THINNEST = 1e-3


@dataclass(frozen=True)
class Dispersions:
    """Dispersions between stations.

    Attributes
    ----------
    values, counts
        (station, station) dispersions and the number of times behind each. The diagonal, and any
        pair without an estimate, has a count of zero and a finite value.
    variance
        Of the series, where it is known. It bounds the variogram's sill.
    weighting
        The power of inverse map distance by which a pair counts.
    """

    xy: Floats
    values: Floats
    counts: Floats
    variance: float | None = None
    weighting: float = 2.0

    def among(self, chosen: Booleans) -> "Dispersions":
        """Return the dispersions between some of the stations."""
        pairs = np.ix_(chosen, chosen)
        return replace(self, xy=self.xy[chosen], values=self.values[pairs], counts=self.counts[pairs])

    @cached_property
    def weights(self) -> Floats:
        """The counts over a power of map distance, which levels off within the usual spacing."""
        return self.counts / np.hypot(1, cdist(self.xy, self.xy) / spacing(self.xy)) ** self.weighting

    def placeable(self) -> Booleans:
        """Tell which stations have enough dispersions, to others that do too, to fix a position."""
        kept = np.ones(len(self.xy), dtype=bool)
        while (lacking := kept & (np.count_nonzero(self.counts[:, kept], axis=1) < FEWEST_PARTNERS)).any():
            kept &= ~lacking
        return kept


def spacing(coordinates: Floats) -> float:
    """Return the median distance from a place to the nearest other one."""
    places = np.unique(coordinates, axis=0)
    return float(np.median(KDTree(places).query(places, 2)[0][:, 1]))


def check_layout(xy: Floats, remedy: str) -> None:
    """Refuse stations that are too few, or too nearly in line, to span a deformed plane."""
    places = np.unique(xy, axis=0)
    if len(places) < FEWEST_PLACES:
        raise ValueError(
            f"A deformation needs stations at {FEWEST_PLACES} or more distinct places, and has {len(places)}. {remedy}"
        )
    length, width = np.linalg.svd(places - places.mean(axis=0), compute_uv=False)
    if width < _THINNEST * length:
        raise ValueError(f"The stations lie on one line, so they cannot show how the plane is deformed. {remedy}")
