"""Ground that a producer left out of its class comes in, and what only stands on the ground does not."""

import numpy as np
import pytest

from demassim.ground.holes import TILE, ground_in_holes

SAMPLINGS = [(1, 0.03), (1, 0.1), (4, 0.05), (20, 0.1), (100, 0.02)]  # points a m², and their noise


def cone(x, y, top=np.inf):
    return np.clip((18 - np.hypot(x, y)) * 0.7, 0, top)


def box(x, y, length, width):
    return (np.abs(x) < length / 2) & (np.abs(y) < width / 2)


def cut(rise, above=1.0):
    return rise, np.abs(rise) > above


def standing(rise, ground=0.0):
    return ground + rise, rise > 0


def dome(x, y, radius):
    return np.sqrt(np.clip(1 - (x**2 + y**2) / radius**2, 0, None))


# Each gives the points' heights, and which of them are not in the ground class.
GROUND = {
    "cone": lambda x, y, _: cut(cone(x, y)),
    "cone from its foot": lambda x, y, _: cut(cone(x, y), 0.1),
    "steep cone": lambda x, y, _: cut(cone(x, y) / 0.7),
    "flat top": lambda x, y, _: cut(cone(x, y, 5)),
    "only the flat top": lambda x, y, _: cut(cone(x, y, 5), 4.99),
    "lumpy pile": lambda x, y, _: cut(cone(x, y, 7) + np.minimum(cone(x, y), 0.3) * np.sin(x) * np.sin(1.3 * y)),
    "rock fill": lambda x, y, random: cut(cone(x, y, 7) + (cone(x, y) > 0) * random.normal(0, 0.12, x.size)),
    "dyke": lambda x, y, _: cut(np.clip((10 - np.abs(0.8 * x + 0.6 * y)) / 2, 0, 4), 2),
    "knoll": lambda x, y, _: cut(6 * np.exp(-(x**2 + y**2) / 200), 2),
    "pit": lambda x, y, _: cut(-cone(x, y, 4)),
}
NOT_GROUND = {
    "roof": lambda x, y, _: standing(3.0 * box(x, y, 30, 20)),
    "roof with low eaves": lambda x, y, _: standing((6 - np.abs(y) / 2) * box(x, y, 30, 20)),
    "roof in a hillside": lambda x, y, _: standing((-0.3 * x) * box(x + 10, y, 20, 30), 0.3 * x),
    "roof with a ramp": lambda x, y, _: standing(3.0 * box(x + 10, y, 20, 20) + (3 - 0.15 * x) * box(x - 10, y, 20, 8)),
    "bridge": lambda x, y, _: standing(cone(x, 0, 5) * (np.abs(y) < 6), -cone(x, 0, 5)),
    "cars": lambda x, y, _: standing(1.4 * box(x % 6 - 3, y % 3 - 1.5, 4.5, 2) * box(x, y, 36, 36)),
    "hedge": lambda x, y, random: standing(2 * dome(0, y, 2) * random.uniform(0.8, 1, x.size)),
    "shrub": lambda x, y, random: standing(2.5 * dome(x, y, 5) * random.uniform(0.6, 1, x.size)),
    "clipped shrub": lambda x, y, _: standing(2.5 * dome(x, y, 3)),
    "wide shrub": lambda x, y, random: standing(dome(x, y, 5) * random.normal(2.5, 0.15, x.size)),
    "thicket": lambda x, y, random: standing(cone(x, y, 3) * random.uniform(0.5, 1, x.size)),
    "canopy": lambda x, y, random: standing(box(x, y, 40, 40) * random.normal(12, 0.2, x.size)),
    "crop": lambda x, y, _: standing(0.4 * box(x, y, 40, 40)),
    "noise": lambda x, y, random: standing((random.random(x.size) < 0.1) * random.uniform(1, 30, x.size)),
}


