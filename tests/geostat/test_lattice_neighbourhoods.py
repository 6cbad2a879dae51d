import numpy as np
import pytest

from demassim.geostat.lattice_neighbourhoods import lattice_neighbours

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
