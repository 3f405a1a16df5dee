"""Warnings, progress, the standard refusals of bad arguments, and the wording that they share."""

import inspect
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeAlias

from tqdm.auto import tqdm

# Is told a stage's name, how much of it is done, and how much there is.
Listener: TypeAlias = Callable[[str, int, int], object]

# Decorators made by contextlib stand between our own frames.
_PASSED_OVER = (__package__, "contextlib")

_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)
_listener: ContextVar[Listener | None] = ContextVar("progress_listener", default=None)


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


class _ToldBar(tqdm):
    """A bar that tells a listener whenever it would have been drawn anew."""

    def __init__(self, listener: Listener, **settings: Any) -> None:
        self._listener = listener
        self._last: tuple[str, int, int] | None = None
        super().__init__(file=io.StringIO(), miniters=1, **settings)

    def display(self, *_: Any, **__: Any) -> bool:
        if (state := (self.desc.rstrip(": "), int(self.n), int(self.total))) != self._last:
            self._last = state
            self._listener(*state)
        return True


def stage_bar(stage: str | None, total: int, shown: bool, **style: Any) -> tqdm:
    """Count a stage's work on a bar or, within `progress_told_to`, for the listener."""
    settings = {"desc": stage, "total": total, "disable": not shown, **style}
    return tqdm(**settings) if (listener := _listener.get()) is None else _ToldBar(listener, **settings)


@contextmanager
def progress_told_to(listener: Listener) -> Iterator[None]:
    """Give a listener the progress that bars would show."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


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
