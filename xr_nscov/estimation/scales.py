"""How rough each time step is: ``w(t)``, shrunk toward the usual by an inverse gamma prior."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln

from xr_nscov.arrays import Floats
from xr_nscov.kriging.field import Kriger, Layer
from xr_nscov.kriging.process import ScalePrior

_FREEDOM_RANGE = (4.0, 1000.0)


def fit_scales(layer: Layer, optimism: float = 1.0) -> tuple[Layer, ScalePrior]:
    """Return the layer with a scale for each row, and the prior that makes its rows most likely."""
    energy, count = Kriger(layer).energy()
    level = max(float(energy.sum()) / max(float(count.sum()), 1), 1e-12)

    def deviance(logs: Floats) -> float:
        freedom = np.exp(logs[0])
        rate = level * np.exp(logs[1]) * (freedom - 2)
        normaliser = gammaln((freedom + count) / 2) - gammaln(freedom / 2) - count / 2 * np.log(rate / level)
        return float(np.mean((freedom + count) / 2 * np.log1p(energy / rate) - normaliser))

    logs = minimize(deviance, [np.log(20), 0], method="L-BFGS-B", bounds=[np.log(_FREEDOM_RANGE), (-3, 3)]).x
    prior = ScalePrior(float(np.exp(logs[0])), float(level * np.exp(logs[1])), optimism)
    return replace(layer, scales=prior.update(energy, count)), prior
