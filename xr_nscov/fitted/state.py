"""What a fitted model consists of: its process, its network, the frame that links them, and its fit's options."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.matern import Matern
from xr_nscov.estimation.inputs import Method, StationArrays
from xr_nscov.fitted.covariates import Effects
from xr_nscov.fitted.footprints import footprints
from xr_nscov.fitted.times import are_dates, elapsed, spans_a_year, usual_step, year_phases
from xr_nscov.geo.projection import Plane, Surface, choose_plane, choose_surface
from xr_nscov.kriging.process import Process, SeasonalBasis, Targets
from xr_nscov.messages import check_choice, check_whole_number
from xr_nscov.methods import METHODS, Adaptive, Stationary
from xr_nscov.stations import Network
from xr_nscov.stations.classes import in_classes

# The arguments of ``fit`` that say how the data are laid out.
LAYOUT = ("value", "time", "station", "x", "y", "duplicates", "support", "areas")

# The least and the most that a quantity can be, with None for an open end.
Limits: TypeAlias = tuple[float | None, float | None]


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
    limits: Limits | None = None
    # The network holds the limits themselves. This is how to find those of other data.
    detection_limit: float | str | None = None
    outliers: str = "auto"
    solver: str = "auto"

    def __post_init__(self) -> None:
        method = as_method(self.method)
        if self.covariance is not None and not isinstance(self.covariance, Matern):
            raise TypeError(f"covariance must be an ns.Matern(sill=..., range=...), not {self.covariance!r}.")
        if self.covariance is not None and method != Adaptive():
            raise ValueError(f"covariance= fixes what method={self.method!r} would fit. Give only one of them.")
        check_choice("mean", self.mean, ("auto", "constant", "spline"))
        check_choice("transform", self.transform, ("auto", None, "none", "sqrt", "log"))
        check_choice("outliers", self.outliers, ("auto", "keep"))
        check_choice("solver", self.solver, ("auto", "dense", "vecchia"))
        check_whole_number("seed", self.seed, least=0)
        if self.limits is not None:
            object.__setattr__(self, "limits", _checked_limits(self.limits))
        if isinstance(self.detection_limit, np.number):
            object.__setattr__(self, "detection_limit", self.detection_limit.item())

    @property
    def screens(self) -> bool:
        """Whether readings are screened. A fixed covariance asks for textbook kriging, which takes them as they are."""
        return self.outliers == "auto" and self.covariance is None

    @property
    def flat(self) -> bool:
        """Whether the method needs a plane, and cannot work on the sphere."""
        return not isinstance(as_method(self.method), Adaptive | Stationary)


def _checked_limits(given: Any) -> Limits | None:
    """Return the limits as plain numbers, with None for an infinite end, or None if both are."""
    ends = list(given) if isinstance(given, tuple | list) or np.ndim(given) == 1 else []
    if len(ends) != 2 or not all(isinstance(end, Real | None) and not isinstance(end, bool) for end in ends):
        raise TypeError(f"limits must be a lower and an upper limit, such as (0, 100) or (0, None), not {given!r}.")
    lower, upper = as_interval((ends[0], ends[1]))
    if not lower < upper:
        raise ValueError(
            f"The lower limit must come first and be below the upper, as in limits=(0, 100), not {given!r}."
        )
    first, last = (None if np.isinf(end) else int(end) if end.is_integer() else end for end in (lower, upper))
    return None if first is None and last is None else (first, last)


def as_interval(limits: Limits | None) -> tuple[float, float]:
    """Return the limits with infinities for the open ends."""
    lower, upper = limits or (None, None)
    return -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)


def as_method(method: str | Method) -> Method:
    """Return the options object that a name stands for, or the one given."""
    if isinstance(method, METHODS):
        return method
    for kind in METHODS:
        if method == kind.name:
            return kind()
    names = ", ".join(repr(kind.name) for kind in METHODS)
    raise ValueError(
        f"method must be one of {names}, or its options object, not {method!r}. "
        "A fixed covariance goes in covariance=, and the name of a column in value=."
    )


@dataclass(frozen=True)
class Frame:
    """The plane or sphere on which distances are measured, and how covariates are standardised.

    Attributes
    ----------
    fixed, varying
        The names of the covariates that are fixed in time, and of those that are not.
    centres, spreads
        Their means and standard deviations over the stations, in that order.
    step
        The usual time between readings, in seconds if they have dates.
    mixed_support
        Whether stations were fitted together with areas. The areas may then be biased, as a numerical model's cells
        are. Being an area is one more covariate, which maps set to zero: they predict what a station would read.
    effects
        None if each fixed covariate is simply a column of the drift, and each of the others has a slope.
    """

    surface: Surface
    fixed: tuple[str, ...]
    varying: tuple[str, ...]
    centres: Floats
    spreads: Floats
    step: float
    mixed_support: bool
    effects: Effects | None = None

    @classmethod
    def of(cls, network: Network, crs: Any, flat: bool = False) -> Self:
        """Choose the surface, which is a plane if ``flat``, and the scales. ``crs`` may be a surface already chosen."""
        choose = choose_plane if flat else choose_surface
        surface = crs if isinstance(crs, Surface) else choose(network.x, network.y, network.crs, crs)
        fixed = tuple(name for name, values in network.covariates.items() if values.ndim == 1)
        varying = tuple(name for name in network.covariates if name not in fixed)
        values = [network.covariates[name] for name in fixed + varying]
        centres, spreads = (np.array([summary(each) for each in values]) for summary in (np.nanmean, np.nanstd))
        frame = cls(surface, fixed, varying, centres, spreads, usual_step(network.times), len(set(network.areal)) > 1)
        if not (network.classes or network.gappy):
            return frame
        return replace(frame, effects=Effects.of(network, surface.project(network.x, network.y, network.crs)))

    @property
    def plane(self) -> Plane:
        """The plane on which maps are laid out and drawn. Distances are measured on the `surface`."""
        return self.surface.plane

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of all the covariates."""
        return self.fixed + self.varying

    @property
    def classes(self) -> dict[str, tuple[str, ...]]:
        """The labels of each covariate that has classes."""
        return {} if self.effects is None else self.effects.classes

    @property
    def gappy(self) -> set[str]:
        """The covariates whose gaps are filled, where any other's leave a result empty."""
        return set() if self.effects is None else self.effects.gappy

    @property
    def leaders(self) -> dict[str, float]:
        """The name and the spread of each covariate's column in the drift, in order."""
        if self.effects is None:
            return dict(zip(self.fixed, self.spreads, strict=False))
        columns = [self.effects.columns[each] for each in self.effects.leading]
        return {self.effects.name_of(each): each.spread for each in columns}

    @property
    def has_offset(self) -> bool:
        """Whether targets have values at each time, which add to the mean."""
        return bool(self.varying) or (self.effects is not None and self.effects.terms is not None)

    def without_varying(self) -> "Frame":
        """Return the frame of the fixed covariates alone, with no offset."""
        count, effects = len(self.fixed), self.effects and self.effects.leaders_alone()
        return replace(self, varying=(), centres=self.centres[:count], spreads=self.spreads[:count], effects=effects)

    def targets(self, xy: Floats, covariates: Mapping[str, Floats], times: int | Integers) -> Targets:
        """Standardise the covariates at some positions on the surface, each given as (place,) or (time, place).

        ``times`` are positions in the model's record, or how many of its first.
        """
        rows = np.arange(times) if isinstance(times, int) else times
        if self.effects is not None:
            fixed, varying = self.effects(xy, covariates, rows)
        else:
            fixed, varying = np.empty((len(xy), len(self.fixed))), np.empty((len(self.varying), len(rows), len(xy)))
            slots = zip(self.covariates, [*fixed.T, *varying], self.centres, self.spreads, strict=True)
            for name, slot, centre, spread in slots:
                slot[...] = (covariates[name] - centre) / spread
        return Targets(Sites(xy, np.pad(fixed, [(0, 0), (0, 1)]) if self.mixed_support else fixed), varying)

    def record(self, network: Network, fine: bool = False) -> StationArrays:
        """Return a network as plain arrays. Any areas get enough nodes for fitting, or with ``fine`` for kriging."""
        xy, times = self.surface.project(network.x, network.y, network.crs), network.times
        frame = self if self.effects is None else replace(self, effects=self.effects.at(times))
        covariates = (in_classes(network, self.classes) if self.classes else network).covariates
        sites, varying = frame.targets(xy, covariates, len(network.values))
        if self.mixed_support:
            sites.covariates[:, -1] = network.areal
        return StationArrays(
            stations=replace(sites, footprints=footprints(network, self.surface, xy, fine))
            if network.areal.any()
            else sites,
            values=network.with_non_detects_at_limits().values,
            varying=np.nan_to_num(varying),
            slopes=None if self.effects is None or self.effects.terms is None else np.ones(1),
            phases=year_phases(times),
            clock=elapsed(times) / self.step,
            day=pd.Timedelta(days=1).total_seconds() / self.step if are_dates(times) else 0.0,
            spans_a_year=spans_a_year(times),
            measurement_error=np.zeros(len(xy)) if network.measurement_error is None else network.measurement_error,
            detection_limit=network.detection_limit,
        )


