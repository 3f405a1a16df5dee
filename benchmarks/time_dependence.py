"""Check monthly means at held-out stations, or the filling of artificial gaps from neighbouring days."""

import argparse
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import xarray as xr
from networks import read_network

import xr_nscov  # noqa: F401 (registers the accessor)


def places(data: xr.DataArray) -> gpd.GeoSeries:
    """Return the stations as points."""
    return gpd.GeoSeries.from_xy(data["lon"], data["lat"], crs="EPSG:4326")


def months(data: xr.DataArray) -> bool:
    """Report how often 90% intervals hold the mean of a month without gaps."""
    inside = []
    for fold in np.unique(data["fold"]):
        held, model = data[:, data["fold"] == fold], data[:, data["fold"] != fold].nscov.fit()
        result = model.predict(places(held), period="MS", target="measurement", quantiles=[0.05, 0.95])
        truth, (lower, upper) = held.resample(time="MS").mean(skipna=False).to_numpy(), result["quantiles"].to_numpy()
        inside += list(((lower <= truth) & (truth <= upper))[np.isfinite(truth)])
    print(f"{len(inside)} station-months: 90% intervals cover {np.mean(inside):.3f}")
    return 0.85 <= np.mean(inside) <= 0.95


def gaps(data: xr.DataArray) -> bool:
    """Report the error in a tenth of the readings, and a fiftieth of whole days, removed at random."""
    rng, truth = np.random.default_rng(0), data.to_numpy()
    days = np.broadcast_to(rng.random((len(data), 1)) < 0.02, data.shape)
    kinds = {"single readings": (rng.random(data.shape) < 0.1) & ~days, "whole days": days}
    errors = []
    for autoregressive in (False, True):
        model = data.where(~(days | kinds["single readings"])).nscov.fit(autoregressive=autoregressive)
        result = model.predict(places(data), target="measurement", quantiles=[0.05, 0.95])
        lower, upper = result["quantiles"].to_numpy()
        for kind, removed in kinds.items():
            errors.append(np.sqrt(np.nanmean((result["prediction"].to_numpy() - truth)[removed] ** 2)))
            coverage = np.mean(((lower <= truth) & (truth <= upper))[removed & np.isfinite(truth)])
            print(f"{autoregressive=}, {kind}: RMSE {errors[-1]:.3f}, 90% intervals cover {coverage:.3f}")
    return errors[2] < errors[0] and errors[3] < errors[1]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("check", choices=["months", "gaps"])
parser.add_argument("network", type=Path, help="a folder laid out as networks.py describes")
arguments = parser.parse_args()
sys.exit(not {"months": months, "gaps": gaps}[arguments.check](read_network(arguments.network)))
