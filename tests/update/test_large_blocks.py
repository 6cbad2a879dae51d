"""A large block reuses its factors, and must get the answer that fresh ones give."""

import numpy as np
import pytest

from demassim.assimilate.adjustment import Evidence, adjust
from demassim.assimilate.blocks import Rules
from demassim.assimilate.overlaps import compare_parts
from demassim.core.progress import Progress
from demassim.points.flight_lines import find_parts
from demassim.points.store import Points
from demassim.update.register import normals, system
from tests.scenes import hills, rms, scatter


@pytest.mark.parametrize("most_dense", [0, 1000], ids=["sparse", "dense"])
def test_reused_factors_give_the_same_warps_for_less_work(monkeypatch, most_dense):
    monkeypatch.setattr(normals, "_MOST_DENSE", most_dense)
    x, y, noise = scatter(1200, 1200, 0.02)
    line = np.rint((x + 25 * noise[::-1]) / 300).astype(np.uint16)
    drift, old = 0.1 * np.sin(2.4 * line) + 0.05 * np.sin(y / 200 + line), hills(x, y)
    points = Points(x, y, old + drift + 0.1 * noise, np.nan * x, 1000.0 * line + y / 60, line, 0 * line)
    index, factorised, factorise = find_parts(points, np.zeros(1, bool), np.zeros(1, int)), [], system.factorise
    monkeypatch.setattr(system, "_SIZING_PATCHES", 1000)
    monkeypatch.setattr(system, "_SIZING_SIDE", 10)
    monkeypatch.setattr(system, "factorise", lambda matrix: factorised.append(None) or factorise(matrix))

    def removed():
        factorised.clear()
        overlaps = compare_parts(points, old, index.numbers(points), 40.0)
        found = adjust(
            Evidence(points, old, np.isfinite(x)), index, ["lidar"], np.zeros(1, bool), Rules(), Progress(), overlaps
        )
        return found.warps.at(points)[0], len(factorised)

    reused, fewer = removed()
    monkeypatch.setattr(system, "cg", lambda matrix, vector, **_: (vector, 1))
    fresh, more = removed()
    assert fewer < more
    np.testing.assert_allclose(reused, fresh, atol=1e-5)
    assert rms(reused - drift) < 0.02
