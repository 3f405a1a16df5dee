"""The library's warnings and errors, as single lines in the command's own terms."""

import ast
import io
import re
import shlex
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import click

from xr_nscov.cli.events import show_warning
from xr_nscov.messages import NscovWarning

_SAME_NAME = (
    "value station x y sites date_order decimal encoding missing sheet duplicates where stamps flagged method mean "
    "transform crs seed autoregressive time period target resolution like bounds mask exceed folds label level "
    "limits detection_limit outliers solver statistic weights categorical secondary region candidates criterion"
)
FLAGS = {name: "--" + name.replace("_", "-") for name in _SAME_NAME.split()}
FLAGS |= {"covariates": "--covariate", "quantiles": "--quantile"}
# While a file is read, these two describe it.
READING_FLAGS = FLAGS | {"time": "--time-column", "crs": "--data-crs"}
# Each flag that describes a file has a twin for the files of --secondary.
_OF_A_FILE = (
    "value station time x y crs sites date_order decimal encoding missing sheet duplicates where stamps flagged"
)
SECONDARY_FLAGS = FLAGS | {name: READING_FLAGS[name].replace("--", "--secondary-") for name in _OF_A_FILE.split()}

_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_LITERAL = rf"{_TEXT}|\[[^\]]*\]|None|True|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
# Quoted names and the arguments of Python calls are matched only so as to be passed over.
_ARGUMENT = re.compile(rf"(?<!\w)(?:{_TEXT})|\w\([^)]*\)|(?<![\w.])(?P<name>\w+)=(?P<value>{_LITERAL})?")
_RASTER_BY_NAME = re.compile(r"covariates=\{'([^']*)': \w+\}")
_LIMITS = re.compile(r"\blimits=\(([^,()]+), ([^,()]+)\)")
_FROM_A_TIME = re.compile(r"\btime=slice\('?([^',]+)'?, None\)")
_USER_ERRORS = (ValueError, KeyError, OSError, ImportError, MemoryError)


def in_flags(message: str, flags: Mapping[str, str] = FLAGS) -> str:
    """Turn a message's keyword arguments into flags.

    >>> in_flags("Pass value='Daily Mean', or leave out period= for 'x=1'.")
    "Pass --value 'Daily Mean', or leave out --period for 'x=1'."
    >>> in_flags("Pass limits=(0, None) or limits=(-5, 100).")
    'Pass --limits 0, or --limits -5,100.'
    """

    def flag(match: re.Match[str]) -> str:
        if match["name"] not in flags:
            return match[0]
        name = flags[match["name"]]
        if match["value"] in (None, "True"):
            return name
        try:
            value = ast.literal_eval(match["value"])
        except (SyntaxError, ValueError):
            return f"{name} {match['value']}"
        values = value if isinstance(value, list) else ["none" if value is None else value]
        return " ".join(f"{name} {shlex.quote(str(each))}" for each in values)

    message = message.replace(". model.screening lists", ". --screening FILE.csv lists")
    message = re.sub(r"\. model\.secondary(\[.*\])? lists", ". --screening FILE.csv lists", message)
    message = message.replace("ns.PerCell", "--weights-per cell")
    message = _FROM_A_TIME.sub(lambda match: f"--time {shlex.quote(match[1] + '/')}", message)
    message = _LIMITS.sub(lambda match: f"--limits {match[1]},{match[2]}".replace("None", ""), message)
    message = _RASTER_BY_NAME.sub(lambda match: f"--covariate {shlex.quote(match[1] + '=FILE')}", message)
    return " ".join(_ARGUMENT.sub(flag, message).splitlines())


def without_usage(error: click.UsageError) -> click.UsageError:
    """Return the error with a pointer to the help, in place of the lines of usage."""
    advice = f" See '{error.ctx.command_path} --help'." if error.ctx else ""
    return click.UsageError(" ".join(error.format_message().split()) + advice)


def escape_unprintable() -> None:
    """Print a character that the console's code page lacks as its escape, rather than fail after the work is done."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def warnings_so_far() -> list[str]:
    """Return the warnings that this command has shown."""
    return click.get_current_context().meta.setdefault("nscov.warnings", [])


@contextmanager
def in_one_line(flags: Mapping[str, str] = FLAGS) -> Iterator[None]:
    """Show each warning once, and end the command on an error that the user can mend."""
    shown = warnings_so_far()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if (text := in_flags(str(message), flags)) not in shown:
            shown.append(text)
            show_warning(text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", NscovWarning)
        warnings.showwarning = show
        try:
            yield
        except click.UsageError as error:
            raise without_usage(error) from error
        except BrokenPipeError:
            raise
        except _USER_ERRORS as error:
            message = str(error.args[0] if isinstance(error, KeyError) else error) or type(error).__name__
            raise click.ClickException(in_flags(message, flags)) from error
