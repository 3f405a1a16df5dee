"""Networks with a known truth, and textbook formulas to check against. Nothing here calls the package."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv, ndtr

CRS = "EPSG:5070"
ORIGIN = np.array([200_000.0, 1_800_000.0])
SIDE = 400_000.0


def places(count, seed=0):
    return ORIGIN + SIDE * np.random.default_rng(seed).random((count, 2))


def globe(count, seed=0):
    """Return the longitudes and latitudes of places spread evenly over the Earth."""
    across, up = np.random.default_rng(seed).uniform(-1, 1, (2, count))
    return 180 * across, np.degrees(np.arcsin(up))


def in_space(longitude, latitude):
    """Return metres from the centre of a round Earth."""
    east, north = np.radians([longitude, latitude])
    return 6_371_000 * np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def points(xy, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*np.transpose(xy)), crs=CRS)


def polygons(*shapes, index=None):
    """Take shapes drawn on the unit square to the network's square."""
    geometry = [shapely.transform(shape, lambda xy: ORIGIN + SIDE * xy) for shape in shapes]
    return gpd.GeoDataFrame(geometry=geometry, crs=CRS, index=index)


def raster(function, cells=80, margin=0.1):
    """Evaluate a function of (..., 2) coordinates on a north-up grid over the network's square."""
    steps = SIDE * ((np.arange(cells) + 0.5) / cells * (1 + 2 * margin) - margin)
    x, y = ORIGIN[0] + steps, ORIGIN[1] + steps[::-1]
    values = function(np.stack(np.meshgrid(x, y), axis=-1))
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x")).rio.write_crs(CRS)


def cell_points(maps):
    x, y = np.meshgrid(maps.x, maps.y)
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(x.ravel(), y.ravel()), crs=maps.rio.crs)


def series(values, xy, freq="D", **coords):
    """Label (time, station) values. Further coordinates are (station,) or (time, station)."""
    labels = {
        "time": pd.date_range("2001-01-01", periods=len(values), freq=freq),
        "station": [f"S{number:03}" for number in range(len(xy))],
        "x": ("station", xy[:, 0]),
        "y": ("station", xy[:, 1]),
    } | {name: (("time", "station")[-np.ndim(each) :], each) for name, each in coords.items()}
    return xr.DataArray(values, labels, ("time", "station"), name="level", attrs={"units": "ppb"}).rio.write_crs(CRS)


def matern(distance, smoothness):
    h = np.where(distance > 0, distance, 1)
    return np.where(distance > 0, 2 ** (1 - smoothness) / gamma(smoothness) * h**smoothness * kv(smoothness, h), 1)


def exponential(a, b, range_=120_000):
    return np.exp(-cdist(a, b) / range_)


def draw(covariance, times, rng):
    return rng.standard_normal((times, len(covariance))) @ np.linalg.cholesky(covariance).T


def with_gaps(values, share, rng):
    return np.where(rng.random(values.shape) < share, np.nan, values)


def network(stations=30, times=40, gaps=0.1, seed=0):
    """A stationary field about a mean that differs from place to place."""
    rng, xy = np.random.default_rng(seed), places(stations, seed)
    covariance = exponential(xy, xy) + 0.05 * np.eye(stations)
    return series(with_gaps(draw(covariance, times, rng) + 0.5 * draw(covariance, 1, rng), gaps, rng), xy)


def dense_kriging(matrix, cross, prior, values, drift=None, target_drift=None):
    """Solve the bordered system for one row of values; return the targets' means and error covariance."""
    seen = np.isfinite(values)
    drift = np.empty((len(values), 0)) if drift is None else drift
    target_drift = np.empty((len(cross), 0)) if target_drift is None else target_drift
    system = np.block([[matrix[np.ix_(seen, seen)], drift[seen]], [drift[seen].T, np.zeros((drift.shape[1],) * 2)]])
    right = np.hstack([cross[:, seen], target_drift]).T
    weights = np.linalg.solve(system, right)
    return values[seen] @ weights[: seen.sum()], prior - right.T @ weights


def gaussian_crps(observed, mean, deviation):
    z = (observed - mean) / deviation
    return np.nanmean(deviation * (z * (2 * ndtr(z) - 1) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)))


LEVELS = (np.arange(50) + 0.5) / 50


def held_out_crps(model, targets, observed):
    quantiles = model.predict(targets, target="measurement", quantiles=LEVELS)["quantiles"].values
    return 2 * np.nanmean(((observed < quantiles) - LEVELS[:, None, None]) * (quantiles - observed))


def axes(degrees):
    """Return the unit vector at a bearing, and the one across it."""
    east, north = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    return np.array([east, north]), np.array([north, -east])
