"""The variables that every result has, their attributes, and the check that they are plausible."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_nscov.arrays import Floats
from xr_nscov.fitted.state import FittedModel
from xr_nscov.kriging.process import Process
from xr_nscov.kriging.statistics import Statistic
from xr_nscov.messages import check_choice, check_whole_number, listed, warn

Array = Floats | da.Array
Pair = Floats | list[da.Array]

# A result that is not lazy may hold this many values, 8 GB. Beyond that, a workstation would swap or kill the program.
_MOST_VALUES = 10**9
# Each realisation takes some milliseconds at least.
_MOST_REALISATIONS = 100_000

# A prediction is far out if it is beyond the readings by this many times their range. Mountain tops above a network
# of valley stations can be beyond it by one.
_FAR_IN_RANGES = 2
# A reading is gross if it lies this many times as far out as the extremes of three stations in four.
_GROSS = 10
# So many stations give the anomalies' typical size.
_STATIONS_FOR_SIZE = 100
# The checks that have warned in this process. They cannot remember it themselves, as a cluster copies them.
_WARNED: dict[str, object] = {}


@dataclass(frozen=True)
class Request:
    """What to report beyond the prediction and its standard error, and of what."""

    measurement: bool
    levels: Floats
    thresholds: Floats
    statistic: Statistic

    @classmethod
    def of(
        cls, target: str, quantiles: ArrayLike | None, exceed: ArrayLike | None, statistic: Statistic = "mean"
    ) -> Self:
        """Check the arguments of a prediction."""
        check_choice("target", target, ("field", "measurement"))
        levels = _numbers("quantiles", quantiles)
        if not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"quantiles must lie between 0 and 1, such as [0.05, 0.95], not {quantiles!r}.")
        return cls(target == "measurement", levels, _numbers("exceed", exceed), statistic)

    @property
    def is_mean(self) -> bool:
        """Whether periods, if there are any, are averaged."""
        return isinstance(self.statistic, str) and self.statistic == "mean"

    @property
    def is_drawn(self) -> bool:
        """Whether the statistic has no closed form, and takes random draws."""
        return self.statistic not in ("mean", "sum")

    @property
    def quantities(self) -> int:
        """How many results each place and time has."""
        return 2 + len(self.levels) + len(self.thresholds)

    @property
    def needs_distribution(self) -> bool:
        """Whether there are quantiles or exceedances to report."""
        return bool(len(self.levels) or len(self.thresholds))

    def is_mixed(self, process: Process) -> bool:
        """Tell whether those come from a posterior's mixture. Statistics that take random draws mix as they go."""
        return process.posterior is not None and self.needs_distribution and not self.is_drawn


