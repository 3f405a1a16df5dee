"""Score methods at held-out stations, on the folds that come with each network."""

import argparse
from pathlib import Path

from networks import read_network

import xr_nscov  # noqa: F401 (registers the accessor)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("networks", nargs="+", type=Path, help="folders laid out as networks.py describes")
parser.add_argument("--methods", nargs="+", default=["adaptive", "stationary"])
arguments = parser.parse_args()

print("network method rmse crps coverage")
for folder in arguments.networks:
    data = read_network(folder)
    covariates = ["elevation"] if "elevation" in data.coords else []
    for method in arguments.methods:
        result = data.nscov.cross_validate(method, folds=data["fold"], covariates=covariates)
        print(folder.name, method, *(f"{float(result[name]):.5g}" for name in ("rmse", "crps", "coverage")), flush=True)
