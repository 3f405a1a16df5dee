"""Pictures of the plane on which a covariance is stationary."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import shapely
from matplotlib.axes import Axes
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites, on_sphere
from xr_nscov.diagnostics.dispersions import FEWEST_COMMON_TIMES, overlapping_pairs
from xr_nscov.estimation.dispersions import Dispersions
from xr_nscov.fitted.state import FittedModel
from xr_nscov.geo.features import Features
from xr_nscov.plot import canvas
from xr_nscov.plot.biorthogonal_grid import biorthogonal_grid
from xr_nscov.plot.canvas import KILOMETRE
from xr_nscov.plot.maps import covariate_caveat, local_correlation

_GRID_LINES = 16
_STEPS_IN_A_CELL = 6
_MOST_POINTS = 12_000
_BINS = 20
# The pairs are drawn from among this many stations, whose dispersions make a matrix of 8 MB.
_MOST_STATIONS = 1000


class DeformedMap(NamedTuple):
    """A deformation of the map, the stations and outlines to draw with it, and any second line for a title."""

    deform: Callable[[Floats], Floats]
    stations: Floats
    paths: list[Floats]
    caveat: str = ""

    @classmethod
    def of(cls, fitted: FittedModel, outlines: Features | None) -> "DeformedMap":
        """Return a model's."""
        deform = _map_deformation(fitted)
        return cls(deform, fitted.stations_xy, canvas.outline_paths(fitted, outlines), covariate_caveat(fitted))


def draw_deformed_grid(fitted: FittedModel, outlines: Features | None, ax: Axes | None) -> Axes:
    """Draw a model's deformed grid."""
    return deformed_grid_on(DeformedMap.of(fitted, outlines), ax)


def draw_biorthogonal_grid(fitted: FittedModel, outlines: Features | None, ax: Axes | None) -> Axes:
    """Draw a model's biorthogonal grid."""
    ax = biorthogonal_grid_on(DeformedMap.of(fitted, outlines), ax)
    canvas.mark_set_aside(ax, fitted)
    return ax


def deformed_grid_on(shown: DeformedMap, ax: Axes | None) -> Axes:
    """Draw a square grid, the outlines and the stations as the deformation moves them."""
    deform, box = shown.deform, canvas.box_around(shown.stations)
    stations, nodes = deform(shown.stations), canvas.lattice(box, _GRID_LINES)
    steps = _GRID_LINES * _STEPS_IN_A_CELL
    grid = [np.linspace(line[0], line[-1], steps) for line in [*nodes, *nodes.swapaxes(0, 1)]]
    # The view of the deformed space that looks most like the map; in three dimensions it has a depth.
    centre = stations.mean(axis=0)
    corners = nodes.reshape(-1, 2)
    left, _, right = np.linalg.svd((deform(corners) - centre).T @ (corners - corners.mean(axis=0)))

    def view(xy: Floats) -> Floats:
        return (deform(xy) - centre) @ left[:, :2] @ right + shown.stations.mean(axis=0)

    paths, lines = _clipped(shown.paths, box), [view(line) for line in grid]
    ax = canvas.one_axes(ax)
    canvas.draw_lines(ax, lines, color=canvas.BLUE, linewidth=0.6, alpha=0.7)
    canvas.draw_lines(ax, [view(path) for path in paths], color="0.15", linewidth=0.9)
    if stations.shape[1] == 2:
        canvas.draw_stations(ax, view(shown.stations))
    else:
        depth = (stations - centre) @ left[:, 2] / KILOMETRE
        dots = canvas.draw_points(ax, view(shown.stations), c=depth, cmap="viridis", s=22)
        canvas.colour_bar(ax, dots, "third deformed coordinate (km)")
    low, high = np.min(lines, axis=(0, 1)), np.max(lines, axis=(0, 1))
    margin, cell = 0.03 * np.max(high - low), np.max(box[1] - box[0]) / _GRID_LINES / KILOMETRE
    title = f"A grid of {float(f'{cell:.2g}'):g} km cells, deformed{shown.caveat}"
    canvas.frame_map(ax, np.array([low - margin, high + margin]), title, prefix="deformed ")
    return ax