@dataclass(frozen=True)
class RangeCheck:
    """Warns, once, of predictions far outside everything that was measured. It is small, to go with a map's tasks.

    Attributes
    ----------
    measured, plausible
        The lowest and the highest of the readings, and of the predictions that draw no warning.
    gross_reading
        The value, station and time of a reading that is far from all the other stations', if there is one.
    could_screen
        Whether ``outliers="auto"`` would change the fit.
    """

    measured: tuple[float, float]
    plausible: tuple[float, float]
    gross_reading: str | None
    could_screen: bool
    logarithmic: bool
    covariates: tuple[str, ...]
    token: str = field(default_factory=lambda: uuid4().hex)

    @classmethod
    def of(cls, fitted: FittedModel) -> Self:
        """Find what is plausible under a model."""
        network, transform = fitted.network, fitted.process.distribution.transform
        lows, highs = np.fmin.reduce(network.values), np.fmax.reduce(network.values)
        ends = np.array([np.fmin.reduce(lows), np.fmax.reduce(highs)])
        margin = _FAR_IN_RANGES * np.fmax(ends[1] - ends[0], _least_range(fitted, ends))
        plausible = ends[0] - margin, ends[1] + margin
        gross = _gross_reading(fitted, lows, highs)
        could_screen = fitted.options.outliers == "keep" and fitted.options.covariance is None
        return cls((ends[0], ends[1]), plausible, gross, could_screen, transform.power == 0, fitted.frame.covariates)

    def __call__(self, moments: Floats) -> None:
        """Check some predictions, stacked on their standard errors."""
        (mean, error), (least, most), claim = moments, self.plausible, object()
        if not mean.size or not (np.fmax.reduce(mean, axis=None) > most or np.fmin.reduce(mean, axis=None) < least):
            return
        # Of several threads, only one can be the first to set an entry.
        if _WARNED.setdefault(self.token, claim) is claim:
            worst = np.nanargmax(np.maximum(mean - most, least - mean))
            warn(
                f"A prediction of {mean.flat[worst]:.3g} is far outside the readings, which run from "
                f"{self.measured[0]:g} to {self.measured[1]:g}. The likely cause is "
                f"{self._cause(mean.flat[worst], error.flat[worst])}"
            )

    def _cause(self, mean: float, error: float) -> str:
        if self.gross_reading:
            remedy = "fit with outliers='auto', or " * self.could_screen + "remove it and any like it"
            return f"a gross reading that was kept, {self.gross_reading}. If it is a fault, {remedy}."
        if self.logarithmic and not error < abs(mean):
            return (
                "the back-transform of the logarithm, whose mean grows without bound where the error is huge. Use the "
                "median, quantiles=[0.5], or fit with transform='sqrt', or keep closer to the stations."
            )
        if self.covariates:
            return (
                f"a covariate ({listed(self.covariates)}) extrapolated far beyond its values at the stations. Check "
                "its units and its missing values, or keep to places like the stations'."
            )
        return "a trend extrapolated beyond the stations. Keep closer to them, or fit a rougher covariance or a nugget."


def _least_range(fitted: FittedModel, ends: Floats) -> float:
    """Return what a typical anomaly adds to the highest reading. One dry day's readings have no range of their own."""
    process, transform = fitted.process, fitted.process.distribution.transform
    variance = np.median(process.anomalies.covariance.variance(process.anomalies.stations.nodes[:_STATIONS_FOR_SIZE]))
    steps = np.sqrt(variance * process.scale_prior.typical) * np.array([1, -1])
    return float(np.abs(transform.inverse(transform.forward(ends[::-1]) + steps) - ends[::-1]).max())


def _gross_reading(fitted: FittedModel, lows: Floats, highs: Floats) -> str | None:
    """Describe the most extreme reading if it is gross, given each station's lowest and highest."""
    stations = np.flatnonzero(np.isfinite(lows))
    if not len(stations):
        return None
    low, high = np.quantile(lows[stations], 0.25), np.quantile(highs[stations], 0.75)
    excess = np.maximum(highs - high, low - lows)
    if not np.nanmax(excess) > _GROSS * (high - low) > 0:
        return None
    station = int(np.nanargmax(excess))
    time = int(np.nanargmax(np.abs(fitted.network.values[:, station] - (low + high) / 2)))
    return fitted.network.describe_reading(time, station)


