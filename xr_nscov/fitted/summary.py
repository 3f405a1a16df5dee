"""What a model says about itself: a line for each topic, shown as its repr, in notebooks and in its report."""

import textwrap
from dataclasses import asdict
from html import escape

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xr_nscov.fitted.parameters import area_gain, covariance_parameters, covariate_slopes, drift_coefficients
from xr_nscov.fitted.screening import describe_screening
from xr_nscov.fitted.secondary import describe_sources
from xr_nscov.fitted.state import FittedModel, as_method
from xr_nscov.geo.projection import Sphere
from xr_nscov.kriging.ar1 import Shares
from xr_nscov.kriging.process import Process
from xr_nscov.kriging.spline_basis import SplineBasis
from xr_nscov.messages import counted, listed
from xr_nscov.stations import Network

AUTOMATIC = " [automatic]"

_SOLVERS = {"dense": "dense: exact kriging", "vecchia": "vecchia: approximate kriging, from neighbours"}

# Up to this many structures get a line each; more share one.
_MOST_STRUCTURES = 2
# A structure with less than this share of the sill at every station does not widen the ranges on that one line.
_NEGLIGIBLE_SILL = 0.05
# The slopes on fixed covariates take a solve, which beyond this many stations would make printing a model slow.
_MOST_STATIONS_FOR_SLOPES = 500

# The fit's notes on these join lines further down.
_LATER_TOPICS = ("limits", "transform")

# No colour is set but a translucent grey, so the notebook's own theme shows through, light or dark.
_CELL = "text-align:left;vertical-align:top;padding:0.3em 1em 0.3em 0;border-top:1px solid #8885;color:inherit"


def describe(fitted: FittedModel) -> dict[str, str]:
    """Return a line for each topic, marking what was chosen from the data."""
    if fitted.secondary is not None:
        joint, lines = fitted.process, describe(fitted.alone)
        lines["solver"] = _SOLVERS[joint.anomalies.solver_name] + AUTOMATIC * (fitted.options.solver == "auto")
        return lines | describe_sources(fitted.secondary)
    process, options = fitted.process, fitted.options
    lines = _covariance(fitted) | {topic: note for topic, note in fitted.notes.items() if topic not in _LATER_TOPICS}
    if options.covariance is None:
        lines["errors"] = _errors(process)
    if process.autoregression is not None:
        lines["time"] = _time(process)
    if options.screens:
        found = fitted.screening if fitted.screening and fitted.screening.reasons.any() else None
        lines["screening"] = (
            "nothing set aside" if found is None else f"set aside {describe_screening(found)}"
        ) + AUTOMATIC
    lines |= _censoring(fitted)
    if fitted.newcomers:
        ids = fitted.network.stations[fitted.new_positions]
        lines["new"] = f"{counted(len(ids), 'station')} that the fit did not have: {listed(ids)}"
    if isinstance(fitted.frame.surface, Sphere):
        lines["distances"] = "chords on the sphere, as no flat map suits the stations" + AUTOMATIC
    return lines | {
        "mean": _mean(fitted) + AUTOMATIC * (options.mean == "auto"),
        "transform": _transform(fitted) + AUTOMATIC * (options.transform == "auto"),
        "solver": _SOLVERS[process.anomalies.solver_name] + AUTOMATIC * (options.solver == "auto"),
        "crs": fitted.frame.plane.name + AUTOMATIC * (options.crs is None),
    }


def summarise(fitted: FittedModel) -> str:
    """Return the model's repr."""
    lines = [f"<{_title(fitted.network)}>"]
    for topic, note in ({"data": _data(fitted.network)} | describe(fitted)).items():
        lines += textwrap.wrap(note, 100, initial_indent=f"  {topic:<11} ", subsequent_indent=" " * 14)
    return "\n".join(lines)


