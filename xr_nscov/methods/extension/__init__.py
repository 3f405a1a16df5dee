"""Nott and Dunsmuir's (2002) extension of the stations' covariance matrix ``Γ`` to the whole plane, their (3).

    C(s, u) = w(s)ᵀ Γ w(u) + Σᵢ √(vᵢ(s) vᵢ(u)) · Kᵢ(s, u),   w(s) = Σᵢ vᵢ(s) λᵢ(s)

``λᵢ`` and ``Kᵢ`` are the simple kriging weights and error covariance under the stationary fit around centre ``i``, and
``vᵢ`` is a Gaussian kernel. `station_matrix` estimates ``Γ``, or `given_matrix` takes the user's, and `local_fits`
makes the fits. This module chooses the centres and the kernel's bandwidth by cross-validation over the stations, under
the one-standard-error rule.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Floats, Integers
from xr_nscov.covariance.extension import ExtendedCovariance
from xr_nscov.estimation.adaptive_family import AdaptiveFamily
from xr_nscov.estimation.calibration import fit_scales
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.estimation.selection import HeldOutScores, held_out_scores, random_folds, variance_inflation
from xr_nscov.messages import counted
from xr_nscov.methods.extension.given import LabelledMatrix, as_lon_lats
from xr_nscov.methods.extension.given_matrix import GivenMatrixExtension
from xr_nscov.methods.extension.local_fits import SMALLEST_WINDOW, MatrixExtension, place_centres, with_scaled_errors
from xr_nscov.methods.extension.station_matrix import choose_shrinkage, station_matrices
from xr_nscov.methods.option_checks import check_option
from xr_nscov.methods.stationary import Stationary
from xr_nscov.solvers.dense import station_covariance
from xr_nscov.solvers.missing import informative_rows

# Each fold refits every centre, so this trades time against how much of the network a fit keeps.
_FOLDS = 5
# Enough for a station in each fold.
_FEWEST_STATIONS = 5
# A sample covariance over fewer times is mostly noise, and the result would be the stationary fit at a higher cost.
_FEWEST_TIMES = 5
# Every centre costs a map one more pass over the stations, so they stay few.
_COUNTS = (1, 2, 4, 8)
# In spacings of the centres: from each centre ruling its own neighbourhood, to nearly their average everywhere.
_BANDWIDTHS_IN_SPACINGS = (0.5, 1.0, 2.0)


class _KernelTrial(NamedTuple):
    """One choice of centres and bandwidth, with its scores at held-out stations."""

    centres: Floats
    bandwidth: float
    scores: HeldOutScores


@dataclass(frozen=True, kw_only=True)
class Extension:
    """The stations' own covariance matrix, extended by local stationary fits (Nott and Dunsmuir 2002).

    It needs a record in time, and suits stations that relate in ways that no smooth model captures.

    Parameters
    ----------
    centres
        How many local covariances to fit, or where: points with a CRS, or (longitude, latitude) pairs. By default
        1, 2, 4 or 8, by cross-validation over the stations.
    bandwidth
        In metres: a centre's weight falls as ``exp(-(distance / bandwidth)²)``. By default cross-validated too.
    shrinkage
        The share of a stationary fit in the stations' matrix, from 0 to 1. The rest is their sample covariance.
        By default it maximises the marginal likelihood, or is 0 for a given ``matrix``.
    matrix
        Your own covariances between the stations' anomalies, which the model then reproduces: a DataFrame or
        DataArray labelled by station along both axes, in the data's units squared. A snapshot is then enough.

    Examples
    --------
    >>> import xr_nscov as ns
    >>> ozone = ns.datasets.midwest_ozone().isel(station=slice(0, None, 8))
    >>> model = ozone.nscov.fit(ns.Extension(centres=2, shrinkage=0.5), transform=None)
    >>> model.krige(resolution=50_000)["prediction"].dims
    ('time', 'y', 'x')
    """

    name: ClassVar[str] = "extension"
    # Γ is a covariance of the anomalies as they are, not as they would be if all times were equally rough.
    standardises: ClassVar[bool] = False
    centres: Any = None
    bandwidth: float | None = None
    shrinkage: float | None = None
    matrix: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.centres, Real | None):
            check_option("centres", self.centres, "a whole number from 1 up", lambda n: n >= 1, whole=True)
        else:
            object.__setattr__(self, "centres", as_lon_lats(self.centres))
        check_option("bandwidth", self.bandwidth, "a length in metres above zero", lambda x: 0 < x < math.inf)
        check_option("shrinkage", self.shrinkage, "a number from 0 to 1", lambda x: 0 <= x <= 1)
        if not isinstance(self.matrix, LabelledMatrix | None):
            object.__setattr__(self, "matrix", LabelledMatrix.of(self.matrix))

    def on_network(self, stations: Sequence[str], project: Callable[[Floats, Floats], Floats]) -> "PlacedExtension":
        """Match the matrix to some stations' ids, and project the centres' longitudes and latitudes to their plane."""
        places = project(*np.transpose(self.centres)) if isinstance(self.centres, tuple) else None
        return PlacedExtension(self, None if self.matrix is None else self.matrix.between(stations), places)

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Fit a sample that has no ids and no CRS. A matrix, or centres as places, need `on_network`."""
        assert self.matrix is None
        assert not isinstance(self.centres, tuple)
        return PlacedExtension(self, None, None).estimate(sample, pilot, rng)


