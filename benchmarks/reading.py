"""Reading a large file in the layout of the EPA's daily summaries."""

import multiprocessing
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from timing import seconds

import xr_nscov as ns

STATIONS = 1_250
HEADER = (
    '"State Code","County Code","Site Num","Parameter Code","POC","Latitude","Longitude","Datum","Parameter Name",'
    '"Sample Duration","Pollutant Standard","Date Local","Units of Measure","Event Type","Observation Count",'
    '"Observation Percent","Arithmetic Mean","1st Max Value","1st Max Hour","AQI","Method Code","Method Name",'
    '"Local Site Name","Address","State Name","County Name","City Name","CBSA Name","Date of Last Change"\n'
)


def write_daily(path: Path, rows: int) -> None:
    """Write made-up ozone readings under the file's 29 columns, a station at a time."""
    rng, days = np.random.default_rng(0), pd.date_range("2010", periods=rows // STATIONS).strftime("%Y-%m-%d").tolist()
    with path.open("w") as file:
        file.write(HEADER)
        for site, (lon, lat) in enumerate(rng.uniform([-120, 30], [-75, 48], (STATIONS, 2))):
            before = (
                f'"{site % 50 + 1:02}","{site % 97:03}","{site:04}","44201",1,{lat:.6f},{lon:.6f},"NAD83","Ozone",'
                '"8-HR RUN AVG BEGIN HOUR","Ozone 8-hour 2015"'
            )
            after = (
                f'11,44,"087","INSTRUMENTAL - ULTRA VIOLET ABSORPTION","Site {site}","{site} Main Street, Springfield",'
                '"Illinois","Sangamon","Springfield","Springfield, IL","2024-05-01"\n'
            )
            file.writelines(
                f'{before},"{day}","Parts per million","None",17,100.0,{value:.6f},0.061,{after}'
                for day, value in zip(days, rng.gamma(9, 0.004, len(days)).tolist(), strict=True)
            )


def read(path: Path) -> None:
    """Read a file, and report the time and the most memory that this process held."""
    shapes = []
    elapsed = seconds(lambda: shapes.append(ns.read_stations(path).shape))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"  read as {shapes[0][0]:,} days × {shapes[0][1]:,} stations: {elapsed:.1f} s, {peak / 1e9:.2f} GB", flush=True
    )


def large_csv(rows: int = 5_000_000) -> None:
    """Write a CSV, and read it in a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        write_daily(path := Path(folder) / "daily_44201.csv", rows)
        print(f"  {rows:,} rows, {path.stat().st_size / 1e9:.2f} GB", flush=True)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(read, path).result()


if __name__ == "__main__":
    large_csv(*map(int, sys.argv[1:]))
