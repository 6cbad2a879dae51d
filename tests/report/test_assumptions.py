import re

import pytest

import demassim
from tests.scenes import centres, hills, scatter, write_grid, write_points


@pytest.fixture(scope="module")
def update(tmp_path_factory):
    """A survey of 12,000 m² with no CRS lies 0.3 m too high, and one point in ten is on a tree."""
    folder = tmp_path_factory.mktemp("assumed")
    east, north, noise = scatter(120, 100)
    classes = [5, *[2] * 9] * (east.size // 10)
    heights = hills(east, north) + 0.03 * noise + 0.3
    survey = write_points(folder / "a.las", east, north, heights, crs=None, classification=classes)
    old = write_grid(folder / "old.tif", hills(*centres(100, 120)))

    def run(**options):
        result = demassim.update_model(old, survey, folder / "new.tif", overwrite=True, **options)
        return result, {each["topic"]: each for each in result.report["assumptions"]}

    return run


def test_the_page_leads_with_what_was_assumed(update):
    result, assumed = update()
    assert [assumed[topic]["basis"] for topic in ("crs", "height_unit", "vertical_datum")] == ["assumed"] * 3
    assert assumed["classes"]["taken"] == "Class 2 made the surface. 2,400 points of other classes were left out."
    page = result.report_html.read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[0] == "What was assumed"
    assert all(f"<code>{flag}</code>" in page for each in assumed.values() for flag in each["flags"])


@pytest.mark.parametrize(("trust", "side", "other"), [("model", "higher", "survey"), ("survey", "lower", "model")])
def test_the_other_level_is_given_with_its_height_and_volume(update, trust, side, other):
    _, assumed = update(trust=trust, z_unit="m", crs="EPSG:25832", old_sigma=0.1)
    assert f"0.30 m {side} on average: about 3,600 m³" in assumed["level"]["effect"]
    assert assumed["level"]["flags"][0] == f"--trust {other}"
    assert {assumed[topic]["basis"] for topic in ("level", "crs", "old_sigma")} == {"given"}
