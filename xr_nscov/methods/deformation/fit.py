"""From dispersions to a deformation that does not fold, and its variogram."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from xr_nscov.messages import warn
from xr_nscov.methods.deformation.dispersion_model import Curves, Fitter, Setting, Validation
from xr_nscov.methods.deformation.dispersions import Dispersions
from xr_nscov.methods.deformation.folding import folds
from xr_nscov.methods.deformation.scaling import MOST_STEPS

SMOOTHINGS = (np.inf, 1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 0.0)


class DeformationFit(NamedTuple):
    """A fitted deformation. ``preferred`` is the smoothing before it was raised to undo a fold."""

    curves: Curves
    setting: Setting
    preferred: float
    stress: float
    folds: bool
    validation: Validation


def fit_deformation(
    dispersions: Dispersions, dimensions: int | None, smoothing: float | None, relative: bool, rng: np.random.Generator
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
