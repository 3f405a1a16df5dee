"""Non-negative least squares, NNLS (Lawson and Hanson 1974), with a ceiling on the sum of the coefficients.

    minimise |w · (A x − b)|²   subject to   x ≥ 0,  Σ x ≤ ceiling

This fits the sills of a nested variogram: it is valid if none is negative, and their sum cannot exceed the variance.
"""

import numpy as np
from scipy.optimize import nnls

from xr_nscov.arrays import Floats

# Neighbouring ranges give nearly collinear columns, for which SciPy's default of three steps a column may not do.
_STEPS_FOR_A_COLUMN = 100
# The row that imposes the ceiling outweighs the design by this factor. More holds it closer, but costs digits.
_CEILING_WEIGHT = 1e3


def bounded_nnls(design: Floats, target: Floats, weights: Floats, ceiling: float = np.inf) -> Floats:
    """Return the coefficients ``x``, given the factor ``w`` on each residual."""
    design, target, steps = weights[:, None] * design, weights * target, _STEPS_FOR_A_COLUMN * design.shape[1]
    solution = nnls(design, target, maxiter=steps)[0]
    if solution.sum() <= ceiling:
        return solution
    # The ceiling binds, so it holds as an equation. One heavy row nearly imposes that, and rescaling makes it exact.
    heavy = _CEILING_WEIGHT * np.linalg.norm(design)
    design, target = np.vstack([design, np.full(design.shape[1], heavy)]), np.append(target, heavy * ceiling)
    solution = nnls(design, target, maxiter=steps)[0]
    return solution * max(ceiling, 0) / max(solution.sum(), 1e-300)
