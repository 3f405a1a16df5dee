"""Fit `bayesian-convolution` to cell means: at the size of Fuentes and Smith's, or small enough to check its shortcut.

``large`` fits the snapshot of `convolution_cells`, by Laplace's approximation. It fails if that takes 20 minutes, if
the chains do not converge, or if the model fails that benchmark's checks.

``laplace`` fits a small snapshot twice, with the exact likelihood and with the approximation. It fails if a node's
posterior mean moves by a posterior standard deviation, or the standard errors at points by a tenth on average.
"""

import argparse
import sys
import time
from unittest import mock

import numpy as np
import xarray as xr
from convolution_cells import judge, simulated_snapshot

import xr_nscov as ns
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
    logs = np.log(xr.concat([each.posterior["posterior"].to_dataset() for each in models], "fit", join="outer"))
    means, deviations = logs.mean(["chain", "draw"]), logs.std(["chain", "draw"])
    shifts, widths = (
        abs(means.isel(fit=1) - means.isel(fit=0)) / deviations.isel(fit=0),
        deviations / deviations.isel(fit=0),
    )
    for name in "sill", "range", "smoothness":
        ratios = widths[name].isel(fit=1)
        print(
            f"log {name}: means differ by at most {shifts[name].max():.2f} standard deviations, "
            f"which are {ratios.min():.2f} to {ratios.max():.2f} of the exact ones"
        )
    exact, approximate = (each.predict(snapshot.monitors) for each in models)
    moved = float(abs((approximate["prediction"] - exact["prediction"]) / exact["std_error"]).mean())
    ratio = float((approximate["std_error"] / exact["std_error"]).mean())
    print(f"predictions move by {moved:.3f} standard errors, which are {ratio:.3f} of the exact ones")
    return all(shifts[name].max() < 1 for name in ("sill", "range", "smoothness")) and abs(ratio - 1) < 0.1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["large", "laplace"])
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    sys.exit(not {"large": large, "laplace": laplace}[given.check](given.seed))
