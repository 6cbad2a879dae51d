"""What a job hands to the update, and what its result is judged by."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


class NoDataError(Exception):
    """The job needs a real file that is not there."""


@dataclass
class Job:
    folder: Path
    old: Path
    surveys: list[Path]
    options: dict = field(default_factory=dict)
    truth: np.ndarray | None = None
    """True heights on the old model's grid, or at `checkpoints`. Some real pairs have none."""
    checkpoints: tuple[np.ndarray, np.ndarray] | None = None
    """Map x and y. Their own noise counts as error, so their share within 1.96 sigma reads low."""
    scored: np.ndarray | None = None
    """Where to score, shaped like `truth`. By default, inside the hull of the survey's points."""
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    """Parts that are also scored by themselves, within the scored cells unless they lie wholly outside."""
    volume: float | None = None
    """The net change of the ground in m³, without the old model's error."""
    peers: dict[str, str] = field(default_factory=dict)
    """For a region, or "" for the whole: the job whose RMSE there this one's is compared with."""
    figures: Callable | None = None
    """Further numbers, by name, from the `Score`."""
    seeded: bool = True
    """False if every seed gives the same job."""


def real_file(name):
    path = Path(os.environ.get("DEMASSIM_DATA", "."), name)
    if not path.exists():
        raise NoDataError(f"set DEMASSIM_DATA to a folder with {name}")
    return path
