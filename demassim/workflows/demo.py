"""`demassim demo`: simulate a survey, update with it, and score the result against the truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.progress import Progress
from demassim.core.robust import rms
from demassim.io.atomic import check_outputs
from demassim.io.raster.rasters import open_raster
from demassim.workflows.naming import PathName
from demassim.workflows.results import GridResult, Layers
from demassim.workflows.synth import SynthResult, synth
from demassim.workflows.update.command import UpdateResult, update_model
from demassim.workflows.update.outputs import UpdateOutputs


@dataclass(frozen=True)
class DemoResult(GridResult):
    """The errors are against the truth, over the cells that the update changed."""

    scene: SynthResult
    update: UpdateResult
    old_rmse_m: float
    updated_rmse_m: float

    def _layers(self) -> Layers:
        return self.update._layers()

    def summary(self) -> list[str]:
        *findings, where = self.update.summary()
        gain = f"the RMSE of the updated cells fell from {self.old_rmse_m:.3f} m to {self.updated_rmse_m:.3f} m."
        return [
            f"Simulated {self.scene.old} and {self.scene.lidar}.",
            *findings,
            f"Against {self.scene.truth}, {gain}",
            where,
        ]


def demo(output_dir: PathName = "demo", *, overwrite: bool = False, progress: Progress | None = None) -> DemoResult:
    output = Path(output_dir) / "updated.tif"
    check_outputs(UpdateOutputs.named(output).all(), [], overwrite)
    scene = synth("demo", Path(output_dir), overwrite=overwrite, progress=progress)
    update = update_model(scene.old, scene.surveys, output, overwrite=overwrite, progress=progress)
    grids = []
    for path in (scene.old, update.height, scene.truth):
        with open_raster(path) as raster:
            grids.append(raster.read(raster.grid.window))
    old, updated, truth = grids
    changed = np.not_equal(updated, old)
    return DemoResult(scene, update, rms((old - truth)[changed]), rms((updated - truth)[changed]))
