import weakref

import numpy as np
import pytest

from demassim.core.grid import Window
from demassim.io.point_files import PointChunk
from demassim.io.raster.rasters import open_raster
from demassim.points.site import Site
from demassim.points.store import POINT, Allowance, Spill, SpillWriter, read_bucket
from demassim.update.intake.streaming import pack
from tests.scenes import write_grid

BUCKET = 16


@pytest.fixture
def heights():
    heights = np.random.default_rng(0).normal(50, 1, (60, 80)).astype("f4")
    heights[20:25, 30:40] = np.nan
    return heights


@pytest.fixture
def model(tmp_path, heights):
    with open_raster(write_grid(tmp_path / "old.tif", heights)) as model:
        yield model


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spread", [40, 1e5], ids=["close", "too far apart to list every bucket"])
@pytest.mark.parametrize("room", [0, 20_000, 10**6])
def test_points_come_back_by_bucket_in_their_order_from_memory_and_disk_alike(tmp_path, model, seed, spread, room):
    random, folder = np.random.default_rng(seed), tmp_path / "scratch"
    folder.mkdir()
    (x, y), z = random.integers(-4 * spread, 4 * spread, (2, 1500)) / 4, random.normal(size=1500).astype("f4")
    keep, no, writer = random.random(1500) < 0.8, np.zeros(500, bool), SpillWriter(folder, Allowance(room))
    for part in np.split(np.arange(1500), 3):
        chunk = PointChunk(
            x[part], y[part], z[part].astype(float), no.view("u1"), no, no, no, no.astype("u2"), 1.0 * part
        )
        writer.append(*pack(chunk, chunk.x, chunk.y, keep[part], BUCKET, 0))
    spill = Spill([writer.finish()], POINT, BUCKET)

    assert spill.total == keep.sum()
    assert spill.total * POINT.itemsize - sum(file.stat().st_size for file in folder.iterdir()) <= room
    assert any(folder.iterdir()) == (room < spill.total * POINT.itemsize)
    site = Site.of(model)
    for bucket in list(spill.counts)[::5]:
        points, own = read_bucket(spill, bucket, site), keep & (y // BUCKET == bucket[0]) & (x // BUCKET == bucket[1])
        expected = x[own] * site.cell[0], y[own] * site.cell[1], z[own], np.flatnonzero(own)
        np.testing.assert_array_equal([points.x, points.y, points.z, points.time], expected)
        assert np.isnan(points.noise).all()


def test_memory_is_freed_with_the_last_bucket_in_it_and_no_sooner(tmp_path):
    writer, arrays = SpillWriter(tmp_path, Allowance(100)), []
    for first, buckets in ((0, [(0, 0), (0, 1)]), (5, [(0, 1), (1, 0)]), (10, [(0, 0), (1, 0)])):
        records = np.arange(first, first + 5, dtype=np.int64)
        writer.append(records, buckets, [2, 3])
        arrays.append(weakref.ref(records))
    del records
    spill, seen = Spill([writer.finish()], np.dtype(np.int64), BUCKET), []
    for bucket in spill.counts:
        values = spill.read([bucket]).tolist()
        spill.release([bucket])
        seen.append((values, [array() is not None for array in arrays[:2]]))
    assert seen == [
        ([0, 1, 10, 11], [True, True]),
        ([2, 3, 4, 5, 6], [False, True]),
        ([7, 8, 9, 12, 13, 14], [False, False]),
    ]


@pytest.mark.parametrize(
    "window", [Window(12, 25, 20, 20), Window(-5, -3, 20, 20), Window(30, 50, 40, 40), Window(-30, 0, 9, 9)]
)
def test_a_held_part_of_the_model_gives_the_files_heights_and_cannot_be_spoilt(model, heights, window):
    site = Site.of(model)
    site = site.holding(site.in_lattice(Window(-10, -10, 50, 70)))
    site.heights(site.in_lattice(window))[:] = 0
    expected = np.pad(heights, 40, constant_values=np.nan)[window.within(model.grid.window.grown(40))]
    np.testing.assert_array_equal(site.heights(site.in_lattice(window)), expected)
