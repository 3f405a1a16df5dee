"""The options that several commands share, and the sections of their help."""

import os
import textwrap
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import click

from xr_nscov.kriging.statistics import CountAbove, Highest, Percentile
from xr_nscov.methods import METHODS

Decorator: TypeAlias = Callable[[Any], Any]

EXISTING = click.Path(exists=True, path_type=Path)

_PROGRESS_VARIABLE = "NSCOV_PROGRESS"
_STATISTICS = "mean, sum, max, min, highest:4, percentile:98 or count-above:50"
_WITH_A_NUMBER = {"highest": (Highest, int), "percentile": (Percentile, float), "countabove": (CountAbove, float)}


class _Option(click.Option):
    def __init__(self, *arguments: Any, section: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


class Command(click.Command):
    """A command whose help lists its own options first, and the shared ones under their headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write a list for each section."""
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)
        if twins := [each.opts[0] for each in self.get_params(ctx) if getattr(each, "hidden", False)]:
            with formatter.section("Reading the files of --secondary (as the options above read the first)"):
                indent, width = " " * formatter.current_indent, formatter.width - formatter.current_indent
                lines = textwrap.wrap(", ".join(twins), width, break_on_hyphens=False)
                formatter.write("".join(f"{indent}{line}\n" for line in lines))


