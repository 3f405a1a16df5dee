"""Pictures of how far a Bayesian model's draws of the covariance differ."""

from typing import Any

import geopandas as gpd
import numpy as np
from matplotlib.axes import Axes
from scipy.stats import gaussian_kde

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Covariance, Sites, block_covariance, network_radius
from xr_nscov.covariance.convolution import KernelConvolution
from xr_nscov.covariance.deformation import DeformedMatern
from xr_nscov.estimation.dispersions import Dispersions
from xr_nscov.fitted.state import FittedModel
from xr_nscov.geo.features import Features
from xr_nscov.plot import canvas
from xr_nscov.plot.canvas import KILOMETRE
from xr_nscov.plot.maps import locate_site
from xr_nscov.predict.posterior import posterior_of

# The deformation is differentiated over this many network radii.
_DIFFERENCE_STEP = 1e-4
# More boxes than this could not be labelled.
_MOST_BOXES = 40
# Each site's density has a colour of its own.
_MOST_SITES = 10
_MAP_CELLS = 60
_PARAMETERS = ("sill", "range (km)", "smoothness")


def draw_principal_axes(fitted: FittedModel, site: Any, ax: Axes | None) -> Axes:
    """Draw each draw's directions of most and least stretch at one place, as long as those stretches."""
    deformations = _draws_of(fitted, DeformedMatern, "bayesian-deformation")
    (xy, name), step = locate_site(fitted, site), _DIFFERENCE_STEP * network_radius(fitted.stations_xy)
    ahead, behind = (Sites.at(xy + sign * step * np.eye(2)) for sign in (1, -1))
    jacobians = np.array([each.deform(ahead) - each.deform(behind) for each in deformations]) / (2 * step)
    directions, stretches, _ = np.linalg.svd(jacobians)

    ax = canvas.one_axes(ax, (5.2, 5.2))
    for axis, colour, text in (0, canvas.ORANGE, "most stretch"), (1, canvas.BLUE, "least stretch"):
        ends = directions[..., axis] * stretches[:, axis, None]
        ax.plot(*np.stack([-ends, ends]).transpose(2, 0, 1), color=colour, linewidth=0.7, alpha=0.3)
        ax.plot([], [], color=colour, label=text)
    ax.legend(loc="upper right", frameon=False)
    reach, (bearing, margin) = 1.1 * stretches.max(), _bearing(directions[..., 0])
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    title = f"Principal axes at {name}\nmost stretch {bearing:.0f}° from north, ± {margin:.0f}° in 90% of draws"
    canvas.label(ax, "deformed km per km, east", "deformed km per km, north", title)
    return ax


def _bearing(axes: Floats) -> tuple[float, float]:
    """Return the mean bearing of (draw, 2) axes and how far 90% stray. An axis has no sign, so angles double."""
    doubled = (axes[:, 1] + 1j * axes[:, 0]) ** 2
    strays = np.abs(np.angle(doubled / doubled.mean(), deg=True)) / 2
    return float(np.angle(doubled.mean(), deg=True) / 2 % 180), float(np.quantile(strays, 0.9))


def draw_posterior_dispersions(fitted: FittedModel, station: Any, ax: Axes | None) -> Axes:
    """Draw box plots of the dispersions between one station and the nearest others, and the empirical ones."""
    draws, anomalies, ids = posterior_of(fitted).draws, fitted.process.anomalies, fitted.network.stations
    if not np.isscalar(station) or station not in ids:
        raise KeyError(f"station must be the id of a station that was fitted, such as {ids[0]!r}, not {station!r}.")
    own = ids.get_loc(station)
    nearest = np.argsort(np.linalg.norm(fitted.stations_xy - fitted.stations_xy[own], axis=1))
    chosen = np.append(own, nearest[nearest != own][:_MOST_BOXES])
    sites, dispersions = anomalies.stations[chosen], []
    for draw in draws:
        matrix = block_covariance(draw.covariance, sites, sites) + np.diag(draw.station_noise[chosen])
        dispersions.append((matrix[0, 0] + matrix.diagonal() - 2 * matrix[0])[1:])
    series = anomalies.values[:, chosen] / np.sqrt(anomalies.scales / anomalies.scales.mean())[:, None]

    ax, places = canvas.one_axes(ax, (8, 4.5)), np.arange(1, len(chosen))
    drawn = fitted.process.scale_prior.typical * np.array(dispersions)
    ax.boxplot(drawn, whis=(2.5, 97.5), showfliers=False, medianprops={"color": canvas.BLUE})
    empirical = Dispersions.of(series, centre=True).values[0, 1:]
    ax.scatter(places, empirical, s=14, color=canvas.ORANGE, zorder=3, label="empirical")
    ax.set_xticks(places, map(str, ids[chosen[1:]]), rotation=90, fontsize="small", parse_math=False)
    ax.set_ylim(bottom=0)
    ax.legend(loc="upper left", frameon=False)
    title = f"Dispersions with station {station!s}: quartiles and 95% limits"
    canvas.label(ax, "station, from the nearest", "dispersion of the anomalies", title)
    return ax