def survey(shape, density, noise, seed=0):
    random = np.random.default_rng([seed, density])
    x, y = random.uniform(-30, 30, (2, 3600 * density))
    rise, spare = shape(x, y, random)
    return x, y, 300 + 0.03 * x + 0.3 * np.sin(y / 11) + rise + random.normal(0, noise, x.size), spare


def found_in(x, y, z, spare):
    return ground_in_holes(x + 100, y + 100, z, ~spare)[0]


@pytest.mark.parametrize("name", GROUND)
def test_ground_that_was_cut_off_is_found(name):
    for seed, sampling in enumerate(SAMPLINGS):
        *points, spare = survey(GROUND[name], *sampling, seed)
        assert found_in(*points, spare)[spare].mean() > 0.95, sampling


@pytest.mark.parametrize("name", NOT_GROUND)
def test_what_stands_on_the_ground_stays_out(name):
    for seed, sampling in enumerate(SAMPLINGS):
        assert not found_in(*survey(NOT_GROUND[name], *sampling, seed)).any(), sampling


@pytest.mark.parametrize(("density", "noise"), SAMPLINGS)
def test_unclassified_water_stays_out(density, noise):
    x, y, z, _ = survey(lambda x, y, _: cut(-cone(x, y) / 4), density, 0)
    level = np.maximum(z, 299.2) + np.random.default_rng(density).normal(0, noise / 2, z.size)
    assert not found_in(x, y, level, z < 299.2).any()


@pytest.mark.parametrize(("density", "noise"), SAMPLINGS)
def test_a_pile_comes_in_without_the_tree_the_conveyor_and_the_shed_beside_it(density, noise):
    x, y, z, spare = survey(lambda x, y, _: cut(cone(x, y, 8)), density, noise)
    random = np.random.default_rng(density)
    tree = (np.hypot(x + 16, y) < 5) & (random.random(x.size) < 0.7)
    conveyor, shed = box(x - 15, y, 30, 1.5), box(x, y - 20, 8, 12)
    z = np.select([tree, conveyor, shed], [random.uniform(308, 314, x.size), 312 - 0.3 * x, 306], z)
    things = tree | conveyor | shed
    found = found_in(x, y, z, spare | things)
    assert not found[tree | shed].any() and found[spare & ~things].mean() > 0.8
    # Cells of 2 m cannot resolve a belt 2 m above the top.
    assert found[conveyor].mean() <= (0.1 if density == 1 else 0)


def test_a_bridge_does_not_come_in_with_its_embankments():
    x, y, z, spare = survey(lambda x, y, _: cut(np.clip((10 - np.abs(y)) / 1.5, 0, 4), 3), 8, 0.03)
    under = (np.abs(x) < 4) & (np.abs(y) > 4)
    z[under], spare[under] = 300, False
    found = found_in(x, y, z, spare)
    assert not found[np.abs(x) < 2].any() and found[(np.abs(y) < 5) & (np.abs(x) > 12)].mean() > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_sparse_ground_is_no_hole_but_a_pile_on_it_is(seed):
    x, y, z, pile = survey(lambda x, y, _: cut(cone(1.5 * x, 1.5 * y) / 2), 10, 0.03, seed)
    found = found_in(x, y, z, pile | (np.random.default_rng(seed).random(x.size) < 0.95))
    assert found[np.hypot(x, y) < 10].mean() > 0.95 and not found[np.hypot(x, y) > 18].any()


def test_neither_order_nor_tiles_matter():
    x, y, z, spare = survey(GROUND["flat top"], 8, 0.05)
    order = np.random.default_rng(0).permutation(x.size)
    inside, area = ground_in_holes(x + 96, y + 96, z, ~spare)
    across, same = ground_in_holes(x[order] + TILE, y[order] - TILE, z[order], ~spare[order])
    assert (inside[order] == across).all() and area == same == pytest.approx(np.pi * 16.6**2, rel=0.12)
