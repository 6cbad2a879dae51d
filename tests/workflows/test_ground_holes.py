"""An update takes the top of a pile that the producer left out of the ground class, and says so."""

import numpy as np
import pytest

import demassim
from tests.scenes import centres, hills, read, rms, scatter, write_grid, write_points

EAST, NORTH = centres(100, 100)


def pile(east, north):
    return np.clip((18 - np.hypot(east - 50, north - 50)) * 0.65, 0, 9)


def update(folder, seed, code, *, returns=1, width=100, **options):
    """Two files meet on the pile, and a third holds nothing but its top. A shed of the same class stands beside it."""
    east, north, noise = scatter(100, 100, 4, seed)
    top, shed = pile(east, north) > 1, (np.abs(east - 15) < 6) & (np.abs(north - 50) < 9)
    z = hills(east, north) + pile(east, north) + 3 * shed + 0.03 * noise
    fields = {"classification": np.where(top | shed, code, 2), "number_of_returns": np.where(top, returns, 1)}
    files = np.where(pile(east, north) > 8, 2, east < 45)
    surveys = [
        write_points(folder / f"{k}.las", east[own], north[own], z[own], **{n: v[own] for n, v in fields.items()})
        for k, own in enumerate(files == np.arange(3)[:, None])
    ]
    old = hills(EAST, NORTH) + np.random.default_rng(seed).normal(0, 0.05, EAST.shape)
    old = write_grid(folder / "old.tif", old[:, :width])
    result = demassim.update_model(old, surveys, folder / "out.tif", no_report=True, workers=1, **options)
    error = read(result.height) - (hills(EAST, NORTH) + pile(EAST, NORTH))[:, :width]
    notes = [note for note in result.report["notes"] if "holes in the ground class" in note]
    return error, result.report, notes, (east, top, shed)


@pytest.mark.parametrize("code", [1, *(pytest.param(code, marks=pytest.mark.slow) for code in (0, 4, 6))])
def test_the_top_of_a_pile_is_used_and_counted(tmp_path, code):
    error, report, (note,), (_, top, shed) = update(tmp_path, code, code)
    assert rms(error[pile(EAST, NORTH) > 0]) < 0.06 and np.abs(error).max() < 0.5
    taken = top.sum() + shed.sum() - report["points"]["dropped"]["other_class"]
    assert 0.98 * top.sum() < taken <= top.sum() and f"{taken:,} points" in note
    assert not [warning for warning in report["warnings"] if "skipped" in warning or "left out" in warning]


@pytest.mark.slow
def test_the_part_of_a_top_beyond_the_model_counts_as_outside(tmp_path):
    _, report, _, (east, _, _) = update(tmp_path, 0, 1, width=50)
    assert report["points"]["dropped"]["outside"] == pytest.approx(np.sum(east > 50), abs=30)


@pytest.mark.parametrize(("code", "options"), [(1, {"classes": "2"}), (5, {"returns": 2}), (17, {}), (7, {})])
@pytest.mark.slow
def test_named_classes_several_returns_and_other_classes_fill_no_hole(tmp_path, code, options):
    _, report, notes, (_, top, shed) = update(tmp_path, code, code, **options)
    assert not notes and report["points"]["used"] <= np.sum(~top & ~shed)
