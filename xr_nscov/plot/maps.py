"""Maps of a prediction, and of the correlation around places."""

from collections.abc import Hashable
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from scipy.spatial import KDTree

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import east_and_north
from xr_nscov.covariance.ellipses import LocalCorrelation
from xr_nscov.fitted.state import FittedModel
from xr_nscov.geo.features import Features, project_points
from xr_nscov.messages import counted, listed
from xr_nscov.plot import canvas
from xr_nscov.plot.canvas import KILOMETRE

_PANELS = {"prediction": ("viridis", "prediction"), "std_error": ("magma", "standard error")}
_CONTOUR_CELLS = 120
_ELLIPSES_A_SIDE = 11


def draw_prediction(fitted: FittedModel, maps: xr.Dataset, row: int, outlines: Features | None, ax: Any) -> np.ndarray:
    """Draw the (y, x) maps of one row of the record, with the stations that reported then."""
    paths, maps = canvas.outline_paths(fitted, outlines), maps.compute()
    width, height = np.diff(raster_box(fitted, maps), axis=0)[0]
    axes = canvas.several_axes(ax, 2, (6.2, float(np.clip(4.1 * height / width, 2, 6)) + 0.7))
    quantity = maps["prediction"].attrs["long_name"]
    when = "" if fitted.network.times is None else f", {str(fitted.network.times[row]).removesuffix(' 00:00:00')}"
    for each, title, (name, (ramp, text)) in zip(
        axes, [quantity + when, "Standard error"], _PANELS.items(), strict=True
    ):
        draw_raster(fitted, maps[name], (title, text), paths, each, cmap=ramp)
        canvas.draw_stations(each, fitted.stations_xy[np.isfinite(fitted.network.values[row])])
        canvas.mark_set_aside(each, fitted, np.array([row]))
    return axes


def draw_raster(
    fitted: FittedModel, raster: xr.DataArray, texts: tuple[str, str], paths: list[Floats], ax: Axes, **style: Any
) -> None:
    """Draw a (y, x) map in the model's CRS under some outlines. The texts are its title and its colour bar's."""
    box, (title, quantity) = raster_box(fitted, raster), texts
    image = ax.imshow(raster.to_numpy(), origin="upper", extent=tuple(box.T.ravel() / KILOMETRE), **style)
    canvas.colour_bar(ax, image, canvas.with_units(quantity, raster.attrs.get("units")))
    canvas.draw_lines(ax, paths, color="0.75", linewidth=canvas.outline_width(paths))
    canvas.frame_map(ax, box, title)


def raster_box(fitted: FittedModel, raster: xr.DataArray | xr.Dataset) -> Floats:
    """Return a map's lower and upper corners in metres."""
    return np.reshape(raster.rio.bounds(), (2, 2)) * fitted.frame.plane.metres_per_unit


def draw_correlation(fitted: FittedModel, site: Any, common: bool, outlines: Features | None, ax: Axes | None) -> Axes:
    """Draw contours of the correlation with one place."""
    (xy, name), paths, box = (
        locate_site(fitted, site),
        canvas.outline_paths(fitted, outlines),
        canvas.network_box(fitted),
    )
    margin = 0.05 * np.max(box[1] - box[0])
    box = np.array([np.minimum(box[0], xy - margin), np.maximum(box[1], xy + margin)])
    nodes, geometry = canvas.lattice(box, _CONTOUR_CELLS), local_correlation(fitted)
    values = np.full(nodes.shape[:2], np.nan)
    for line, row in zip(values, map(fitted.frame.surface.from_map, nodes), strict=True):
        on_globe, origin = np.isfinite(row[:, 0]), fitted.frame.surface.from_map(xy[None])
        line[on_globe] = geometry.correlation(origin, row[on_globe], common=common)[0].clip(-1, 1)
    # Levels reach one even if the correlation falls off within a cell.
    lowest = min(np.nanmin(values), 0.99)
    step = next(step for step in (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2) if 1 - lowest <= 13 * step)
    levels = 1 - step * np.arange(np.ceil((1 - lowest) / step), -1, -1)

    ax = canvas.one_axes(ax)
    filled = ax.contourf(*np.moveaxis(nodes, -1, 0) / KILOMETRE, values, levels=levels, cmap="viridis")
    canvas.colour_bar(ax, filled, "correlation" if common else "correlation without the common signal")
    canvas.draw_lines(ax, paths, color="0.85", linewidth=0.7)
    canvas.draw_stations(ax, fitted.stations_xy)
    canvas.mark_set_aside(ax, fitted)
    canvas.draw_points(ax, xy[None], marker="*", s=160, color=canvas.ORANGE, edgecolor="black", linewidth=0.6)
    canvas.frame_map(ax, box, f"Correlation with {name}{covariate_caveat(fitted)}")
    return ax


