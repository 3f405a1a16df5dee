"""Measure speed and memory on the shipped data and on simulated networks.

Each benchmark runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import platform
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import peers
import reading
import scale

BENCHMARKS = {
    "peers": peers.race,
    "growth": scale.growth,
    "methods": scale.methods,
    "geotiff": scale.geotiff,
    "zarr": scale.zarr,
    "statistic": scale.statistic,
    "polygons": scale.polygons,
    "fits": scale.fits,
    "large-network": scale.large_network,
    "reading": reading.large_csv,
}


def measure(benchmark: Callable[[], None]) -> None:
    """Run a benchmark and report the most memory that its process held."""
    benchmark()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"  peak memory {peak / 1e9:.2f} GB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(BENCHMARKS)}; by default all")
    names = parser.parse_args().names or list(BENCHMARKS)
    print(f"{platform.machine()}, {multiprocessing.cpu_count()} cores, Python {platform.python_version()}")
    for name in names:
        print(name, flush=True)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(measure, BENCHMARKS[name]).result()
