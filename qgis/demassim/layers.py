"""From QGIS's layers to files that the program reads, and from its files back to layers."""

import re
import tempfile
from pathlib import Path
from typing import Any

from qgis.core import (
    Qgis,
    QgsFileUtils,
    QgsMapLayer,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProcessingUtils,
    QgsProviderRegistry,
    QgsProviderSublayerDetails,
    QgsVectorFileWriter,
    QgsVectorLayer,
)


def file_of(
    value: Any, only_selected: bool, scratch: Path, context: QgsProcessingContext, feedback: QgsProcessingFeedback
) -> str:
    """Text that names no layer is passed on: it may be a folder, a glob, an address, or a format that QGIS lacks."""
    if isinstance(value, QgsProcessingFeatureSourceDefinition):
        return _copy(value, scratch, context, feedback)
    layer = value
    if not isinstance(value, QgsMapLayer):
        layer = QgsProcessingUtils.mapLayerFromString(str(value), context, "|layer" in str(value))
        if layer is None:
            return str(value)
    provider = layer.dataProvider()
    has_own_crs = provider is None or layer.crs() == provider.crs()
    if isinstance(layer, QgsVectorLayer):
        if only_selected and layer.selectedFeatureCount():
            return _copy(QgsProcessingFeatureSourceDefinition(layer.id(), True), scratch, context, feedback)
        is_a_whole_file = layer.providerType() == "ogr" and Path(layer.source()).is_file()
        if not is_a_whole_file or layer.isModified() or not has_own_crs:
            return _copy(layer, scratch, context, feedback)
    elif layer.providerType() not in ("gdal", "pdal", "copc"):
        raise QgsProcessingException(f"{layer.name()}: demassim cannot read this kind of layer. Export it to a file.")
    elif not has_own_crs:
        feedback.pushWarning(f"{layer.name()}: demassim reads the file's own CRS, and not the one set in QGIS.")
    return re.sub("^/vsis3/", "s3://", layer.source().removeprefix("/vsicurl/"))


def _copy(value: Any, scratch: Path, context: QgsProcessingContext, feedback: QgsProcessingFeedback) -> str:
    source = QgsProcessingUtils.variantToSource(value, context)
    if source is None:
        raise QgsProcessingException("A vector layer cannot be read. Check that it is still in the project.")
    options = QgsVectorFileWriter.SaveVectorOptions()
    if source.wkbType() == Qgis.WkbType.NoGeometry:
        options.driverName = "CSV"
    else:
        options.layerOptions = ["FID=demassim_fid"]  # a field called fid need not be unique
    # It has the layer's name, which messages and reports then show.
    name = QgsFileUtils.stringToSafeFilename(source.sourceName())[:60] or "layer"
    path = str(Path(tempfile.mkdtemp(dir=scratch), f"{name}.{options.driverName.lower()}"))
    writer = QgsVectorFileWriter.create(
        path, source.fields(), source.wkbType(), source.sourceCrs(), context.transformContext(), options
    )
    try:
        for feature in source.getFeatures():
            if feedback.isCanceled():
                raise QgsProcessingException("Cancelled.")
            if not writer.addFeature(feature):
                raise QgsProcessingException(f"{name}: it could not be copied ({writer.errorMessage()}).")
    finally:
        del writer  # closes the file
    return path


def load(path: Path, context: QgsProcessingContext) -> None:
    """Processing would open it without its style, and only the first of its layers."""
    parts = QgsProviderRegistry.instance().querySublayers(str(path))
    parts = [part for part in parts if part.providerKey() == parts[0].providerKey() and part.name() != "layer_styles"]
    for part in parts:
        layer = part.toLayer(QgsProviderSublayerDetails.LayerOptions(context.transformContext()))
        is_vector = isinstance(layer, QgsVectorLayer)
        name = f"{path.stem} ({part.name()})" if is_vector and part.name() != path.stem else path.stem
        details = QgsProcessingContext.LayerDetails(name, context.project())
        details.forceName = True
        # From the top: outlines, change, heights, sigma.
        details.layerSortKey = 2 * is_vector + path.stem.endswith("_change") - path.stem.endswith("_sigma")
        context.temporaryLayerStore().addMapLayer(layer)
        context.addLayerToLoadOnCompletion(layer.id(), details)
