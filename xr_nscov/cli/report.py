"""``nscov report``."""

from pathlib import Path
from typing import Any

import click

from xr_nscov.cli import options
from xr_nscov.cli.events import announce
from xr_nscov.cli.layers import optional_polygons
from xr_nscov.cli.source import Source
from xr_nscov.messages import listed
from xr_nscov.report import write_report


@click.command(cls=options.Command, epilog="Example: nscov report pm25.csv --polygons counties.shp --label NAME")
@options.output("-report.html", "An .html file.")
@click.option("--polygons", type=options.EXISTING, help="Areas to average over, which also outline the maps.")
@options.layer
@click.option("--label", metavar="NAME", help="The polygons' column of names.")
@options.time
@click.option("--folds", default=5, show_default=True, help="Of the cross-validation; 0 skips it.")
@click.option("--title", help="The page's heading.")
@options.source
def report(
    output: Path | None,
    polygons: Path | None,
    layer: str | None,
    label: str | None,
    time: str | None,
    folds: int,
    title: str | None,
    **shared: Any,
) -> None:
    """Write a page on which a reviewer can judge the model.

    SOURCE is station files or a saved model. The page shows the network, the fit, cross-validation against the
    stationary model, suspect stations, maps and the polygons' means.
    """
    source = Source(**shared)
    output = source.output_file(output, "-report.html", (".html", ".htm"), polygons)
    features = optional_polygons(polygons, layer)
    if label is not None and (features is None or label not in features):
        columns = (
            "no --polygons"
            if features is None
            else f"only {listed(features.columns.drop(features.active_geometry_name), 20)}"
        )
        raise click.UsageError(f"--label {label} must be a column of the polygons, and there are {columns}.")
    chosen, rasters = source.time(time), source.rasters()
    with source.writing():
        written = write_report(
            source.model._fitted,
            output,
            polygons=features,
            label=label,
            time=chosen,
            covariates=rasters,
            folds=folds,
            title=title,
            progress=source.progress,
            fit_warnings=source.fit_warnings,
        )
        announce(written)
