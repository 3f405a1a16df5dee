"""``nscov demo``: the main job, on the Midwest ozone network."""

import shlex
from pathlib import Path

import click
import geopandas as gpd
import xarray as xr

from xr_nscov import datasets
from xr_nscov.atomic import atomic_path
from xr_nscov.cli.outputs import prepare_folder
from xr_nscov.export import write_csv, write_geopackage
from xr_nscov.messages import listed

_STATES = ["IA", "IL", "IN", "KY", "MI", "MO", "OH", "WI"]
_DAY = "1987-06-18"
_RESOLUTION = 2_500
_OUTPUTS = ("prediction.tif", "std_error.tif", "states.gpkg", "ozone.png")


@click.command()
@click.argument("folder", default="nscov-demo", type=click.Path(file_okay=False, path_type=Path))
def demo(folder: Path) -> None:
    """Map a summer of Midwest ozone into FOLDER (default: nscov-demo).

    Writes GeoTIFFs for QGIS, a GeoPackage of state means and a picture, replacing those of an earlier demo. It
    also leaves its inputs, ozone.csv and midwest.gpkg, unless they exist, to try the other commands on.
    """
    from matplotlib.figure import Figure  # Slow to import.

    _check_folder(folder)
    prepare_folder(folder)
    ozone, states = datasets.midwest_ozone(), datasets.us_states()
    states = states[states["code"].isin(_STATES)]

    click.echo(f"[1/4] Fitting {ozone.sizes['station']} stations over {ozone.sizes['time']} days")
    model = ozone.nscov.fit()
    click.echo(model)

    click.echo(f"[2/4] Kriging every day at {_RESOLUTION / 1000:g} km")
    written = model.krige(resolution=_RESOLUTION, mask=states).nscov.to_geotiff(folder, progress=True)

    click.echo(f"[3/4] Averaging over {len(states)} states")
    written.append(folder / "states.gpkg")
    with atomic_path(written[-1]) as temporary:
        states.nscov.block_average(model).to_file(temporary, layer="state_means", index=False)

    click.echo(f"[4/4] Drawing {_DAY}")
    written.append(folder / "ozone.png")
    figure = Figure(figsize=(12.4, 4.9), layout="constrained")
    model.plot.prediction(_DAY, resolution=_RESOLUTION, mask=states, outlines=states, ax=figure.subplots(1, 2))
    with atomic_path(written[-1]) as temporary:
        figure.savefig(temporary, dpi=110)

    click.echo("Done. Open the .tif and .gpkg files in QGIS:")
    for path in written:
        click.echo(f"  {path.resolve()}")
    readings, outlines = _write_inputs(ozone, states, folder)
    click.echo(f"To do the same from files: nscov map {shlex.join([str(readings), '--mask', str(outlines)])}")


def _check_folder(folder: Path) -> None:
    """Take files of the demo's names for an earlier demo's only if they are all there."""
    present = [name for name in _OUTPUTS if (folder / name).exists()]
    if 0 < len(present) < len(_OUTPUTS):
        raise FileExistsError(f"The demo would replace {listed(present)} in {str(folder)!r}. Give another folder.")


def _write_inputs(ozone: xr.DataArray, states: gpd.GeoDataFrame, folder: Path) -> tuple[Path, Path]:
    readings, outlines = folder / "ozone.csv", folder / "midwest.gpkg"
    if not readings.exists():
        table = ozone.to_dataframe().dropna().reset_index()[["station", "lon", "lat", "time", "ozone"]]
        write_csv(table.assign(units=ozone.attrs["units"]), readings)
    if not outlines.exists():
        write_geopackage({"states": states.reset_index(drop=True)}, outlines)
    return readings, outlines
