"""Control points: surveyed heights that fix the survey's level, whatever the old model says."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from demassim.assimilate.alignment import Moves
from demassim.assimilate.direct_rows import OUTLIER_SIGMAS, Checked
from demassim.assimilate.warps import Warps
from demassim.core.arrays import FloatArray, IntArray
from demassim.core.errors import InputError
from demassim.core.robust import biweight, rms, robust_rms
from demassim.io.survey.checkpoints import open_checkpoints, read_labels
from demassim.points.flight_lines import PartIndex
from demassim.points.samples import read_windows
from demassim.points.store import Points, joined
from demassim.update.intake.surveys import Intake
from demassim.update.settings import UpdateSettings

LEAST_CONTROL = 3  # with fewer points, a blunder among them cannot be found
_MOST_POINTS = 10_000  # more than this is a survey of its own
_LISTED = 10
_NEIGHBOURS = 12
_REACH_SPACINGS = 3.0  # random points put about thirty within this
_USUAL_SIGMA = 0.02  # m: of a control point that states none, as RTK gives


class ControlReport(TypedDict):
    """Residuals are the survey minus the control point, averaged over the parts that cover it."""

    path: str
    points: int
    used: int
    rmse_before_m: float
    rmse_after_m: float
    residuals: list[dict[str, Any]]


@dataclass(frozen=True)
class Control:
    """`x`, `y` and `z` are in the model's CRS and metres. Each entry of `checked` has one as its `owner`."""

    path: Path
    names: list[str]
    x: FloatArray
    y: FloatArray
    z: FloatArray
    checked: Checked
    owner: IntArray

    def describe(self, warps: Warps) -> ControlReport:
        counts = np.bincount(self.owner, minlength=self.z.size)
        offsets = self.checked.points.z
        before, after = (
            np.bincount(self.owner, each, self.z.size) / np.where(counts, counts, np.nan)
            for each in (offsets, offsets - warps.at(self.checked.points))
        )
        columns = zip(self.names, self.x, self.y, self.z, before, after, strict=True)
        return {
            "path": str(self.path),
            "points": self.z.size,
            "used": int(np.count_nonzero(counts)),
            "rmse_before_m": rms(before[counts > 0]),
            "rmse_after_m": rms(after[counts > 0]),
            "residuals": [
                {"number": number, **dict(zip(("name", "x", "y", "z_m", "before_m", "after_m"), row, strict=True))}
                for number, row in enumerate(columns, 1)
            ],
        }


def read_control(
    intake: Intake, settings: UpdateSettings, spacing: float, moves: Moves, index: PartIndex, warnings: list[str]
) -> Control:
    """Control points are taken to be in the model's CRS and datum, unless their file says otherwise."""
    path, site = settings.control, intake.site
    assert path is not None
    source = open_checkpoints(path, site.model, crs=None, z_unit=None, columns=None, layer=None)
    source.adopt_model_datum(None)
    chunks = list(source.heights()) if source.count <= _MOST_POINTS else []
    if not 0 < sum(map(len, chunks)) <= _MOST_POINTS:
        raise InputError(f"{path}: --control takes from 1 to {_MOST_POINTS:,} points. Give more than that as a survey.")
    warnings += source.warnings
    world_x, world_y, z = (np.concatenate([getattr(chunk, axis) for chunk in chunks]) for axis in "xyz")
    stated = np.concatenate([np.full(len(chunk), np.nan) if chunk.noise is None else chunk.noise for chunk in chunks])

    reach, every_file = _REACH_SPACINGS * spacing, np.ones(len(intake.surveys), bool)
    found, variances, owners = [], [], []
    for number, (x, y) in enumerate(zip(*site.from_world(world_x, world_y), strict=True)):
        if not np.isfinite(x + y + z[number]):
            continue
        window = site.window_around(np.array([x]), np.array([y])).grown(site.cells_in(reach + moves.reach))
        near = moves(read_windows(intake.spill, site, [window], every_file))
        near = near.take(np.hypot(near.x - x, near.y - y) <= reach)
        parts = index.numbers(near)
        for part in np.unique(parts[parts >= 0]):
            if (plane := _height_at(near.take(parts == part), x, y)) is not None:
                found.append(plane[0]._replace(z=plane[0].z - z[number]))
                variances.append(plane[1] + np.nan_to_num(stated[number], nan=_USUAL_SIGMA) ** 2)
                owners.append(number)
    if not found:
        raise InputError(
            f"{path}: none of its points lies on the survey. Give them in the CRS of {site.model.path}, "
            "or in a file that declares its own."
        )
    names = read_labels(source, z.size, None, None).names
    if missed := [names[number] for number in sorted(set(range(z.size)) - set(owners))]:
        listed = ", ".join(missed[:_LISTED]) + (", ..." if missed[_LISTED:] else "")
        warnings.append(
            f"{path}: {len(missed)} of its {z.size} points do not lie on the survey, and were not used ({listed})."
        )
    return Control(path, names, world_x, world_y, z, Checked(joined(found), np.array(variances)), np.array(owners))


def _height_at(near: Points, x: float, y: float) -> tuple[Points, float] | None:
    """One point at x, y on a robust plane through the nearest points, and its variance. None beyond them."""
    distance = np.hypot(near.x - x, near.y - y)
    near, distance = near.take(np.argsort(distance)[:_NEIGHBOURS]), np.sort(distance)[:_NEIGHBOURS]
    design = np.column_stack([np.ones(near.size), near.x - x, near.y - y])
    if near.size <= design.shape[1]:
        return None
    # Nearer points count for more, since the ground is not a plane.
    nearness = weights = 1 / (1 + np.square(distance / (distance[2] + 1e-9))) ** 2
    for _ in range(3):
        solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
        residuals = near.z - design @ solver @ near.z
        scatter = robust_rms(residuals) + 0.001
        weights = nearness * biweight(residuals / (OUTLIER_SIGMAS * scatter))
    leverage = float(solver[0] @ solver[0])
    if leverage > 2:  # the plane would be carried far beyond its points
        return None
    place = near.take(slice(1))._replace(x=np.array([x]), y=np.array([y]), z=solver[:1] @ near.z)
    return place, 2 * leverage * scatter**2
