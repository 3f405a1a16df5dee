"""The variables that every result has, and their attributes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_nscov.arrays import Floats
from xr_nscov.fitted.state import FittedModel
from xr_nscov.messages import check_choice, check_whole_number

Array = Floats | da.Array
Pair = Floats | list[da.Array]

# A result that is not lazy may hold this many values, 8 GB. Beyond that, a workstation would swap or kill the program.
_MOST_VALUES = 10**9
# Each realisation takes some milliseconds at least.
_MOST_REALISATIONS = 100_000


@dataclass(frozen=True)
class Request:
    """What to report beyond the prediction and its standard error, and of what."""

    measurement: bool
    levels: Floats
    thresholds: Floats

    @classmethod
    def of(cls, target: str, quantiles: ArrayLike | None, exceed: ArrayLike | None) -> Self:
        """Check the arguments of a prediction."""
        check_choice("target", target, ("field", "measurement"))
        levels = _numbers("quantiles", quantiles)
        if not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"quantiles must lie between 0 and 1, such as [0.05, 0.95], not {quantiles!r}.")
        return cls(target == "measurement", levels, _numbers("exceed", exceed))

    @property
    def needs_distribution(self) -> bool:
        """Whether there are quantiles or exceedances to report."""
        return bool(len(self.levels) or len(self.thresholds))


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
    """
    distribution = fitted.process.distribution
    result = xr.Dataset(attrs={"target": "measurement" if request.measurement else "field"})
    result["prediction"] = dims, moments[0], attributes(fitted, "{}")
    result["std_error"] = dims, moments[1], attributes(fitted, "standard error of {}")
    if len(request.levels):
        result.coords["level"] = "level", request.levels, {"long_name": "probability level"}
        values = _summarise(distribution.quantiles, latent, request.levels)
        result["quantiles"] = ("level", *dims), values, attributes(fitted, "quantile of {}")
    if len(request.thresholds):
        result.coords["threshold"] = "threshold", request.thresholds, attributes(fitted, "threshold")
        values = _summarise(distribution.exceedance, latent, request.thresholds)
        described = attributes(fitted, "probability of {} above the threshold") | {"units": "1"}
        result["exceedance"] = ("threshold", *dims), values, described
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
