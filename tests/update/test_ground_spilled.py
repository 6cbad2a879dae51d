import pickle

import numpy as np
import pytest

from demassim.core.progress import Progress
from demassim.core.run import Run, Threads
from demassim.io.point_files import PointChunk
from demassim.points.store import POINT, Spill, SpillWriter
from demassim.update.intake.classifying import ground_records
from demassim.update.intake.streaming import pack


class Pickling(Threads):
    def map(self, function, shared, items):
        return super().map(*pickle.loads(pickle.dumps((function, shared, items))))


@pytest.mark.parametrize(("cell", "bucket_cells"), [((0.4, 0.3), 32), ((1, 1), 128), ((30, 30), 128)])
def test_roofs_across_tile_edges_are_dropped_whatever_the_buckets_and_workers(tmp_path, cell, bucket_cells):
    x, y = np.random.default_rng(0).uniform((-100, -60), (620, 60), (50_000, 2)).T
    roof = (abs(y) < 20) & ((abs(x) < 20) | (abs(x - 500) < 35))
    z, no = np.where(roof, 30.0, 0.02 * x), np.zeros(x.size, bool)
    chunk = PointChunk(x, y, z, no.astype("u1"), no, no, ~no, no.astype("u2"), np.arange(x.size, dtype=float))
    writer = SpillWriter(tmp_path)
    writer.append(*pack(chunk, x / cell[0], y / cell[1], ~no, bucket_cells, 0))
    spill = Spill([writer.finish()], POINT, bucket_cells)
    for executor in Threads(1), Pickling(2):
        ground = ground_records(spill, cell, Run(executor, tmp_path, Progress()))
        assert np.array_equal(np.sort(ground.read(ground.counts)["time"]), np.flatnonzero(~roof))
