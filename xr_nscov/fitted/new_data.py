"""Conditioning a fitted model on other readings from its stations."""

from dataclasses import replace

import numpy as np
import pandas as pd

from xr_nscov.arrays import Floats, Integers
from xr_nscov.estimation.conditioning import condition
from xr_nscov.fitted.fit import check_non_negative
from xr_nscov.fitted.model_state import State
from xr_nscov.fitted.times import are_dates
from xr_nscov.messages import counted, listed
from xr_nscov.stations import Network, working_stations

# A station further than this from where it was, in metres, is another station.
_SAME_PLACE = 100.0


def with_network(state: State, new: Network) -> State:
    """Return the state with its readings replaced."""
    new = working_stations(new)
    positions, old = _positions(state, new), state.network
    _check_compatible(state, new)

    def placed(values: Floats) -> Floats:
        result = np.full((len(new.values), len(old.stations)), np.nan)
        result[:, positions] = values
        return result

    varying = {name: placed(new.covariates[name]) for name in state.frame.varying}
    network = replace(old, values=placed(new.values), times=new.times, covariates=old.covariates | varying)
    return replace(state, network=network, process=condition(state.process, state.frame.record(network), state.seed))


def _positions(state: State, new: Network) -> Integers:
    """Find the new stations among the model's, by id, and check that they have not moved."""
    positions = pd.Index(state.network.stations.astype(str)).get_indexer(new.stations.astype(str))
    shifts = state.frame.plane.project(new.x, new.y, new.crs) - state.stations_xy[positions]
    moved = ~(np.linalg.norm(shifts, axis=1) <= _SAME_PLACE)
    for strangers, problem in ((positions < 0, "unknown to the model"), (moved, "in another place than when fitted")):
        if strangers.any():
            raise ValueError(
                f"The data have {counted(int(strangers.sum()), 'station')} {problem}: "
                f"{listed(new.stations[strangers])}. Leave those out, or fit again with them."
            )
    return positions


def _check_compatible(state: State, new: Network) -> None:
    process, units = state.process, state.network.attrs.get("units")
    transform = process.predictive.transform
    if units is not None and new.attrs.get("units", units) != units:
        raise ValueError(f"The model is in {units!r} but the data are in {new.attrs['units']!r}. Convert them.")
    if process.seasons.harmonics and not are_dates(new.times):
        raise ValueError("The model's mean has seasons, so the data need dates. For one date, use .sel(time=[date]).")
    if not process.predictive.is_linear:
        check_non_negative(new, f"the model's transform ({transform.name})")
    if np.isinf(transform.forward(new.values)).any():
        raise ValueError(
            "The data have zeros, but the model is of the logarithm of data that had none. "
            "Fit again with the zeros included, or with transform='sqrt'."
        )
