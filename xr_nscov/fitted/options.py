"""Checks of the arguments that users give."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from xr_nscov.covariance.matern import Matern
from xr_nscov.estimation.pipeline import Method
from xr_nscov.methods import Adaptive, as_method

# The arguments of ``fit`` that say how the data are laid out.
LAYOUT = ("value", "time", "station", "x", "y", "duplicates", "support", "areas")


@dataclass(frozen=True)
class Options:
    """The arguments of ``fit`` that concern the model rather than the layout of the data."""

    method: str | Method = "adaptive"
    covariance: Matern | None = None
    mean: str = "auto"
    transform: str | None = "auto"
    crs: Any = None
    seed: int = 0
    autoregressive: bool = False

    def __post_init__(self) -> None:
        method = as_method(self.method)
        if self.covariance is not None and not isinstance(self.covariance, Matern):
            raise TypeError(f"covariance must be an ns.Matern(sill=..., range=...), not {self.covariance!r}.")
        if self.covariance is not None and method != Adaptive():
            raise ValueError(f"covariance= fixes what method={self.method!r} would fit. Give only one of them.")
        check_choice("mean", self.mean, ("auto", "constant"))
        check_choice("transform", self.transform, ("auto", None, "none", "sqrt", "log"))
        check_whole_number("seed", self.seed, least=0)


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse an argument that is not among its choices."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_whole_number(name: str, value: object, least: int) -> None:
    """Refuse an argument that is not a whole number, or is too small."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")


def check_arguments(call: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse keyword arguments that a call does not take."""
    if unknown := [name for name in given if name not in known]:
        raise TypeError(f"{call} takes no argument {unknown[0]!r}. Besides its own, it takes {', '.join(known)}.")
