import numpy as np
import pandas as pd
import pyproj
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from xr_nscov.diagnostics.dispersions import dispersions
from xr_nscov.stations import Network

FEET = pyproj.CRS("EPSG:2263")


def network_of(values, freq="h"):
    times, stations = values.shape
    x, y = 1e6 + 1000.0 * np.arange(stations), np.full(stations, 2e5)
    index, ids = pd.date_range("2001", periods=times, freq=freq), pd.Index([f"s{i}" for i in range(stations)])
    return Network(values, index, ids, x, y, FEET, attrs={"units": "ppb"})


def test_dispersions_are_variances_of_differences_and_distances_are_metres():
    rng = np.random.default_rng(0)
    values = rng.normal(np.arange(5), 1, (80, 5))
    values[rng.random(values.shape) < 0.2] = values[:40, 3] = values[40:, 4] = np.nan
    result = dispersions(network_of(values), crs=FEET)
    table = pd.DataFrame(values)
    assert_allclose(result["dispersion"], [[(table[i] - table[j]).var() for i in table] for j in table])
    assert_allclose(result["distance"].sel(station="s0", other="s1"), 304.8, rtol=1e-5)
    assert result["count"].sel(station="s3", other="s4") == 0
    assert (result["std_error"].isnull() == result["dispersion"].isnull()).all()
    assert result["dispersion"].attrs["units"] == "(ppb)^2"


def test_standard_errors_match_those_of_an_autoregression():
    times, persistence = 600, 0.7
    shocks = np.random.default_rng(0).standard_normal((times, 30))
    result = dispersions(network_of(lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks, axis=0)))
    expected = 2 * np.sqrt(2 / times * (1 + persistence**2) / (1 - persistence**2))
    assert_allclose(np.sqrt((result["std_error"].where(result["distance"] > 0) ** 2).mean()), expected, rtol=0.07)


def test_each_stations_seasons_are_removed():
    seasons = np.cos(2 * np.pi * np.arange(730) / 365)[:, None] * 5 * np.arange(6)
    result = dispersions(network_of(seasons + np.random.default_rng(0).standard_normal((730, 6)), freq="D"))
    assert_allclose(result["dispersion"], 2 * (1 - np.eye(6)), rtol=0.2)


def test_every_pair_of_a_large_network_is_filled():
    values = np.random.default_rng(0).standard_normal((30, 110))
    result = dispersions(network_of(values), resamples=20)
    assert_allclose(result["dispersion"], np.var(values[:, None] - values[..., None], axis=0, ddof=1))
