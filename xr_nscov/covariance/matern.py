"""The textbook covariance."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.correlation import MAX_SMOOTHNESS
from xr_nscov.covariance.mixture import Mixture, Term


@dataclass(frozen=True, kw_only=True)
class Matern(Mixture):
    """A stationary, isotropic Matérn covariance, as gstat defines it.

    The correlation at distance ``h`` is ``2^(1-ν) / Γ(ν) · (h/range)^ν · K_ν(h/range)``.

    Parameters
    ----------
    sill
        Variance of the field, without the nugget, in the data's units squared.
    range
        In metres. With smoothness 0.5 the correlation falls to 0.05 at three ranges.
    smoothness
        ``ν``, at most 20. 0.5 is the exponential covariance.
    nugget
        Variance of a measurement about the field.

    Examples
    --------
    >>> Matern(sill=270, range=150_000, nugget=30)
    Matern(sill=270, range=150000, smoothness=0.5, nugget=30)
    """

    sill: float
    range: float
    smoothness: float = 0.5
    nugget: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = "zero or more" if name == "nugget" else "above zero"
            finite = isinstance(value, Real) and math.isfinite(value)
            if not finite or value < 0 or (value == 0 and name != "nugget"):
                raise ValueError(f"Matern's {name} must be a finite number {least}, not {value!r}.")
        if self.smoothness > MAX_SMOOTHNESS:
            raise ValueError(
                f"Matern's smoothness must be at most {MAX_SMOOTHNESS:g}, not {self.smoothness!r}. "
                "At that limit it is already close to the Gaussian covariance."
            )

    def terms(self, sites: Sites) -> tuple[Floats, list[Term]]:
        """Return no loadings and one term."""
        amplitude = np.full(len(sites), math.sqrt(self.sill))
        return np.empty((len(sites), 0)), [Term(amplitude, sites.xy / self.range, self.smoothness)]

    def noise(self, sites: Sites) -> Floats:
        """Return the nugget."""
        return np.full(len(sites), float(self.nugget))
