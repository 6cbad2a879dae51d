"""What needs a project or a window. QGIS's own Python runs it, in the folder of the site."""

import json
import os
import sys
import tempfile
from pathlib import Path
from unittest.mock import MagicMock, patch

from qgis import core, gui, utils

application = core.QgsApplication([], True)
application.initQgis()
sys.path.insert(0, os.environ["QGIS_PLUGINPATH"])
utils.iface, bar = MagicMock(), gui.QgsMessageBar()
utils.iface.messageBar.return_value = bar
plugin = __import__("demassim").classFactory(utils.iface)
plugin.initGui()
project, context = core.QgsProject.instance(), core.QgsProcessingContext()
context.setProject(project)
# The program fails if these reach it.
os.environ |= {"PYTHONHOME": "/nowhere", "PROJ_DATA": "/nowhere"}


def algorithm(name):
    return application.processingRegistry().createAlgorithmById(f"demassim:{name}")


def run(name, feedback=None, **inputs):
    feedback = feedback or core.QgsProcessingFeedback()
    results, ok = algorithm(name).run(inputs, context, feedback)
    assert ok or feedback.isCanceled(), feedback.textLog()
    return results


def problem():
    print(bar.currentItem().text())


def layers():
    model = project.addMapLayer(core.QgsRasterLayer(str(Path("reference.tif").absolute()), "model"))
    zones = project.addMapLayer(core.QgsVectorLayer(f"Polygon?crs={model.crs().authid()}", "mes zones", "memory"))
    west, south = model.extent().xMinimum() + 10, model.extent().yMinimum() + 10
    for side in (10, 20):
        feature = core.QgsFeature()
        feature.setGeometry(core.QgsGeometry.fromRect(core.QgsRectangle(west, south, west + side, south + side)))
        zones.dataProvider().addFeature(feature)
    zones.selectByIds([2])

    def areas(**inputs):
        result = json.loads(
            Path(run("volume", surface=model.id(), base="0", title="--help", **inputs)["result_file"]).read_text()
        )
        return [round(zone["area_m2"]) for zone in result["zones"]]

    assert areas(zones=zones) == [100, 400]
    assert areas(zones=core.QgsProcessingFeatureSourceDefinition(zones.id(), True)) == [400]
    assert areas(zones=zones.id(), only_selected=True) == [400]


def points():
    """A table with heights in a field, and a filter that its file knows nothing of."""
    crs = core.QgsRasterLayer("old.tif").crs().authid()
    uri = f"{Path('checkpoints.csv').absolute().as_uri()}?xField=x&yField=y&crs={crs}"
    table = project.addMapLayer(core.QgsVectorLayer(uri, "pegs", "delimitedtext"))
    table.setSubsetString(f"x < {table.extent().center().x()}")
    files = run("assess", dem="reference.tif", reference=table)
    result = json.loads(Path(files["result_file"]).read_text())
    assert 0 < len(result["residuals"]) == table.featureCount() < 60, result


def results():
    feedback, percents = core.QgsProcessingFeedback(), []
    feedback.progressChanged.connect(percents.append)
    with patch("demassim.algorithm.QDesktopServices") as desktop:
        files = run("update", feedback, old="old.tif", new=["autumn"], output=str(Path("new.tif").absolute()))
    assert desktop.openUrl.call_args.args[0].toLocalFile() == files["report_file"]
    application.processEvents()
    assert max(percents) == 100
    run("terrain", dem="old.tif", attribute="contours", output="TEMPORARY_OUTPUT")
    loaded = {
        Path(each.source().partition("|")[0]).name: each
        for each in map(context.getMapLayer, context.layersToLoadOnCompletion())
    }
    assert set(loaded) == {"new.tif", "new_sigma.tif", "new_change.tif", "new_change.gpkg", "output.gpkg"}, loaded
    assert loaded["new_change.tif"].renderer().type() == "singlebandpseudocolor"
    assert loaded["new_change.gpkg"].renderer().type() != "singleSymbol"


def cancel():
    class Impatient(core.QgsProcessingFeedback):
        def setProgressText(self, text):
            if list(Path("cancelled").glob(".demassim-staging-*")):
                self.cancel()

    tempfile.tempdir = tempfile.mkdtemp(dir=".")
    feedback = Impatient()
    run("update", feedback, old="old.tif", new=["autumn"], res=0.1, output="cancelled/new.tif")
    assert "interrupted" in feedback.textLog(), feedback.textLog()
    assert not Path("cancelled").exists() and not list(Path(tempfile.tempdir).iterdir())


def address():
    feedback, model = core.QgsProcessingFeedback(), f"{os.environ['SERVER']}/old.tif?token=s3cret"
    files = run("terrain", feedback, dem=model, attribute="slope", output="TEMPORARY_OUTPUT")
    terrain = algorithm("terrain")
    listed = terrain.parameterDefinition("dem").valueAsPythonString(model, context)
    assert "old.tif" in listed and "s3cret" not in listed + feedback.textLog() + Path(files["result_file"]).read_text()


globals()[sys.argv[1]]()
print("passed", flush=True)
os._exit(0)  # QGIS may crash as Python takes its objects apart
