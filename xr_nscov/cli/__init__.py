"""The ``nscov`` command."""

from typing import Any

import click

from xr_nscov.cli.demo import demo


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Report trouble with a file in one line."""
        try:
            return super().invoke(ctx)
        except OSError as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, commands=[demo])
@click.version_option(package_name="xr-nscov")
def main() -> None:
    """Turn station time series into maps and regional means, with standard errors."""
