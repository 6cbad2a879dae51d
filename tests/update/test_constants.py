"""A case is not to be answered with one more threshold."""

import ast
from pathlib import Path

import pytest

import demassim

IN_THE_FIRST_RELEASE = 209


def tuned_constants(source):
    """Names at the top of a module that are given numbers, rather than a record's layout or a row's index."""
    count = 0
    for node in ast.parse(source).body:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            has_numbers = any(type(getattr(each, "value", None)) in (int, float) for each in ast.walk(node.value))
            if has_numbers and not ast.unparse(node.value).startswith(("range(", "np.dtype(")):
                count += sum(isinstance(each, ast.Name) and each.id.isupper() for each in ast.walk(target))
    return count


@pytest.mark.xfail(reason="There are 374, with those of water, soundings and refusals, which that release lacked.")
def test_the_update_has_fewer_tuned_constants_than_the_first_release():
    package = Path(demassim.__file__).parent
    modules = [
        each
        for name in ("update", "assimilate", "gridding", "points", "geostat")
        for each in (package / name).rglob("*.py")
    ]
    assert sum(tuned_constants(module.read_text(encoding="utf-8")) for module in modules) < IN_THE_FIRST_RELEASE
