"""``nscov fit``."""

from pathlib import Path
from typing import Any

import click

from xr_nscov.cli import options
from xr_nscov.cli.events import announce
from xr_nscov.cli.source import Source


@click.command(cls=options.Command, epilog="Example: nscov fit tmax.csv --covariate elevation -o tmax.nc")
@options.output("-model.nc", "A .nc file.")
@options.source
def fit(output: Path | None, **shared: Any) -> None:
    """Fit a model and save it, for the other commands to start from.

    SOURCE is station files, or a saved model to fit again with other options. The file holds the readings too.
    """
    source = Source(**shared)
    output = source.output_file(output, "-model.nc", (".nc",))
    with source.writing():
        source.model.save(output)
        announce(output)
