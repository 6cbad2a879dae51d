import numpy as np
import pytest

from demassim.geostat import lattice_neighbourhoods
from demassim.geostat.lattice_neighbourhoods import lattice_neighbours
from demassim.geostat.mesh import locate, triangulate
from demassim.geostat.neighbourhoods import find_neighbours

TOP, LEFT, SHAPE = -7, 4000, (30, 40)


def survey(seed, density, cell):
    """It has a round gap, and ends within the window."""
    random = np.random.default_rng(seed)
    column, row = random.uniform((-15, -15), (34, 45), (int(density * 49 * 60), 2)).T
    kept = np.hypot(column - 12, row - 15) > 1 + seed
    return (LEFT + column[kept]) * cell[0], (TOP + row[kept]) * cell[1]


@pytest.mark.parametrize("density", [0.8, 2, 5])
@pytest.mark.parametrize("seed", range(3))
def test_a_row_has_the_nearest_half_cells_points_and_some_of_every_quadrant(seed, density):
    x, y = survey(seed, density, (1.0, 2.0))
    rows = lattice_neighbours(x, y, (1.0, 2.0), TOP, LEFT, SHAPE)
    for (row, column), found in zip(np.ndindex(SHAPE), rows, strict=True):
        offsets = np.floor(2 * x) - 2 * (LEFT + column) - 0.5 + 1j * (np.floor(y) - 2 * (TOP + row) - 0.5)
        near = (abs(offsets.real) < 3) & (abs(offsets.imag) < 3)
        quadrants = 2 * (offsets.imag > 0) + (offsets.real > 0)
        if near.sum() < 12 or np.unique(quadrants[near]).size < 4:
            assert (found == -1).all()
            continue
        assert (np.unique(found).size, np.unique(quadrants[found]).size, near[found].all()) == (12, 4, True)
        # Only a quadrant's sole point may lie further away than one that was left out.
        unforced = found[np.bincount(quadrants[found])[quadrants[found]] > 1]
        assert abs(offsets[unforced]).max() <= abs(np.delete(offsets, found)[np.delete(near, found)]).min(initial=9)


@pytest.mark.parametrize(("cell", "max_gap"), [((1.0, 1.0), 30.0), ((0.3, 0.7), 30.0), ((1.0, 1.0), 3.5)])
@pytest.mark.parametrize("density", [0.5, 1.3])
@pytest.mark.parametrize("seed", range(5))
def test_a_cells_own_triangles_give_the_neighbours_that_the_whole_mesh_does(monkeypatch, seed, density, cell, max_gap):
    monkeypatch.setattr(lattice_neighbourhoods, "_POINTS_PER_SEARCH", 1e-9)
    x, y = survey(seed, density, cell)
    plain, filled = (lattice_neighbours(x, y, cell, TOP, LEFT, SHAPE, gap) for gap in (0.0, max_gap))
    row, column = np.indices(SHAPE).reshape(2, -1) + 0.5
    mesh, centres = triangulate(x, y, max_gap), ((LEFT + column) * cell[0], (TOP + row) * cell[1])
    expected = find_neighbours(mesh, *centres, locate(mesh, *centres), np.full(row.size, -1, np.int32), 12, max_gap)
    added = (plain[:, 0] < 0) & (filled[:, 0] >= 0)
    np.testing.assert_array_equal(filled[added], expected[added])
    np.testing.assert_array_equal(filled[~added], plain[~added])
    assert added.sum() > (0.7 if max_gap == 30 else 0.05) * ((plain[:, 0] < 0) & (expected[:, 0] >= 0)).sum()
