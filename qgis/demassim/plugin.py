"""The provider, and the menu entry that asks where the program is."""

from typing import Any

from qgis.core import Qgis, QgsApplication, QgsMessageLog, QgsProcessingException, QgsProcessingProvider, QgsSettings
from qgis.PyQt.QtWidgets import QFileDialog, QPushButton

from . import program
from .algorithm import FORMATS, Algorithm

_CHOOSE = "Choose the program…"


class Provider(QgsProcessingProvider):
    problem = ""

    def id(self) -> str:
        return "demassim"

    def name(self) -> str:
        return "demassim"

    def warningMessage(self) -> str:
        return self.problem

    def loadAlgorithms(self) -> None:
        self.problem = ""
        try:
            path = program.find()
            commands = program.commands_of(path)
        except QgsProcessingException as error:
            self.problem = str(error)
            QgsMessageLog.logMessage(self.problem, "demassim", Qgis.MessageLevel.Critical)
        else:
            for name in FORMATS:
                self.addAlgorithm(Algorithm(path, name, commands[name]))


class Plugin:
    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.action: Any = None

    def initProcessing(self) -> None:
        self.provider = Provider()
        QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()
        self.action = self.iface.pluginMenu().addAction(f"demassim: {_CHOOSE}")
        self.action.triggered.connect(self._choose)
        self._ask_if_needed()

    def unload(self) -> None:
        if self.action:
            self.iface.pluginMenu().removeAction(self.action)
        QgsApplication.processingRegistry().removeProvider(self.provider)

    def _ask_if_needed(self) -> None:
        if self.provider.problem:
            bar, button = self.iface.messageBar(), QPushButton(_CHOOSE)
            message = bar.createMessage("demassim", self.provider.problem)
            button.clicked.connect(lambda: bar.popWidget(message))
            button.clicked.connect(self.action.trigger)
            message.layout().addWidget(button)
            bar.pushWidget(message, Qgis.MessageLevel.Warning, 0)

    def _choose(self) -> None:
        if path := QFileDialog.getOpenFileName(self.iface.mainWindow(), "The demassim program")[0]:
            QgsSettings().setValue(program.SETTING, path)
            self.provider.refreshAlgorithms()
        self._ask_if_needed()
