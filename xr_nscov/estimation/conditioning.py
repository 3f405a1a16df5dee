"""Bringing a fitted process to bear on a record."""

from dataclasses import replace

import numpy as np

from xr_nscov.arrays import Floats
from xr_nscov.estimation.censoring import impute
from xr_nscov.estimation.inputs import StationArrays
from xr_nscov.kriging.ar1 import GapSmoother
from xr_nscov.kriging.field import Kriger
from xr_nscov.kriging.process import Process
from xr_nscov.performance import single_threaded

_BURN_IN_ROUNDS = 10
_SWEEPS_IN_A_ROUND = 8
_SWEEPS = 80


@single_threaded()
def condition(process: Process, record: StationArrays, seed: int) -> Process:
    """Return the process conditioned on other readings from its stations, with nothing refitted."""
    values = process.distribution.transform.forward(record.values) - station_mean(process, record)
    anomalies = replace(process.anomalies, values=values, scales=np.ones(len(values)), gap_smoother=None)
    ceilings, rng = _ceilings(process, record), np.random.default_rng(seed)
    for _ in range(_BURN_IN_ROUNDS if np.isfinite(ceilings).any() else 1):
        anomalies = replace(anomalies, scales=process.scale_prior.update(*Kriger(anomalies).energy()))
        anomalies = replace(anomalies, values=impute(anomalies, ceilings, _SWEEPS_IN_A_ROUND, rng)[0])
    persistence = process.autoregression and replace(process.autoregression, clock=record.clock, centred=False)
    new = replace(process, anomalies=anomalies, phases=record.phases, autoregression=persistence)
    new = settle_censored(new, record, rng)
    return new if process.anomalies.gap_smoother is None else with_memory(new)


def with_memory(process: Process) -> Process:
    """Let neighbouring times inform the gaps."""
    assert process.autoregression is not None
    memory = GapSmoother(process.autoregression(process.anomalies.stations), process.autoregression.clock)
    return replace(process, anomalies=replace(process.anomalies, gap_smoother=memory))


def settle_censored(process: Process, record: StationArrays, rng: np.random.Generator) -> Process:
    """Put censored anomalies at their posterior means; kriging is linear, so its mean is then right."""
    ceilings = _ceilings(process, record)
    if np.isnan(ceilings).all():
        return process
    settled = impute(process.anomalies, ceilings, _SWEEPS, rng)[1]
    return replace(process, anomalies=replace(process.anomalies, values=settled))


def station_mean(process: Process, record: StationArrays) -> Floats:
    """Return ``μ`` at the record's (time, station)."""
    mean = np.tensordot(process.slopes, record.varying, 1)
    if process.mean_fields:
        mean += process.seasons(record.phases) @ np.vstack([layer.values for layer in process.mean_fields])
    return mean


def _ceilings(process: Process, record: StationArrays) -> Floats:
    transform = process.distribution.transform
    censored = transform.forward(record.values) <= transform.floor
    return np.where(censored, transform.floor - station_mean(process, record), np.nan)
