"""Score methods at held-out stations, on the folds that come with each network."""

import argparse
from pathlib import Path

from networks import read_network

import xr_nscov  # noqa: F401 (registers the accessor)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("networks", nargs="+", type=Path, help="folders laid out as networks.py describes")
parser.add_argument("--methods", nargs="+", default=["adaptive", "stationary"])
parser.add_argument("--unscored", nargs="+", default=[], help="stations known to be faulty, which stay in the fits")
arguments = parser.parse_args()

print("network method rmse crps coverage")
for folder in arguments.networks:
    data = read_network(folder)
    covariates = ["elevation"] if "elevation" in data.coords else []
    for method in arguments.methods:
        result = data.nscov.cross_validate(method, folds=data["fold"], covariates=covariates)
        # Whatever the screening set aside is scored too, as it is for the peers.
        scored = result.drop_sel(station=arguments.unscored, errors="ignore")
        errors = scored["prediction"] - scored["observed"]
        scores = (
            (errors**2).mean() ** 0.5,
            scored["reading_crps"].mean(),
            scored["inside"].where(errors.notnull()).mean(),
        )
        print(folder.name, method, *(f"{float(score):.5g}" for score in scores), flush=True)
