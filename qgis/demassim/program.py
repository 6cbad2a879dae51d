"""Find the demassim program, run it, and pass on what it says."""

import json
import os
import re
import shutil
import subprocess
import threading
import time
from pathlib import Path
from typing import IO, Any

from qgis.core import QgsProcessingException, QgsProcessingFeedback, QgsSettings

SETTING = "demassim/program"
_FORMAT = 1
_START_SECONDS = _STOP_SECONDS = 60
_INSTALL = (
    "Install it with `pipx install .` in the folder of demassim that this plug-in came from (Python 3.11 or later). "
    "Then choose it in the Plugins menu, or name it in DEMASSIM_EXE."
)
# QGIS sets these for its own libraries. The program brings others.
_OF_QGIS = ("GDAL_", "OGR_", "CPL_", "GEOTIFF_", "PROJ_", "PYTHON", "LD_LIBRARY_PATH", "DYLD_")
_ADDRESS = re.compile(r"\b((?:https?|s3):/+)(?:[^/\s]*@)?([^?\s']*)(?:\?[^\s']*)?", re.IGNORECASE)


def without_secrets(text: str) -> str:
    """Its addresses lose their passwords and queries."""
    return _ADDRESS.sub(r"\1\2", text)


def find() -> str:
    named = os.environ.get("DEMASSIM_EXE") or QgsSettings().value(SETTING, "")
    # pipx puts it there, and a desktop's PATH often lacks that folder.
    folders = os.pathsep.join([*os.get_exec_path(), str(Path.home() / ".local/bin")])
    found = shutil.which(named or "demassim", path=folders)
    if not found:
        raise QgsProcessingException(f"The program {named or 'demassim'} was not found. {_INSTALL}")
    if found.lower().endswith((".bat", ".cmd")):
        raise QgsProcessingException(f"{found} would be run by a shell. Choose demassim.exe itself.")
    return found


def commands_of(program: str) -> dict[str, Any]:
    try:
        answer = subprocess.run([program, "--describe"], capture_output=True, timeout=_START_SECONDS, **_apart())
        description = json.loads(answer.stdout)
        version, fits = description["version"], description["format"] == _FORMAT
    except (OSError, ValueError, LookupError, TypeError, subprocess.TimeoutExpired):
        raise QgsProcessingException(f"{program} is too old, is not demassim, or does not start. {_INSTALL}") from None
    if not fits:
        raise QgsProcessingException(f"{program} has version {version}, which does not fit this plug-in. {_INSTALL}")
    return description["commands"]


def run(program: str, arguments: list[str], scratch: Path, feedback: QgsProcessingFeedback) -> str:
    """The result, as JSON. A refusal or a cancel is raised."""
    stop, result = scratch / "stop", scratch / "result.json"
    errors: list[str] = []
    line = [program, "--events", f"--stop-file={stop}", *arguments]
    with result.open("wb") as out, subprocess.Popen(line, stdout=out, stderr=subprocess.PIPE, **_apart()) as child:
        listener = threading.Thread(target=_listen, args=(child.stderr, feedback, errors))
        listener.start()
        while child.poll() is None and not feedback.isCanceled():
            time.sleep(0.05)
        stop.touch()
        try:
            child.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            child.kill()
            errors.append("demassim did not stop, and was killed. The next run clears away its hidden folder.")
        listener.join()
    if child.returncode:
        raise QgsProcessingException(errors[-1] if errors else f"demassim ended with exit code {child.returncode}.")
    return result.read_text("utf-8")


def _listen(stream: IO[str], feedback: QgsProcessingFeedback, errors: list[str]) -> None:
    show = {"stage": feedback.setProgressText, "warning": feedback.pushWarning, "error": errors.append}
    for line in stream:
        try:
            event = json.loads(line)
            kind = event["event"]
        except (ValueError, LookupError, TypeError):  # bad usage, or a library's own words
            event, kind = {"text": line.strip().removeprefix("Error: ")}, "error" * line.startswith("Error: ")
        if kind in ("stage", "progress"):
            feedback.setProgress(event.get("percent", 0))
        if event.get("text"):
            show.get(kind, feedback.pushInfo)(without_secrets(event["text"]))


def _apart() -> dict[str, Any]:
    """How to start it: without QGIS's libraries, and without a console window."""
    environment = {name: value for name, value in os.environ.items() if not name.upper().startswith(_OF_QGIS)}
    return {
        "env": environment | {"PYTHONUTF8": "1", "TYPER_USE_RICH": "0"},
        "stdin": subprocess.DEVNULL,
        "encoding": "utf-8",
        "errors": "replace",
        "creationflags": getattr(subprocess, "CREATE_NO_WINDOW", 0),
    }