def _numbers(name: str, given: ArrayLike | None) -> Floats:
    try:
        numbers = np.array([] if given is None else given, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a list of numbers, not {given!r}.") from error
    if numbers.ndim != 1 or not np.isfinite(numbers).all() or len(np.unique(numbers)) < len(numbers):
        raise ValueError(f"{name} must be a flat list of distinct, finite numbers, not {given!r}.")
    return numbers


def empty_result(shape: tuple[int, ...], subject: str, remedy: str) -> Floats:
    """Allocate a result before the work on it begins, or refuse one that memory cannot hold."""
    size = math.prod(shape)
    problem = f"{subject} would take {8 * size / 1e9:,.1f} GB"
    if size > _MOST_VALUES:
        raise ValueError(f"{problem}; the limit is {8 * _MOST_VALUES / 1e9:g} GB. {remedy}")
    try:
        return np.empty(shape)
    except MemoryError:
        raise ValueError(f"{problem}, which is more memory than is free. {remedy}") from None


def check_realisations(count: int) -> None:
    """Refuse a number of realisations that is not whole, or would take hours."""
    check_whole_number("realisations", count, least=1)
    if count > _MOST_REALISATIONS:
        raise ValueError(
            f"realisations is {count:,}; the limit is {_MOST_REALISATIONS:,}, which gives a probability to within "
            "0.002. For more, call simulate again with another seed=."
        )


def result_dataset(
    fitted: FittedModel, request: Request, dims: tuple[str, ...], moments: Pair, latent: Pair
) -> xr.Dataset:
    """Label the mean and deviation on the data's scale, and summarise those on the Gaussian one.

    Both are pairs of arrays with these ``dims``, in memory or lazy. ``latent`` is read only if the request needs it.
    Lazy ones must make their own `RangeCheck`, as they are computed.
    """
    distribution = fitted.process.distribution
    if isinstance(moments, np.ndarray):
        RangeCheck.of(fitted)(moments)
    quantiles = _summarise(distribution.quantiles, latent, request.levels) if len(request.levels) else None
    exceedance = _summarise(distribution.exceedance, latent, request.thresholds) if len(request.thresholds) else None
    return _labelled(request, dims, attributes(fitted, "{}"), moments[0], moments[1], quantiles, exceedance)


def stacked_dataset(
    request: Request, dims: tuple[str, ...], described: dict[str, Any], results: Floats | Sequence[Array]
) -> xr.Dataset:
    """Label the mean, the standard error, each quantile and each exceedance, which come in that order."""
    last_level = 2 + len(request.levels)
    quantiles, exceedance = (
        np.stack(list(each)) if len(each) else None for each in (results[2:last_level], results[last_level:])
    )
    return _labelled(request, dims, described, results[0], results[1], quantiles, exceedance)


def _labelled(
    request: Request,
    dims: tuple[str, ...],
    described: dict[str, Any],
    mean: Array,
    error: Array,
    quantiles: Array | None,
    exceedance: Array | None,
) -> xr.Dataset:
    """Name the results for a quantity whose own attributes are ``described``."""

    def named(template: str) -> dict[str, Any]:
        return described | {"long_name": template.format(described["long_name"])}

    result = xr.Dataset(attrs={"target": "measurement" if request.measurement else "field"})
    result["prediction"] = dims, mean, named("{}")
    result["std_error"] = dims, error, named("standard error of {}")
    if quantiles is not None:
        result.coords["level"] = "level", request.levels, {"long_name": "probability level"}
        result["quantiles"] = ("level", *dims), quantiles, named("quantile of {}")
    if exceedance is not None:
        result.coords["threshold"] = "threshold", request.thresholds, named("threshold")
        probability = named("probability of {} above the threshold") | {"units": "1"}
        result["exceedance"] = ("threshold", *dims), exceedance, probability
    return result


def simulation_dataset(fitted: FittedModel, dims: tuple[str, ...], values: Array) -> xr.Dataset:
    """Label (realisation, *dims) values."""
    variable = ("realisation", *dims), values, attributes(fitted, "simulated {}")
    return xr.Dataset({"simulation": variable}, coords={"realisation": np.arange(values.shape[0])})


def attributes(fitted: FittedModel, template: str) -> dict[str, Any]:
    """Return the data's units, and a long name made from theirs."""
    network = fitted.network
    return network.attrs | {"long_name": template.format(network.attrs.get("long_name", network.name or "value"))}


def _summarise(summary: Callable[[Floats, Floats, Floats], Floats], latent: Pair, numbers: Floats) -> Array:
    mean, deviation = latent
    if not isinstance(mean, da.Array):
        return summary(mean, np.asarray(deviation), numbers)
    # A chunk for each number keeps memory flat, and lets one of them be computed alone.
    name = f"{summary.__name__}-{mean.name}"
    return da.stack(
        [
            da.map_blocks(
                partial(_one, summary, number), mean, deviation, name=f"{name}-{position}", meta=np.empty((0, 0, 0))
            )
            for position, number in enumerate(numbers)
        ]
    )


def _one(summary: Callable[[Floats, Floats, Floats], Floats], number: float, mean: Floats, deviation: Floats) -> Floats:
    return summary(mean, deviation, np.array([number]))[0]
