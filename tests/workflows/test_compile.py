import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from numba.extending import is_jitted
from typer.testing import CliRunner

import demassim
from demassim.cli import app
from demassim.workflows.compile.listing import as_type, listed
from tests.rehearsal import reached, simulate

ROOT = Path(demassim.__file__).parent.parent
REMEDY = "run python -m tests.rehearsal"
TOYS = """
import os
from numba.core import event
from demassim.core.compiled import kernel

class Log(event.Listener):
    def on_start(self, started):
        with open("compiled.txt", "a") as log:
            log.write(started.data["dispatcher"].py_func.__name__ + "\\n")

    def on_end(self, ended):
        pass

event.register("numba:compile", Log())
""" + "".join(f"@kernel\ndef times_{k}(x):\n    return {k} * x\n" for k in range(6))
TOGETHER = """
from pathlib import Path
import toys
from demassim import Progress
from demassim.workflows.compile.sharing import compile_together

class Count(Progress):
    done = 0
    def advance(self, amount=1):
        self.done += amount

count = Count()
compile_together(None, 2, count, Path("toys.jsonl"))
print(count.done, sum(getattr(toys, f"times_{k}")(1.5) for k in range(6)))
"""


def start(program, folder):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.Popen(
        [sys.executable, "-X", "faulthandler", "-c", program],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
    )


@pytest.fixture
def toys(tmp_path):
    (tmp_path / "toys.py").write_text(TOYS)
    (tmp_path / "toys.jsonl").write_text(
        "".join(json.dumps(["other", f"toys:times_{k}", ["float64"]]) + "\n" for k in range(6))
    )
    return tmp_path


def test_two_runs_that_start_together_compile_each_kernel_once(toys):
    runs = [start(TOGETHER, toys) for _ in range(2)]
    assert [run.communicate()[0] for run in runs] == ["6 22.5\n"] * 2
    assert sorted((toys / "compiled.txt").read_text().split()) == [f"times_{k}" for k in range(6)]


def test_a_run_finishes_alone_when_no_process_starts_and_a_lock_is_never_released(toys):
    hindered = """
import sys, toys
from demassim.io.files.outputs import take
from demassim.workflows.compile import sharing
sys.executable, sharing._PATIENCE_SECONDS = "no-such-folder/python", 0.1
held = open(toys.times_3.stats.cache_path + "/toys.times_3.lock", "ab")
take(held.fileno())
"""
    assert start(hindered + TOGETHER, toys).communicate()[0] == "6 22.5\n"
    assert (toys / "compiled.txt").read_text().split()[-1] == "times_3"


def test_the_warm_up_leaves_an_ordinary_update_nothing_to_compile(tmp_path):
    program = """
from pathlib import Path
from demassim import Progress
from demassim.workflows.compile.sharing import compile_together
from tests.rehearsal import first_calls, ordinary_update

compile_together("update", 1, Progress())
with first_calls() as calls:
    ordinary_update(Path.cwd())
print(calls)
"""
    assert start(program, simulate(tmp_path)).communicate()[0] == "[]\n", REMEDY


def test_every_kernel_is_listed_or_is_part_of_one_that_is():
    covered = set().union(*(reached(entry.kernel.py_func) for entry in listed()))
    files = [path for path in ROOT.glob("demassim/**/*.py") if "core.compiled import" in path.read_text("utf-8")]
    modules = [import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)) for path in files]
    kernels = {value.py_func for module in modules for value in vars(module).values() if is_jitted(value)}
    assert sorted(f"{each.__module__}.{each.__name__}" for each in kernels - covered) == [], REMEDY


def test_the_command_readies_every_listed_kernel():
    result = CliRunner().invoke(app, ["compile", "--json"])
    assert result.exit_code == 0, (REMEDY, result.stderr)
    assert list(Path(json.loads(result.stdout)["folder"]).rglob("plane_coder.*.nbc"))
    assert all(tuple(map(as_type, entry.arguments)) in entry.kernel.signatures for entry in listed())


def test_only_a_first_run_compiles_ahead(toys):
    program = """
from pathlib import Path
import toys
from demassim import Progress
from demassim.workflows.compile import command, listing
command.listed = lambda group: listing.listed(group, Path("toys.jsonl"))
command.compile_together = lambda *_: print("ahead", toys.times_0.signatures)
command.compile_if_first_run("other", 1, Progress())
toys.times_0(1.0)
"""
    assert [start(program, toys).communicate()[0] for _ in range(2)] == ["ahead []\n", ""]


def test_with_nowhere_to_write_compile_says_so_and_an_update_goes_on(tmp_path):
    program = """
import numba, demassim
real = numba.njit

def njit(*arguments, cache=False, **options):
    if cache:
        raise RuntimeError("cannot cache function: no locator available")
    return real(*arguments, **options)

numba.njit = njit
from demassim.workflows.compile.command import compile_if_first_run
compile_if_first_run("update", None, None)
try:
    demassim.compile_kernels()
except demassim.OutputError as error:
    print(error)
"""
    assert "Set NUMBA_CACHE_DIR" in start(program, tmp_path).communicate()[0]


@pytest.mark.slow
def test_the_rehearsal_runs_and_finds_the_listed_kernels(tmp_path):
    program = """
import json
from pathlib import Path
from tests.rehearsal import rehearse
print(json.dumps(rehearse(Path.cwd())))
"""
    rehearsal = start(program, tmp_path)
    printed = rehearsal.communicate()[0]
    assert rehearsal.returncode == 0
    found = json.loads(printed.splitlines()[-1])
    assert {name for _, name, _ in found} == {entry.name for entry in listed()}, REMEDY
