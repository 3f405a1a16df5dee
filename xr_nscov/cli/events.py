"""What a command tells while it works: lines for a person or, with ``--progress json``, objects for a program."""

import json
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import click
from tqdm.auto import tqdm

from xr_nscov.messages import progress_told_to

_in_json: ContextVar[bool] = ContextVar("in_json", default=False)
_one_at_a_time = threading.Lock()


def say(text: object) -> None:
    """Tell something that needs no action."""
    if _in_json.get():
        _emit("message", text=str(text).strip())
    else:
        click.echo(text, err=True)


def show_warning(text: str) -> None:
    """Warn, without tearing a progress bar."""
    if _in_json.get():
        _emit("warning", text=text)
    else:
        tqdm.write(f"Warning: {text}", file=sys.stderr)


def announce(*paths: Path) -> None:
    """Name files that are now in place."""
    for path in paths:
        click.echo(path)
        if _in_json.get():
            _emit("output", path=str(path.absolute()))


@contextmanager
def stage(name: str, shown: bool) -> Iterator[None]:
    """Tell a program when work that has no parts to count begins and ends."""
    told = shown and _in_json.get()
    if told:
        _progress(name, 0, 1)
    yield
    if told:
        _progress(name, 1, 1)


@contextmanager
def in_json() -> Iterator[None]:
    """Write all that would go to standard error as JSON, however the command ends."""
    token = _in_json.set(True)
    try:
        with progress_told_to(_progress):
            yield
    except (click.exceptions.Exit, BrokenPipeError):
        raise
    except click.ClickException as error:
        _emit("error", text=error.format_message())
        raise click.exceptions.Exit(error.exit_code) from error
    except KeyboardInterrupt as error:
        _emit("error", text="Cancelled.")
        raise click.exceptions.Exit(1) from error
    except Exception as error:
        _emit("error", text=f"{type(error).__name__}: {error}", traceback=traceback.format_exc())
        raise click.exceptions.Exit(1) from error
    finally:
        _in_json.reset(token)


@contextmanager
def cancellable() -> Iterator[None]:
    """Take another program's request to end as Ctrl-C, so that half-written files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _progress(name: str, done: int, total: int) -> None:
    _emit("progress", stage=name, done=done, total=total)


def _emit(event: str, **fields: object) -> None:
    with _one_at_a_time:
        click.echo(json.dumps({"event": event, **fields}), err=True)
