import os
import subprocess
import sys

import pytest

START = "from demassim.core.compiled import bare_part, kernel\n"
CALL = "from outer.toy import doubled; print(doubled(7), sum(doubled.stats.cache_hits.values()))"


@pytest.fixture
def run(tmp_path):
    """A kernel that calls a part in a second folder, which uses a constant from a third."""
    sources = {
        "outer/toy.py": f"{START}from middle.part import factor\n@kernel\ndef doubled(x):\n    return factor() * x\n",
        "middle/part.py": f"{START}from far.values import TWO\n@bare_part\ndef factor():\n    return TWO\n",
        "far/values.py": "TWO = 2\n",
    }
    for name, text in sources.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)

    def run(program=CALL):
        environment = os.environ | {"NUMBA_CACHE_DIR": ""}
        return subprocess.check_output([sys.executable, "-Bc", program], cwd=tmp_path, env=environment, text=True)

    assert run() == "14 0\n"
    return run


def test_a_kernel_is_compiled_again_only_when_what_is_compiled_into_it_changes(run, tmp_path):
    (tmp_path / "far/values.py").write_text("TWO = 2\nUNUSED = 5\n")
    assert run() == "14 1\n"
    (tmp_path / "far/values.py").write_text("TWO = 3\n")
    assert run() == "21 0\n"
    part = tmp_path / "middle/part.py"
    part.write_text(part.read_text().replace("return TWO", "return -TWO"))
    assert run() == "-21 0\n"


@pytest.mark.slow
def test_a_process_that_missed_anothers_entry_does_not_write_over_its_code(run):
    run("""
from outer.toy import doubled
index = doubled._cache._cache_file
first = index._load_index()
index.flush()
doubled(0.25)
index._save_index(first)
""")
    assert run() == "14 1\n"
