"""Open layers in QGIS, draw each alone, and report what QGIS made of them. Run as: qgis_probe.py request.json."""

import json
import sys
from pathlib import Path

from qgis import core
from qgis.PyQt import QtCore, QtGui


def open_raster(source):
    layer = core.QgsRasterLayer(source, "raster")
    renderer = layer.renderer()
    facts = {"renderer": renderer.type(), "bands": [layer.bandName(band + 1) for band in range(layer.bandCount())]}
    if renderer.type() == "singlebandpseudocolor":
        stops = renderer.shader().rasterShaderFunction().colorRampItemList()
        facts["ramp"] = [[stop.value, stop.color.name(), stop.label] for stop in stops]
    return layer, facts


def open_vector(source):
    layer = core.QgsVectorLayer(source, "vector")
    if layer.geometryType() == core.QgsWkbTypes.PolygonGeometry:
        layer.renderer().setSymbol(core.QgsFillSymbol.createSimple({"color": "black", "outline_style": "no"}))
    rows = [dict(zip(layer.fields().names(), map(plain, row.attributes()), strict=True)) for row in layer.getFeatures()]
    return layer, {"geometry": core.QgsWkbTypes.displayString(layer.wkbType()), "rows": rows}


def plain(value):
    return {"date": value.toString("yyyy-MM-dd")} if isinstance(value, QtCore.QDateTime) else value


def draw(layer, view, path):
    settings = core.QgsMapSettings()
    settings.setDestinationCrs(core.QgsCoordinateReferenceSystem(view["crs"]))
    settings.setOutputSize(QtCore.QSize(view["pixels"], view["pixels"]))
    settings.setExtent(core.QgsRectangle(*view["extent"]))
    settings.setBackgroundColor(QtGui.QColor(0, 0, 0, 0))
    settings.setLayers([layer])
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(str(path))


def probe(request, folder):
    report = {}
    for name, source in request["layers"].items():
        layer, facts = (open_vector if ".gpkg" in source else open_raster)(source)
        report[name] = facts | {"crs": layer.crs().toWkt(core.QgsCoordinateReferenceSystem.WKT_PREFERRED)}
        if name in request["styles"]:
            layer.loadNamedStyle(request["styles"][name])
        draw(layer, request["view"], folder / f"{name}.png")
    return report


if __name__ == "__main__":
    path = Path(sys.argv[1])
    application = core.QgsApplication([], False, str(path.parent / "profile"))
    application.initQgis()
    path.with_name("report.json").write_text(json.dumps(probe(json.loads(path.read_text()), path.parent)))
    application.exitQgis()