def summarise_as_html(fitted: FittedModel) -> str:
    """Return the same as a table for notebooks, with no script and nothing to fetch."""
    rows = "".join(
        f'<tr style="background:none"><th scope="row" style="{_CELL};white-space:nowrap">{escape(topic)}</th>'
        f'<td style="{_CELL}">{escape(note)}</td></tr>'
        for topic, note in ({"data": _data(fitted.network)} | describe(fitted)).items()
    )
    # The classes keep MathJax from reading dollar signs in names and units as formulae.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="max-width:60em">'
        f'<div style="font-weight:bold;padding:0.3em 0">{escape(_title(fitted.network))}</div>'
        f'<table style="border-collapse:collapse;table-layout:auto;margin:0;color:inherit">{rows}</table></div>'
    )


def _title(network: Network) -> str:
    units = f" ({network.attrs['units']})" if "units" in network.attrs else ""
    return f"xr_nscov.Model of {network.name or 'values'}{units}"


def _data(network: Network) -> str:
    counts = {"station": int((~network.areal).sum()), "area": int(network.areal.sum())}
    stations = " and ".join(counted(count, noun) for noun, count in counts.items() if count)
    if network.times is None:
        return f"{stations}, one snapshot"
    first, last = pd.Index(network.times[[0, -1]]).astype(str)
    gaps = np.isnan(network.values).mean()
    return f"{stations} × {counted(len(network.times), 'time')}, {first} to {last}, {gaps:.0%} gaps"


def _covariance(fitted: FittedModel) -> dict[str, str]:
    """Give the lowest and highest over the stations of each parameter: a line of totals, then the structures."""
    options, fit, units = fitted.options, covariance_parameters(fitted), variance_units(fitted)
    totals = [f"sill {_span(fit['sill'].sum('structure'))}{units}"]
    # Averages over areas say nothing of the nugget.
    if not fitted.network.areal.all():
        totals.append(f"nugget {_span(fit['nugget'][~fitted.network.areal])}{units}")
    if fit["common_variance"].any():
        totals.append(f"common variance {_span(fit['common_variance'])}{units}")
    source = as_method(options.method).name if options.covariance is None else "as given"
    scale = ", on the transformed scale" * is_transformed(fitted)
    return {"covariance": f"{source}; {', '.join(totals)}{scale}"} | _structures(fit, units)


def _structures(fit: xr.Dataset, units: str) -> dict[str, str]:
    count, lines = fit.sizes["structure"], {}
    if count == 1:
        return {"structure": f"{_family(fit)}: {_shape(fit)}"}
    if count > _MOST_STRUCTURES:
        least = min(_NEGLIGIBLE_SILL, 1 / (2 * count)) * fit["sill"].sum("structure")
        main = fit.sel(structure=(fit["sill"] >= least).any("station"))
        return {"structures": f"{count} nested, {_family(fit)}: {_shape(main)}"}
    for number, name in enumerate(fit["structure"].to_numpy(), 1):
        one = fit.sel(structure=name)
        # A name such as "gaussian 2" would only repeat the family and the number.
        label = f"{name} {_family(one)}" if name.isalpha() else _family(one)
        lines[f"structure {number}"] = f"{label}: sill {_span(one['sill'])}{units}, {_shape(one)}"
    return lines


def _family(structures: xr.Dataset) -> str:
    tests = {"Matérn": np.isfinite, "Gaussian": np.isinf, "hole effect": np.isnan}
    return " and ".join(name for name, test in tests.items() if test(structures["smoothness"]).any())


def _shape(structures: xr.Dataset) -> str:
    """Give the range, any anisotropy, and the smoothness of those that are Matérns."""
    parts, smoothness = [f"range {_span(structures['range'] / 1000)} km"], structures["smoothness"].to_numpy()
    if (anisotropy := _span(structures["anisotropy"], digits=2)) != "1":
        parts.append(f"anisotropy {anisotropy}")
    if np.isfinite(smoothness).any():
        parts.append(f"smoothness {_span(smoothness[np.isfinite(smoothness)], digits=2)}")
    return ", ".join(parts)


def is_transformed(fitted: FittedModel) -> bool:
    """Tell whether the parameters are on another scale than the data."""
    return fitted.process.distribution.transform.power != 1


def variance_units(fitted: FittedModel) -> str:
    """Return what follows a variance in a sentence."""
    units = fitted.network.attrs.get("units")
    if not units or units == "1" or is_transformed(fitted):
        return ""
    return f" {units}²" if units.isalpha() else f" ({units})²"


