"""QGIS styles. QGIS loads ``name.qml`` by itself when it opens ``name.tif``."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
import pandas as pd
import xarray as xr

from xr_nscov.fitted.periods import TimeBounds

# All three are perceptually uniform and safe for colour-blind readers.
RAMPS = {"std_error": "magma", "exceedance": "cividis"}
DEFAULT_RAMP = "viridis"
STOPS = 9
RANGE_PER_BAND = "3"
NOT_IN_XML = r"[\x00-\x08\x0b\x0c\x0e-\x1f]"


def write_qml(path: Path, variable: str, units: str, spans: TimeBounds | None, lowest: float, highest: float) -> None:
    """Style a layer with one colour ramp for all its bands, and show each band during its span of time."""
    style = Element("qgis", version="3.38.0", styleCategories="Symbology|Temporal")
    if spans is not None:
        style.append(_time_slider(spans))
    if variable == "exceedance" and lowest >= 0 and highest <= 1:
        lowest, highest = 0.0, 1.0
    SubElement(style, "pipe").append(_renderer(variable, units, *_widen(lowest, highest)))
    indent(style)
    ElementTree(style).write(path, encoding="utf-8", xml_declaration=True)


def slider_spans(times: pd.Index | None, bounds: TimeBounds | None) -> TimeBounds | None:
    """Tell when the time slider should show each band, or give None for no slider.

    A period's mean shows during its period. Any other band shows until the next begins, and the last for
    as long as the one before it.
    """
    if bounds is not None:
        start, end = map(_utc_dates, bounds)
        return None if start is None or end is None else TimeBounds(start, end)
    if (dates := _utc_dates(times)) is None or dates.nunique() < 2:
        return None
    starts = dates.unique().sort_values()
    ends = starts[1:].append(starts[-1:] + (starts[-1] - starts[-2]))
    return TimeBounds(dates, ends[starts.get_indexer(dates)])


def _widen(lowest: float, highest: float) -> tuple[float, float]:
    """Give a ramp some length where the layer is empty or constant."""
    if lowest > highest:
        return 0.0, 1.0
    return lowest, highest if highest > lowest else lowest + (abs(lowest) or 1.0)


def _renderer(variable: str, units: str, lowest: float, highest: float) -> Element:
    from matplotlib import colormaps, colors  # Slow to import, and seldom needed.

    low, high = str(lowest), str(highest)
    units = "" if units in ("", "1") else " " + re.sub(NOT_IN_XML, "", units)
    renderer = Element(
        "rasterrenderer", type="singlebandpseudocolor", band="1", classificationMin=low, classificationMax=high
    )
    shader = SubElement(
        SubElement(renderer, "rastershader"),
        "colorrampshader",
        colorRampType="INTERPOLATED",
        classificationMode="1",
        minimumValue=low,
        maximumValue=high,
    )
    ramp = colormaps[RAMPS.get(variable, DEFAULT_RAMP)]
    for share in np.linspace(0, 1, STOPS):
        value, colour = lowest + share * (highest - lowest), colors.to_hex(ramp(share))
        SubElement(shader, "item", value=str(value), color=colour, alpha="255", label=f"{value:.4g}{units}")
    SubElement(shader, "rampLegendSettings", suffix=units, useContinuousLegend="1", orientation="2")
    return renderer


def _utc_dates(times: pd.Index | None) -> pd.DatetimeIndex | None:
    """Give the times as QGIS's clock counts them, or None if it has no such dates (30 February)."""
    if not isinstance(times, pd.DatetimeIndex | xr.CFTimeIndex):
        return None
    dates = pd.to_datetime([time.isoformat() for time in times], format="ISO8601", utc=True, errors="coerce")
    return None if dates.hasnans else dates


def _time_slider(spans: TimeBounds) -> Element:
    temporal = Element("temporal", enabled="1", mode=RANGE_PER_BAND, fetchMode="0")
    ranges = SubElement(temporal, "ranges")
    for band, (start, end) in enumerate(zip(*spans, strict=True), start=1):
        limits = {"begin": start.isoformat(), "end": end.isoformat(), "includeBeginning": "1", "includeEnd": "0"}
        SubElement(ranges, "range", limits, band=str(band))
    return temporal
