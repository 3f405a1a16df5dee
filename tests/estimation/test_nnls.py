import numpy as np
import pytest
from scipy.optimize import minimize

from xr_nscov.estimation.nnls import bounded_nnls


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("ceiling", [1.0, 100.0])
def test_the_solution_is_a_general_optimisers_at_any_scale_of_the_weights(ceiling, scale):
    rng = np.random.default_rng(0)
    design, weights = rng.standard_normal((20, 4)), rng.uniform(1, 2, 20)
    target = design @ [1, -1, 0.8, 0.6]
    expected = minimize(
        lambda x: np.mean((weights * (design @ x - target)) ** 2),
        np.zeros(4),
        bounds=[(0, None)] * 4,
        constraints={"type": "ineq", "fun": lambda x: ceiling - x.sum()},
        tol=1e-12,
    )
    found = bounded_nnls(design, target, scale * weights, ceiling)
    np.testing.assert_allclose(found, expected.x, atol=1e-5)
    assert found.sum() <= ceiling + 1e-12
