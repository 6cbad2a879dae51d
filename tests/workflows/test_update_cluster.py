"""Workers that come late, belong to another user, or start in another folder."""

import operator
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import demassim
from demassim.core.cluster import cluster
from demassim.core.run import Threads
from tests.scenes import SOUTH, UTM, WEST, centres, hills, read, scatter, write_grid, write_points

GROUP, CLIENT, WORKER = 54_320, 54_321, 54_322
# The checkout and its kernels are root's, so the user changes only once a run has loaded them.
AS_USER = f"""
import asyncio, os, sys, demassim, distributed
folder, user, address = sys.argv[1], int(sys.argv[2]), sys.argv[3]
surveys = ["a.laz", "b.csv", "c.tif"]
os.chdir(folder)
for output in (f"threads{{user}}.tif", f"tiled{{user}}.vrt"):
    demassim.update_model("old.tif", surveys, output, no_report=True, crs="{UTM}")
os.setgroups([{GROUP}]); os.setgid(user); os.setuid(user); os.umask(0o077)
async def work():
    os.chdir("/")
    async with distributed.Worker(address, nthreads=2, host="127.0.0.1", dashboard_address="127.0.0.1:0",
                                  local_directory=folder + "/out") as worker:
        await worker.finished()
if user == {WORKER}:
    asyncio.run(work())
else:
    for output in ("out/new.tif", "out/tiled.vrt"):
        demassim.update_model("old.tif", surveys, output, no_report=True, crs="{UTM}", scheduler=address)
"""


def own_cluster(workers):
    layout = {"n_workers": workers, "threads_per_worker": 1, "processes": False, "protocol": "tcp://"}
    return LocalCluster(host="127.0.0.1", dashboard_address=None, **layout)


def write_job(folder):
    x, y, noise = scatter(60, 60)
    write_grid(folder / "old.tif", hills(*centres(120, 120)))
    write_points(folder / "a.laz", x, y, hills(x, y) + 0.03 * noise)
    table = np.c_[WEST + x + 60, SOUTH + y, hills(x + 60, y) + 0.03 * noise][:300]
    np.savetxt(folder / "b.csv", table, "%.3f", ",", header="x,y,z", comments="")
    write_grid(folder / "c.tif", hills(*centres(100, 30)))


def test_workers_that_join_in_the_middle_of_a_stage_get_tasks(tmp_path):
    """No task ends until eight run at once, which is also more workers than a client lists."""
    with own_cluster(1) as own, cluster(own.scheduler_address, None, tmp_path) as early:

        def tasks():
            own.scale(8)
            yield from [(tmp_path / "met", number) for number in range(8)]

        (tmp_path / "met").mkdir()
        assert list(early.map(meet, 8, tasks())) == [True] * 8
        assert list(early.map(operator.mul, 2, range(40))) == list(range(0, 80, 2))


def meet(count, task):
    folder, number = task
    (folder / str(number)).touch()
    for _ in range(400):
        if len(list(folder.iterdir())) == count:
            return True
        time.sleep(0.05)
    return False


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid() != 0, reason="only root can become other users")
@pytest.mark.slow
def test_a_worker_may_be_another_user_with_another_umask_and_folder():
    with tempfile.TemporaryDirectory() as name, own_cluster(0) as own, Client(own, set_as_default=False) as client:
        folder = Path(name)
        write_job(folder)
        (folder / "out").mkdir()
        for path in (folder, *folder.iterdir()):
            os.chown(path, -1, GROUP)
            path.chmod(0o770)

        def start(user):
            return subprocess.Popen([sys.executable, "-c", AS_USER, name, str(user), own.scheduler_address])

        with start(WORKER) as worker:
            try:
                assert start(CLIENT).wait() == 0
                assert list(client.run(os.getuid).values()) == [WORKER]
                assert list(client.run(os.umask, 0).values()) == [0o077]
            finally:
                worker.kill()
        for output in ("out/new.tif", "out/tiled.vrt"):
            np.testing.assert_allclose(read(folder / output), read(folder / f"threads{CLIENT}.tif"), atol=1e-5)
        assert not list(folder.glob("out/.demassim*"))


def test_no_task_carries_the_model(tmp_path, monkeypatch):
    write_job(tmp_path)
    sent = []

    def recorded(_, function, shared, items):
        for item in items:
            sent.append(pickle.dumps(item))
            yield function(shared, item)

    monkeypatch.setattr(Threads, "map", recorded)
    demassim.update_model(tmp_path / "old.tif", tmp_path / "a.laz", tmp_path / "new.tif", no_report=True)
    assert sent
    assert not any(b"demassim.io.raster" in item for item in sent)
