"""What other kinds of map cost on Colorado, as multiples of a plain map of a million cells with standard errors.

The jobs take turns, so that a busy spell of the machine falls on them all.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rioxarray
import xarray as xr
from networks import read_network
from timing import CRS, template

MONTH, RUNS = "1990-07-01", 5


def jobs(folder: Path) -> dict[str, Callable[[], xr.Dataset]]:
    """Return a way to plan each map, the plain one first."""
    data = read_network(folder / "colorado_tmax")
    elevation = {"elevation": rioxarray.open_rasterio(folder / "colorado_elevation.tif", masked=True).load()}
    plain, with_elevation = data.nscov.fit(crs=CRS), data.nscov.fit(covariates=["elevation"], crs=CRS)
    million, tenth = template(data, 1e6), template(data, 1e5)
    return {
        "A million cells": lambda: plain.krige(like=million, time=MONTH),
        "The same with elevation": lambda: with_elevation.krige(like=million, time=MONTH, covariates=elevation),
        "100,000 cell means": lambda: plain.krige(like=tenth, time=MONTH, support="cell"),
        "Ten realisations of 100,000 cells": lambda: plain.simulate(like=tenth, time=MONTH, realisations=10),
    }


def seconds(plan: Callable[[], xr.Dataset]) -> np.ndarray:
    """Return the wall time and the processor time that a map takes to plan and compute."""
    start = np.array([time.perf_counter(), time.process_time()])
    plan().compute()
    return np.array([time.perf_counter(), time.process_time()]) - start


def main(folder: Path) -> None:
    """Print the medians of several runs, after one that compiles the loops."""
    maps = jobs(folder)
    runs = np.array([[seconds(plan) for plan in maps.values()] for _ in range(1 + RUNS)])[1:]
    print("| Map | Seconds | × plain | Processor seconds | × plain |\n|---|---|---|---|---|")
    for number, name in enumerate(maps):
        own, plain = runs[:, number].T, runs[:, 0].T
        cells = [statistics.median(each) for clock in (0, 1) for each in (own[clock], own[clock] / plain[clock])]
        print(f"| {name} | {' | '.join(f'{cell:.2f}' for cell in cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds colorado_tmax and colorado_elevation.tif")
    main(parser.parse_args().data)
