"""Choosing the smoothing and the dimensions by how well they predict left-out stations' dispersions."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.covariance.deformation import GaussianMixture, ThinPlateSpline
from xr_nscov.estimation.nnls import bounded_nnls
from xr_nscov.estimation.selection import random_folds, within_one_standard_error
from xr_nscov.messages import warn
from xr_nscov.methods.deformation.scaling import (
    FEWEST_PARTNERS,
    MOST_STEPS,
    Configuration,
    Scaling,
    WeightedDispersions,
    spacing,
)
from xr_nscov.methods.deformation.thin_plate import Smoother, folds

_RANGES_IN_AN_OCTAVE = 3
_BIN_WIDTH = 0.01
_REWEIGHTINGS = 3
# Gaussians alone make kriging singular, so the nugget is at least this share of neighbours' semivariance.
_LEAST_NUGGET = 0.01

_MOST_LEFT_OUT_SINGLY = 20
_GROUPS = 6

SMOOTHINGS = (np.inf, 1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 0.0)


def fit_mixture(dispersions: WeightedDispersions, positions: Floats, relative: bool) -> GaussianMixture:
    """Fit dispersions against the distances between positions, by least squares on a grid of ranges.

    With ``relative``, errors count in proportion to the fitted dispersion (Cressie 1985). That attends
    to the short distances on which kriging depends.
    """
    distances, values, counts = _binned(dispersions, positions)
    nearest, longest = spacing(positions), 4 * distances.max()
    # A term much shorter than the distances between stations could not be told from the nugget.
    shortest = max(distances[0], nearest / 4)
    ranges = longest * 2 ** -np.arange(0, np.log2(longest / shortest) + 0.1, 1 / _RANGES_IN_AN_OCTAVE)[::-1]
    design = 2 * np.column_stack([np.ones(len(distances)), -np.expm1(-((distances[:, None] / ranges) ** 2))])
    # Dispersions net of an overstated measurement error can all be negative, hence the magnitudes.
    typical = np.average(np.abs(values), weights=counts)
    sizes = np.full(len(values), typical)
    ceiling = np.inf if dispersions.variance is None else dispersions.variance
    for _ in range(1 + _REWEIGHTINGS * relative):
        roots = np.sqrt(counts / counts.sum()) / sizes
        shares = bounded_nnls(design, values, roots, ceiling)
        sizes = np.maximum(design @ shares, 1e-4 * typical)
    least = _LEAST_NUGGET * np.interp(nearest, distances, sizes) / 2
    used = shares[1:] > 0
    return GaussianMixture(float(max(shares[0], least)), shares[1:][used], ranges[used])


def _binned(dispersions: WeightedDispersions, positions: Floats) -> tuple[Floats, Floats, Floats]:
    """Pool pairs at nearly one distance; return each pool's distance, dispersion and count."""
    counts = squareform(dispersions.counts, checks=False)
    known = counts > 0
    counts, distances = counts[known], pdist(positions)[known]
    values = squareform(dispersions.values, checks=False)[known]
    bins = (-np.log(np.maximum(distances / distances.max(), 1e-6)) / _BIN_WIDTH).astype(int)
    totals, distance_sums, value_sums = (np.bincount(bins, counts * each)[::-1] for each in (1, distances, values))
    filled = totals > 0
    return distance_sums[filled] / totals[filled], value_sums[filled] / totals[filled], totals[filled].astype(float)


class Setting(NamedTuple):
    """What cross-validation chooses."""

    dimensions: int
    smoothing: float


class Curves(NamedTuple):
    """The two halves of a dispersion model: the deformation, and the variogram on its image."""

    spline: ThinPlateSpline
    mixture: GaussianMixture


class Fitter:
    """Fits one set of dispersions at any setting, scaling them only once for each number of dimensions."""

    def __init__(self, dispersions: WeightedDispersions, relative: bool) -> None:
        self.dispersions = dispersions.among(dispersions.placeable())
        self._relative = relative
        self._scaling = Scaling(self.dispersions)
        self._smoother = Smoother(self.dispersions.xy, self.dispersions.counts.sum(axis=1))
        self._flat = self._scaling.flat()

    @cached_property
    def _lifted(self) -> Configuration:
        return self._scaling.lifted(self._flat)

    def configuration(self, dimensions: int) -> Configuration:
        """Return the unsmoothed positions."""
        return self._flat if dimensions == 2 else self._lifted

    def spline(self, setting: Setting) -> ThinPlateSpline:
        """Return the deformation."""
        return self._smoother(self.configuration(setting.dimensions).positions, setting.smoothing)

    def curves(self, setting: Setting) -> Curves:
        """Return the deformation and its variogram."""
        spline = self.spline(setting)
        return Curves(spline, fit_mixture(self.dispersions, spline(self.dispersions.xy), self._relative))


