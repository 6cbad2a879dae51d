"""Keeping two runs from working on one output.

A run names its outputs in its staging folder, and then looks for the names in those of other live runs. Of two that
do so, at least one sees the other.
"""

import os
import random
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from demassim.core.errors import OutputError
from demassim.io.staging_folder import StagingFolder

_TRIES = 10
_LONGEST_PAUSE_SECONDS = 0.1


def taken_meanwhile(target: Path) -> OutputError:
    return OutputError(
        f"{target}: it exists already, as another run wrote it in the meantime. "
        "Pass --overwrite, or choose another name with -o."
    )


def refuse_taken(targets: Iterable[Path]) -> None:
    """For outputs whose names were free when the run began."""
    for target in filter(os.path.lexists, targets):
        raise taken_meanwhile(target)


def claim(folders: Mapping[Path, StagingFolder]) -> None:
    """`folders` has the staging folder of each target. The claims last as long as those do."""
    for _ in range(_TRIES):
        for target, folder in folders.items():
            (folder.claims / target.name).touch()
        contested = next((target for target, folder in folders.items() if folder.has_rival(target.name)), None)
        if contested is None:
            return
        # Two that start together see each other. Both step back, and the first to return has the outputs.
        for target, folder in folders.items():
            (folder.claims / target.name).unlink(missing_ok=True)
        time.sleep(random.SystemRandom().uniform(0, _LONGEST_PAUSE_SECONDS))
    raise OutputError(f"{contested}: another run is writing it. Wait for that one, or choose another name with -o.")
