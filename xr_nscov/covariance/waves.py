"""Random plane waves whose sum has a Matérn correlation."""

import numpy as np
from scipy.special import betaincinv

from xr_nscov.arrays import Floats

WAVES = 256
_SMALLEST_TAIL = 1e-6


def matern_waves(coordinates: Floats, smoothness: float, rng: np.random.Generator) -> Floats:
    """Return (site, 2 · WAVES) features whose outer product averages to the Matérn correlation.

    What the stations cannot predict lies in the short waves, which plain sampling from the spectrum
    rarely draws. So the spectrum is cut into strata of geometrically falling mass, one wave to each.
    """
    dimensions = coordinates.shape[1]
    edges = np.append(np.geomspace(1, _SMALLEST_TAIL, WAVES), 0)
    mass = -np.diff(edges)
    # 1 / (1 + frequency²) follows a beta distribution under the Matérn spectrum.
    beta = betaincinv(smoothness, dimensions / 2, edges[:-1] - mass * rng.random(WAVES))
    frequency = np.sqrt(1 / np.maximum(beta, 1e-18) - 1)
    direction = rng.standard_normal((dimensions, WAVES))
    direction *= frequency / np.linalg.norm(direction, axis=0) / (2 * np.pi)

    turns = coordinates @ direction
    turns -= np.rint(turns)
    # Single precision is ample within one turn, and NumPy vectorises its sines.
    angle = (2 * np.pi * turns).astype(np.float32)
    return np.hstack([np.cos(angle), np.sin(angle)]) * np.tile(np.sqrt(mass), 2)
