"""Check intervals for area means where the truth is known: stations drawn from the cells of a grid."""

import argparse
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from networks import read_network

import xr_nscov  # noqa: F401 (registers the accessor)

WIDTH, HEIGHT = 20, 10

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("network", type=Path, help="a folder laid out as networks.py describes")
parser.add_argument("grid", type=Path, help="NetCDF with one (time, lat, lon) variable")
parser.add_argument("--method", default="adaptive")
arguments = parser.parse_args()

grid = xr.load_dataarray(arguments.grid).sortby(["lat", "lon"])
half = float(grid["lon"][1] - grid["lon"][0]) / 2
boxes, means = [], []
for west in np.arange(float(grid["lon"][0]) - half, float(grid["lon"][-1]) + half - WIDTH + 1e-6, WIDTH):
    for south in np.arange(float(grid["lat"][0]) - half, float(grid["lat"][-1]) + half - HEIGHT + 1e-6, HEIGHT):
        cells = grid.sel(lon=slice(west, west + WIDTH), lat=slice(south, south + HEIGHT))
        if cells.notnull().all():
            boxes.append(shapely.box(west, south, west + WIDTH, south + HEIGHT))
            means.append(cells.weighted(np.cos(np.radians(cells["lat"]))).mean(["lat", "lon"]))

model = read_network(arguments.network).nscov.fit(arguments.method)
result = model.block_average(gpd.GeoSeries(boxes, crs="EPSG:4326"), quantiles=[0.05, 0.95])
truth, (lower, upper) = np.transpose(means), result["quantiles"].to_numpy()
coverage = np.mean((lower <= truth) & (truth <= upper))
error = np.sqrt(np.mean((result["prediction"].to_numpy() - truth) ** 2))
print(f"{len(boxes)} boxes of {WIDTH}° × {HEIGHT}°: RMSE {error:.4f}, 90% intervals cover {coverage:.3f}")
sys.exit(not 0.85 <= coverage <= 0.95)
