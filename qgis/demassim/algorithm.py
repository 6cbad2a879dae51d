"""One of the program's commands as an algorithm. Its parameters and help come from `demassim --describe`."""

import html
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import qgis.core as core
import qgis.utils as utils
from qgis.core import Qgis, QgsProcessingContext, QgsProcessingFeedback
from qgis.PyQt.QtCore import QUrl
from qgis.PyQt.QtGui import QDesktopServices

from . import layers, program

# The commands on offer, each with the formats of its output. A temporary output has the first.
FORMATS = {
    "update": ("tif", "vrt"),
    "grid": ("tif",),
    "change": ("tif",),
    "volume": ("html", "gpkg", "csv", "tif"),
    "assess": ("html",),
    "ground": ("laz", "las"),
    "terrain": ("tif", "gpkg", "geojson", "dxf"),
    "mesh": ("xml", "dxf"),
    "drape": ("gpkg", "geojson", "fgb", "shp", "gpx"),
}
# What they write beside it that is worth opening. {} is the output's own suffix.
_WITH_A_MODEL = {"sigma_file": "_sigma{}", "report_file": "_report.html"}
_BESIDE = {
    "update": _WITH_A_MODEL | {"change_file": "_change{}", "areas_file": "_change.gpkg"},
    "grid": _WITH_A_MODEL,
    "change": _WITH_A_MODEL | {"rate_file": "_rate{}"},
}
_FOR_CONSOLES = ("json", "quiet", "verbose")
_LINES = ("network", "breaklines", "centreline")

Values = dict[str, Any]


class _Discreet:
    """QGIS lists the inputs in its log, in this form."""

    def valueAsPythonString(self, value: Any, context: QgsProcessingContext) -> str:
        return program.without_secrets(super().valueAsPythonString(value, context))  # type: ignore[misc]


class _Layer(_Discreet, core.QgsProcessingParameterMapLayer): ...


class _Layers(_Discreet, core.QgsProcessingParameterMultipleLayers): ...


class _Features(_Discreet, core.QgsProcessingParameterFeatureSource): ...


class _Text(_Discreet, core.QgsProcessingParameterString): ...


