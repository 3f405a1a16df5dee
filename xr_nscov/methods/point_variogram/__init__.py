"""The method's options, and its steps in order."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import ClassVar, Literal

import numpy as np

from xr_nscov.covariance.point_variogram import CorrelationBasis
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.messages import counted, warn
from xr_nscov.methods.point_variogram.bandwidth import cross_validated
from xr_nscov.methods.point_variogram.blend import blend
from xr_nscov.methods.point_variogram.stations import FEWEST_SHARED_TIMES, StationVariograms, station_variograms
from xr_nscov.methods.point_variogram.variogram_models import SMOOTHNESSES, Curve, fit_matern, fit_shapes


@dataclass(frozen=True, kw_only=True)
class PointVariogram:
    """A variogram fitted at each station, and a kernel mixture of those fits (Barber 2002).

    Parameters
    ----------
    variogram
        The curve for each station: ``"matern"``, or the nonparametric ``"shapiro-botha"``.
    smoothness
        Of the Matérn curves, from 0.5 to 2.5. By default each station has its own.
    spline_size
        How many B-splines in time make each station's mean; 1 is a constant. By default AIC chooses
        for each station.
    bandwidth
        Of the kernel, in metres; infinity is stationary. By default it is chosen by cross-validation
        over the stations.
    """

    name: ClassVar[str] = "point-variogram"
    variogram: Literal["matern", "shapiro-botha"] = "matern"
    smoothness: float | None = None
    spline_size: int | None = None
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        if self.variogram not in ("matern", "shapiro-botha"):
            raise ValueError(f"variogram must be 'matern' or 'shapiro-botha', not {self.variogram!r}.")
        if self.smoothness is not None:
            if self.variogram != "matern":
                raise ValueError("A Shapiro–Botha curve has no smoothness. Leave it out, or pass variogram='matern'.")
            if not (isinstance(self.smoothness, Real) and 0.5 <= self.smoothness <= 2.5):
                raise ValueError(f"smoothness must be a number from 0.5 to 2.5, or None, not {self.smoothness!r}.")
        if self.spline_size is not None and not (isinstance(self.spline_size, Integral) and self.spline_size >= 1):
            raise ValueError(f"spline_size must be a whole number from 1 up, or None, not {self.spline_size!r}.")
        if self.bandwidth is not None and not (isinstance(self.bandwidth, Real) and self.bandwidth > 0):
            raise ValueError(f"bandwidth must be a number of metres above zero, or None, not {self.bandwidth!r}.")

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Fit a curve at each station, and blend them."""
        variograms = station_variograms(sample, self.spline_size)
        fitted, total = variograms.fitted, len(sample.stations)
        if len(fitted) < total / 2:
            warn(
                f"Only {len(fitted)} of {total} stations share {FEWEST_SHARED_TIMES} times with enough others for a "
                "point variogram, so the covariance rests on those. method='adaptive' uses every reading."
            )
        mixture = blend(variograms, *fit_curves(variograms, self), sample.stations.xy)
        estimate = cross_validated(mixture, sample, fitted, variograms.span, self.bandwidth, rng)
        return replace(estimate, notes=_notes(variograms, self) | estimate.notes)


def fit_curves(variograms: StationVariograms, options: PointVariogram) -> tuple[list[Curve], CorrelationBasis]:
    """Return a curve for each station that can have one, and the shapes that they can all be written in."""
    span = variograms.span
    if options.variogram == "shapiro-botha":
        shapes = span.wave_shapes()
        return [fit_shapes(cloud, shapes) for cloud in variograms.clouds()], shapes
    smoothnesses = SMOOTHNESSES if options.smoothness is None else (float(options.smoothness),)
    return [fit_matern(cloud, span, smoothnesses) for cloud in variograms.clouds()], span.matern_shapes()


def _notes(variograms: StationVariograms, options: PointVariogram) -> dict[str, str]:
    sizes, pairs = variograms.spline_sizes[variograms.fitted], int(variograms.collocated.sum()) // 2
    curve = "Matérn" if options.variogram == "matern" else "Shapiro–Botha"
    least = f"{sizes.min()} to " * bool(np.ptp(sizes))
    return {
        "variograms": f"{curve} curves at {len(sizes)} of {counted(len(variograms.deviation), 'station')}",
        "splines": f"{least}{counted(int(sizes.max()), 'coefficient')} a station, "
        + ("chosen by AIC" if options.spline_size is None else f"for spline_size={options.spline_size}"),
        "nugget": f"from {counted(pairs, 'collocated pair')}" if pairs else "fitted, as no collocated pair measures it",
    }
