import numpy as np
import pytest
from scipy import ndimage

import demassim
from tests.scenes import SOUTH, WEST, scatter, write_grid, write_points

# Bumps far smaller than the trend's smoothing and than cmax are the anomalies themselves.
BUMPS = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(400, 400)), 3, mode="wrap")
BUMPS *= 0.2 / BUMPS.std()
HIRVONEN = pytest.approx((0.04, 2 * 3 * np.sqrt(np.log(2))), rel=0.12)


def test_a_grids_own_statistics(tmp_path):
    report = demassim.inspect_file(write_grid(tmp_path / "dem.tif", 50 + BUMPS)).report
    assert (report["covariance"]["c0_m2"], report["covariance"]["ld_m"]) == HIRVONEN
    assert (report["columns"], report["rows"], report["voids"]) == (400, 400, 0)


def test_a_clouds_own_statistics(tmp_path):
    x, y, _ = scatter(399, 399, 1)
    cloud = write_points(tmp_path / "cloud.las", x, y, 50 + ndimage.map_coordinates(BUMPS, [y, x], order=3))
    result = demassim.inspect_file(cloud)
    assert (result.report["covariance"]["c0_m2"], result.report["covariance"]["ld_m"]) == HIRVONEN
    assert result.report["density_per_m2"] == pytest.approx(1, rel=0.05)
    assert result.report["bounds"] == pytest.approx([WEST, SOUTH, WEST + 399, SOUTH + 399], abs=0.1)
    assert "159,201 points" in result.summary()[0]
