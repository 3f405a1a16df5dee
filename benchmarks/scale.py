"""Growth with cells, times, stations and polygons."""

import tempfile
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from timing import CRS, DAY, ordinary_kriging, seconds, simulated_network, template

import xr_nscov as ns
from xr_nscov.methods import METHODS


def growth() -> None:
    """Multiply the cells, the times and the stations by ten, one at a time."""

    def map_seconds(cells: float = 2.5e5, times: int = 10, stations: int = 100) -> float:
        data = simulated_network(stations, times)
        model, grid = ordinary_kriging(data), template(data, cells)
        return seconds(lambda: model.krige(like=grid).compute(), runs=1 if stations > 100 else 3)

    base = map_seconds()
    print(f"  250,000 cells, 10 times, 100 stations: {base:.2f} s")
    for name, size in {"cells": 2.5e6, "times": 100, "stations": 1000}.items():
        print(f"  ten times the {name}: {map_seconds(**{name: size}) / base:.1f}×")


def geotiff() -> None:
    """Write one day of ozone at ten and at a hundred million cells."""
    ozone = ns.datasets.midwest_ozone()
    model = ozone.nscov.fit(crs=CRS)
    for cells in (1e7, 1e8):
        with tempfile.TemporaryDirectory() as folder:
            maps = model.krige(like=template(ozone, cells), time=DAY)
            print(
                f"  {cells:,.0f} cells: {seconds(lambda maps=maps, folder=folder: maps.nscov.to_geotiff(folder)):.1f} s"
            )


def statistic() -> None:
    """Map the ozone season's fourth-highest day, with its 90% interval and its chance of passing 85 ppb."""
    ozone = ns.datasets.midwest_ozone()
    wanted = {"period": "all", "statistic": ns.Highest(4), "quantiles": [0.05, 0.95], "exceed": [85]}
    maps, start = ozone.nscov.fit(crs=CRS).krige(like=template(ozone, 2.5e5), **wanted), time.process_time()
    print(f"  250,000 cells, 89 days: {seconds(maps.compute):.1f} s, {time.process_time() - start:.1f} processor s")


def zarr() -> None:
    """Write a year of daily maps of a million cells."""
    data = simulated_network(150, 365)
    maps = data.nscov.fit(crs=CRS).krige(like=template(data, 1e6))
    with tempfile.TemporaryDirectory() as folder:
        taken = seconds(lambda: maps.nscov.to_zarr(Path(folder) / "maps.zarr"))
    print(f"  365 dates × 1,000,000 cells: {taken:.0f} s")


def polygons() -> None:
    """Average every day of ozone over 3,000 polygons that tile the network."""
    ozone = ns.datasets.midwest_ozone()
    model, region = ozone.nscov.fit(), shapely.box(-93, 37, -83, 44)
    seeds = shapely.multipoints(np.random.default_rng(0).uniform([-93, 37], [-83, 44], (3000, 2)))
    cells = gpd.GeoSeries(shapely.get_parts(shapely.voronoi_polygons(seeds)), crs="EPSG:4326").intersection(region)
    print(f"  3,000 polygons × 89 dates: {seconds(lambda: model.block_average(cells)):.1f} s")


def methods() -> None:
    """Map a day of ozone on a million cells by each method that is not Bayesian."""
    ozone = ns.datasets.midwest_ozone()
    for method in (each.name for each in METHODS if not each.name.startswith("bayesian")):
        maps = ozone.nscov.fit(method, transform=None, crs=CRS).krige(like=template(ozone, 1e6), time=DAY)
        print(f"  {method}: {seconds(maps.compute, runs=3):.1f} s")


def fits() -> None:
    """Fit the shipped networks with the defaults."""
    ozone, tmax = ns.datasets.midwest_ozone(), ns.datasets.colorado_tmax()
    print(f"  Midwest ozone: {seconds(ozone.nscov.fit, runs=3):.1f} s")
    print(f"  Colorado with elevation: {seconds(lambda: tmax.nscov.fit(covariates=['elevation'])):.1f} s")


def large_network() -> None:
    """Fit 2,000 stations with the defaults, and map a month."""
    data, models = simulated_network(2000, 365), []
    print(f"  2,000 stations × 365 times, 10% gaps: {seconds(lambda: models.append(data.nscov.fit(crs=CRS))):.0f} s")
    maps = models[0].krige(like=template(data, 2.5e5), time="2001-01")
    print(f"  31 dates × 250,000 cells: {seconds(maps.compute):.0f} s")
