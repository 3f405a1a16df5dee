"""What a Bayesian method knows beyond one best covariance."""

from dataclasses import dataclass

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Covariance

# A method keeps this many draws, so that 2.5% of them lie beyond the third from each end.
KEPT_DRAWS = 119


@dataclass(frozen=True)
class Draw:
    """One plausible covariance, and each station's nugget under it."""

    covariance: Covariance
    station_noise: Floats


@dataclass(frozen=True)
class Trace:
    """A quantity's (chain, draw, *dims) values. A dimension called ``station`` follows the sample's stations."""

    dims: tuple[str, ...]
    values: Floats


@dataclass(frozen=True)
class Posterior:
    """The chains of a sampler.

    Attributes
    ----------
    draws
        Spread evenly over the chains. Predictions mix over some of them, at a pass for each.
    traces
        Every draw of the parameters, by name.
    statistics
        What the sampler recorded of every draw, under the names that ArviZ knows.
    """

    draws: tuple[Draw, ...]
    traces: dict[str, Trace]
    statistics: dict[str, Trace]
