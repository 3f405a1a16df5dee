"""A prediction beside its standard error."""

import geopandas as gpd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_RAMPS = {"prediction": "viridis", "std_error": "magma"}


def prediction_figure(maps: xr.Dataset, outlines: gpd.GeoDataFrame, stations: gpd.GeoSeries, title: str) -> Figure:
    """Draw one time of a kriged raster whose CRS is in metres."""
    figure = Figure(figsize=(12, 5.6), layout="constrained")
    figure.suptitle(title)
    for axes, name in zip(figure.subplots(1, 2, sharey=True), _RAMPS, strict=True):
        _draw(axes, maps[name], _RAMPS[name])
        outlines.to_crs(maps.rio.crs).scale(1e-3, 1e-3, origin=(0, 0)).boundary.plot(
            ax=axes, color="white", linewidth=0.6
        )
        places = stations.to_crs(maps.rio.crs)
        axes.scatter(places.x / 1000, places.y / 1000, s=7, color="white", edgecolor="black", linewidth=0.4, zorder=3)
        axes.set(xlabel="easting (km)", ylabel="northing (km)")
        axes.label_outer()
    return figure


def _draw(axes: Axes, values: xr.DataArray, ramp: str) -> None:
    label = f"{str(values.name).replace('std_error', 'standard error')} ({values.attrs['units']})"
    in_kilometres = values.assign_coords(x=values["x"] / 1000, y=values["y"] / 1000)
    in_kilometres.plot.imshow(ax=axes, cmap=ramp, add_labels=False, cbar_kwargs={"label": label, "shrink": 0.8})
    axes.set_autoscale_on(False)