def _errors(process: Process) -> str:
    tails = "heavy tails" if process.distribution.tails else "Gaussian"
    parts, scales, local = [tails], process.anomalies.scales, process.anomalies.local_scale
    if len(process.phases) > 1:
        factors = _span(np.sqrt(scales / scales.mean()), digits=2)
        parts.append(f"standard deviations scaled by {factors} from time to time")
    if local is not None and local.least_error == 0:
        parts.append("wider where the field is locally rough")
    return "; ".join(parts) + AUTOMATIC


def _mean(fitted: FittedModel) -> str:
    process, frame = fitted.process, fitted.frame
    text = "a constant" + " at each time" * (len(process.phases) > 1)
    if process.mean_fields:
        harmonics = process.seasons.harmonics
        text = "kriged station means" + f" and {counted(harmonics, 'annual harmonic')}" * (harmonics > 0)
        if isinstance(process.seasons, SplineBasis):
            text += f", plus {process.seasons.size} B-splines in time, a number chosen by AIC"
    terms = _covariate_terms(fitted)
    if frame.mixed_support:
        terms.append(f"an offset for the areas, whose gain is {area_gain(fitted):.2g}")
    return text + (f", with {', '.join(terms)}" if terms else "")


def _covariate_terms(fitted: FittedModel) -> list[str]:
    """Give each quantity's slope, unless it has none, and count each covariate's classes."""
    frame, terms = fitted.frame, []
    is_quick = len(fitted.process.anomalies.stations.nodes) <= _MOST_STATIONS_FOR_SLOPES
    of_drift = drift_coefficients(fitted)[1:] if frame.leaders and is_quick else np.full(len(frame.leaders), np.nan)
    for name, slope in covariate_slopes(fitted, of_drift)[1].items():
        terms += [f"a slope on {name}" if np.isnan(slope) else f"{slope:.3g} × {name}"] * bool(slope != 0)
    return terms + [f"classes of {name}" for name in frame.classes]


def _censoring(fitted: FittedModel) -> dict[str, str]:
    network, lines = fitted.network, {}
    if fitted.options.limits is not None:
        ends = zip(("at least", "at most"), fitted.options.limits, strict=True)
        lines["limits"] = "; ".join(
            f"{side} {end:g}, with {counted(int(np.sum(network.values == end)), 'reading')} censored there"
            for side, end in ends
            if end is not None
        )
    if learnt := fitted.notes.get("limits"):
        lines["limits"] = (f"{lines['limits']}; " if lines else "") + learnt + AUTOMATIC
    if network.detection_limit is not None:
        count = int(network.non_detects.sum())
        share = count / max(np.isfinite(network.values).sum(), 1)
        lines["detection"] = f"{counted(count, 'reading')} ({share:.0%}) censored at or below a detection limit"
    return lines


def _transform(fitted: FittedModel) -> str:
    comparison = fitted.notes.get("transform")
    return fitted.process.distribution.transform.name + (f" ({comparison})" if comparison else "")


def _time(process: Process) -> str:
    """Say how the field and the noise divide among the parts in time, and how strongly errors go on."""
    model = process.autoregression
    assert model is not None

    def parts(shares: Shares) -> str:
        return ", ".join(f"{share:.0%} {name}" for name, share in asdict(shares).items() if round(share, 2))

    correlation = _span(process.lag_one(process.anomalies.stations).round(2))
    use = ", used in kriging" * (process.anomalies.gap_smoother is not None)
    return f"lag-one autocorrelation {correlation}{use}; field {parts(model.field)}; noise {parts(model.noise)}"


def _span(values: ArrayLike, digits: int = 3) -> str:
    """Give the lowest and the highest of some values that are not negative.

    >>> _span([0.01234, 1617.0]), _span([150, 150.01])
    ('0.0123–1,620', '150')
    """
    ends = (float(f"{end:.{digits}g}") for end in (np.min(np.asarray(values)), np.max(np.asarray(values))))
    return "–".join(dict.fromkeys(f"{end:,g}" for end in ends))
