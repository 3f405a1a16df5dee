"""Repeat the simulation of Damian, Sampson and Guttorp (2001, section 4), and count how often intervals cover.

Usage: python benchmarks/damian_simulation.py [data sets]

The paper does not list its sites, so each data set has ten new ones in a square of 300 km.
"""

import sys

import numpy as np
from scipy.spatial.distance import cdist

from xr_nscov import BayesianDeformation, Matern
from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.estimation.convergence import worst_mixing
from xr_nscov.estimation.inputs import CovarianceEstimate, Replicates
from xr_nscov.kriging.process import Trace

SITES, REPLICATES, SIDE, DECAY, STRETCHES = 10, 400, 300_000, 0.003 / 1000, np.array([2.3, 0.9])
METHOD = BayesianDeformation(smoothness=0.5, variation=0, progress=False)


def simulate(rng: np.random.Generator) -> tuple[Replicates, Floats]:
    """Return a data set and its true covariance matrix."""
    xy, angle = SIDE * rng.random((SITES, 2)), np.pi * rng.random()
    deformed = xy @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * STRETCHES
    truth = np.exp(-DECAY * cdist(deformed, deformed))
    values = rng.multivariate_normal(np.zeros(SITES), truth, REPLICATES, method="cholesky")
    return Replicates(Sites.at(xy), values, 0, np.zeros(SITES)), truth


def covariances(traces: dict[str, Trace]) -> Trace:
    """Return every draw of the covariance between each pair of sites."""
    first, second = np.triu_indices(SITES, 1)
    position, share = traces["position"].values, traces["common_share"].values[..., None]
    distance = np.linalg.norm(position[:, :, first] - position[:, :, second], axis=-1)
    correlation = share + (1 - share) * np.exp(-distance / traces["range"].values[..., None])
    return Trace(("pair",), traces["variance"].values[..., :1] * correlation)


def covered(values: Floats, truth: Floats | float) -> float:
    """Return the share of the 95% intervals that hold the truth."""
    low, high = np.quantile(values, [0.025, 0.975], axis=(0, 1))
    return float(np.mean((low <= truth) & (truth <= high)))


def trial(seed: int) -> dict[str, float]:
    """Fit one data set."""
    rng = np.random.default_rng(seed)
    sample, truth = simulate(rng)
    posterior = METHOD.estimate(sample, CovarianceEstimate(Matern(sill=1, range=SIDE), np.zeros(SITES)), rng).posterior
    traces = posterior.traces | {"covariance": covariances(posterior.traces)}
    variance = (traces["variance"].values + traces["nugget"].values)[..., 0]
    return {
        "covariances covered": covered(traces["covariance"].values, truth[np.triu_indices(SITES, 1)]),
        "variance covered": covered(variance, 1),
        "stretch ratio covered": covered(traces["stretch_ratio"].values, STRETCHES[0] / STRETCHES[1]),
        "stretch ratio": np.median(traces["stretch_ratio"].values),
        "width of the variance's interval": np.ptp(np.quantile(variance, [0.025, 0.975])),
        "R-hat": max(worst_mixing(trace)[0] for trace in traces.values()),
    }


def main(count: int) -> bool:
    """Print the figures, and tell whether they pass."""
    trials = [trial(seed) for seed in range(count)]
    figures = {name: np.array([each[name] for each in trials]) for name in trials[0]}
    for name, values in figures.items():
        print(f"{name}: mean {values.mean():.3f} ± {values.std(ddof=1) / count**0.5:.3f}, highest {values.max():.3f}")
    return 0.9 <= figures["covariances covered"].mean() <= 0.99 and figures["R-hat"].max() < 1.05


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if len(sys.argv) > 1 else 20))
