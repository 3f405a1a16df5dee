"""What covariates add at held-out stations, and what ten of pure noise cost.

Each figure is a CRPS over that with elevation alone, or with no covariate where there is none. A network's covariates
are the further columns of its stations.csv, and any further tables laid out like values.csv. Where stations.csv has a
column ``paper_holdout``, the RMSE at the stations that it marks is given too.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from networks import read_network

import xr_nscov as ns

NOT_COVARIATES = {"time", "station", "lon", "lat", "fold", "paper_fold", "paper_holdout"}
NOISES = 10


def with_covariates(folder: Path, times: int) -> xr.DataArray:
    """Return the first times of a network, with its further tables as coordinates."""
    data, tables = read_network(folder), {path.name.split(".")[0] for path in folder.glob("*.csv*")}
    further = {name: (data.dims, read_network(folder, name).values) for name in sorted(tables - {"values", "stations"})}
    data = data.assign_coords(further)[:times]
    return data[:, data.notnull().any("time")]


def crps(data: xr.DataArray, covariates: list[str]) -> float:
    """Return the mean over the folds, of every reading, whatever the screening made of it."""
    result = data.nscov.cross_validate(folds=data["fold"], covariates=covariates)
    return float(result["reading_crps"].groupby(result["fold"]).mean(...).mean())


def ratios(data: xr.DataArray, cases: list[str], seed: int) -> dict[str, float]:
    """Return a network's figures."""
    plain, rng = ["elevation"] * ("elevation" in data.coords), np.random.default_rng(seed)
    own, base, figures = [str(name) for name in data.coords if name not in NOT_COVARIATES], crps(data, plain), {}
    if "all" in cases:
        figures["all"] = crps(data, own) / base
    for case, axes in (("fixed-noise", 1), ("varying-noise", 2)):
        if case in cases:
            noise = {f"noise{k}": (data.dims[-axes:], rng.standard_normal(data.shape[-axes:])) for k in range(NOISES)}
            figures[case] = crps(data.assign_coords(noise), [*plain, *noise]) / base
    if "paper_holdout" in data.coords:
        held = data["paper_holdout"] == 1
        for case, names in (("holdout rmse", own), ("without", plain)):
            figures[case] = float(data[:, ~held].nscov.fit(covariates=names).check_monitors(data[:, held])["rmse"])
    return figures


if __name__ == "__main__":
    parser, cases = argparse.ArgumentParser(description=__doc__), ["all", "fixed-noise", "varying-noise"]
    parser.add_argument("networks", nargs="+", type=Path, help="folders laid out as networks.py describes")
    parser.add_argument("--cases", nargs="+", default=cases, choices=cases)
    parser.add_argument("--times", type=int, default=365, help="how many of the first times to use")
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    given = parser.parse_args()
    warnings.simplefilter("ignore", ns.NscovWarning)
    rows = {each.name: ratios(with_covariates(each, given.times), given.cases, given.seed) for each in given.networks}
    table = pd.DataFrame(rows).T
    table.loc["geometric mean"] = np.exp(np.log(table[given.cases]).mean())
    print(table.round(3).to_string(na_rep=""))
