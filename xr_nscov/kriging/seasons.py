"""The functions of time that a station's mean is made of."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xr_nscov.arrays import Floats


@dataclass(frozen=True)
class Seasons:
    """A constant and annual harmonics, recombined to be orthonormal over a record.

    The stations' coefficients then have unrelated errors and can be kriged separately.
    """

    harmonics: int
    centre: Floats
    rotation: Floats

    @classmethod
    def over(cls, phases: Floats, harmonics: int) -> Self:
        """Keep the combinations that vary over the record: one of summers only has few."""
        waves = _waves(phases, harmonics)
        centre = waves.mean(axis=0)
        variances, axes = np.linalg.eigh((waves - centre).T @ (waves - centre) / len(phases))
        kept = variances > 0.02
        scaled = axes[:, kept] / np.sqrt(variances[kept])
        # Over whole years the axes are arbitrary; turning them back keeps each harmonic apart.
        return cls(harmonics, centre, scaled @ axes.T if kept.all() else scaled)

    def __call__(self, phases: Floats) -> Floats:
        """Return the (time, function) values at fractions of the year, the constant first."""
        seasonal = (_waves(phases, self.harmonics) - self.centre) @ self.rotation
        return np.column_stack([np.ones(len(phases)), seasonal])


def _waves(phases: Floats, harmonics: int) -> Floats:
    angles = 2 * np.pi * np.outer(phases, np.arange(1, harmonics + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])
