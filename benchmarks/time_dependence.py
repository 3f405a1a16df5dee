"""Check the intervals of period means against simulated truths or at held-out stations, or the filling of gaps."""

import argparse
import sys
from itertools import product
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from networks import read_network
from scipy.spatial.distance import cdist

import xr_nscov  # noqa: F401 (registers the accessor)

CRS, SIDE, RANGE = "EPSG:32631", 400_000, 120_000
STATIONS, TARGETS, DAYS, REALISATIONS = 80, 60, 365, 40
LONGEST_GAP = 6


def places(data: xr.DataArray) -> gpd.GeoSeries:
    """Return the stations as points."""
    return gpd.GeoSeries.from_xy(data["lon"], data["lat"], crs="EPSG:4326")


def simulated_coverage(correlation: float, noise: float, seed: int) -> tuple[float, float]:
    """Return how often 90% intervals hold a field's true monthly means, from ``period=`` and from realisations."""
    rng, times = np.random.default_rng(seed), pd.date_range("2001", periods=DAYS)
    xy = [300_000, 5_000_000] + SIDE * rng.random((STATIONS + TARGETS, 2))
    field = rng.standard_normal((DAYS, len(xy))) @ np.linalg.cholesky(np.exp(-cdist(xy, xy) / RANGE)).T
    for day in range(1, DAYS):
        field[day] = correlation * field[day - 1] + np.sqrt(1 - correlation**2) * field[day]
    readings = field[:, :STATIONS] + noise * rng.standard_normal((DAYS, STATIONS))
    coords = {"time": times, "x": ("station", xy[:STATIONS, 0]), "y": ("station", xy[:STATIONS, 1])}
    model = xr.DataArray(readings, coords, ("time", "station")).rio.write_crs(CRS).nscov.fit()

    truth = pd.DataFrame(field[:, STATIONS:], times).resample("MS").mean().to_numpy()
    targets = gpd.GeoSeries.from_xy(*xy[STATIONS:].T, crs=CRS)
    exact = model.predict(targets, period="MS", quantiles=[0.05, 0.95])["quantiles"]
    draws = model.simulate(targets, realisations=REALISATIONS, seed=seed)["simulation"].resample(time="MS").mean()
    # Weibull's plotting positions hold a further draw with the stated probability, however few there are.
    drawn = draws.quantile([0.05, 0.95], "realisation", method="weibull")
    first, second = (np.mean((lower <= truth) & (truth <= upper)) for lower, upper in (exact.values, drawn.values))
    return float(first), float(second)


def simulated(seeds: int) -> bool:
    """Report those coverages for several lag-one correlations, and noises in the field's standard deviations."""
    coverages = []
    for correlation, noise in product([0, 0.5, 0.9], [0, 0.5, 1]):
        each = np.array([simulated_coverage(correlation, noise, seed) for seed in range(seeds)])
        coverages.append(each.mean(axis=0))
        spans = [f"{own.mean():.3f} ({own.min():.2f} to {own.max():.2f})" for own in each.T]
        print(f"{correlation=}, {noise=}: period= covers {spans[0]}, simulate {spans[1]}", flush=True)
    return bool(np.min(coverages) >= 0.86 and np.max(coverages) <= 0.94)


def periods(network: Path, period: list[str]) -> bool:
    """Report the standardised errors of the means of periods without gaps, at held-out stations."""
    data = read_network(network).dropna("station", how="all")
    scores: dict[str, list[tuple[float, bool]]] = {each: [] for each in period}
    for fold in np.unique(data["fold"]):
        held, model = data[:, data["fold"] == fold], data[:, data["fold"] != fold].nscov.fit()
        for each, own in scores.items():
            result = model.predict(places(held), period=each, target="measurement", quantiles=[0.05, 0.95])
            truth = held.resample(time=each).mean(skipna=False).sel(time=result["time"]).to_numpy()
            (lower, upper), known = result["quantiles"].to_numpy(), np.isfinite(truth)
            errors = (truth - result["prediction"].to_numpy()) / result["std_error"].to_numpy()
            own += zip(errors[known], ((lower <= truth) & (truth <= upper))[known], strict=True)
    coverages = []
    for each, own in scores.items():
        errors, inside = np.transpose(own)
        coverages.append(inside.mean())
        size = np.sqrt(np.mean(errors**2))
        print(f"{len(own)} means over {each}: standardised RMSE {size:.2f}, 90% intervals cover {inside.mean():.3f}")
    return min(coverages) >= 0.85 and max(coverages) <= 0.95


def filled_gaps(data: xr.DataArray, seed: int) -> np.ndarray:
    """Cut short gaps at random. Return each cell's gap length, errors by fill and by line, and standard error."""
    truth, lengths, rng = data.to_numpy(), np.zeros(data.shape, dtype=int), np.random.default_rng(seed)
    for _ in range(np.isfinite(truth).sum() // 50):
        length, station = rng.integers(1, LONGEST_GAP + 1), rng.integers(data.shape[1])
        start = rng.integers(1, len(data) - length)
        with_ends = slice(start - 1, start + length + 1), station
        if np.isfinite(truth[with_ends]).all() and not lengths[with_ends].any():
            lengths[start : start + length, station] = length
    cut = data.where(lengths == 0)
    filled = cut.nscov.fit(autoregressive=True).fill_gaps().reindex_like(data)
    columns = lengths, filled["prediction"] - truth, cut.interpolate_na("time") - truth, filled["std_error"]
    return np.array(columns)[:, lengths > 0]


def gaps(network: Path, seeds: int) -> bool:
    """Report the errors in gaps of one to six steps against those of a straight line across each."""
    data = read_network(network).dropna("station", how="all")
    lengths, errors, of_line, std_errors = np.hstack([filled_gaps(data, seed) for seed in range(seeds)])
    kinds = {f"gaps of {length}": lengths == length for length in range(1, LONGEST_GAP + 1)} | {"all": lengths > 0}
    for kind, cells in kinds.items():
        ours, theirs = (np.sqrt(np.mean(each[cells] ** 2)) for each in (errors, of_line))
        inside = np.mean(np.abs(errors[cells]) <= 1.645 * std_errors[cells])
        print(f"{kind}: RMSE {ours:.3f}, against the line's {theirs:.3f}; {inside:.3f} within 1.645 standard errors")
    return bool(ours < theirs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    checks = parser.add_subparsers(dest="check", required=True)
    checks.add_parser("simulated")
    for name in ("periods", "gaps"):
        checks.add_parser(name).add_argument("network", type=Path, help="a folder laid out as networks.py describes")
    for name in ("simulated", "gaps"):
        checks.choices[name].add_argument("--seeds", type=int, default=5)
    checks.choices["periods"].add_argument("--period", nargs="+", default=["MS"], help="such as MS or 5YS")
    arguments = vars(parser.parse_args())
    sys.exit(not {"simulated": simulated, "periods": periods, "gaps": gaps}[arguments.pop("check")](**arguments))
