"""demassim's commands in the Processing Toolbox. The work is done by the program, in a process of its own."""

from typing import Any

from .plugin import Plugin


def classFactory(iface: Any) -> Plugin:
    return Plugin(iface)
