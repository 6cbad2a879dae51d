import subprocess
import sys
from pathlib import Path

import pytest

import demassim

PREPARED = "from demassim.cli import process; process.prepare()\n"
HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def printed(program):
    return subprocess.check_output([sys.executable, "-c", program], text=True).split()


def test_what_a_command_puts_off_loading_still_works():
    program = """
import sys
from scipy import ndimage, optimize
print("numpy.f2py" in sys.modules, "numpy.testing" in sys.modules)
import numpy as np
np.testing.assert_equal(ndimage.label([1, 0, 1])[1], 2)
from numpy.ctypeslib import as_array
print(np.char.upper("a"), optimize.nnls(np.eye(2), np.array([3.0, -1]))[0].sum())
"""
    assert printed(PREPARED + program) == ["False", "False", "A", "3.0"]


def test_a_program_that_imports_demassim_keeps_scipys_help():
    program = "import demassim; demassim.update_model; from scipy import ndimage; print(ndimage.label.__doc__)"
    assert "Examples" in printed(program)


@pytest.mark.skipif(not HUGE_PAGES.exists(), reason="the system has no huge pages")
@pytest.mark.parametrize("is_limited", [False, True])
def test_the_heap_is_stretched_without_using_memory_unless_addresses_are_limited(is_limited):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))\n" * is_limited
    sizes = "print(*open('/proc/self/statm').read().split()[:2], __import__('mmap').PAGESIZE)"
    addressed, resident, page = map(int, printed(limit + PREPARED + sizes))
    assert (addressed * page < 2**30) == is_limited
    assert resident * page < 2**27


@pytest.mark.parametrize(
    ("name", "flag", "code", "is_torn_down"),
    [("demassim", "--version", 0, False), ("demassim", "--wrong", 2, True), ("other", "--version", 0, True)],
)
def test_only_our_own_successful_process_skips_its_teardown_and_it_loses_nothing(name, flag, code, is_torn_down):
    program = f"""
import atexit, sys, threading, time
from demassim.cli import commands, main
atexit.register(print, "torn down")
run = commands.run

def busy(arguments):
    atexit.register(print, "handled")
    threading.Thread(target=lambda: (time.sleep(0.2), print("finished"))).start()
    run(arguments)

commands.run, sys.argv = busy, {[name, flag]}
main()
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ended.returncode == code
    assert ended.stdout.endswith("finished\nhandled\n" + "torn down\n" * is_torn_down)


@pytest.mark.slow
def test_a_plain_update_loads_no_library_that_it_can_do_without(tmp_path):
    scene = demassim.synth("demo", tmp_path)
    command = [sys.executable, "-X", "importtime", "-m", "demassim", "update", scene.old, scene.lidar, "-o", "new.tif"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    loaded = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "rasterio" in loaded and not loaded & {"pyogrio", "pyarrow", "scipy.optimize"}