@dataclass(frozen=True, eq=False)
class Screening:
    """Readings as they were given, and the (time, station) `Reason` for setting each aside, or zero."""

    readings: Network
    reasons: Integers

    @property
    def sound(self) -> Booleans:
        """Where there is a reading that was not set aside."""
        return np.isfinite(self.readings.values) & (self.reasons == 0)

    def kept(self) -> Network:
        """Return all the stations, with gaps in place of what was set aside."""
        return replace(self.readings, values=np.where(self.reasons > 0, np.nan, self.readings.values))


class Likeness(NamedTuple):
    """What a secondary network's fit takes from the first's: its seasons, and perhaps its transform's ``power``.

    Its covariates are the first's too, already standardised.
    """

    seasons: SeasonalBasis
    power: float | None = None


@dataclass(frozen=True, eq=False)
class Source:
    """A secondary network's own fit, the share by which it lowers the held-out CRPS, and whether it is ``used``."""

    fitted: "FittedModel"
    gain: float
    std_error: float
    used: bool


@dataclass(frozen=True, eq=False)
class Secondary:
    """What cokriging adds to a model.

    Attributes
    ----------
    first
        The process of the first network alone.
    scale_exponents
        How far the scale of each time follows that of each source in use.
    """

    sources: dict[str, Source]
    first: Process
    scale_exponents: Floats

    @property
    def used(self) -> dict[str, Source]:
        """The sources whose stations follow the first network's in the model's process, in that order."""
        return {name: source for name, source in self.sources.items() if source.used}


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
    screening
        None unless something was set aside. ``network`` lacks those readings, and any station that had no others.
    history
        Once the network holds other readings than the fit's: some (time, station) rows of those, to screen by.
    secondary
        With any source in use, ``process`` is the joint one, and has further stations after the network's.
    newcomers
        How many of the network's last stations came with other readings than the fit's.
    """

    process: Process
    network: Network
    frame: Frame
    notes: dict[str, str]
    seed: int
    options: FitOptions = field(default_factory=FitOptions)
    options_known: bool = True
    screening: Screening | None = None
    history: Floats | None = None
    secondary: Secondary | None = None
    newcomers: int = 0

    @property
    def new_positions(self) -> Integers:
        """Where the `newcomers` are among the network's stations, and among the process's."""
        return np.arange(len(self.network.stations) - self.newcomers, len(self.network.stations))

    @property
    def alone(self) -> "FittedModel":
        """The model of the first network alone, which is the one that parameters and their plots describe."""
        return self if self.secondary is None else replace(self, process=self.secondary.first, secondary=None)

    @property
    def readings(self) -> Network:
        """The network as it was given, before any screening."""
        return self.network if self.screening is None else self.screening.readings

    @property
    def positions(self) -> Floats:
        """Where the stations are on the surface."""
        return self.process.anomalies.stations.xy[: len(self.network.stations)]

    @property
    def stations_xy(self) -> Floats:
        """Where the stations are on the maps' plane."""
        return self.frame.surface.to_map(self.positions)

    @property
    def spacing(self) -> float:
        """About how far apart the stations would be if they were spread evenly."""
        return float(np.ptp(self.positions, axis=0).max() / np.sqrt(2 * len(self.positions)))
