"""The ``nscov`` command."""

from contextlib import nullcontext
from typing import Any

import click

from xr_nscov.cli.average import average
from xr_nscov.cli.demo import demo
from xr_nscov.cli.design import design
from xr_nscov.cli.events import cancellable, in_json
from xr_nscov.cli.fill import fill
from xr_nscov.cli.fit import fit
from xr_nscov.cli.inspect import inspect
from xr_nscov.cli.map import map_
from xr_nscov.cli.messages import escape_unprintable, in_one_line, without_usage
from xr_nscov.cli.options import asks_for_json
from xr_nscov.cli.predict import predict
from xr_nscov.cli.qgis_plugin import qgis_plugin
from xr_nscov.cli.report import report
from xr_nscov.cli.validate import validate


class _Commands(click.Group):
    def main(self, *arguments: Any, **settings: Any) -> Any:
        """Run the command, whatever characters the console has."""
        escape_unprintable()
        return super().main(*arguments, **settings)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Report an unknown option in one line, but answer no arguments with the help."""
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            raise without_usage(error) from error

    def invoke(self, ctx: click.Context) -> Any:
        """Report every warning and error in one line."""
        with in_json() if asks_for_json(ctx.args) else nullcontext(), cancellable(), in_one_line():
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Keep the commands in the order of their use."""
        return list(self.commands)


@click.group(
    cls=_Commands,
    commands=[map_, average, predict, fill, report, validate, design, fit, inspect, qgis_plugin, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="Start with 'nscov map readings.csv', or with 'nscov demo' if you have no file at hand.",
)
@click.version_option(package_name="xr-nscov")
def main() -> None:
    """Turn station time series into maps and regional means, with standard errors.

    Each command starts from station files, or from a model that 'nscov fit' saved.
    """
