"""`demassim demo`: simulate a survey, update with it, and score the result against the truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demassim.core.progress import Progress
from demassim.core.robust import rms
from demassim.io.files.outputs import check_outputs
from demassim.io.raster.rasters import open_raster
from demassim.workflows.naming import PathName
from demassim.workflows.results import GridResult, Layers
from demassim.workflows.synth import SynthResult, synth
from demassim.workflows.update.command import UpdateResult, update_model
from demassim.workflows.update.outputs import UpdateOutputs


@dataclass(frozen=True)
class DemoResult(GridResult):
    """What `demo` wrote and found.

    `to_xarray()` loads the rasters of the update.

    Attributes
    ----------
    scene : SynthResult
        The simulated files.
    update : UpdateResult
        The update's files and report.
    old_rmse_m : float
        The old model's root mean square error against the truth, in metres, over the cells that the update changed.
    updated_rmse_m : float
        The same for the updated model.

    Examples
    --------
    >>> import demassim
    >>> result = demassim.demo("demo")
    >>> result.updated_rmse_m < result.old_rmse_m / 5
    True
    """

    scene: SynthResult
    update: UpdateResult
    old_rmse_m: float
    updated_rmse_m: float

    def _layers(self) -> Layers:
        return self.update._layers()

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        *findings, where = self.update.summary()
        gain = f"the RMSE of the updated cells fell from {self.old_rmse_m:.3f} m to {self.updated_rmse_m:.3f} m."
        return [
            f"Simulated {self.scene.old} and {self.scene.lidar}.",
            *findings,
            f"Against {self.scene.truth}, {gain}",
            where,
        ]


def demo(output_dir: PathName = "demo", *, overwrite: bool = False, progress: Progress | None = None) -> DemoResult:
    """Simulate a lidar survey, update a model with it, and score the result against the truth.

    Parameters
    ----------
    output_dir : path, default "demo"
        The folder for the scene, the updated model and its report.
    overwrite : bool, default False
        Replace outputs that exist already.
    progress : Progress, optional
        Is told how far the work has come. By default nothing is shown.

    Returns
    -------
    DemoResult
        The files, and the model's error before and after.

    Raises
    ------
    OutputError
        If a file exists and `overwrite` is not set, or cannot be written.

    Examples
    --------
    >>> import demassim
    >>> demassim.demo("demo").update.report_html.name
    'updated_report.html'
    """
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
