"""``nscov validate``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd
import xarray as xr

from xr_nscov.cli import options
from xr_nscov.cli.source import Source
from xr_nscov.diagnostics.cross_validation import ValidationPlan, cross_validate, std_error_of_mean
from xr_nscov.diagnostics.monitors import SCORES
from xr_nscov.export import write_csv
from xr_nscov.fitted.state import as_method
from xr_nscov.methods import METHODS
from xr_nscov.stations import usable_stations


@click.command(cls=options.Command, epilog="Example: nscov validate pm25.csv --against stationary -o stations.csv")
@click.option("-o", "--output", type=click.Path(path_type=Path), help="A .csv file for each station's scores.")
@click.option(
    "--against",
    type=click.Choice([method.name for method in METHODS]),
    metavar="METHOD",
    multiple=True,
    help="Another method to score on the same folds; repeatable.",
)
@click.option("--folds", default=5, show_default=True, help="Groups of stations to hold out in turn.")
@click.option(
    "--by", type=click.Choice(["station", "block"]), default="station", help="Group at random, or into regions."
)
@click.option("--level", default=0.9, show_default=True, help="The nominal coverage of the intervals.")
@options.source
def validate(output: Path | None, against: tuple[str, ...], folds: int, by: str, level: float, **shared: Any) -> None:
    """Score predictions at held-out stations, and name suspect ones.

    SOURCE is station files or a saved model. Each fold is predicted by a model fitted without it.
    """
    source = Source(**shared)
    output = output and source.output_file(output, "", (".csv",))
    design, network, own = (
        ValidationPlan(folds, by, level, source.progress),
        usable_stations(source.network),
        source.options,
    )
    name = "fixed Matérn" if own.covariance else as_method(own.method).name
    if name in against:
        raise click.UsageError(f"The model is {name} already. Give --against another method.")
    fits = {name: own} | {other: replace(own, method=other, covariance=None) for other in against}
    source.tell_reading()
    results = {each: cross_validate(network, fit, design) for each, fit in fits.items()}

    written = [str(write_csv(_by_station(results[name]), output))] if output else []
    click.echo("\n".join([_table(results), "", *_findings(results, level), *written]))


def _table(results: dict[str, xr.Dataset]) -> str:
    scores = {name: {score: float(result[score]) for score in SCORES} for name, result in results.items()}
    return pd.DataFrame(scores).T.to_string(float_format="{:.4g}".format)


def _findings(results: dict[str, xr.Dataset], level: float) -> list[str]:
    (name, own), *others = results.items()
    lines = [f"{level:.0%} intervals hold {float(own['coverage']):.1%} of the held-out readings."]
    for other_name, other in others:
        gap, error = (
            float(own["crps"] / other["crps"] - 1),
            std_error_of_mean(own["reading_crps"] - other["reading_crps"]),
        )
        lines.append(
            f"The CRPS of {name} is {abs(gap):.1%} {'below' if gap < 0 else 'above'} that of {other_name} "
            f"(standard error {error / float(other['crps']):.1%}); lower is better."
        )
    reasons = own["suspect_reason"][own["suspect"]].to_series()
    suspects = ", ".join(f"{station!r} ({reason})" for station, reason in reasons.items())
    return [*lines, f"Suspect stations: {suspects or 'none'}."]


def _by_station(result: xr.Dataset) -> pd.DataFrame:
    columns = {"readings": result["observed"].count(set(result["observed"].dims) - {"station"}), "fold": result["fold"]}
    columns |= {score: result[f"{score}_by_station"] for score in SCORES} | {"suspect": result["suspect_reason"]}
    return pd.DataFrame({name: values.to_series() for name, values in columns.items()})
