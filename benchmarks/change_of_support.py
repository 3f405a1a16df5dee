"""Recover a grid's cells from its 3 × 3 block means."""

import argparse
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import xr_nscov  # noqa: F401 (registers the accessor)


def block_means(values: xr.DataArray) -> xr.DataArray:
    """Average 3 × 3 cells by area, where all nine have values."""
    area = np.cos(np.radians(values["lat"])).rename("area").drop_attrs()
    means = (values * area).coarsen(lat=3, lon=3).mean() / area.coarsen(lat=3).mean()
    return means.where(values.coarsen(lat=3, lon=3).count() == 9)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("grid", type=Path, help="NetCDF with one (time, lat, lon) variable")
parser.add_argument("--method", default="adaptive")
arguments = parser.parse_args()

cells = xr.load_dataarray(arguments.grid).transpose("time", "lat", "lon").rio.write_crs("EPSG:4326")
cells = cells[:, : cells.sizes["lat"] // 3 * 3, : cells.sizes["lon"] // 3 * 3]
blocks = block_means(cells)
block_values = blocks.to_numpy().repeat(3, axis=1).repeat(3, axis=2)
known = np.isfinite(block_values)

model = blocks.nscov.fit(arguments.method, support="cell")
print(model)
maps = model.krige(like=cells, support="cell", quantiles=[0.05, 0.95]).compute()
truth, prediction, (lower, upper) = cells.to_numpy(), maps["prediction"].to_numpy(), maps["quantiles"].to_numpy()
kriged, plain = (np.sqrt(np.mean((each - truth)[known] ** 2)) for each in (prediction, block_values))
coverage = np.mean(((lower <= truth) & (truth <= upper))[known])
back = block_means(cells.copy(data=prediction))
print(f"RMSE {kriged:.4f}, against {plain:.4f} for the block's value; 90% intervals cover {coverage:.3f}")
print(f"Averaged back, predictions miss the blocks by {float(((back - blocks) ** 2).mean()) ** 0.5:.4f} (RMS)")
sys.exit(not (kriged < plain and 0.85 <= coverage <= 0.95))
