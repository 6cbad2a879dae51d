import numpy as np
import pytest
from scipy import ndimage, signal

import demassim
from tests.scenes import centres, hills, read, write_grid

ROUGH = hills(*centres(300, 280)) + np.random.default_rng(0).normal(0, 0.3, (300, 280))


def as_in_the_paper(g, cmax):
    def filtered(values, size, w):
        taps = np.exp(-((w * (np.arange(size) - (size - 1) / 2)) ** 2) / 2)
        return signal.fftconvolve(values, np.outer(taps, taps) / taps.sum() ** 2, "same")

    f = [g]
    for size, w in zip([5, 7, 9, 11, 21, 41, 77], [0.1, 0.1, 0.09, 0.07, 0.07, 0.04, 0.04], strict=True):
        f.append(filtered(f[-1], size, w))
    c = f[-1] - g
    for level in f[-2::-1]:
        c = np.where(ndimage.binary_opening(np.abs(c) > cmax, np.ones((3, 3))), level - g, c)
    finished = filtered(g + c, 19, 0.1)
    return np.where(np.abs(finished - g) > cmax, g + c, finished)


def test_away_from_the_edges_it_is_the_papers_filter():
    inner = np.s_[110:-110, 110:-110]
    assert demassim.bcf(ROUGH, 0.8)[inner] == pytest.approx(as_in_the_paper(ROUGH, 0.8)[inner], abs=1e-8)


def test_edges_and_voids_do_not_pull_the_trend_down():
    level = np.full((60, 70), 500.0)
    level[20:30, 30:50] = np.nan
    assert demassim.bcf(level, 1000) == pytest.approx(level, nan_ok=True)


def test_the_files_are_the_whole_grids_filter_across_tile_edges(tmp_path):
    heights = np.tile(ROUGH[:60], 5).astype("f4")
    result = demassim.filter_model(write_grid(tmp_path / "dem.tif", heights), tmp_path / "trend.tif")
    assert np.abs(read(result.trend) - demassim.bcf(heights)).max() < 1e-5
    assert np.abs(read(result.trend) + read(result.anomalies) - heights).max() < 1e-5
