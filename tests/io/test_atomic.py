import errno
from pathlib import Path

import pytest

from demassim.core.errors import OutputError
from demassim.io.files.outputs import check_outputs, staged_outputs


def contents(folder):
    return {path.name: path.is_dir() or path.read_text() for path in folder.iterdir()}


def test_unfit_outputs_are_refused(tmp_path):
    old, link, earlier = tmp_path / "old.tif", tmp_path / "link.tif", tmp_path / "out.tif"
    old.touch()
    earlier.touch()
    link.hardlink_to(old)
    for output, cause in {
        old: "the input",
        link: "the input",
        tmp_path: "a folder",
        old / "a": "not a",
    }.items():
        with pytest.raises(OutputError, match=cause):
            check_outputs([output], [old], True)
    with pytest.raises(OutputError, match="--overwrite"):
        check_outputs([earlier], [old], False)
    check_outputs([earlier, tmp_path / "new" / "out.tif"], [old], True)
    assert len(contents(tmp_path)) == 3


def test_written_outputs_replace_earlier_ones_and_their_sidecars(tmp_path):
    for name in ("a.tif", "a.tif.aux.xml", "a.tif.ovr", "b.json"):
        (tmp_path / name).write_text("earlier")
    with staged_outputs([tmp_path / "a.tif", tmp_path / "b.json"]) as staged:
        staged.path(tmp_path / "a.tif").write_text("new")
        (staged.scratch / "points").touch()
        assert (tmp_path / "a.tif").read_text() == "earlier"
    assert contents(tmp_path) == {"a.tif": "new", "b.json": "earlier"}


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), OutputError)],
)
def test_a_fault_leaves_nothing_not_even_new_folders(tmp_path, fault, raised):
    target = tmp_path / "deep" / "er" / "a.tif"
    with pytest.raises(raised), staged_outputs([target]) as staged:
        staged.path(target).write_text("half")
        raise fault
    assert contents(tmp_path) == {}


def test_errors_use_the_final_name(tmp_path):
    with pytest.raises(OutputError) as caught, staged_outputs([tmp_path / "a.tif"]) as staged:
        raise OutputError(f"{staged.path(tmp_path / 'a.tif')}: no room")
    assert str(caught.value) == f"{tmp_path / 'a.tif'}: no room"


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_failed_rename_brings_back_the_earlier_outputs(tmp_path, monkeypatch, hard_links):
    before = {"a.tif": "earlier a", "a.tif.ovr": "overviews", "c.tif": "earlier c"}
    for name, text in before.items():
        (tmp_path / name).write_text(text)
    replace = Path.replace

    def refuse(*_):
        raise PermissionError(errno.EACCES, "in use", "c.tif")

    monkeypatch.setattr(Path, "replace", lambda a, b: refuse() if a.match("new/c.tif") else replace(a, b))
    if not hard_links:
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    targets = [tmp_path / name for name in ("a.tif", "b.tif", "c.tif")]
    with pytest.raises(OutputError, match=r"c\.tif.*in use"), staged_outputs(targets) as staged:
        for target in targets:
            staged.path(target).write_text("new")
    assert contents(tmp_path) == before


def test_a_dead_run_is_cleared_away_but_not_a_live_one(tmp_path, run_python):
    with staged_outputs([tmp_path / "live.tif"]) as live:
        live.path(tmp_path / "live.tif").write_text("live")
        run_python(
            "import os; from demassim.io.files.outputs import staged_outputs\n"
            "with staged_outputs(['dead.tif']) as s: s.path('dead.tif').write_text('half'); os._exit(9)"
        )
        assert len(contents(tmp_path)) == 2
    with staged_outputs([tmp_path / "next.tif"]):
        pass
    assert contents(tmp_path) == {"live.tif": "live"}