class Algorithm(core.QgsProcessingAlgorithm):
    def __init__(self, path: str, name: str, command: Values) -> None:
        super().__init__()
        self._program, self._name, self._command = path, name, command
        self._options = [each for each in command["parameters"] if each["name"] not in _FOR_CONSOLES]
        self._to_open: list[Path] = []

    def createInstance(self) -> "Algorithm":
        return Algorithm(self._program, self._name, self._command)

    def name(self) -> str:
        return self._name

    def displayName(self) -> str:
        return self._command["help"].partition(".")[0]

    def shortHelpString(self) -> str:
        common = [f"<b>{_label(each)}</b>: {html.escape(each['help'])}" for each in self._options if not each["rare"]]
        return "\n".join([html.escape(self._command["help"]), *common])

    def initAlgorithm(self, configuration: Values | None = None) -> None:
        for option in self._options:
            parameter = self._parameter(option)
            parameter.setHelp(html.escape(option["help"]))
            if option["rare"]:
                parameter.setFlags(parameter.flags() | Qgis.ProcessingParameterFlag.Advanced)
            self.addParameter(parameter)
        if self._name not in ("ground", "terrain", "mesh"):
            label = "In any vector layer that has a selection, use only that"
            self.addParameter(core.QgsProcessingParameterBoolean("only_selected", label, False))
        self.addParameter(core.QgsProcessingParameterBoolean("open", "Open the results", True))
        self.addOutput(core.QgsProcessingOutputFile("result_file", "The result as JSON"))
        for name in _BESIDE.get(self._name, ()):
            self.addOutput(core.QgsProcessingOutputFile(name, name.replace("_", " ").capitalize()))

    def _parameter(self, option: Values) -> Any:
        name, label, kind = option["name"], _label(option), option["type"]
        usual = {"defaultValue": option["default"], "optional": not option["required"]}
        if name == "output":
            formats = ";;".join(f"{each.upper()} files (*.{each})" for each in FORMATS[self._name])
            # A model goes nowhere unasked, though the command has a default name for it.
            optional = usual["optional"] and self._name not in _BESIDE
            return core.QgsProcessingParameterFileDestination(name, label, formats, optional=optional)
        if choices := option["choices"] or (option["negation"] and ["yes", "no"]):
            if option["required"]:
                usual["defaultValue"] = choices[0]
            return core.QgsProcessingParameterEnum(name, label, choices, usesStaticStrings=True, **usual)
        if kind == "flag":
            return core.QgsProcessingParameterBoolean(name, label, False)
        if kind in ("integer", "number"):
            types = Qgis.ProcessingNumberParameterType
            return core.QgsProcessingParameterNumber(
                name, label, types.Double if kind == "number" else types.Integer, **usual
            )
        if kind == "text":
            return _Text(name, label, multiLine=option["many"], **usual)
        if option["many"]:
            return _Layers(name, label, Qgis.ProcessingSourceType.MapLayer, **usual)
        if name == "config":
            return core.QgsProcessingParameterFile(name, label, **usual)
        if option["metavar"] == "POLYGONS" or name in _LINES:
            return _Features(name, label, **usual)
        return _Layer(name, label, **usual)

    def checkParameterValues(self, parameters: Values, context: QgsProcessingContext) -> tuple[bool, str]:
        """Without the context, with which QGIS refuses every input that it cannot open itself."""
        for each in self.parameterDefinitions():
            if not each.checkValueIsAcceptable(parameters.get(each.name())):
                return False, f"{each.description()}: the value is missing or wrong."
        return True, ""

    def processAlgorithm(
        self, parameters: Values, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> Values:
        files = self._files(parameters, context)
        before = {name: _stamp(path) for name, path in files.items()}
        with tempfile.TemporaryDirectory(prefix="demassim-", ignore_cleanup_errors=True) as folder:
            flags = [f"--output={files['output']}"] if files else []
            inputs: list[str] = []
            for option in self._options:
                for word in self._words(option, parameters, Path(folder), context, feedback):
                    (flags if option["flag"] else inputs).append(word)
            # With = and --, no value can be taken for a flag.
            result = program.run(self._program, [self._name, "--json", *flags, "--", *inputs], Path(folder), feedback)
        written = {name: path for name, path in files.items() if _stamp(path) != before[name]}
        if self.parameterAsBoolean(parameters, "open", context):
            self._to_open = list(written.values())
        # In a file, since QGIS prints every output in the log, where it would bury the summary.
        written["result_file"] = Path(core.QgsProcessingUtils.generateTempFilename("result.json", context))
        written["result_file"].write_text(result, "utf-8")
        return {name: str(path) for name, path in written.items()}

    def postProcessAlgorithm(self, context: QgsProcessingContext, feedback: QgsProcessingFeedback) -> Values:
        for path in self._to_open:
            if path.suffix.lower() == ".html":
                if utils.iface:  # not in qgis_process
                    QDesktopServices.openUrl(QUrl.fromLocalFile(str(path.absolute())))
            elif context.project():
                layers.load(path, context)
        return {}

    def _files(self, parameters: Values, context: QgsProcessingContext) -> dict[str, Path]:
        """Those that the run may write."""
        if not (name := self.parameterAsFileOutput(parameters, "output", context)):
            return {}
        output = Path(name)
        is_temporary = output.is_relative_to(core.QgsProcessingUtils.tempFolder(context))
        if is_temporary and output.suffix == ".tif" and parameters.get("attribute") == "contours":
            output = output.with_suffix(".gpkg")
        ends = _BESIDE.get(self._name, {})
        return {"output": output} | {
            name: output.with_name(output.stem + end.format(output.suffix)) for name, end in ends.items()
        }

    def _words(
        self,
        option: Values,
        parameters: Values,
        scratch: Path,
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> Iterator[str]:
        name, flag = option["name"], option["flag"]
        value = parameters.get(name)
        if isinstance(value, core.QgsProperty):  # an expression
            value = value.value(context.expressionContext())[0]
        if name == "output" or value in (None, "", core.NULL):
            return
        if option["negation"]:
            yield flag if value == "yes" else option["negation"]
        elif option["type"] == "flag":
            yield from [flag] * self.parameterAsBoolean(parameters, name, context)
        elif option["type"] == "path":
            only_selected = self.parameterAsBoolean(parameters, "only_selected", context)
            for each in value if isinstance(value, list) else [value]:
                file = layers.file_of(each, only_selected, scratch, context, feedback)
                yield f"{flag}={file}" if flag else file
        elif option["type"] == "integer":
            yield f"{flag}={self.parameterAsInt(parameters, name, context)}"
        else:
            yield from (
                f"{flag}={each}" for each in (str(value).splitlines() if option["many"] else [value]) if each != ""
            )


def _label(option: Values) -> str:
    """The flag's own words, since messages name the flags."""
    unit = {"M": " (m)", "DEG": " (degrees)"}.get(option["metavar"], "")
    return option["name"].replace("_", " ").capitalize() + unit


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        return path.stat().st_ino, path.stat().st_mtime_ns
    except OSError:
        return None
