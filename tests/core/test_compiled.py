import subprocess
import sys


def test_a_cached_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path):
    start = "from demassim.core.compiled import kernel\n"
    (tmp_path / "outer.py").write_text(f"{start}from inner import one\n@kernel\ndef twice():\n    return 2 * one()\n")
    for number in (1, 21):
        (tmp_path / "inner.py").write_text(f"{start}@kernel\ndef one():\n    return {number}\n")
        command = [sys.executable, "-c", "import outer; print(outer.twice())"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == 2 * number
    assert list(tmp_path.glob("__pycache__/outer*.nbi"))
