"""How often the stationarity test rejects at the 5% level, on simulated networks.

Usage: python benchmarks/stationarity_rates.py [--trials 150]

Fails unless every stationary case is rejected at most 10% of the time, and every other over 90%.
"""

import argparse
import sys
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from xr_nscov.covariance.matern import matern
from xr_nscov.diagnostics.stationarity import stationarity_test
from xr_nscov.stations import Network

BURN_IN = 100


@dataclass(frozen=True)
class Case:
    """A Matérn field on the unit square. The last three fields make it nonstationary from west to east."""

    stations: int = 30
    times: int = 200
    smoothness: float = 0.5
    anisotropy: float = 1.0
    nugget: float = 0.1
    autocorrelation: float = 0.5
    noise_autocorrelation: float = 0.5
    common: float = 0.0
    gaps: float = 0.0
    outages: bool = False
    seasons: bool = False
    heavy_tails: bool = False
    range_ratio: float = 1.0
    deviation_ratio: float = 1.0
    swirl: float = 0.0


STATIONARY = {
    "independent times": Case(autocorrelation=0, noise_autocorrelation=0),
    "autocorrelation 0.5": Case(),
    "autocorrelation 0.8": Case(autocorrelation=0.8, noise_autocorrelation=0.8),
    "autocorrelation 0.9 under white noise": Case(autocorrelation=0.9, noise_autocorrelation=0, nugget=0.3),
    "anisotropy 4, smoothness 1.5": Case(anisotropy=4, smoothness=1.5),
    "smoothness 2.5, no nugget": Case(smoothness=2.5, nugget=0, anisotropy=2),
    "nugget as large as the sill": Case(nugget=1),
    "30% gaps, large common signal": Case(gaps=0.3, common=5, anisotropy=2),
    "outages of up to half the record": Case(outages=True, common=2),
    "seasons that differ by station, gaps": Case(seasons=True, gaps=0.1, common=2),
    "heavy tails": Case(heavy_tails=True),
    "8 stations": Case(stations=8, anisotropy=2),
    "40 times": Case(times=40),
    "2,000 times": Case(stations=15, times=2000, smoothness=1.5, anisotropy=3),
}
NONSTATIONARY = {
    "range changes fivefold": Case(range_ratio=5),
    "range changes fivefold, smoothness 1.5, 30% gaps": Case(range_ratio=5, smoothness=1.5, gaps=0.3, common=5),
    "deviation doubles": Case(deviation_ratio=2),
    "anisotropy turns": Case(swirl=4, smoothness=1.5),
}


def station_covariance(case: Case, xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the field's covariance between the stations."""
    position = (xy[:, 0] - 0.5) + 1j * (xy[:, 1] - 0.5)
    if case.range_ratio != 1:
        # This conformal map's scale changes by the ratio across the square.
        position = case.range_ratio**position / np.log(case.range_ratio)
    position = position * np.exp(1j * (case.swirl * np.abs(position) + rng.uniform(0, np.pi)))
    plane = np.column_stack([position.real * case.anisotropy**0.5, position.imag / case.anisotropy**0.5])
    deviation = case.deviation_ratio ** (xy[:, 0] - 0.5)
    correlation = matern(cdist(plane, plane) * np.sqrt(2 * case.smoothness) / 0.4, case.smoothness)
    return np.outer(deviation, deviation) * correlation + case.common**2 + 1e-10 * np.eye(len(xy))


def simulate(case: Case, rng: np.random.Generator) -> Network:
    """Draw a network 300 km across, with a level of its own at each station."""

    def series(autocorrelation: float) -> np.ndarray:
        shocks = rng.standard_normal((BURN_IN + case.times, case.stations))
        return lfilter([np.sqrt(1 - autocorrelation**2)], [1, -autocorrelation], shocks, axis=0)[BURN_IN:]

    xy = rng.random((case.stations, 2))
    values = series(case.autocorrelation) @ np.linalg.cholesky(station_covariance(case, xy, rng)).T
    values += np.sqrt(case.nugget) * series(case.noise_autocorrelation)
    if case.heavy_tails:
        values /= np.sqrt(rng.chisquare(6, (case.times, 1)) / 6)
    values += rng.normal(0, 10, case.stations)
    times = pd.date_range("2001-01-01", periods=case.times, freq="7D" if case.seasons else "D")
    if case.seasons:
        angles = 2 * np.pi * times.day_of_year.to_numpy()[:, None] / 365 + xy[:, 1]
        values += 10 * xy[:, 0] * np.cos(angles)
    values[rng.random(values.shape) < case.gaps] = np.nan
    if case.outages:
        since = (np.arange(case.times)[:, None] / case.times - rng.random(case.stations)) % 1
        values[since < rng.uniform(0, 0.5, case.stations)] = np.nan
    x, y = (300_000 * xy + [0, 1_500_000]).T
    return Network(values, times, pd.RangeIndex(case.stations), x, y, pyproj.CRS("EPSG:5070"))


def rejection_rate(case: Case, trials: int, seed: int) -> float:
    """Return the share of simulated networks with a p-value of at most 0.05."""
    rng = np.random.default_rng(seed)
    tests = (stationarity_test(simulate(case, rng), crs="EPSG:5070", seed=trial) for trial in range(trials))
    return float(np.mean([test["p_value"] <= 0.05 for test in tests]))


def main() -> int:
    """Print each case's rate, and return the number that miss their target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=150)
    trials, misses = parser.parse_args().trials, 0
    for seed, (name, case) in enumerate((STATIONARY | NONSTATIONARY).items()):
        start = time.process_time()
        rate = rejection_rate(case, trials, seed)
        missed = rate > 0.1 if name in STATIONARY else rate <= 0.9
        misses += missed
        each = (time.process_time() - start) / trials
        print(f"{name:50} {rate:6.1%}  {each:.3f} CPU s a test{'  MISSED' if missed else ''}", flush=True)
    return misses


if __name__ == "__main__":
    sys.exit(main())
