"""How results look when QGIS loads them."""

from __future__ import annotations

import re
from typing import Callable

from qgis.core import (
    Qgis,
    QgsClassificationEqualInterval,
    QgsGradientColorRamp,
    QgsGradientStop,
    QgsGraduatedSymbolRenderer,
    QgsMapLayer,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingLayerPostProcessorInterface,
    QgsSymbol,
    QgsVectorLayer,
)
from qgis.PyQt.QtGui import QColor

# The maps' own ramp, in as many classes as the eye tells apart.
_VIRIDIS = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
_CLASSES = 7
# The last of a result's fields of time, which for a period is its end.
_TIME = "time(_end)?"


class _Styler(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, style: Callable[[QgsMapLayer], object]) -> None:
        super().__init__()
        self._style = style

    def postProcessLayer(self, layer: QgsMapLayer, context: QgsProcessingContext, _: QgsProcessingFeedback) -> None:
        self._style(layer)
        layer.triggerRepaint()


# QGIS takes the C++ half of each, but Python would collect the other before it is called.
_stylers: list[_Styler] = []


def style_on_loading(context: QgsProcessingContext, destination: str, style: Callable[[QgsMapLayer], object]) -> None:
    """Have a result styled if it is to be loaded, which one within a model is not."""
    if context.willLoadLayerOnCompletion(destination):
        _stylers.append(_Styler(style))
        context.layerToLoadOnCompletionDetails(destination).setPostProcessor(_stylers[-1])


def style_features(layer: QgsVectorLayer, colours: tuple[str, ...]) -> None:
    """Colour features by a result, on one scale for all times, and let the Temporal Controller step through those."""
    if not (column := next(filter(None, (_result(layer, name) for name in colours)), "")):
        return
    first, *between, last = map(QColor, _VIRIDIS)
    stops = [QgsGradientStop(step / (len(between) + 1), colour) for step, colour in enumerate(between, start=1)]
    renderer, classes = QgsGraduatedSymbolRenderer(column), QgsClassificationEqualInterval()
    classes.setLabelPrecision(_decimals(layer, column))
    renderer.setSourceSymbol(QgsSymbol.defaultSymbol(layer.geometryType()))
    renderer.setSourceColorRamp(QgsGradientColorRamp(first, last, False, stops))
    renderer.setClassificationMethod(classes)
    renderer.updateClasses(layer, _CLASSES)
    layer.setRenderer(renderer)
    _follow_time(layer)


def _decimals(layer: QgsVectorLayer, column: str) -> int:
    """Return enough decimals for three digits of the column's range."""
    index = layer.fields().indexOf(column)
    lowest, highest = layer.minimumValue(index), layer.maximumValue(index)
    spread = highest - lowest if isinstance(lowest, (int, float)) else 0
    return max(0, 2 - int(f"{spread:e}".partition("e")[2] or 0))


def count_times(layer: QgsVectorLayer) -> int:
    """Return how many times or periods a result has."""
    last = _result(layer, _TIME)
    return len(layer.uniqueValues(layer.fields().indexOf(last))) if last else 1


def _follow_time(layer: QgsVectorLayer) -> None:
    last = _result(layer, _TIME)
    if not last or not layer.fields().field(last).isDateOrTime():
        return
    temporal = layer.temporalProperties()
    if last.startswith("time_end"):
        temporal.setMode(Qgis.VectorTemporalMode.FeatureDateTimeStartAndEndFromFields)
        temporal.setStartField(_result(layer, "time_start"))
        temporal.setEndField(last)
    else:
        temporal.setMode(Qgis.VectorTemporalMode.FeatureDateTimeInstantFromField)
        temporal.setStartField(last)
    temporal.setIsActive(True)


def _result(layer: QgsVectorLayer, pattern: str) -> str:
    """Return a result's field. It follows the user's own, and has a suffix if one of those has its name."""
    return next((name for name in reversed(layer.fields().names()) if re.fullmatch(f"{pattern}(_nscov)*", name)), "")
