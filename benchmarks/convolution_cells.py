"""Fit one simulated snapshot of 81 × 87 cell means, the size of Fuentes and Smith's, and check it against monitors.

The true sill and range each vary fourfold. The run fails if the fit takes five minutes, if the fitted logarithm of
either correlates with the truth at under 0.7, or if 90% intervals cover under 0.85 or over 0.95 of the monitors, or
of the fifth of them where the sill is highest.
"""

import argparse
import sys
import time
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import xarray as xr
from scipy import fft

import xr_nscov as ns

CRS, CELL = "EPSG:5070", 36_000
# A cell's mean is taken over so many points a side.
POINTS = 9
# The exponential correlation's least and greatest range, in metres.
RANGES = (CELL, 4 * CELL)


class Snapshot(NamedTuple):
    """Cell means, the true ``sill`` and ``range`` at the cells, and exact readings at some points."""

    cells: xr.DataArray
    truth: xr.Dataset
    monitors: gpd.GeoDataFrame


def exponential_field(ranges: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a field of unit variance whose range, in steps, varies from point to point.

    One white noise is filtered to several ranges, and each point interpolates between them. That is Higdon's kernel
    convolution, so the truth is not one of the fitted family.
    """
    shape = [fft.next_fast_len(side + int(8 * ranges.max())) for side in ranges.shape]
    lags = np.hypot(*np.meshgrid(*(fft.fftfreq(side, 1 / side) for side in shape), indexing="ij"))
    noise, field = fft.rfft2(rng.standard_normal(shape)), np.zeros(ranges.shape)
    levels = np.linspace(np.log(ranges.min()), np.log(ranges.max()), 9)
    for level, indicator in zip(levels, np.eye(len(levels)), strict=True):
        spectrum = np.maximum(fft.rfft2(np.exp(-lags / np.exp(level))).real, 0)
        stationary = fft.irfft2(noise * np.sqrt(spectrum), shape)[: len(field), : field.shape[1]]
        field += np.interp(np.log(ranges), levels, indicator) * stationary
    return field


def simulated_snapshot(rows: int = 81, columns: int = 87, seed: int = 0, monitors: int = 2000) -> Snapshot:
    """Return a field whose sill peaks in the centre, and whose range grows toward the east."""
    rng, step = np.random.default_rng(seed), CELL / POINTS
    y, x = (step * (np.arange(count * POINTS) - (count * POINTS - 1) / 2) for count in (rows, columns))
    fine = xr.Dataset(coords={"y": 2e6 - y, "x": x})
    north, east = np.meshgrid(-y / y.max(), x / x.max(), indexing="ij")
    sill = 4 ** np.exp(-(east**2 + north**2) / 0.5)
    ranges = RANGES[0] * (RANGES[1] / RANGES[0]) ** (0.5 + np.sin(np.pi / 2 * east) / 2)
    level = np.sqrt(sill) * exponential_field(ranges / step, rng)
    fine = fine.assign(level=(("y", "x"), level), sill=(("y", "x"), sill), range=(("y", "x"), ranges))
    means = fine.coarsen(y=POINTS, x=POINTS).mean().rio.write_crs(CRS)
    row, column = np.unravel_index(rng.choice(level.size, monitors, replace=False), level.shape)
    places = gpd.points_from_xy(fine["x"][column], fine["y"][row], crs=CRS)
    readings = gpd.GeoDataFrame({"level": level[row, column]}, geometry=places)
    return Snapshot(means["level"], means[["sill", "range"]], readings)


def judge(model: ns.Model, snapshot: Snapshot) -> bool:
    """Print how well a model recovers the truth, and tell whether that is well enough."""
    maps, correlations = model.local_parameters(like=snapshot.cells).compute(), []
    for fitted, true in (("variance", "sill"), ("range", "range")):
        correlations.append(float(xr.corr(np.log(maps[fitted]), np.log(snapshot.truth[true]))))
        print(f"log {true}: correlation with the truth {correlations[-1]:.2f}")
    start = time.process_time()
    inside = model.check_monitors(snapshot.monitors)["inside"].to_numpy()
    places = {axis: xr.DataArray(getattr(snapshot.monitors.geometry, axis).to_numpy()) for axis in "xy"}
    sills = snapshot.truth["sill"].sel(places, method="nearest").to_numpy()
    coverages = inside.mean(), inside[sills > np.quantile(sills, 0.8)].mean()
    print("90% intervals cover {:.3f} of the monitors, and {:.3f} in the centre".format(*coverages))
    print(f"The check took {time.process_time() - start:.0f} s on the processor")
    return min(correlations) > 0.7 and all(0.85 <= each <= 0.95 for each in coverages)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    snapshot = simulated_snapshot(seed=parser.parse_args().seed)
    wall, processor = time.perf_counter(), time.process_time()
    model = snapshot.cells.nscov.fit("convolution", support="cell")
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    print(model, f"{wall:.0f} s, of which {processor:.0f} s on the processor", sep="\n", flush=True)
    sys.exit(not (judge(model, snapshot) and wall < 300))
