"""Cross-validation of the model, and of the stationary one on the same folds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xr_nscov.diagnostics.cross_validation import ValidationPlan, cross_validate, std_error_of_mean
from xr_nscov.fitted.state import FittedModel, as_method
from xr_nscov.methods import Stationary
from xr_nscov.report.elements import Omission

# The nominal coverage of every interval on the page.
LEVEL = 0.9


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Results of cross-validation on the same folds. A model that is the stationary one has no ``reference``."""

    result: xr.Dataset
    reference: xr.Dataset | None

    def score(self, name: str) -> float:
        """Return one of the model's overall scores."""
        return float(self.result[name])

    @property
    def folds(self) -> int:
        """How many there were."""
        return len(np.unique(self.result["fold"]))

    @cached_property
    def coverage_error(self) -> float:
        """The coverage's standard error, which is never less than that of independent readings."""
        inside = self.result["inside"]
        independent = float(np.sqrt(LEVEL * (1 - LEVEL) / int(inside.count())))
        return max(std_error_of_mean(inside - inside.mean()), independent)

    @cached_property
    def gain(self) -> tuple[float, float] | None:
        """The share by which the CRPS is below the stationary model's, and its standard error."""
        if self.reference is None:
            return None
        gains = (self.reference["reading_crps"] - self.result["reading_crps"]) / self.reference["crps"]
        return float(gains.mean()), std_error_of_mean(gains)


def cross_validate_model(fitted: FittedModel, folds: int, progress: bool) -> CrossValidation | Omission:
    """Cross-validate each model once, with a fold for each place if there are fewer places than folds."""
    if folds == 0:
        return Omission("Cross-validation was skipped (folds=0).")
    # A model that was given other data keeps the stations that are absent from them.
    reporting = np.flatnonzero(np.isfinite(fitted.readings.values).any(axis=0))
    network, options = fitted.readings.take(reporting), fitted.options
    places = len(np.unique(fitted.stations_xy[reporting], axis=0))
    design = ValidationPlan(min(folds, places), level=LEVEL, progress=progress)
    is_stationary = options.covariance is None and as_method(options.method) == Stationary()
    stationary = replace(options, method="stationary", covariance=None)
    try:
        result = cross_validate(network, options, design)
        reference = None if is_stationary else cross_validate(network, stationary, design)
    except ValueError as refusal:
        # This is how a fit refuses the stations that a fold leaves it.
        return Omission(f"Cross-validation is not possible. {refusal}")
    return CrossValidation(result, reference)
