"""How far a map may be from exact kriging, and the shares of that which its shortcuts may use."""

import numpy as np

from xr_nscov.arrays import Integers

# Predictions are within this share of a standard error of exact ones, and so are standard errors.
MAP = 1e-3
# Variances at the points that are kriged. A standard error moves by half as much.
VARIANCE = 0.4 * MAP


def witnesses(count: int, some: int) -> Integers:
    """Return evenly spread positions, at which to check a shortcut."""
    return np.linspace(0, count - 1, some).astype(int)
