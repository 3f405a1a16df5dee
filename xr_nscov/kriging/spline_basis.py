"""Functions of time for a mean that drifts: annual harmonics and regression B-splines, as in Barber (2002, 3.6)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import BSpline

from xr_nscov.arrays import Floats
from xr_nscov.kriging.process import SeasonalBasis

# A combination of B-splines with less than this share of the greatest variance is all but a constant or a harmonic.
_LEAST_VARIANCE_SHARE = 0.01


@dataclass(frozen=True)
class SplineBasis(SeasonalBasis):
    """The seasonal functions, then combinations of B-splines that are orthonormal to them over a record.

    Its phases count the years too, as 1987.5 does. Times that are not dates are their own phases.

    Attributes
    ----------
    knots, degree
        Of the B-splines. The knots run from the record's first time to its last.
    combinations
        Takes the seasonal functions and the B-splines, side by side, to the further functions.
    """

    knots: Floats
    degree: int
    combinations: Floats

    @classmethod
    def beside(cls, seasons: SeasonalBasis, phases: Floats, size: int) -> Self:
        """Add so many B-splines, cubic if four or more. Knots at quantiles leave none of them without readings."""
        degree = min(size - 1, 3)
        knots = np.pad(np.quantile(phases, np.linspace(0, 1, size - degree + 1)), degree, mode="edge")
        seasonal, splines = seasons(phases), BSpline.design_matrix(phases, knots, degree).toarray()
        to_residuals = np.vstack([-np.linalg.lstsq(seasonal, splines)[0], np.eye(size)])
        residuals = np.hstack([seasonal, splines]) @ to_residuals
        variances, axes = np.linalg.eigh(residuals.T @ residuals / len(phases))
        kept = variances > _LEAST_VARIANCE_SHARE * variances.max()
        combinations = to_residuals @ axes[:, kept] / np.sqrt(variances[kept])
        return cls(seasons.harmonics, seasons.centre, seasons.rotation, knots, degree, combinations)

    @property
    def size(self) -> int:
        """How many B-splines there are."""
        return len(self.knots) - self.degree - 1

    @property
    def seasons(self) -> SeasonalBasis:
        """The first functions alone."""
        return SeasonalBasis(self.harmonics, self.centre, self.rotation)

    def __call__(self, phases: Floats) -> Floats:
        """Return the (time, function) values, the constant first. The phases must lie between the knots."""
        seasonal = self.seasons(phases)
        splines = BSpline.design_matrix(phases, self.knots, self.degree).toarray()
        return np.hstack([seasonal, np.hstack([seasonal, splines]) @ self.combinations])