@dataclass(frozen=True)
class PlacedExtension:
    """The options, with any given ``matrix`` in the stations' order and any given centres' ``places`` in metres."""

    name: ClassVar[str] = Extension.name
    standardises: ClassVar[bool] = Extension.standardises
    options: Extension
    matrix: Floats | None
    places: Floats | None

    def estimate(self, sample: Replicates, pilot: CovarianceEstimate, rng: np.random.Generator) -> CovarianceEstimate:
        """Find the stations' matrix, choose the kernel, and extend it."""
        self._check_size(sample)
        self._check_places(sample.stations.xy)
        # Folds and draws then fall on the same stations, in whatever order they came.
        order = np.lexsort(sample.stations.xy.T)
        ordered = sample.of_stations(order)
        folds = random_folds(ordered.stations.xy, _FOLDS, rng)
        if self.matrix is None:
            extension, shrinkage = _from_readings(ordered, pilot, self.options.shrinkage, rng)
        else:
            shrinkage = self.options.shrinkage or 0.0
            extension = GivenMatrixExtension.of(self.matrix[np.ix_(order, order)], ordered, shrinkage)
        layouts = self._layouts(ordered.stations.xy)
        chosen = _select_kernel(extension, ordered, folds, layouts, self.options.bandwidth)
        (estimate,) = extension.estimates(chosen.centres, [chosen.bandwidth])

        # Γ fits the readings that it came from too well, so their scales w(t) fall short of one. They are raised to
        # it, which keeps Γ, and what held-out stations ask for beyond that goes to the errors between the stations.
        in_sample = fit_scales(ordered.field(estimate))[1].mean
        covariance = cast(ExtendedCovariance, estimate.covariance)
        if self.matrix is None:
            held_out = in_sample * variance_inflation(ordered, estimate, folds, chosen.scores)
            covariance = with_scaled_errors(covariance, held_out)
        noise, notes = estimate.station_noise[order.argsort()], self._notes(shrinkage, chosen, len(layouts))
        return CovarianceEstimate(covariance, noise, variance_inflation=1 / in_sample, notes=notes)

    def _layouts(self, xy: Floats) -> list[Floats]:
        """Return the sets of centres to choose among, the smallest first."""
        if self.places is not None:
            return [self.places]
        counts = [self.options.centres] if self.options.centres else _candidate_counts(xy)
        return [place_centres(xy, count) for count in counts]

    def _check_size(self, sample: Replicates) -> None:
        times, stations = int(informative_rows(np.isfinite(sample.values), sample.drift).sum()), len(sample.stations)
        if times < _FEWEST_TIMES and self.matrix is None:
            raise ValueError(
                f"The extension takes covariances over time, so it needs at least {_FEWEST_TIMES} times with "
                f"enough readings, and has {times}. Use method='adaptive' or 'stationary'."
            )
        if stations < (fewest := _FEWEST_STATIONS + sample.drift_terms):
            raise ValueError(
                f"The extension needs at least {fewest} stations, and has {stations}. Use method='stationary'."
            )
        places = len(np.unique(sample.stations.xy, axis=0))
        count = self.options.centres if self.places is None else len(self.places)
        if count and count > (most := places if places > SMALLEST_WINDOW else 1):
            raise ValueError(
                f"Stations in {counted(places, 'place')} cannot support {count} centres: each needs a place "
                f"of its own and {SMALLEST_WINDOW} stations around it. Pass at most centres={most}, or leave it out."
            )

    def _check_places(self, xy: Floats) -> None:
        if self.places is None:
            return
        near = cdist(self.places, xy).min(axis=1) <= np.ptp(xy, axis=0).max()
        if not near.all():
            lon, lat = self.options.centres[near.argmin()]
            raise ValueError(
                f"The centre at longitude {lon:g}, latitude {lat:g} is further from the stations than the network is "
                "wide. Check its CRS, and that longitude comes first."
            )

    def _notes(self, shrinkage: float, chosen: _KernelTrial, layouts: int) -> dict[str, str]:
        options, given, tested = self.options, "as given", "chosen at held-out stations"
        reason = tested if layouts > 1 else f"as there are under {2 * SMALLEST_WINDOW} places"
        notes = {} if self.matrix is None else {"matrix": given}
        if self.matrix is None or shrinkage:
            origin = "chosen by marginal likelihood" if options.shrinkage is None else given
            notes["shrinkage"] = f"{shrinkage:.3g} toward a stationary fit, {origin}"
        notes["centres"] = f"{len(chosen.centres)}, {given if options.centres else reason}"
        if len(chosen.centres) > 1:
            kilometres = float(f"{chosen.bandwidth / 1000:.3g}")
            notes["bandwidth"] = f"{kilometres:,g} km, {given if options.bandwidth else tested}"
        return notes


