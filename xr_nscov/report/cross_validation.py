"""Cross-validation of the model, and of the stationary one on the same folds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xr_nscov.diagnostics.cross_validation import (
    ValidationPlan,
    cross_validate_screened,
    rival_options,
    screen_for_scores,
    std_error_of_mean,
)
from xr_nscov.diagnostics.monitors import scored_readings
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

    @cached_property
    def scored(self) -> xr.Dataset:
        """The result without the readings that its scores leave out."""
        return scored_readings(self.result)

    @property
    def left_out(self) -> int:
        """How many readings those are."""
        return int(self.result["observed"].count() - self.scored["observed"].count())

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
        inside = self.scored["inside"]
        independent = float(np.sqrt(LEVEL * (1 - LEVEL) / int(inside.count())))
        return max(std_error_of_mean(inside - inside.mean()), independent)

    @cached_property
    def gain(self) -> tuple[float, float] | None:
        """The share by which the CRPS is below the stationary model's, and its standard error."""
        if self.reference is None:
            return None
        gains = (self.reference["reading_crps"] - self.scored["reading_crps"]) / self.reference["crps"]
        return float(gains.mean()), std_error_of_mean(gains)


def cross_validate_model(fitted: FittedModel, folds: int, progress: bool) -> CrossValidation | Omission:
    """Cross-validate each model once, with a fold for each place if there are fewer places than folds."""
    if folds == 0:
        return Omission("Cross-validation was skipped (folds=0).")
    # A model that was given other data keeps the stations that are absent from them.
    reporting = np.flatnonzero(np.isfinite(fitted.readings.values).any(axis=0))
    network = fitted.readings.take(reporting)
    options = replace(fitted.options, solver=fitted.process.anomalies.solver_name)
    places = len(np.unique(fitted.frame.plane.project(network.x, network.y, network.crs), axis=0))
    design = ValidationPlan(min(folds, places), level=LEVEL, progress=progress)
    is_stationary = options.covariance is None and as_method(options.method) == Stationary()
    stationary = rival_options(options, "stationary")
    # The page itself says what is left out of the scores.
    screening = screen_for_scores(network, options, quiet=True)
    try:
        result = cross_validate_screened(screening, options, design)
        reference = None if is_stationary else cross_validate_screened(screening, stationary, design)
    except ValueError as refusal:
        # This is how a fit refuses the stations that a fold leaves it.
        return Omission(f"Cross-validation is not possible. {refusal}")
    return CrossValidation(result, reference)
