"""Warnings, the standard refusals of bad arguments, and the wording that they share."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral

# Decorators made by contextlib stand between our own frames.
_PASSED_OVER = (__package__, "contextlib")

_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class NscovWarning(UserWarning):
    """Something about the data or the fit deserves a look."""


def warn(message: str) -> None:
    """Issue an `NscovWarning` that points at the caller's line rather than at ours."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NscovWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's messages to `warn`, for another thread or process to issue."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def counted(count: int, noun: str) -> str:
    """Put a count before a regular noun.

    >>> counted(1, "station"), counted(1200, "cell")
    ('1 station', '1,200 cells')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(labels: Iterable[object], most: int = 5) -> str:
    """Quote the first few labels and count the rest.

    >>> listed("abcd", most=2)
    "'a', 'b' and 2 more"
    """
    quoted = [repr(str(label)) for label in labels]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse an argument that is not among its choices."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_whole_number(name: str, value: object, least: int) -> None:
    """Refuse an argument that is not a whole number, or is too small."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
