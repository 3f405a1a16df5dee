"""What a model says about itself."""

import textwrap

import numpy as np
import pandas as pd

from xr_nscov.arrays import Floats
from xr_nscov.covariance.base import Sites
from xr_nscov.fitted.state import FittedModel, Frame
from xr_nscov.kriging.process import Process
from xr_nscov.messages import counted
from xr_nscov.methods import as_method
from xr_nscov.stations import Network

AUTOMATIC = " [automatic]"


def describe(fitted: FittedModel) -> dict[str, str]:
    """Return a line for each topic, marking what was chosen from the data."""
    process, frame, options = fitted.process, fitted.frame, fitted.options
    choices = {topic: note for topic, note in fitted.notes.items() if topic != "transform"}
    notes = {"covariance": f"{options.covariance}, as given"}
    if options.covariance is None:
        notes = {"covariance": f"{as_method(options.method).name}; {_anomalies(process)}", **choices}
        notes["errors"] = _errors(process)
    if process.autoregression is not None:
        use = "informs gaps and period means" if process.anomalies.gap_smoother else "informs period means"
        notes["persistence"] = (
            f"{_span(process.autoregression(process.anomalies.stations).round(2))} from step to step; {use}"
        )
    return notes | {
        "mean": _mean(process, frame) + AUTOMATIC * (options.mean == "auto"),
        "transform": _transform(fitted) + AUTOMATIC * (options.transform == "auto"),
        "crs": frame.plane.name + AUTOMATIC * (options.crs is None),
    }


def summarise(fitted: FittedModel) -> str:
    """Return the model's repr."""
    network = fitted.network
    units = f" ({network.attrs['units']})" if "units" in network.attrs else ""
    lines = [f"<xr_nscov.Model of {network.name or 'values'}{units}>"]
    for topic, note in ({"data": _data(network)} | describe(fitted)).items():
        lines += textwrap.wrap(note, 100, initial_indent=f"  {topic:<11} ", subsequent_indent=" " * 14)
    return "\n".join(lines)


def _data(network: Network) -> str:
    counts = {"station": int((~network.areal).sum()), "area": int(network.areal.sum())}
    stations = " and ".join(counted(count, noun) for noun, count in counts.items() if count)
    if network.times is None:
        return f"{stations}, one snapshot"
    first, last = pd.Index(network.times[[0, -1]]).astype(str)
    gaps = np.isnan(network.values).mean()
    return f"{stations} × {counted(len(network.times), 'time')}, {first} to {last}, {gaps:.0%} gaps"


def _anomalies(process: Process) -> str:
    """Describe any covariance by how a station differs from places at growing distances."""
    covariance, stations = process.anomalies.covariance, process.anomalies.stations
    stations = stations[:: -(-len(stations) // 100)]
    extent = np.ptp(stations.xy, axis=0).max()
    distance = float(f"{extent / 10:.1g}")
    level = process.scale_prior.mean
    differences = []
    for step in distance * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]):
        moved = Sites(stations.xy + step, stations.covariates)
        shared = covariance.between(stations, moved).diagonal()
        differences.append(covariance.variance(stations) + covariance.variance(moved) - 2 * shared)
    apart, noise = (np.sqrt(level * np.mean(differences, axis=0).clip(0)), np.sqrt(level * covariance.noise(stations)))
    return (
        f"on the Gaussian scale, anomalies {distance / 1000:,g} km apart differ by {_span(apart)} "
        f"and noise is {_span(noise)} (standard deviations)"
    )


def _errors(process: Process) -> str:
    tails = "heavy tails" if process.distribution.tails else "Gaussian"
    if len(process.phases) == 1:
        return tails + AUTOMATIC
    scales = process.anomalies.scales
    return f"{tails}, scaled by {_span(np.sqrt(scales / scales.mean()))} from time to time{AUTOMATIC}"


def _mean(process: Process, frame: Frame) -> str:
    text = "a constant" + " at each time" * (len(process.phases) > 1)
    if process.mean_fields:
        harmonics = process.seasons.harmonics
        text = "a kriged level" + f" and {counted(harmonics, 'annual harmonic')}" * (harmonics > 0)
    slopes = process.slopes / frame.spreads[len(frame.fixed) :]
    covariates = [*frame.fixed, *(f"{slope:.3g} × {name}" for slope, name in zip(slopes, frame.varying, strict=True))]
    covariates += ["an offset for the areas"] * frame.mixed_support
    return text + (f", with {', '.join(covariates)}" if covariates else "")


def _transform(fitted: FittedModel) -> str:
    comparison = fitted.notes.get("transform")
    return fitted.process.distribution.transform.name + (f" ({comparison})" if comparison else "")


def _span(values: Floats) -> str:
    low, high = f"{values.min():.3g}", f"{values.max():.3g}"
    return low if low == high else f"{low} to {high}"
