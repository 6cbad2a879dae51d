"""An update that is stopped, in a process of its own, leaves the earlier outputs as they were."""

import signal
import subprocess
import sys
import time

import pytest

import demassim
from tests.scenes import centres, hills, scatter, write_grid, write_points

resource = pytest.importorskip("resource", reason="these faults are made with POSIX signals and limits")

COMMAND = [sys.executable, "-m", "demassim", "update", "old.tif", "new.las", "-o", "out/dem.tif", "--overwrite"]


def update_here(folder):
    demassim.update_model(
        folder / "old.tif", folder / "new.las", folder / "out/dem.tif", overwrite=True, no_report=True
    )


def outputs(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in (folder / "out").iterdir()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    east, north, _ = scatter(40, 40)
    write_grid(folder / "old.tif", hills(*centres(700, 700)))
    write_points(folder / "new.las", east, north, hills(east, north))
    update_here(folder)
    return folder


@pytest.mark.slow
def test_a_full_disk_gives_one_error_and_changes_nothing(folder):
    before = outputs(folder)
    run = subprocess.run(
        COMMAND,
        cwd=folder,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000)),
    )
    assert run.returncode == 1
    # libtiff prints each failed write itself.
    lines = [line for line in run.stderr.splitlines() if not line.startswith("_tiff")]
    assert lines[0].startswith("error: out/dem") and "could not be written" in run.stderr
    assert "size limit" in run.stderr and "permissions" not in run.stderr
    assert len(lines) <= 2
    assert outputs(folder) == before


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.slow
def test_a_signal_during_writing_changes_nothing(folder, name):
    before = outputs(folder)
    with subprocess.Popen(
        COMMAND,
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would pass on its deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not any((folder / "out").glob(".demassim-staging-*/new/.draft-*/draft.tif")):
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode != 0
    if name == "SIGKILL":
        left = outputs(folder)
        assert len(left) == len(before) + 1 and before.items() <= left.items()
        update_here(folder)
        assert outputs(folder).keys() == before.keys()
    else:
        assert outputs(folder) == before
