"""The fixed conversion between a network's labelled terms and the numerical layer's."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Self

import geopandas as gpd
import numpy as np
import shapely

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Footprints, Sites
from xr_nscov.covariance.matern import Matern
from xr_nscov.estimation.inputs import Method, StationArrays
from xr_nscov.fitted.times import elapsed, spans_a_year, usual_step, year_phases
from xr_nscov.geo.features import project_polygons
from xr_nscov.geo.projection import Plane, choose_plane
from xr_nscov.geo.quadrature import quadrature
from xr_nscov.kriging.process import Process, Targets
from xr_nscov.messages import listed
from xr_nscov.methods import Adaptive, as_method
from xr_nscov.stations import Network

# The arguments of ``fit`` that say how the data are laid out.
LAYOUT = ("value", "time", "station", "x", "y", "duplicates", "support", "areas")

# Nodes in all, and the fewest and most for an area. The likelihood is evaluated hundreds of times,
# and makes do with fewer than prediction.
_FOR_FITTING, _FOR_PREDICTING = (700, 9, 64), (6000, 16, 256)


@dataclass(frozen=True)
class FitOptions:
    """The arguments of ``fit`` that concern the model rather than the layout of the data."""

    method: str | Method = "adaptive"
    covariance: Matern | None = None
    mean: str = "auto"
    transform: str | None = "auto"
    crs: Any = None
    seed: int = 0
    autoregressive: bool = False

    def __post_init__(self) -> None:
        method = as_method(self.method)
        if self.covariance is not None and not isinstance(self.covariance, Matern):
            raise TypeError(f"covariance must be an ns.Matern(sill=..., range=...), not {self.covariance!r}.")
        if self.covariance is not None and method != Adaptive():
            raise ValueError(f"covariance= fixes what method={self.method!r} would fit. Give only one of them.")
        check_choice("mean", self.mean, ("auto", "constant"))
        check_choice("transform", self.transform, ("auto", None, "none", "sqrt", "log"))
        check_whole_number("seed", self.seed, least=0)


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse an argument that is not among its choices."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_whole_number(name: str, value: object, least: int) -> None:
    """Refuse an argument that is not a whole number, or is too small."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")


def footprints(network: Network, plane: Plane, xy: Floats, fine: bool) -> Footprints | None:
    """Return each reading's nodes and weights; a station has one node. Without any area, return None."""
    areas = np.flatnonzero(network.areal)
    if network.outlines is None or len(areas) == 0:
        return None
    outlines = shapely.from_wkb(np.array(network.outlines, dtype=object)[areas])
    shapes = project_polygons(gpd.GeoSeries(outlines, network.stations[areas], network.crs), plane)
    if (empty := shapely.is_empty(shapes)).any():
        raise ValueError(f"The readings of {listed(network.stations[areas[empty]])} have no area. Leave them out.")
    total, fewest, most = _FOR_PREDICTING if fine else _FOR_FITTING
    rules = [quadrature(shape, int(np.clip(total / len(areas), fewest, most))) for shape in shapes]

    nodes = np.repeat(xy[:, None], max(len(rule.xy) for rule in rules), axis=1)
    weights = np.zeros(nodes.shape[:2])
    weights[:, 0] = 1
    for position, rule in zip(areas, rules, strict=True):
        area = rule.area / plane.areal_scale(rule.xy)
        nodes[position, : len(area)], weights[position, : len(area)] = rule.xy, area / area.sum()
    return Footprints(nodes, weights)


@dataclass(frozen=True)
class Frame:
    """The working plane, and how covariates are standardised.

    Attributes
    ----------
    fixed, varying
        The names of the covariates that are fixed in time, and of those that are not.
    centres, spreads
        Their means and standard deviations over the stations, in that order.
    step
        The usual time between readings, in seconds if they have dates.
    mixed_support
        Whether stations were fitted together with areas. Being an area is then one more covariate, so
        that a numerical model may be biased against the monitors, and follow them only in part.
    """

    plane: Plane
    fixed: tuple[str, ...]
    varying: tuple[str, ...]
    centres: Floats
    spreads: Floats
    step: float
    mixed_support: bool

    @classmethod
    def of(cls, network: Network, crs: Any) -> Self:
        """Choose the plane and the scales from a network."""
        fixed = tuple(name for name, values in network.covariates.items() if values.ndim == 1)
        varying = tuple(name for name in network.covariates if name not in fixed)
        values = [network.covariates[name] for name in fixed + varying]
        centres, spreads = (np.array([summary(each) for each in values]) for summary in (np.nanmean, np.nanstd))
        plane, mixed = choose_plane(network.x, network.y, network.crs, crs), len(set(network.areal)) > 1
        return cls(plane, fixed, varying, centres, spreads, usual_step(network.times), mixed)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of all the covariates."""
        return self.fixed + self.varying

    def without_varying(self) -> "Frame":
        """Return the frame of the fixed covariates alone."""
        count = len(self.fixed)
        return replace(self, varying=(), centres=self.centres[:count], spreads=self.spreads[:count])

    def targets(self, xy: Floats, covariates: Mapping[str, Floats], times: int) -> Targets:
        """Standardise the covariates of some places, each given as (place,) or (time, place)."""
        fixed, varying = np.empty((len(xy), len(self.fixed))), np.empty((len(self.varying), times, len(xy)))
        for name, slot, centre, spread in zip(
            self.covariates, [*fixed.T, *varying], self.centres, self.spreads, strict=True
        ):
            slot[...] = (covariates[name] - centre) / spread
        return Targets(Sites(xy, np.pad(fixed, [(0, 0), (0, 1)]) if self.mixed_support else fixed), varying)

    def record(self, network: Network, fine: bool = False) -> StationArrays:
        """Return a network as plain arrays. Any areas get enough nodes for fitting, or with ``fine`` for kriging."""
        xy, times = self.plane.project(network.x, network.y, network.crs), network.times
        sites, varying = self.targets(xy, network.covariates, len(network.values))
        if self.mixed_support:
            sites.covariates[:, -1] = network.areal
        return StationArrays(
            stations=replace(sites, footprints=footprints(network, self.plane, xy, fine)),
            values=network.values,
            varying=np.nan_to_num(varying),
            phases=year_phases(times),
            clock=elapsed(times) / self.step,
            spans_a_year=spans_a_year(times),
            measurement_error=np.zeros(len(xy)) if network.measurement_error is None else network.measurement_error,
        )


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A process, the network that it is conditioned on, and the frame that links the two.

    Attributes
    ----------
    notes
        What the fit chose and why, by topic, for the model's summary.
    seed
        Of the fit, and of conditioning on other data.
    options, options_known
        What the fit was asked for, so that it can be repeated without some of the stations; and whether that
        includes the method's own options, which the first format did not record.
    """

    process: Process
    network: Network
    frame: Frame
    notes: dict[str, str]
    seed: int
    options: FitOptions = field(default_factory=FitOptions)
    options_known: bool = True

    @property
    def stations_xy(self) -> Floats:
        """Where the stations are on the plane."""
        return self.process.anomalies.stations.xy

    @property
    def spacing(self) -> float:
        """About how far apart the stations would be if they were spread evenly."""
        return float(np.ptp(self.stations_xy, axis=0).max() / np.sqrt(2 * len(self.stations_xy)))
