"""``nscov fill``."""

from pathlib import Path
from typing import Any

import click

from xr_nscov.cli import options
from xr_nscov.cli.events import announce
from xr_nscov.cli.source import Source
from xr_nscov.export.tables import write_csv


@click.command(cls=options.Command, epilog="Example: nscov fill pm25.csv -o complete.csv")
@options.output("-filled.csv", "A .csv file.")
@options.source
def fill(output: Path | None, **shared: Any) -> None:
    """Estimate what each station would have read in its gaps.

    SOURCE is station files or a saved model. The result has a row for each station and time. Readings stay as they
    are, with a standard error of zero, unless the screening set them aside.
    """
    source = Source(**shared)
    output = source.output_file(output, "-filled.csv", (".csv",))
    table = source.model.fill_gaps().transpose("station", ...)
    with source.writing():
        announce(write_csv(table.to_dataframe(table["prediction"].dims), output))
