"""Long stages say how far they have come, on a terminal and in a log."""

import time

import pytest

import demassim
from demassim.cli.console import Console
from tests.scenes import centres, hills, scatter, write_grid, write_points


class Recorder(demassim.Progress):
    def __init__(self):
        self.stages = []

    def start(self, stage, total):
        self.stages.append([stage, total, 0])

    def advance(self, amount=1):
        self.stages[-1][2] += amount


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_each_stage_with_a_total_reaches_it(tmp_path, workers):
    x, y, noise = scatter(150, 150)
    old = write_grid(tmp_path / "old.tif", hills(*centres(150, 150)))
    survey, told = write_points(tmp_path / "a.laz", x, y, hills(x, y) + 0.03 * noise), Recorder()
    demassim.update_model(old, survey, tmp_path / "new.tif", no_report=True, workers=workers, progress=told)
    counted = [stage for stage in told.stages if stage[1]]
    assert {name for name, _, _ in counted} >= {"read", "sample", "sort files", "hold out", "compare", "write"}
    assert [done for _, _, done in counted] == pytest.approx([total for _, total, _ in counted])


@pytest.mark.parametrize("quiet", [False, True])
def test_a_log_gets_a_line_for_a_stage_that_lasts(monkeypatch, capsys, quiet):
    console = Console(json=False, quiet=quiet, verbose=False)
    console.start("brief", 1)
    monkeypatch.setattr("demassim.cli.console._LOG_SECONDS", 0.01)
    console.start("read", 8)
    console.advance(2)
    logged = ""
    for _ in range(10 if quiet else 1000):
        if "25%" in (logged := logged + capsys.readouterr().err):
            break
        time.sleep(0.01)
    console.close()
    assert logged == "" if quiet else "progress: read: 25% after 0 min\n" in logged