def draw_ellipses(fitted: FittedModel, outlines: Features | None, ax: Axes | None) -> Axes:
    """Draw the local range and anisotropy near the stations, all shrunk by one factor so as not to overlap."""
    paths, box = canvas.outline_paths(fitted, outlines), canvas.network_box(fitted)
    nodes, spacing = canvas.lattice(box, _ELLIPSES_A_SIDE), np.max(box[1] - box[0]) / _ELLIPSES_A_SIDE
    xy = ((nodes[1:, 1:] + nodes[:-1, :-1]) / 2).reshape(-1, 2)
    stations = KDTree(fitted.stations_xy)
    reach = max(1.5 * spacing, np.median(stations.query(fitted.stations_xy, k=2)[0][:, 1]))
    positions = fitted.frame.surface.from_map(xy)
    shown = (stations.query(xy)[0] < reach) & np.isfinite(positions[:, 0])
    xy, (ranges, ratios, directions) = xy[shown], local_correlation(fitted).ellipses(positions[shown])
    long, short = 2 * ranges * np.sqrt(ratios), 2 * ranges / np.sqrt(ratios)
    shrinkage = float(f"{np.quantile(long, 0.95) / spacing:.2g}")

    ax = canvas.one_axes(ax)
    norm = canvas.parameter_scale(ranges / KILOMETRE)
    widths, heights = np.array([long, short]) / shrinkage / KILOMETRE
    shapes = EllipseCollection(
        widths,
        heights,
        _angles_on_map(fitted, positions[shown], np.nan_to_num(directions)),
        units="xy",
        offsets=xy / KILOMETRE,
        offset_transform=ax.transData,
    )
    shapes.set(array=ranges / KILOMETRE, cmap="viridis", norm=norm, edgecolor="0.2", linewidth=0.4, zorder=2)
    ax.add_collection(shapes, autolim=False)
    canvas.colour_bar(ax, shapes, "range (km)")
    canvas.draw_lines(ax, paths, color=canvas.GREY, linewidth=0.7, zorder=1)
    canvas.draw_stations(ax, fitted.stations_xy)
    canvas.mark_set_aside(ax, fitted)
    canvas.frame_map(ax, box, f"Local range and anisotropy, drawn at 1:{shrinkage:g}{covariate_caveat(fitted)}")
    return ax


def _angles_on_map(fitted: FittedModel, positions: Floats, bearings: Floats) -> Floats:
    """Turn degrees clockwise from the surface's north into degrees anticlockwise from the map's x axis."""
    turn, surface = np.radians(bearings), fitted.frame.surface
    steps = np.einsum("dp,pda->pa", [np.sin(turn), np.cos(turn)], east_and_north(positions))
    across, up = (surface.to_map(positions + steps) - surface.to_map(positions)).T
    return np.degrees(np.arctan2(up, across))


def local_correlation(fitted: FittedModel) -> LocalCorrelation:
    """Return the anomalies' covariance, ready to be measured anywhere."""
    return LocalCorrelation.of(fitted.process.anomalies.covariance, fitted.process.anomalies.stations)


def covariate_caveat(fitted: FittedModel) -> str:
    """Return a second line for a title, if the picture holds covariates constant."""
    return f"\nwith {', '.join(fitted.frame.leaders)} at the stations' mean" if fitted.frame.leaders else ""


def locate_site(fitted: FittedModel, site: Any) -> tuple[Floats, str]:
    """Return the plane coordinates of a station or a point, and what to call it."""
    if isinstance(site, gpd.GeoDataFrame | gpd.GeoSeries):
        if len(site) != 1 or site.geometry.isna().any() or site.geometry.is_empty.any():
            given = counted(len(site), "row") if len(site) != 1 else "an empty geometry"
            raise ValueError(f"site must be one point, not {given}. Pick one with .iloc[[0]].")
        return project_points(site, fitted.frame.plane)[0], "the marked point"
    readings = fitted.readings
    ids: pd.Index = readings.stations
    if isinstance(site, xr.DataArray | np.ndarray) and site.size == 1:
        site = site.item()
    if not isinstance(site, Hashable) or site not in ids:
        raise KeyError(
            f"site must be a station's id, such as {listed(ids[:1])}, or one point with its CRS, such as "
            f"geopandas.GeoSeries.from_xy([lon], [lat], crs='EPSG:4326'). The model has no station {site!r}."
        )
    return fitted.frame.plane.project(readings.x, readings.y, readings.crs)[ids.get_loc(site)], f"station {site}"
