"""Measure what screening costs: its time beside a fit without it, and its false alarms on clean fields."""

import argparse
import statistics
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from networks import read_network
from timing import seconds, simulated_network

import xr_nscov as ns

FIELDS = {
    "gaussian": lambda z: 10 + z,
    "lognormal": np.exp,
    "mostly zero": lambda z: np.maximum(z - 0.3, 0) ** 2,
}


def time_ratio(data: xr.DataArray, runs: int = 5) -> float:
    """Return the median ratio of a default fit's time to that of one with ``outliers="keep"``."""
    fit = partial(data.nscov.fit, covariates=["elevation"] if "elevation" in data.coords else [])
    fit()
    return statistics.median(seconds(fit) / seconds(partial(fit, outliers="keep")) for _ in range(runs))


def share_set_aside(kind: str, seed: int) -> float:
    """Screen a clean, persistent field on a network of a random size, which is clustered for odd seeds."""
    rng = np.random.default_rng([seed, 1])
    stations, times = rng.integers(20, 120), rng.choice([1, 30, 90, 365])
    xy = rng.random((stations, 2))
    xy[: seed % 2 * stations // 2] *= 0.2
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(xy - xy[:, None], axis=-1) / 0.3) + 0.05 * np.eye(stations))
    level, *z = rng.standard_normal((times + 1, stations)) @ root.T
    for time in range(1, times):
        z[time] = 0.6 * z[time - 1] + 0.8 * z[time]
    values = np.where(rng.random((times, stations)) < 0.1, np.nan, FIELDS[kind](0.5 * level + np.array(z)))
    coords = {"time": xr.date_range("2001", periods=times), "lon": ("station", 5 * xy[:, 0])}
    data = xr.DataArray(values, coords | {"lat": ("station", 40 + 4 * xy[:, 1])}, ("time", "station"))
    weight = data.nscov.fit("stationary", transform=None, mean="constant").screening["weight"]
    return float(1 - weight.mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["time", "clean"])
    parser.add_argument("networks", nargs="*", type=Path, help="more networks to time, as networks.py describes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ns.NscovWarning)
    if arguments.part == "time":
        networks = {"ozone": ns.datasets.midwest_ozone(), "500 simulated": simulated_network(500, 100)}
        for name, data in (networks | {folder.name: read_network(folder) for folder in arguments.networks}).items():
            print(f"{name}: {time_ratio(data):.2f} times as long", flush=True)
    else:
        for kind in FIELDS:
            shares = [share_set_aside(kind, seed) for seed in range(50)]
            print(f"{kind}: {np.count_nonzero(shares)} of {len(shares)} fits set any aside; at most {max(shares):.2%}")