def biorthogonal_grid_on(shown: DeformedMap, ax: Axes | None) -> Axes:
    """Draw the curves on the map along which the deformation stretches most and least."""
    box = canvas.box_around(shown.stations)
    families = biorthogonal_grid(shown.deform, box)
    stretches = np.concatenate([stretch for _, stretch in families])
    norm = canvas.parameter_scale(stretches)
    ax = canvas.one_axes(ax)
    canvas.draw_lines(ax, shown.paths, color="0.7", linewidth=0.7)
    for (segments, stretch), width in zip(families, (2.2, 1.0), strict=True):
        style = {"array": stretch, "norm": norm, "cmap": "viridis", "linewidth": width, "capstyle": "round"}
        lines = canvas.draw_lines(ax, list(segments), **style)
    canvas.colour_bar(ax, lines, "deformed km per km along the curve")
    canvas.draw_stations(ax, shown.stations)
    canvas.frame_map(ax, box, f"Directions of most (thick) and least (thin) stretch{shown.caveat}")
    return ax


def draw_dispersions(fitted: FittedModel, ax: Any) -> np.ndarray:
    """Draw the dispersions of the standardised anomalies against both distances."""
    anomalies, deform = fitted.alone.process.anomalies, _deformation(fitted)
    sample = np.random.default_rng(0).permutation(len(anomalies.stations))[:_MOST_STATIONS]
    anomalies = anomalies.of_stations(np.sort(sample))
    first, second = overlapping_pairs(anomalies.values)
    if not len(first):
        raise ValueError(
            f"Dispersions are variances over time, and no two stations have {FEWEST_COMMON_TIMES} times in common. "
            "Fit a longer record, or see the covariance in model.plot.correlation(site)."
        )
    shown = np.random.default_rng(0).permutation(len(first))[:_MOST_POINTS]
    first, second = first[shown], second[shown]
    series = np.ma.masked_invalid(anomalies.values / np.sqrt(anomalies.scales)[:, None])
    values = Dispersions.of((series / series.std(axis=0, ddof=1)).filled(np.nan), centre=True).values[first, second]

    axes = canvas.several_axes(ax, 2, (5, 4.2))
    places = {"map": anomalies.stations.xy, "deformed": deform(anomalies.stations)}
    for each, (name, xy) in zip(axes, places.items(), strict=True):
        distance = cdist(xy, xy)[first, second] / KILOMETRE
        crowding = float(np.clip(30 / np.sqrt(len(values)), 0.2, 1))
        each.scatter(distance, values, s=14 * crowding, alpha=crowding, color=canvas.BLUE, linewidth=0, rasterized=True)
        groups = np.array_split(np.argsort(distance), np.clip(len(values) // 10, 1, _BINS))
        middle = [[np.median(column[group]) for group in groups] for column in (distance, values)]
        each.plot(*middle, color=canvas.ORANGE, label="running median")
        each.set(xlim=(0, None), ylim=(0, 1.05 * values.max() or 1))
        canvas.label(each, f"{name} distance (km)", "dispersion of standardised anomalies")
    axes[0].legend(loc="upper left", frameon=False)
    return axes


def _deformation(fitted: FittedModel) -> Callable[[Sites], Floats]:
    deform = getattr(fitted.alone.process.anomalies.covariance, "deform", None)
    if deform is None:
        raise ValueError(
            "This model's covariance has no deformed plane. Fit with 'adaptive' or a deformation method to get "
            "one; model.plot.ellipses() and model.plot.correlation(site) show the shape of any covariance."
        )
    return deform


def _map_deformation(fitted: FittedModel) -> Callable[[Floats], Floats]:
    if on_sphere(fitted.positions):
        raise ValueError(
            "This model deforms the sphere, which no flat grid can show. model.plot.ellipses() and "
            "model.plot.correlation(site) show its covariance."
        )
    deform, geometry = _deformation(fitted), local_correlation(fitted)
    return lambda xy: deform(geometry.sites(xy))


def _clipped(paths: list[Floats], box: Floats) -> list[Floats]:
    """Keep the parts of paths inside a box, in steps short enough to bend."""
    lines = [shapely.LineString(path) for path in paths if np.isfinite(path).all()]
    inside = shapely.get_parts(shapely.clip_by_rect(np.array(lines, dtype=object), *box.ravel()))
    step = np.max(box[1] - box[0]) / _GRID_LINES / _STEPS_IN_A_CELL
    return [shapely.get_coordinates(line) for line in shapely.segmentize(inside, step)]
