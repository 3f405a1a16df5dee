"""``nscov inspect``."""

from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.cli import options
from xr_nscov.cli.source import Source
from xr_nscov.messages import counted
from xr_nscov.readers.account import as_lines


@click.command(cls=options.Command, epilog="Example: nscov inspect daily_44201_2023.zip")
@click.option("--rows", default=10, show_default=True, type=click.IntRange(min=0), help="How many readings to show.")
@options.files
def inspect(rows: int, **shared: Any) -> None:
    """Show what is understood of station files, without fitting.

    Says which columns became the station, place, time and value, and what was dropped, and lists the first readings.
    """
    data = Source(overwrite=False, quiet=True, **shared).readings()
    click.echo(f"{as_lines(data.attrs)}\n\n{_extent(data)}")
    if rows:
        click.echo(f"\n{_first_readings(data, rows).to_string(index=False)}")


def _extent(data: xr.DataArray) -> str:
    text = f"{counted(int(data.count()), 'reading')} from {float(data.min()):g} to {float(data.max()):g}"
    text += f", at {counted(data.sizes['station'], 'station')}"
    if "time" not in data.dims:
        return text
    first, last = data.indexes["time"][[0, -1]].astype(str)
    return f"{text} and {counted(data.sizes['time'], 'time')} from {first} to {last}"


def _first_readings(data: xr.DataArray, rows: int) -> pd.DataFrame:
    positions = np.unravel_index(np.flatnonzero(data.notnull())[:rows], data.shape)
    first = data.isel({name: xr.Variable("row", at) for name, at in zip(data.dims, positions, strict=True)})
    columns = {name: values.values for name, values in first.coords.items() if values.ndim}
    return pd.DataFrame({name: columns[name] for name in data.dims[::-1]} | columns | {data.name: first.values})
