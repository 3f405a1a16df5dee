"""Which stations are held out together."""

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.arrays import Floats, Integers
from xr_nscov.fitted.options import check_choice, check_whole_number
from xr_nscov.messages import listed


def make_folds(xy: Floats, count: int, by: str, seed: int) -> Integers:
    """Return each station's fold. Stations at one place stay together, as one gives the other away."""
    check_whole_number("folds", count, least=2)
    check_choice("by", by, ("station", "block"))
    places, place = np.unique(xy, axis=0, return_inverse=True)
    if count > len(places):
        raise ValueError(f"folds={count} is more than the {len(places)} places with stations. Ask for fewer.")
    if by == "station":
        return (np.random.default_rng(seed).permutation(len(places)) % count)[place]
    folds = np.empty(len(places), dtype=int)
    for number, block in enumerate(_blocks(places, np.arange(len(places)), count)):
        folds[block] = number
    return folds[place]


def given_folds(labels: pd.Series | xr.DataArray, stations: pd.Index) -> np.ndarray:
    """Return the user's label for each station, from a Series or DataArray indexed by station."""
    series = labels.to_series() if isinstance(labels, xr.DataArray) else labels
    series = series.reindex(stations)
    if series.isna().any():
        raise ValueError(f"folds has no label for {listed(stations[series.isna()])}. Index it by the stations' ids.")
    if series.nunique() < 2:
        raise ValueError("folds has only one label, which leaves no station to fit. Use two or more.")
    return series.to_numpy()


def _blocks(places: Floats, members: Integers, count: int) -> list[Integers]:
    """Cut across the longer side, again and again, into blocks with equally many places."""
    if count == 1:
        return [members]
    ordered = members[np.argsort(places[members, np.ptp(places[members], axis=0).argmax()], kind="stable")]
    near, far = np.split(ordered, [len(members) * (count // 2) // count])
    return _blocks(places, near, count // 2) + _blocks(places, far, count - count // 2)
