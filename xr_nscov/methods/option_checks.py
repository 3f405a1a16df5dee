"""The check of a method's numeric option, made when its options object is built."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any


def check_option(
    name: str, value: Any, wanted: str, accepts: Callable[[float], bool], *, whole: bool = False, optional: bool = True
) -> None:
    """Refuse all but a number that ``accepts`` passes and ``wanted`` describes, or None if it is ``optional``."""
    if value is None and optional:
        return
    # False fairly stands for zero, but True says nothing of how much.
    if value is True or not isinstance(value, Integral if whole else Real) or not accepts(float(value)):
        raise ValueError(f"{name} must be {wanted}{', or None' if optional else ''}, not {value!r}.")
