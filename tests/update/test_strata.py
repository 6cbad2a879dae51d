import numpy as np
import pytest

from demassim import UpdateSettings
from demassim.io.raster.rasters import open_raster
from demassim.update.stated_sigma import StatedSigma
from demassim.workflows.running import running
from demassim.workflows.update.examination import examine
from tests.scenes import centres, hills, scatter, write_grid, write_points


def test_files_share_a_stratum_only_if_both_spacing_and_noise_are_alike(tmp_path):
    kinds, paths = [(2.0, 0.03), (0.7, 0.03), (0.8, 0.03), (0.9, 0.3)], []
    for number, (spacing, noise) in enumerate(kinds):
        x, y, draws = scatter(40, 80, spacing**-2, number)
        x += 40 * number
        paths.append(write_points(tmp_path / f"{number}.las", x, y, hills(x, y) + noise * draws))
    old = write_grid(tmp_path / "old.tif", hills(*centres(80, 160)))
    with open_raster(old) as model, running(1, tmp_path, None, None) as run:
        strata = examine(model, StatedSigma(), paths, UpdateSettings(), run).study.strata
    assert strata.of_file.tolist() == [2, 0, 0, 1]
    assert strata.spacing == pytest.approx([0.75, 0.9, 2], rel=0.12)
    assert strata.points == pytest.approx(3200 * np.array([0.7**-2 + 0.8**-2, 0.9**-2, 2**-2]), rel=0.01)
    assert strata.main == 0
