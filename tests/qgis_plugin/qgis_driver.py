"""Install the plugin, run algorithms as QGIS's dialog does, and report. Run as: qgis_driver.py request.json."""

import json
import shutil
import sys
from pathlib import Path

import qgis.utils
from qgis import core
from qgis.PyQt import QtCore

sys.path.append("/usr/share/qgis/python/plugins")


class Feedback(core.QgsProcessingFeedback):
    """Keeps the log, and presses Cancel when a stage begins."""

    def __init__(self, cancel_at):
        super().__init__()
        self.log, self.cancel_at = {"stages": [], "progress": [], "info": [], "warnings": [], "errors": []}, cancel_at
        self.progressChanged.connect(self.log["progress"].append, QtCore.Qt.DirectConnection)

    def setProgressText(self, text):
        self.log["stages"].append(text)
        if text == self.cancel_at:
            self.cancel()

    def pushInfo(self, text):
        self.log["info"].append(text)

    pushConsoleInfo = pushInfo

    def pushWarning(self, text):
        self.log["warnings"].append(text)

    def reportError(self, text, fatalError=False):
        self.log["errors"].append(text)


def install(archive, plugins):
    from processing.core.Processing import Processing

    Processing.initialize()
    shutil.unpack_archive(archive, plugins)
    sys.path.insert(0, str(plugins))
    qgis.utils.plugin_paths = [str(plugins)]
    qgis.utils.updateAvailablePlugins()
    assert qgis.utils.loadPlugin("nscov")
    assert qgis.utils.startProcessingPlugin("nscov")


def add_layer(source, name, *, memory=False, where=None, select=None, crs=None):
    layer = (core.QgsRasterLayer if source.endswith(".tif") else core.QgsVectorLayer)(source, name)
    if memory:
        layer = layer.materialize(core.QgsFeatureRequest())
    if where:
        assert layer.setSubsetString(where)
    if crs is not None:
        layer.setCrs(core.QgsCoordinateReferenceSystem(crs))
    core.QgsProject.instance().addMapLayer(layer)
    if select:
        layer.selectByExpression(select)
        return core.QgsProcessingFeatureSourceDefinition(layer.id(), selectedFeaturesOnly=True)
    return layer.id()


def as_parameter(value):
    if isinstance(value, list):
        return [as_parameter(each) for each in value]
    if isinstance(value, dict) and "load" in value:
        return core.QgsProcessingOutputLayerDefinition(value["load"], core.QgsProject.instance())
    return add_layer(**value) if isinstance(value, dict) else value


def chain(parameters, folder):
    """Save and open a model that proposes stations, and then predicts at them."""
    model, sources = core.QgsProcessingModelAlgorithm("chain", "tests"), core.QgsProcessingModelChildParameterSource
    for name in ("design", "predict"):
        child = core.QgsProcessingModelChildAlgorithm(f"nscov:{name}")
        child.setChildId(name)
        for key, value in parameters[name].items():
            child.addParameterSources(key, [sources.fromStaticValue(value)])
        if name == "predict":
            child.addParameterSources("POINTS", [sources.fromChildOutput("design", "OUTPUT")])
            output = core.QgsProcessingModelOutput("values")
            output.setChildOutputName("OUTPUT")
            child.setModelOutputs({"values": output})
        model.addChildAlgorithm(child)
    model.updateDestinationParameters()
    assert model.toFile(str(folder / "chain.model3"))
    opened = core.QgsProcessingModelAlgorithm()
    assert opened.fromFile(str(folder / "chain.model3"))
    return opened


def describe(layer):
    renderer = layer.renderer()
    facts = {"renderer": renderer.type(), "memory": layer.providerType() == "memory"}
    if renderer.type() == "graduatedSymbol":
        temporal = layer.temporalProperties()
        facts |= {"by": renderer.classAttribute(), "features": layer.featureCount()}
        facts["range"] = [renderer.ranges()[0].lowerValue(), renderer.ranges()[-1].upperValue()]
        facts["times"] = [temporal.startField(), temporal.endField()] if temporal.isActive() else None
    return facts


def run(folder, algorithm, parameters, command="", cancel_at=None, children=None):
    from processing.core.ProcessingConfig import ProcessingConfig
    from processing.gui.Postprocessing import handleAlgorithmResults

    # Not by its setter, which takes only a file that is still there.
    ProcessingConfig.settings["NSCOV_COMMAND"].value = command
    project, context, feedback = core.QgsProject.instance(), core.QgsProcessingContext(), Feedback(cancel_at)
    project.clear()
    context.setProject(project)
    parameters = {name: as_parameter(value) for name, value in parameters.items()}
    registry, inputs = core.QgsApplication.processingRegistry(), set(project.mapLayers())
    algorithm = chain(children, folder) if children else registry.createAlgorithmById(algorithm)
    accepted, why = algorithm.checkParameterValues(parameters, context)
    assert accepted, why

    outcome, loop = {}, QtCore.QEventLoop()
    task = core.QgsProcessingAlgRunnerTask(algorithm, parameters, context, feedback)
    task.executed.connect(lambda ok, results: (outcome.update(ok=ok, results=results), loop.quit()))
    core.QgsApplication.taskManager().addTask(task)
    loop.exec()
    assert handleAlgorithmResults(algorithm, context, core.QgsProcessingFeedback())
    loaded = {layer.name(): describe(layer) for key, layer in project.mapLayers().items() if key not in inputs}
    left = [path.name for path in Path(core.QgsProcessingUtils.tempFolder()).glob("tmp*")]
    return outcome | feedback.log | {"loaded": loaded, "left": left}


if __name__ == "__main__":
    path = Path(sys.argv[1])
    request = json.loads(path.read_text())
    application = core.QgsApplication([], False, str(path.parent / "profile"))
    application.initQgis()
    install(request["zip"], path.parent / "plugins")
    report = {name: run(path.parent, **each) for name, each in request["runs"].items()}
    qgis.utils.unloadPlugin("nscov")
    assert core.QgsApplication.processingRegistry().providerById("nscov") is None
    path.with_name("report.json").write_text(json.dumps(report, default=str))
    application.exitQgis()
