"""Choosing the smoothing and the dimensions by how well they predict left-out stations' dispersions."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from xr_nscov.arrays import Booleans, Floats
from xr_nscov.covariance.deformation import GaussianMixture, ThinPlateSpline
from xr_nscov.estimation.selection import random_folds, within_one_standard_error
from xr_nscov.methods.deformation.dispersions import FEWEST_PARTNERS, Dispersions
from xr_nscov.methods.deformation.scaling import Configuration, Scaling
from xr_nscov.methods.deformation.thin_plate import Smoother
from xr_nscov.methods.deformation.variogram import fit_mixture

_MOST_LEFT_OUT_SINGLY = 20
_GROUPS = 6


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

    def __init__(self, dispersions: Dispersions, relative: bool) -> None:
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

    def __init__(self, dispersions: Dispersions, relative: bool, rng: np.random.Generator) -> None:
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
