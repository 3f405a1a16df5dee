"""``nscov validate``."""

from pathlib import Path
from typing import Any

import click
import geopandas as gpd
import pandas as pd
import xarray as xr

from xr_nscov.cli import options
from xr_nscov.cli.events import announce
from xr_nscov.cli.source import Source
from xr_nscov.diagnostics.cross_validation import (
    ValidationPlan,
    cross_validate_screened,
    rival_options,
    screen_for_scores,
    std_error_of_mean,
    with_solver_of,
)
from xr_nscov.diagnostics.monitors import ALL_READINGS, SCORES, scored_readings
from xr_nscov.diagnostics.set_aside import MEANINGS, counts_set_aside
from xr_nscov.export import write_csv, write_geopackage
from xr_nscov.fitted.state import Screening, as_method
from xr_nscov.fitted.station_table import station_shapes
from xr_nscov.messages import counted
from xr_nscov.methods import METHODS
from xr_nscov.stations import Network, usable_stations

# More rows of what was set aside would push the scores off the screen.
_MOST_ROWS = 15
# So would the names of more suspect stations.
_MOST_SUSPECTS = 40


@click.command(cls=options.Command, epilog="Example: nscov validate pm25.csv --against stationary -o stations.csv")
@click.option("-o", "--output", type=click.Path(path_type=Path), help="A .csv or .gpkg file for each station's scores.")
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

    SOURCE is station files or a saved model. Each fold is predicted by a model fitted without it. Readings that
    the rest of the network contradicts are listed, and left out of the scores.
    """
    if shared["model"] is not None:
        raise click.UsageError("Each fold is fitted anew, so --model has no part in validate. Leave it out.")
    source = Source(**shared)
    output = output and source.output_file(output, "", (".csv", ".gpkg"))
    design, network, own = (
        ValidationPlan(folds, by, level, source.progress),
        usable_stations(source.network),
        source.options,
    )
    name = "fixed Matérn" if own.covariance else as_method(own.method).name
    if name in against:
        raise click.UsageError(f"The model is {name} already. Give --against another method.")
    fits = {name: own} | {other: rival_options(own, other) for other in against}
    fits = {each: with_solver_of(network, fit) for each, fit in fits.items()}
    source.tell_reading()
    screening = screen_for_scores(network, own)
    results = {each: scored_readings(cross_validate_screened(screening, fit, design)) for each, fit in fits.items()}

    set_aside = _set_aside(screening) if own.screens else ["The readings were not screened; all are scored."]
    with source.writing(screening):
        written = [_write(_by_station(results[name]), network, output)] if output else []
        click.echo("\n".join([_table(results), "", *_findings(results, level), *set_aside]))
        announce(*written)


def _table(results: dict[str, xr.Dataset]) -> str:
    scores = {name: {score: float(result[score]) for score in SCORES} for name, result in results.items()}
    for name, result in results.items():
        if "weight" in result and (result["weight"] == 0).any():
            scores[f"{name}, all readings"] = {score: float(result[score + ALL_READINGS]) for score in SCORES}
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
    suspects = ", ".join(f"{station!r} ({reason})" for station, reason in reasons.head(_MOST_SUSPECTS).items())
    rest = f" and {len(reasons) - _MOST_SUSPECTS:,} more, which -o FILE.csv lists" * (len(reasons) > _MOST_SUSPECTS)
    return [*lines, f"Suspect stations: {suspects or 'none'}{rest}."]


def _set_aside(screening: Screening) -> list[str]:
    counts = counts_set_aside(screening)
    if counts.empty:
        return ["No reading was set aside."]
    lines = ["", f"Set aside, and scored only under 'all readings': {counted(counts['set_aside'].sum(), 'reading')}."]
    lines += [
        f"  {str(row.station)!r}: {row.set_aside:,} of {row.readings:,}, {row.reason}"
        for row in counts[:_MOST_ROWS].itertuples()
    ]
    if rest := counts["set_aside"][_MOST_ROWS:].sum():
        lines.append(f"  and {rest:,} more, which --screening FILE.csv lists")
    return lines + [f"{reason.capitalize()}: {MEANINGS[reason]}." for reason in counts["reason"].unique()]


def _write(scores: pd.DataFrame, network: Network, path: Path) -> Path:
    if path.suffix.lower() == ".csv":
        return write_csv(scores, path)
    shapes = gpd.GeoSeries(station_shapes(network), network.stations, network.crs)
    return write_geopackage({"scores": gpd.GeoDataFrame(scores, geometry=shapes.loc[scores.index].array)}, path)


def _by_station(result: xr.Dataset) -> pd.DataFrame:
    times = set(result["observed"].dims) - {"station"}
    columns = {"readings": result["observed"].count(times), "fold": result["fold"]}
    columns |= {score: result[f"{score}_by_station"] for score in SCORES} | {"suspect": result["suspect_reason"]}
    if "weight" in result:
        columns["set_aside"] = (result["weight"] == 0).sum(times)
    return pd.DataFrame({name: values.to_series() for name, values in columns.items()})
