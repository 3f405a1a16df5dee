"""Fit both Bayesian methods to real networks with their default options, and fail unless every fit converges.

Each network is a folder that `networks.read_network` reads. R-hat is worked out afresh from ``model.posterior``.
"""

import argparse
import sys
import time
import warnings
from itertools import product
from pathlib import Path

import arviz_stats
import numpy as np
import xarray as xr
from networks import read_network

import xr_nscov as ns

NETWORKS = ("piemonte_pm10", "newyork_ozone", "croatia_temp")
METHODS = {method.name: method for method in (ns.BayesianDeformation, ns.BayesianConvolution)}
MOST_STATIONS, HIGHEST_R_HAT, MOST_DIVERGENT = 50, 1.05, 0.01


def thinned(data: xr.DataArray, seed: int) -> xr.DataArray:
    """Keep the stations with readings; of a large network, some that the seed picks."""
    data = data.dropna("station", how="all")
    return data.isel(station=np.sort(np.random.default_rng(seed).permutation(data.sizes["station"])[:MOST_STATIONS]))


def converges(data: xr.DataArray, method: str, seed: int) -> bool:
    """Fit and report."""
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Set aside")
        chains = data.nscov.fit(METHODS[method](progress=False), seed=seed).posterior
    seconds, draws = time.perf_counter() - began, chains["posterior"].to_dataset()
    # What is held fixed, such as the two stations that a deformation leaves in place, has only rounding errors.
    varies = draws.std(["chain", "draw"]) > 1e-10 * abs(draws).max()
    r_hat = float(arviz_stats.rhat(draws).where(varies).max().to_dataarray().max())
    divergent = float(chains["sample_stats"]["diverging"].mean())
    print(
        f"{data.name}, {method}, seed {seed}: {draws.sizes['draw']:,} draws a chain, R-hat {r_hat:.3f}, "
        f"{divergent:.2%} divergent, {seconds:.0f} s",
        flush=True,
    )
    return r_hat < HIGHEST_R_HAT and divergent < MOST_DIVERGENT


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds a folder for each network")
    parser.add_argument("--networks", nargs="+", default=NETWORKS)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    given = parser.parse_args()
    passed = [
        converges(thinned(read_network(given.folder / name), seed), method, seed)
        for name, method, seed in product(given.networks, given.methods, given.seeds)
    ]
    sys.exit(not all(passed))
