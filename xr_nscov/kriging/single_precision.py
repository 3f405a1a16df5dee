"""Error variances in single precision, which doubles the pace of their matrix products."""

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.solvers import tolerance
from xr_nscov.solvers.dense import System

# Rounding seldom moves a variance by more than this share of the prior one. Witnesses tell when it does.
_ROUNDING = 2e-6
_WITNESSES, _MARGIN = 16, 5
# Below this many targets times multiplications, the checks cost more than they save.
_LEAST_WORK = 5e6


def explained_quickly(system: System, prior: Floats, cross: Floats, drift: Floats) -> Floats:
    """Stand in for `System.explained`, keeping double precision for the targets whose variance is too small."""
    if len(cross) * system.cost < _LEAST_WORK or not 1e-24 < prior.min() <= prior.max() < 1e24:
        return system.explained(cross, drift)
    witnesses = tolerance.witnesses(len(cross), _WITNESSES)
    truth = system.explained(cross[witnesses], drift[witnesses])
    if np.median(1 - truth.max(axis=0) / prior[witnesses]) < _ROUNDING / tolerance.VARIANCE:
        return system.explained(cross, drift)

    explained = system.explained(cross.astype(np.float32), drift.astype(np.float32))
    rounding = np.max(_MARGIN * np.abs(explained[:, witnesses] - truth) / prior[witnesses], initial=_ROUNDING)
    return system.mended(explained, rounding * prior, prior, cross, drift)
