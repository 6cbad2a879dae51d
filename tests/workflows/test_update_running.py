"""The same result however the work is cut up, and wherever it runs."""

import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster

import demassim
from demassim.core import compiled
from demassim.update import interpolation
from tests.scenes import centres, hills, read, scatter, write_grid, write_points


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Two files, dense in the west and sparse in the east, with gaps on both sides of the limit."""
    folder = tmp_path_factory.mktemp("job")
    x, y, noise = scatter(240, 200, 4)
    seen = (np.hypot(x - 64, y - 70) > 14) & (np.hypot(x - 128, y - 130) > 22) & (noise[::-1] > (x - 150) / 40)
    seen &= y < 150 + 0.2 * x
    z = hills(x, y) + 0.05 * noise + 0.3 + 2 * (np.hypot(x - 60, y - 130) < 12)
    for name, half in (("a.laz", y < 90), ("b.laz", y >= 90)):
        write_points(folder / name, x[seen & half], y[seen & half], z[seen & half])
    old = hills(*centres(200, 260)) + np.random.default_rng(0).normal(0, 0.1, (200, 260))
    old[90:110, 120:140] = np.nan
    write_grid(folder / "old.tif", old)

    def update(**options):
        surveys = [folder / "a.laz", folder / "b.laz"]
        options = {"overwrite": True, "no_report": True} | options
        result = demassim.update_model(folder / "old.tif", surveys, folder / "out.tif", **options)
        update.footprint = result.report["footprint"]
        return np.array([read(result.height), read(result.sigma)])

    return update


def assert_same(first, second):
    np.testing.assert_allclose(first, second, atol=1e-5, rtol=0)


@pytest.mark.parametrize("options", [{}, {"neighbours": 24, "seam": "blend-old"}, {"align": True, "res": 0.7}])
@pytest.mark.slow
def test_tiles_leave_no_trace_at_gaps_voids_or_edges(job, options):
    assert_same(job(tile_size=64, **options), job(tile_size=1024, workers=1, **options))


@pytest.mark.slow
def test_nor_do_the_quarters_of_dense_tiles_or_scratch_files(job, monkeypatch):
    whole, pieces, estimate = job(tile_size=128, max_gap=12), [], interpolation._estimate_tile
    monkeypatch.setattr(interpolation, "_MOST_OBSERVATIONS", 0)
    monkeypatch.setattr(
        interpolation, "_estimate_tile", lambda shared, tile: pieces.append(tile) or estimate(shared, tile)
    )
    monkeypatch.setattr("demassim.points.store._HELD_BYTES", 300_000)
    footprint, quartered = job.footprint, job(tile_size=128, max_gap=12)
    assert max(piece.width for piece in pieces) == 64
    assert_same(quartered, whole)
    assert job.footprint == footprint


@pytest.mark.slow
def test_a_local_cluster_gives_the_same(job):
    assert_same(job(scheduler="local", workers=2, tile_size=128), job())


@pytest.mark.slow
def test_a_worker_can_be_killed_mid_run(job):
    with (
        LocalCluster(host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        living = list(client.run(os.getpid).values())

        class Killer(demassim.Progress):
            def start(self, stage, total):
                self.stage = stage

            def advance(self, amount=1):
                if self.stage == "interpolate" and len(living) == 2:
                    os.kill(living.pop(), signal.SIGKILL)

        survived = job(scheduler=cluster.scheduler_address, tile_size=64, progress=Killer())
    assert len(living) == 1
    assert_same(survived, job())


def test_no_scheduler_and_no_dask_are_explained(job, monkeypatch):
    monkeypatch.setattr("demassim.core.cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        with pytest.raises(demassim.InputError, match="no Dask scheduler answers"):
            job(scheduler=f"tcp://127.0.0.1:{unanswered.getsockname()[1]}")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(demassim.DemassimError, match=r'pip install "demassim\[cluster\]"'):
        job(scheduler="local")


def test_a_kernel_with_nowhere_to_cache_compiles_and_says_so():
    source = {"__name__": "demassim.nowhere"}
    exec(compile("def double(x): return 2 * x", "<no file>", "exec"), source)
    told = []
    with compiled.on_first_compilation(lambda: told.append(True)):
        double = compiled.kernel(source["double"])
        assert (double(2), double(2.5)) == (4, 5)
    assert told == [True]


def test_the_command_runs_as_a_process(tmp_path):
    done = subprocess.run([sys.executable, "-m", "demassim", "--version"], capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout == f"demassim {demassim.__version__}\n"
