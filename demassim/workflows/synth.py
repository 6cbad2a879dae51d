"""Write a simulated scene as the files that an update reads, and the truth to judge it by."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.progress import Progress
from demassim.io.atomic import check_outputs, staged_outputs
from demassim.io.raster.output import RasterWriter
from demassim.io.survey.cloud_output import write_cloud
from demassim.io.survey.points import PointChunk
from demassim.io.yaml_files import read_yaml
from demassim.simulate.scenario import Scenario
from demassim.simulate.scene import Scene, simulate

_BUILT_IN = resources.files("demassim.simulate") / "scenarios"
_NODATA = -9999.0


@dataclass(frozen=True)
class SynthResult:
    """The files that `synth` wrote, and the number of points in the survey."""

    old: Path
    lidar: Path
    truth: Path
    point_count: int

    def summary(self) -> list[str]:
        return [f"Wrote {self.old}, {self.truth} and {self.lidar} ({self.point_count:,} points)."]


def synth(
    scenario: str | Path | Scenario,
    output_dir: str | Path,
    *,
    seed: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> SynthResult:
    """Write old.tif, lidar.laz and truth.tif for a scenario, a scenario file or a built-in name."""
    progress = progress or Progress()
    recipe = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    old, lidar, truth = outputs = [Path(output_dir) / name for name in ("old.tif", "lidar.laz", "truth.tif")]
    check_outputs(outputs, [], overwrite)

    progress.start("Shaping the terrain", None)
    scene = simulate(recipe, seed)
    with staged_outputs(outputs) as staged:
        point_count = _write_survey(staged.path(lidar), scene, progress)
        if not point_count:
            name = "the scenario" if isinstance(scenario, Scenario) else scenario
            raise InputError(
                f"{name}: no strip gives a point on the grid.\n"
                "Give positions in metres east and north of the grid's south-west corner."
            )
        progress.start("Writing the models", 2)
        for target, heights in ((old, scene.old), (truth, scene.truth)):
            _write_model(staged.path(target), scene, heights)
            progress.advance()
    return SynthResult(old, lidar, truth, point_count)


def built_in_scenarios() -> list[str]:
    """The names of the scenarios that come with the package."""
    names = (entry.name for entry in _BUILT_IN.iterdir())
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def load_scenario(source: str | Path) -> Scenario:
    """Read a scenario file, or the built-in scenario of that name if there is no such file."""
    path = Path(source)
    if not path.is_file() and str(source) in built_in_scenarios():
        with resources.as_file(_BUILT_IN / f"{source}.yaml") as built_in:
            return read_yaml(built_in, Scenario)
    if not path.exists():
        names = ", ".join(built_in_scenarios())
        raise InputError(f"{source}: no such file or built-in scenario.\nGive a YAML file or one of {names}.")
    return read_yaml(path, Scenario)


def _write_survey(path: Path, scene: Scene, progress: Progress) -> int:
    point_count = 0

    def counted() -> Iterator[PointChunk]:
        nonlocal point_count
        for chunk in scene.points():
            point_count += chunk.x.size
            yield chunk
            progress.advance()

    progress.start("Flying the survey", sum(line.chunk_count for line in scene.lines))
    write_cloud(path, counted(), scene.crs)
    return point_count


def _write_model(path: Path, scene: Scene, heights: FloatArray) -> None:
    with RasterWriter(path, scene.grid, scene.crs, dtype="float32", nodata=_NODATA) as writer:
        writer.write(scene.grid.window, heights.astype(np.float32))
