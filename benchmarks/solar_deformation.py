"""Check the deformation on the solar radiation dispersions of Sampson and Guttorp (1992, Table 1)."""

import argparse
import sys
import warnings
from pathlib import Path

import geopandas as gpd
import pandas as pd

from xr_nscov import NscovWarning
from xr_nscov.diagnostics.deformation import deform
from xr_nscov.methods import Deformation


def main(folder: Path) -> bool:
    """Print the figures, and tell whether the checks hold."""
    dispersions = pd.read_csv(folder / "dispersions.csv", index_col="station")
    stations = pd.read_csv(folder / "stations.csv", index_col="station")
    points = gpd.GeoDataFrame(stations, geometry=gpd.points_from_xy(stations.lon, stations.lat), crs=4326)
    with warnings.catch_warnings(action="ignore", category=NscovWarning):  # Folds are printed below.
        # The paper's example weighs all pairs alike.
        exact = deform(dispersions, points, options=Deformation(dimensions=2, smoothing=0, weighting=0))
        weighted = deform(dispersions, points, options=Deformation(dimensions=2, smoothing=0))
    automatic = deform(dispersions, points)

    on_map, scaled = exact["map_residual_sd"].item(), exact["residual_sd"].item()
    furthest, distance = exact["displacement"].idxmax().item(), exact["displacement"].max().item()
    checks = {
        f"residual SD on map distances {on_map:.4f}, expected 0.107": round(on_map, 3) == 0.107,
        f"residual SD after unsmoothed scaling {scaled:.4f}, expected 0.010": round(scaled, 3) == 0.010,
        f"station {furthest:g} moves furthest ({distance / 1000:.0f} km), expected station 1": furthest == 1,
        "the automatic fit does not fold": not automatic["folds"].item(),
    }
    for description, holds in checks.items():
        print("ok  " if holds else "FAIL", description)
    for name, fit in {"unweighted": exact, "weighted": weighted, "automatic": automatic}.items():
        print(
            f"{name}: {fit.sizes['axis']} dimensions, smoothing {fit['smoothing'].item():g}, "
            f"residual SD {fit['residual_sd'].item():.4f}, folds {fit['folds'].item()}"
        )
    return all(checks.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds dispersions.csv and stations.csv")
    sys.exit(0 if main(parser.parse_args().folder) else 1)
