"""Exact statistics of a band that is seen one block at a time."""

import math
from dataclasses import dataclass

import numpy as np

from xr_nscov.arrays import Floats


@dataclass
class BandStatistics:
    """Running statistics of the finite values. `scatter` is the sum of squares about the mean."""

    cells: int = 0
    count: int = 0
    mean: float = 0.0
    scatter: float = 0.0
    minimum: float = math.inf
    maximum: float = -math.inf

    def add(self, block: Floats) -> None:
        """Take in a block. Merging centred sums keeps a small spread about a large mean accurate."""
        self.cells += block.size
        values = block[np.isfinite(block)].astype(np.float64)
        if not values.size:
            return
        self.minimum = min(self.minimum, float(values.min()))
        self.maximum = max(self.maximum, float(values.max()))
        mean, count = float(values.mean()), self.count + values.size
        values -= mean
        shift = mean - self.mean
        self.scatter += float(np.square(values, out=values).sum()) + shift**2 * self.count * values.size / count
        self.mean += shift * values.size / count
        self.count = count

    def tags(self) -> dict[str, float]:
        """Give the statistics under GDAL's names."""
        valid = {"STATISTICS_VALID_PERCENT": 100 * self.count / self.cells}
        if not self.count:
            return valid
        return valid | {
            "STATISTICS_MINIMUM": self.minimum,
            "STATISTICS_MAXIMUM": self.maximum,
            "STATISTICS_MEAN": self.mean,
            "STATISTICS_STDDEV": math.sqrt(self.scatter / self.count),
        }
