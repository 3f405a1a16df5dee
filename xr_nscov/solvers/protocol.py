"""What a solver is given, and what fitting and kriging may ask of it.

A solver solves the universal kriging system (Cressie 1993, section 3.4)::

    [ Σ   F ] [ λ ]   [ c ]
    [ Fᵀ  0 ] [ m ] = [ f ]

``Σ`` is the covariance between the stations' readings and ``F`` their drift; ``c`` and ``f`` are a target's
covariances to them and its drift. It does so for many rows of values at once, each with its own missing stations.

No answer exposes ``Σ⁻¹`` or a (target, station) matrix, so a sparse solver need never form either. Variances are
for a scale of one: the caller multiplies them by each row's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from xr_nscov.arrays import Booleans, Floats, Integers
from xr_nscov.covariance.base import Covariance, Memo, Sites

if TYPE_CHECKING:
    from xr_nscov.solvers.missing import Censoring

# A map's predictions are within this share of a standard error of exact kriging, and so are its standard errors.
MAP_TOLERANCE = 1e-3
# The relative error allowed in a variance. A standard error moves by half as much, which leaves most of the
# map's tolerance to interpolation.
VARIANCE_TOLERANCE = 0.4 * MAP_TOLERANCE


@dataclass(frozen=True, eq=False)
class KrigingSystem:
    """The left-hand side of the kriging equations, for all the stations.

    Attributes
    ----------
    stations
        Points or areas.
    noise
        The variance of each station's readings about the field.
    drift_terms
        How many of a constant and the covariates are estimated in each row. With none, this is simple kriging.
    memo
        Where a solver may keep work that other gaps will need again, such as the stations' covariance matrix.
    """

    covariance: Covariance
    stations: Sites
    noise: Floats
    drift_terms: int
    memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the memo out of a pickle, which it would make many times larger."""
        return vars(self) | {"memo": {}}


class DriftPrior(NamedTuple):
    """Independent Gaussian priors on the drift's coefficients, for rows with too few stations to estimate them."""

    mean: Floats
    variance: Floats


class DualSolution(NamedTuple):
    """The dual form of kriging: a prediction is ``weights · c + coefficients · f``, in each row.

    ``coefficients`` is (row, term), and is the drift's generalised least squares estimate. Only the solver that
    made the (row, station) ``weights`` may use them, as it may leave part of their work until it knows the targets.
    """

    weights: Floats
    coefficients: Floats


class RightHandSide(Protocol):
    """Some targets, in whatever form the solver that made them needs."""

    def take(self, targets: slice | Integers) -> Self:
        """Return some of the targets."""

    def averaged(self, weights: Floats) -> Self:
        """Return the means of joint targets with (mean, target) weights, as targets that are not joint."""


class Solver(Protocol):
    """The kriging equations of (row, station) values that are present where ``observed``.

    Parameters
    ----------
    drift_prior
        Needed if any row's stations cannot determine the drift.
    fill_covariances
        Given if the values will come with their gaps already filled, as from other times: for each row, the
        covariance of the errors of its fills.
    """

    def __init__(
        self,
        system: KrigingSystem,
        observed: Booleans,
        drift_prior: DriftPrior | None = None,
        fill_covariances: Sequence[Floats] | None = None,
    ) -> None: ...

    # What fitting asks.

    def solve(self, values: Floats) -> DualSolution:
        """Return the dual solution for (row, station) values."""

    def apply_precision(self, values: Floats) -> Floats:
        """Multiply each row by the inverse covariance of the stations that it has, with the drift projected out."""

    def squared_mahalanobis(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each row's squared Mahalanobis distance from its drift, and its degrees of freedom."""

    def log_determinant(self) -> Floats:
        """Return each row's ``log|Σ| + log|FᵀΣ⁻¹F|``, which with that distance makes the restricted likelihood."""

    def leave_one_out(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the error and the variance of predicting each value from the rest of its row."""

    def drift_variance(self) -> Floats:
        """Return the variance of the estimate of each drift coefficient, in a row without gaps."""

    # What kriging asks.

    def right_hand_side(self, targets: Sites, joint: bool = False, memo: Memo | None = None) -> RightHandSide:
        """Prepare to predict at some places; if ``joint``, also their sums and the covariances of their errors.

        Solvers on the same stations can share work on the same targets through one ``memo``.
        """

    def block_right_hand_side(self, blocks: Sequence[tuple[Sites, Floats]]) -> RightHandSide:
        """Prepare to predict weighted means jointly, given the nodes and the weights of each."""

    def predict(self, solution: DualSolution, targets: Any) -> Floats:
        """Return the (row, target) predictions for a `RightHandSide`."""

    def error_variance(self, targets: Any, noise: Floats | float = 0.0, exact: bool = True) -> Floats:
        """Return the (row, target) kriging variance, of readings with this ``noise``.

        Unless ``exact``, it may be off by `VARIANCE_TOLERANCE`.
        """

    def error_variance_of_sums(self, targets: Any, weights: Floats) -> Floats:
        """Return the (row, sum) kriging variance of sums of joint targets, with (row, sum, target) weights.

        Without gaps, one row of weights may serve all the rows.
        """

    def error_covariance(self, targets: Any, row: int) -> Floats:
        """Return the covariance between joint targets' kriging errors in one row."""

    def gains_from_clusters(self, size: int) -> bool:
        """Tell whether inexact variances are quicker for so many targets if those lie close together."""

    def local_tiles(self, positions: Floats, most: int) -> list[Integers] | None:
        """Cut targets into tiles of at most so many that draw on the same few stations; None if all draw on all."""

    # What simulation asks.

    def solve_simulated(self, field: Floats, normals: Floats) -> DualSolution:
        """Solve for a simulated (row, station) field as the stations would read it.

        ``normals`` are (row, 2, station + term) standard normals, for the noise and for the errors of any fills.
        """

    def draw_censored(
        self, values: Floats, censoring: "Censoring", scales: Floats, sweeps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return the values with the censored ones drawn given all the rest, and with their conditional means.

        Sampling starts from ``values``, whose rows have these ``scales``.
        """
