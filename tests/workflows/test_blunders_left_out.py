import numpy as np
import pytest
import rasterio

from demassim import measure_volume, update_model
from tests.scenes import SOUTH, UTM, WEST, centres, write_grid

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def ground(east, north):
    return 60 + 0.03 * east + np.sin(east / 17) + np.cos(north / 23)


@pytest.mark.parametrize(("seed", "factor"), [(0, 0), (1, 10), (2, 0.1)])
def test_a_volume_leaves_out_a_typo_and_says_so(seed, factor):
    random = np.random.default_rng(seed)
    x, y = random.uniform(0, 60, (2, 900))
    x[0], y[0] = 37, 35
    z = 20 + 5 * np.maximum(1 - np.hypot(x - 30, y - 30) / 15, 0) + random.normal(0, 0.02, x.size)
    z[0] *= factor
    np.savetxt("heap.csv", np.c_[x + WEST, y + SOUTH, z], "%.3f", ",", header="x,y,z", comments="")
    report = measure_volume("heap.csv", 20.0, crs=UTM).report
    assert report["total"]["net_m3"] == pytest.approx(np.pi * 15**2 * 5 / 3, rel=0.03)
    (said,) = (warning for warning in report["warnings"] if "blunder" in warning)
    assert "1 point" in said and f"{WEST + 37:.0f}" in said


# The second reaches one cell into the next bucket, which then holds nothing but rim.
@pytest.mark.parametrize(("seed", "end"), [(0, 110), (1, 129)])
def test_an_update_leaves_out_a_blended_rim_and_says_so(seed, end):
    random, true = np.random.default_rng(seed), ground(*centres(160, 160))
    share = np.full(true.shape, np.nan)
    share[50:end, 50:end], share[51 : end - 1, 51 : end - 1] = 0.6, 1
    write_grid("old.tif", true + random.normal(0, 0.05, true.shape))
    write_grid("drone.tif", share * (true + random.normal(0, 0.03, true.shape)))
    report = update_model("old.tif", "drone.tif", "new.tif").report
    with rasterio.open("new.tif") as new:
        assert np.abs(new.read(1) - true).max() < 0.3
    assert report["points"]["dropped"]["blunder"] == pytest.approx((share < 1).sum(), rel=0.1)
    assert sum("blended with zeros" in warning for warning in report["warnings"]) == 1