def draw_posterior_parameters(fitted: FittedModel, sites: Any, outlines: Features | None, ax: Any) -> np.ndarray:
    """Map the posterior medians of the local fields' parameters, above their densities at some places."""
    draws, box = _draws_of(fitted, KernelConvolution, "bayesian-convolution"), canvas.network_box(fitted)
    (xy, names), nodes = _located(fitted, sites), canvas.lattice(box, _MAP_CELLS)
    places, scale = Sites.at(np.vstack([xy, nodes.reshape(-1, 2)])), fitted.process.scale_prior.typical
    local = [each.nested_model(places).structures["local"] for each in draws]
    values = np.stack([[scale * each.sill, each.range / KILOMETRE, each.smoothness] for each in local], axis=1)

    axes, paths = canvas.several_axes(ax, 2 * len(_PARAMETERS), (5, 3.8)), canvas.outline_paths(fitted, outlines)
    colours = [f"C{number}" for number in range(len(xy))]
    for above, below, name, drawn in zip(*axes.reshape(2, -1), _PARAMETERS, values, strict=True):
        median = np.median(drawn[:, len(xy) :], axis=0).reshape(nodes.shape[:2])
        style = {"norm": canvas.parameter_scale(median), "cmap": "viridis", "shading": "gouraud", "rasterized": True}
        canvas.colour_bar(above, above.pcolormesh(*np.moveaxis(nodes, -1, 0) / KILOMETRE, median, **style), name)
        canvas.draw_lines(above, paths, color="0.85", linewidth=canvas.outline_width(paths))
        canvas.draw_points(above, xy, c=colours, s=50, edgecolor="white")
        canvas.frame_map(above, box, "Posterior median")
        for at_site, colour in zip(drawn.T, colours, strict=False):
            _draw_density(below, at_site, colour)
        below.set_ylim(bottom=0)
        canvas.label(below, name, "posterior density")
    for text in axes[len(_PARAMETERS)].legend(names, frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)
    return axes


def _draw_density(ax: Axes, values: Floats, colour: str) -> None:
    """Smooth on the log scale, so that no density lies below zero. A parameter that was held is a line."""
    logs = np.log(values)
    if np.ptp(logs) < 1e-9:
        ax.axvline(values[0], color=colour)
        return
    grid = np.linspace(logs.min() - logs.std(), logs.max() + logs.std(), 200)
    ax.plot(np.exp(grid), gaussian_kde(logs)(grid) / np.exp(grid), color=colour)


def _located(fitted: FittedModel, sites: Any) -> tuple[Floats, list[str]]:
    """Return the plane coordinates of some stations or points, and their labels."""
    if isinstance(sites, gpd.GeoDataFrame | gpd.GeoSeries):
        each, names = [sites.iloc[[number]] for number in range(len(sites))], list(sites.index)
    else:
        each = names = np.atleast_1d(sites).tolist()
    if not 1 <= len(each) <= _MOST_SITES:
        raise ValueError(f"sites must be from 1 to {_MOST_SITES} stations' ids or points, not {len(each):,}.")
    return np.array([locate_site(fitted, site)[0] for site in each]), list(map(str, names))


def _draws_of(fitted: FittedModel, kind: type[Covariance], method: str) -> list[Any]:
    posterior = fitted.process.posterior
    if posterior is None or not isinstance(posterior.draws[0].covariance, kind):
        raise ValueError(f"This picture is of the draws of {method!r}. Fit with that method.")
    return [draw.covariance for draw in posterior.draws]
