"""What a second network adds to a sparse first one, as CRPS at held-out stations over that of the first alone.

The quantity is known at one fold of a network's stations, the second network at four, and the fifth is held out.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from networks import read_network

import xr_nscov as ns


def cheap_sensors(data: xr.DataArray, rng: np.random.Generator) -> xr.DataArray:
    """Simulate sensors that read half again too high, each with a gain of its own, and with 10% noise."""
    gains = 1.5 * rng.normal(1, 0.08, data.sizes["station"])
    return data * gains * rng.lognormal(0, 0.1, data.shape) + 0.1 * float(data.mean())


def unrelated(data: xr.DataArray, rng: np.random.Generator) -> xr.DataArray:
    """Simulate a smooth field at the same stations that has nothing to do with the readings."""
    places = np.column_stack([(each - each.mean()) / each.std() for each in (data["lon"].values, data["lat"].values)])
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=2)) + 0.05 * np.eye(len(places)))
    values = rng.standard_normal((len(data) + 1, len(places))) @ root.T
    return data.copy(data=values[1:] + values[0])


def scores(model: ns.Model, held_out: xr.DataArray) -> tuple[float, float]:
    """Return the CRPS and the coverage of 90% intervals."""
    check = model.check_monitors(held_out)
    return float(check["crps"]), float(check["coverage"])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("networks", nargs="+", type=Path, help="folders laid out as networks.py describes")
parser.add_argument("--unscored", nargs="+", default=[], help="stations known to be faulty, which stay in the fits")
arguments = parser.parse_args()
warnings.simplefilter("ignore", ns.NscovWarning)

print("network source ratio coverage")
for folder in arguments.networks:
    data, rng = read_network(folder), np.random.default_rng(0)
    sources, results = {"sensors": cheap_sensors(data, rng), "unrelated": unrelated(data, rng)}, []
    folds = np.unique(data["fold"])
    for held, known in zip(folds, np.roll(folds, -1), strict=True):
        first, test = data[:, data["fold"] == known], data[:, data["fold"] == held]
        fits = [None, *({name: each[:, data["fold"] != held]} for name, each in sources.items())]
        test = test.drop_sel(station=arguments.unscored, errors="ignore")
        results.append([scores(first.nscov.fit(secondary=each), test) for each in fits])
    (alone, _), *others = np.mean(results, axis=0)
    for name, (crps, coverage) in zip(sources, others, strict=True):
        print(folder.name, name, f"{crps / alone:.3f} {coverage:.3f}", flush=True)
