"""Measurement error, from instruments that stand side by side."""

import numpy as np

from xr_nscov.arrays import Booleans, Floats

# A pair that differs by less than this share of the typical semivariance is one record entered twice.
_COPY = 1e-6


def collocated_nuggets(semivariance: Floats, pairs: Booleans) -> Floats:
    """Return a paired station's own semivariance with its partners, and the mean of those for the rest."""
    partners = pairs.sum(axis=1)
    own = np.where(pairs, semivariance, 0).sum(axis=1) / partners.clip(1)
    return np.where(partners > 0, own, own.sum() / max(np.count_nonzero(partners), 1))


def independent_pairs(semivariance: Floats, collocated: Booleans) -> Booleans:
    """Return the collocated pairs that are not copies of each other."""
    return collocated & (semivariance > _COPY * np.nanmedian(semivariance))
