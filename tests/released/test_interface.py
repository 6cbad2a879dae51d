"""A program written against a release keeps working."""

from pathlib import Path

import pytest

from tests.released.interface import flag_facts, json_facts, python_facts

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return {*python_facts(), *flag_facts(), *json_facts(tmp_path_factory.mktemp("interface"))}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_gone_and_no_new_argument_is_required(today, release):
    released = set(release.read_text().splitlines())
    assert len(released) > 1000
    assert sorted(fact for fact in released - today if not fact.startswith("required")) == []
    functions = {fact.split()[1] for fact in released if fact.startswith("argument")}
    newly_required = [fact for fact in today - released if fact.startswith("required")]
    assert [fact for fact in newly_required if fact.split()[1] in functions] == []