class Validation:
    """Whole fits, scaling included, each made without one group of the stations."""

    def __init__(self, dispersions: WeightedDispersions, relative: bool, rng: np.random.Generator) -> None:
        self._dispersions, self._relative = dispersions, relative
        self._groups = _groups(dispersions.xy, rng)
        self._errors: dict[Setting, Floats] = {}

    @cached_property
    def parts(self) -> list[tuple[Booleans, Fitter]]:
        """Each group that can be spared, and the fitter of the other stations."""
        rests = [(held, self._dispersions.among(~held)) for held in self._groups]
        return [
            (held, Fitter(rest, self._relative))
            for held, rest in rests
            if len(np.unique(rest.xy[rest.placeable()], axis=0)) > FEWEST_PARTNERS
        ]

    def errors(self, setting: Setting) -> Floats:
        """Return, for each station, the weighted squared errors of its dispersions while it was left out."""
        if setting not in self._errors:
            self._errors[setting] = self._measure(setting)
        return self._errors[setting]

    def _measure(self, setting: Setting) -> Floats:
        xy, values, weights = self._dispersions.xy, self._dispersions.values, self._dispersions.weights
        errors = np.zeros(len(xy))
        for held, fitter in self.parts:
            spline, mixture = fitter.curves(setting)
            positions = spline(xy)
            predicted = mixture.dispersion(cdist(positions[held], positions))
            errors[held] = np.sum(weights[held] * (values[held] - predicted) ** 2, axis=1)
        return errors

    def best(self, settings: Sequence[Setting]) -> Setting:
        """Return the setting with the least error."""
        return min(settings, key=lambda setting: self.errors(setting).sum())

    def beats(self, challenger: Setting, holder: Setting) -> bool:
        """Tell whether one setting gains on another by more than a standard error, as less could be luck."""
        return not within_one_standard_error(self.errors(holder) - self.errors(challenger))


def _groups(xy: Floats, rng: np.random.Generator) -> list[Booleans]:
    """Leave out the places one by one if they are few, or else in random groups."""
    places = len(np.unique(xy, axis=0))
    folds = random_folds(xy, places if places <= _MOST_LEFT_OUT_SINGLY else _GROUPS, rng)
    return [np.isin(np.arange(len(xy)), fold) for fold in folds]


class DeformationFit(NamedTuple):
    """A fitted deformation. ``preferred`` is the smoothing before it was raised to undo a fold."""

    curves: Curves
    setting: Setting
    preferred: float
    stress: float
    folds: bool
    validation: Validation


def fit_deformation(
    dispersions: WeightedDispersions,
    dimensions: int | None,
    smoothing: float | None,
    relative: bool,
    rng: np.random.Generator,
) -> DeformationFit:
    """Scale, smooth and fit the variogram, choosing whichever of dimensions and smoothing is None."""
    fitter, validation = Fitter(dispersions, relative), Validation(dispersions, relative, rng)

    @cache
    def folded(setting: Setting) -> bool:
        return folds(fitter.spline(setting), fitter.dispersions.xy)

    sizes = (2, 3) if dimensions is None else (int(dimensions),)
    smoothings = SMOOTHINGS if smoothing is None else (float(smoothing),)
    setting, preferred = _choose([[Setting(size, each) for each in smoothings] for size in sizes], validation, folded)
    configuration = fitter.configuration(setting.dimensions)
    if not configuration.converged:
        warn(
            f"The scaling of the dispersions did not converge in {MOST_STEPS:,} steps, so the deformation may be "
            "understated. Stations with very few readings are a common cause; try without them."
        )
    if folded(setting):
        _warn_of_fold(setting.smoothing)
    curves = fitter.curves(setting)
    return DeformationFit(curves, setting, preferred.smoothing, configuration.stress, folded(setting), validation)


def _choose(
    ladders: list[list[Setting]], validation: Validation, folded: Callable[[Setting], bool]
) -> tuple[Setting, Setting]:
    """Return the setting to use, and the one that it was raised from. Plainer ladders and rungs come first."""
    chosen = preferred = ladders[0][0]
    for ladder in ladders:
        best = validation.best(ladder) if len(ladder) > 1 else ladder[0]
        unfolded = next((setting for setting in ladder[ladder.index(best) :: -1] if not folded(setting)), ladder[0])
        if unfolded != chosen and not folded(unfolded) and validation.beats(unfolded, chosen):
            chosen, preferred = unfolded, best
    return chosen, preferred


def _warn_of_fold(smoothing: float) -> None:
    remedy = (
        "Even an affine map collapses, so the dispersions hardly depend on one direction; try method='stationary'."
        if np.isinf(smoothing)
        else "Raise smoothing=, or leave it out to have it raised until the fold is gone."
    )
    warn(f"The deformation folds at smoothing={smoothing:g}: distinct places are treated as one. {remedy}")
