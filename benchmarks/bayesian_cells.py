"""Fit `bayesian-convolution` to cell means: at the size of Fuentes and Smith's, or small enough to check its shortcut.

``large`` fits the snapshot of `convolution_cells`, by Laplace's approximation. It fails if that takes 20 minutes, if
the chains do not converge, or if the model fails that benchmark's checks.

``laplace`` fits a small snapshot twice, with the exact likelihood and with the approximation. It fails if the posterior
mean of the local variance or range moves by a posterior standard deviation, or the standard errors at points by a tenth
on average. It also prints the same for the nodes' parameters, which so few cells cannot tell from the broad field's.
"""

import argparse
import sys
import time
from unittest import mock

import numpy as np
from convolution_cells import judge, simulated_snapshot

import xr_nscov as ns
from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.covariance.ellipses import LocalCorrelation
from xr_nscov.methods.bayesian_convolution import likelihood

LIMIT_SECONDS = 20 * 60


def large(seed: int) -> bool:
    """Fit 81 × 87 cells with the default options."""
    snapshot = simulated_snapshot(seed=seed)
    wall, processor = time.perf_counter(), time.process_time()
    model = snapshot.cells.nscov.fit(ns.BayesianConvolution(progress=False), support="cell")
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    print(model, f"{wall:.0f} s, of which {processor:.0f} s on this process's processor", sep="\n", flush=True)
    return judge(model, snapshot) and wall < LIMIT_SECONDS and "NOT CONVERGED" not in repr(model)


def laplace(seed: int) -> bool:
    """Compare the two posteriors of 14 × 14 cells, which make one block, and their predictions."""
    snapshot, method = simulated_snapshot(14, 14, seed, 200), ns.BayesianConvolution(nodes=2, chains=2, progress=False)
    models = [snapshot.cells.nscov.fit(method, support="cell", transform=None)]
    with mock.patch.object(likelihood, "can_be_sampled", return_value=False):
        models.append(snapshot.cells.nscov.fit(method, support="cell", transform=None))
    assert ["Laplace" in repr(each) for each in models] == [False, True]
    shifts = [
        compare(f"nodes' {name}", *(each.posterior["posterior"][name].values.reshape(-1, 4) for each in models))
        for name in ("sill", "range", "smoothness")
    ]
    local = [local_draws(each) for each in models]
    shifts += [compare(f"local {name}", *(each[name] for each in local)) for name in local[0]]
    exact, approximate = (each.predict(snapshot.monitors) for each in models)
    moved = float(abs((approximate["prediction"] - exact["prediction"]) / exact["std_error"]).mean())
    ratio = float((approximate["std_error"] / exact["std_error"]).mean())
    print(f"predictions move by {moved:.3f} standard errors, which are {ratio:.3f} of the exact ones")
    return max(shifts) < 1 and abs(ratio - 1) < 0.1


def local_draws(model: ns.Model) -> dict[str, Floats]:
    """Return (draw, place) values of what ``local_parameters`` maps, at every tenth cell."""
    process = model._fitted.process
    stations, covariances = process.anomalies.stations, [draw.covariance for draw in process.posterior.draws]
    xy = stations.xy[::10]
    return {
        "variance": np.array([each.variance(Sites.at(xy)) for each in covariances]),
        "range": np.array([LocalCorrelation.of(each, stations).ellipses(xy)[0] for each in covariances]),
    }


def compare(name: str, exact: Floats, approximate: Floats) -> float:
    """Print how the logarithms of (draw, place) values differ, and return their means' largest shift."""
    one, other = np.log(exact), np.log(approximate)
    shift, widths = (
        np.max(abs(other.mean(axis=0) - one.mean(axis=0)) / one.std(axis=0)),
        other.std(axis=0) / one.std(axis=0),
    )
    print(
        f"{name}: means differ by at most {shift:.2f} standard deviations, "
        f"which are {widths.min():.2f} to {widths.max():.2f} of the exact ones"
    )
    return float(shift)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["large", "laplace"])
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    sys.exit(not {"large": large, "laplace": laplace}[given.check](given.seed))