def _limits(_: click.Context, __: click.Parameter, text: str | None) -> tuple[float | None, ...] | None:
    if text is None:
        return None
    try:
        lower, upper = (None if end.strip().lower() in ("", "none") else float(end) for end in text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not LOW,HIGH. Write 0,100, or leave an end out, as in '0,'.") from None
    return lower, upper


def _number_or_name(_: click.Context, __: click.Parameter, text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _statistic(_: click.Context, __: click.Parameter, text: str) -> object:
    if (word := text.strip().lower()) in ("mean", "sum", "max", "min"):
        return word
    name, _colon, number = word.partition(":")
    try:
        statistic, kind = _WITH_A_NUMBER[name.replace("-", "").replace("_", "")]
        value = kind(number)
    except (KeyError, ValueError):
        raise click.BadParameter(f"{text!r} is not a statistic. Write one such as {_STATISTICS}.") from None
    try:
        return statistic(value)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def _together(*decorators: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def _fitting(*names: str, **settings: Any) -> Decorator:
    return click.option(*names, cls=_Option, section="Fitting (these refit a saved model)", **settings)


def _points(name: str, **settings: Any) -> Decorator:
    return click.option(f"--points-{name}", cls=_Option, section="A table of points (where ambiguous)", **settings)


def asks_for_json(arguments: Sequence[str]) -> bool:
    """Find --progress before the command line is parsed, so that its mistakes are told in JSON too."""
    words = [word for argument in arguments for word in argument.split("=", 1)]
    styles = [style for flag, style in pairwise(words) if flag == "--progress"]
    return [os.environ.get(_PROGRESS_VARIABLE), *styles][-1] == "json"


quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress and no summary of the model.")


def _reading_options(prefix: str = "") -> Decorator:
    """Return the options that describe a file or, with a prefix, their twins, which the help only lists."""

    def option(name: str, **settings: Any) -> Decorator:
        section = "Reading (only where a file is ambiguous)"
        return click.option(f"--{prefix}{name[2:]}", cls=_Option, section=section, hidden=bool(prefix), **settings)

    return _together(
        option("--value", metavar="NAME", help="The column of readings, or the pollutant to keep."),
        option("--station", metavar="NAME", multiple=True, help="The column of ids; repeat for an id in parts."),
        option("--time-column", metavar="NAME", multiple=True, help="The column of times; repeat for a time in parts."),
        option("--x", metavar="NAME", help="The column of longitudes or eastings."),
        option("--y", metavar="NAME", help="The column of latitudes or northings."),
        option("--data-crs", metavar="CRS", help="The CRS of the coordinates, such as EPSG:25832, unless degrees."),
        option("--sites", metavar="FILE", multiple=True, help="A table of the stations' ids and coordinates."),
        option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 01/02/03."),
        option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        option("--encoding", metavar="NAME", help="Of text that is neither Unicode nor Windows-1252."),
        option("--missing", metavar="MARK", multiple=True, help="A further mark for a missing value; repeatable."),
        option("--sheet", metavar="NAME", help="The sheet of a workbook, or the layer of a GeoPackage."),
        option("--duplicates", type=click.Choice(["mean", "raise"]), help="Average all repeats, or refuse them."),
        option("--where", metavar="NAME=LABEL", multiple=True, help="Keep only the rows with this label; repeatable."),
        option("--stamps", type=click.Choice(["start", "end"]), help="Which end of its interval each time marks."),
        option("--flagged", type=click.Choice(["drop", "keep"]), help="Readings marked as bad; by default, dropped."),
    )


files = _together(
    click.argument("paths", metavar="FILE...", nargs=-1, required=True),
    click.option("--covariate", "covariates", metavar="NAME", multiple=True, help="A further column; repeatable."),
    _reading_options(),
)
_shared = _together(
    click.option(
        "--model",
        type=click.Path(path_type=Path),
        metavar="FILE.nc",
        help="A saved model to apply to the station files, without a new fit.",
    ),
    click.option(
        "--screening",
        type=click.Path(path_type=Path),
        metavar="FILE.csv",
        help="Also write a table of the readings that were set aside, and why.",
    ),
    click.option("--overwrite", is_flag=True, help="Replace an earlier output."),
    quiet,
    click.option(
        "--progress",
        type=click.Choice(["bars", "json"]),
        envvar=_PROGRESS_VARIABLE,
        expose_value=False,
        help="'json' writes progress, warnings, errors and outputs to standard error, an object a line.",
    ),
    _reading_options(),
    _fitting(
        "--method",
        type=click.Choice([method.name for method in METHODS]),
        metavar="NAME",
        help=f"{', '.join(method.name for method in METHODS)}; by default, the first.",
    ),
    _fitting(
        "--covariate",
        "covariates",
        metavar="NAME[=RASTER]",
        multiple=True,
        help="A column that helps to predict, and for maps its raster, as in elevation=dem.tif; repeatable. Without "
        "such a column, the stations' values come from the raster. With a saved model, it only supplies the raster.",
    ),
    _fitting("--categorical", metavar="NAME", multiple=True, help="A covariate whose numbers are classes; repeatable."),
    _fitting(
        "--secondary",
        metavar="[NAME=]FILE",
        multiple=True,
        help="A further network to cokrige with, as a station file or a raster; repeatable.",
    ),
    _reading_options("secondary-"),
    _fitting("--transform", type=click.Choice(["auto", "none", "sqrt", "log"]), help="By default, cross-validated."),
    _fitting(
        "--limits",
        metavar="LOW,HIGH",
        callback=_limits,
        help="The quantity's range, as in 0,100; either end may be left out.",
    ),
    _fitting(
        "--detection-limit",
        metavar="NUMBER|NAME",
        callback=_number_or_name,
        help="Readings at or below this, or this column, are censored; '<0.5' in a file needs no flag.",
    ),
    _fitting(
        "--outliers",
        type=click.Choice(["auto", "keep"]),
        help="By default, readings that the rest of the network contradicts are set aside; 'keep' uses them all.",
    ),
    _fitting(
        "--solver",
        type=click.Choice(["auto", "dense", "vecchia"]),
        help="'dense' is exact, and 'vecchia' serves any number of stations; by default, dense up to 2,000.",
    ),
    _fitting(
        "--mean",
        type=click.Choice(["auto", "constant", "spline"]),
        help="'constant' is as in ordinary kriging; 'spline' follows trends.",
    ),
    _fitting("--crs", metavar="CRS", help="The projected CRS of the maps; by default, an equal-area one that fits."),
    _fitting("--autoregressive", is_flag=True, default=None, help="Let maps use a gap's neighbouring times."),
    _fitting("--seed", type=click.IntRange(min=0), metavar="N", help="For random folds and draws; by default 0."),
)
source, source_and_polygons, source_and_points = (
    _together(click.argument("paths", metavar=metavar, nargs=-1, required=True), _shared)
    for metavar in ("SOURCE...", "SOURCE... POLYGONS", "SOURCE... POINTS")
)
points = _together(
    _points("x", metavar="NAME", help="The column of longitudes or eastings."),
    _points("y", metavar="NAME", help="The column of latitudes or northings."),
    _points("crs", metavar="CRS", help="The CRS of the coordinates, unless degrees."),
    _points("decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    _points("encoding", metavar="NAME", help="Of text that is neither Unicode nor Windows-1252."),
    _points("missing", metavar="MARK", multiple=True, help="A further mark for a missing value; repeatable."),
)

time = click.option(
    "--time", metavar="WHEN", help="A date, month or year (2020-07), or START/END inclusive; by default, every time."
)
layer = click.option("--layer", metavar="NAME", help="The polygons' layer, if their file has several.")
target = click.option(
    "--target",
    type=click.Choice(["field", "measurement"]),
    default="field",
    help="'measurement' adds a new instrument's noise to the errors.",
)

results = _together(
    time,
    click.option("--period", metavar="CODE", help="Average over months (MS), seasons (QS-DEC), years (YS) or 'all'."),
    click.option(
        "--statistic", metavar="NAME", default="mean", callback=_statistic, help=f"Of each period: {_STATISTICS}."
    ),
    click.option(
        "--quantile", "quantiles", type=float, multiple=True, help="Add a quantile, such as 0.95; repeatable."
    ),
    click.option("--exceed", type=float, multiple=True, help="Add the probability of a value above this; repeatable."),
)


def weights(purpose: str) -> Decorator:
    """Return the options that name a raster of weights, and say what its values are."""
    return _together(
        click.option("--weights", type=click.Path(path_type=Path), metavar="RASTER", help=purpose),
        click.option(
            "--weights-per",
            type=click.Choice(["cell", "km2", "ha", "m2"]),
            help="What each value of --weights is for. By default, the area in the file's units, or else m2.",
        ),
    )


def output(default: str, kind: str) -> Decorator:
    """Return the option that names the output, which by default is the source's name with an ending."""
    text = f"{kind} By default, <source>{default} in the current folder."
    return click.option("-o", "--output", type=click.Path(path_type=Path), help=text)
