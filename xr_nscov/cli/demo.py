"""``nscov demo``: the main job, on the Midwest ozone network."""

import shlex
from collections.abc import Callable
from pathlib import Path

import click
import geopandas as gpd
import xarray as xr

from xr_nscov import datasets
from xr_nscov.atomic import atomic_files, check_replaceable
from xr_nscov.cli import events, options
from xr_nscov.cli.outputs import prepare_folder
from xr_nscov.export import write_csv, write_geopackage
from xr_nscov.messages import listed

_STATES = ["IA", "IL", "IN", "KY", "MI", "MO", "OH", "WI"]
_DAY = "1987-06-18"
_RESOLUTION = 2_500
_OUTPUTS = ("prediction.tif", "std_error.tif", "states.gpkg", "ozone.png")
_READINGS, _OUTLINES = "ozone.csv", "midwest.gpkg"
_ON_THE_WARNING = (
    "That warning is expected: these are real readings, faults and all, and the maps do not follow those that their "
    "neighbours contradict. Its flags are for 'nscov map' and the other commands."
)


@click.command()
@click.argument("folder", default="nscov-demo", type=click.Path(file_okay=False, path_type=Path))
@options.quiet
def demo(folder: Path, quiet: bool) -> None:
    """Map a summer of Midwest ozone into FOLDER (default: nscov-demo).

    Writes GeoTIFFs for QGIS, a GeoPackage of state means and a picture, replacing those of an earlier demo. It
    also leaves its inputs, ozone.csv and midwest.gpkg, unless they exist, to try the other commands on.
    """
    _check_folder(folder)
    prepare_folder(folder)
    ozone, states = datasets.midwest_ozone(), datasets.us_states()
    states = states[states["code"].isin(_STATES)].reset_index(drop=True)
    say = (lambda _: None) if quiet else click.echo

    with atomic_files(folder) as staging:
        _write_results(ozone, states, staging, say, progress=not quiet)
        if not (folder / _READINGS).exists():
            table = ozone.to_dataframe().dropna().reset_index()[["station", "lon", "lat", "time", "ozone"]]
            write_csv(table.assign(units=ozone.attrs["units"]), staging / _READINGS)
        if not (folder / _OUTLINES).exists():
            write_geopackage({"states": states}, staging / _OUTLINES)

    say("Done. Open the .tif and .gpkg files in QGIS:")
    for name in _OUTPUTS:
        click.echo(f"{'' if quiet else '  '}{(folder / name).resolve()}")
    command = ["nscov", "map", str(folder / _READINGS), "--mask", str(folder / _OUTLINES)]
    say(f"To do the same from files: {shlex.join(command)}")


def _write_results(
    ozone: xr.DataArray, states: gpd.GeoDataFrame, folder: Path, say: Callable[[object], None], progress: bool
) -> None:
    from matplotlib.figure import Figure  # Slow to import.

    say(f"[1/4] Fitting {ozone.sizes['station']} stations over {ozone.sizes['time']} days")
    model = ozone.nscov.fit()
    if model._fitted.screening is not None:
        events.say(_ON_THE_WARNING)
    say(model)

    say(f"[2/4] Kriging every day at {_RESOLUTION / 1000:g} km")
    model.krige(resolution=_RESOLUTION, mask=states).nscov.to_geotiff(folder, progress=progress)

    say(f"[3/4] Averaging over {len(states)} states")
    write_geopackage({"state_means": states.nscov.block_average(model).reset_index(drop=True)}, folder / "states.gpkg")

    say(f"[4/4] Drawing {_DAY}")
    figure = Figure(figsize=(12.4, 4.9), layout="constrained")
    model.plot.prediction(_DAY, resolution=_RESOLUTION, mask=states, outlines=states, ax=figure.subplots(1, 2))
    figure.savefig(folder / "ozone.png", dpi=110)


def _check_folder(folder: Path) -> None:
    """Take files of the demo's names for an earlier demo's only if they are all there."""
    present = [name for name in _OUTPUTS if (folder / name).exists()]
    if 0 < len(present) < len(_OUTPUTS):
        raise FileExistsError(f"The demo would replace {listed(present)} in {str(folder)!r}. Give another folder.")
    check_replaceable(folder / name for name in present)