def _from_readings(
    sample: Replicates, pilot: CovarianceEstimate, shrinkage: float | None, rng: np.random.Generator
) -> tuple[MatrixExtension, float]:
    """Estimate the stations' matrix; return it ready to be extended, and its shrinkage."""
    stationary = Stationary().estimate(sample, pilot, rng)
    target = station_covariance(sample.field(stationary).system)
    # EM needs a matrix that it can invert, so even with no shrinkage the gaps are filled under the likeliest.
    for_gaps = shrinkage or choose_shrinkage(sample, target, rng)
    matrices = station_matrices(sample, target, for_gaps)
    if shrinkage == 0:
        matrices = matrices._replace(shrunk=matrices.scatter)
    extension = MatrixExtension(sample, AdaptiveFamily.of(sample), stationary, matrices, np.arange(len(target)))
    return extension, for_gaps if shrinkage is None else shrinkage


def _candidate_counts(xy: Floats) -> list[int]:
    """Return the numbers of centres that have half a window of distinct places each, given two whole windows."""
    places = len(np.unique(xy, axis=0))
    if places < 2 * SMALLEST_WINDOW:
        return [1]
    return [count for count in _COUNTS if count * SMALLEST_WINDOW <= 2 * places]


def _select_kernel(
    extension: MatrixExtension,
    sample: Replicates,
    folds: Sequence[Integers],
    layouts: Sequence[Floats],
    bandwidth: float | None,
) -> _KernelTrial:
    """Return the trial with the fewest centres that scores within one standard error of the best."""
    extensions = [replace(extension, used=np.delete(extension.used, fold)) for fold in folds]
    trials = []
    for centres in layouts:
        bandwidths = _candidate_bandwidths(centres) if bandwidth is None else [bandwidth]
        trials.append(min(_cross_validate(extensions, sample, folds, centres, bandwidths), key=_total_crps))
    best = min(trials, key=_total_crps)
    return next(trial for trial in trials if trial.scores.within_one_standard_error(best.scores))


def _total_crps(trial: _KernelTrial) -> float:
    return trial.scores.total


def _candidate_bandwidths(centres: Floats) -> list[float]:
    if len(centres) == 1:
        # A lone centre has the whole share at any bandwidth.
        return [1.0]
    spacing = float(KDTree(centres).query(centres, k=[2])[0].mean())
    return [factor * spacing for factor in _BANDWIDTHS_IN_SPACINGS]


def _cross_validate(
    extensions: list[MatrixExtension],
    sample: Replicates,
    folds: Sequence[Integers],
    centres: Floats,
    bandwidths: list[float],
) -> list[_KernelTrial]:
    by_fold = [extension.estimates(centres, bandwidths) for extension in extensions]
    return [
        _KernelTrial(centres, bandwidth, held_out_scores(sample, zip(estimates, folds, strict=True)))
        for bandwidth, estimates in zip(bandwidths, zip(*by_fold, strict=True), strict=True)
    ]
