import numpy as np
import pytest
from scipy import ndimage

from demassim.points.blunders import find_blunders

pytestmark = pytest.mark.parametrize("seed", range(4))


def ground(x, y, random, level=100.0, noise=0.03):
    waves = np.sin(x / 23 + random.uniform(0, 6)) + np.cos(y / 31 + random.uniform(0, 6))
    return level + 0.02 * x + waves + random.normal(0, noise, x.shape)


def lines(step, apart, random):
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(400) * step, np.arange(8) * apart))
    return x, y + random.normal(0, 0.1 * step, y.size), (step * apart) ** 0.5


def cells(cell, count=90):
    return np.indices((count, count))[::-1] * cell


@pytest.mark.parametrize(("step", "apart", "depth"), [(0.5, 8, 6), (0.2, 20, 6), (1, 25, 15), (2, 50, 40)])
@pytest.mark.parametrize("run", [1, 2, 3, 6, 15, 37])
def test_runs_of_lost_pings_are_found(seed, step, apart, depth, run):
    random = np.random.default_rng(seed)
    x, y, spacing = lines(step, apart, random)
    z = ground(x, y, random, -depth) - 0.02 * x
    wrong = np.zeros(x.size, bool)
    for start in np.arange(8) * 400 + random.integers(20, 340, 8):
        wrong[start : start + run] = True
    assert (find_blunders(x, y, np.where(wrong, 0, z), spacing) == wrong).all()


def test_the_bed_between_two_runs_stays_and_second_echoes_go(seed):
    random = np.random.default_rng(seed)
    x, y, spacing = lines(0.5, 8, random)
    true = ground(x, y, random, -8) - 0.02 * x
    z = true.copy()
    z[500:510] = z[513:523] = 0
    z[1000:1005] *= 2
    assert (find_blunders(x, y, z, spacing) == (z != true)).all()


@pytest.mark.parametrize("offset", [-12, 8])
def test_patches_in_multibeam_are_found(seed, offset):
    random = np.random.default_rng(seed)
    x, y = random.uniform(0, 60, (2, 14_400))
    wrong = (np.hypot(x - 20, y - 20) < 2.5) | (np.hypot(x - 41, y - 33) < 1)
    z = ground(x, y, random, -20) + wrong * random.normal(offset, 0.1, x.size)
    assert (find_blunders(x, y, z, 0.5) == wrong).all()


def test_typos_on_a_sparse_heap_go_and_its_tip_stays(seed):
    random = np.random.default_rng(seed)
    x, y = random.uniform(0, 100, (2, 300))
    x[:3], y[:3] = (50, 58, 20), (50, 52, 20)
    true = ground(x, y, random) + np.maximum(0.75 * (14 - np.hypot(x - 50, y - 50)), 0)
    assert not find_blunders(x, y, true, 5.8).any()
    z = true * np.r_[1, 0, 10, np.ones(297)]
    assert np.flatnonzero(find_blunders(x, y, z, 5.8)).tolist() == [1, 2]


def test_a_heap_that_was_measured_at_its_toe_and_tip_stays(seed):
    random = np.random.default_rng(seed)
    around = np.r_[0, np.outer([10, 14], np.exp(2j * np.pi * np.arange(12) / 12)).ravel()]
    z = np.r_[7.5, np.zeros(24)] + random.normal(0, 0.02, 25)
    assert not find_blunders(around.real.copy(), around.imag.copy(), z, 5).any()


REAL = {
    "wall": lambda x, y: 3.0 * ((np.abs(x - 0.3 * y - 15) < 0.5) & (np.abs(y - 22) < 12)),
    "ditch": lambda x, y: -2.0 * (np.abs(x + 0.5 * y - 30) < 0.7),
    "cliff": lambda x, y: 25.0 * (x + 3 * np.sin(y / 4) > 24),
    "benches": lambda x, y: -8.0 * np.floor(np.maximum(18 - np.hypot(x - 22, y - 22), 0) / 5.5).clip(max=2),
    "boulders": lambda x, y: 2.0 * (np.hypot(x % 11 - 5, y % 11 - 5) < 1.2),
}


@pytest.mark.parametrize("thing", REAL)
@pytest.mark.parametrize("is_grid", [False, True])
def test_real_things_stay(seed, thing, is_grid):
    random = np.random.default_rng(seed)
    x, y = cells(0.5).reshape(2, -1) if is_grid else random.uniform(0, 45, (2, 8100))
    found = find_blunders(x, y, ground(x, y, random) + REAL[thing](x, y), 0.5, is_grid=is_grid)
    # Where a random point is the only one on its part of a wall, nothing tells it from a blunder.
    assert found.sum() <= (0 if is_grid else 1)


@pytest.mark.parametrize("top", [(10, 20), (5, 6.6), (97, 100)])
def test_a_bank_on_cross_sections_stays(seed, top):
    random = np.random.default_rng(seed)
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(0, 100, 0.5), np.arange(5) * 25.0))
    z = ground(x, y, random) + 3 * ((x >= top[0]) & (x <= top[1]))
    assert not find_blunders(x, y, z, 3.5).any()


@pytest.mark.parametrize(("cell", "level"), [(0.1, 8), (0.1, 300), (1, 100), (10, 400), (1, -30)])
@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("outline", ["round", "square"])
def test_a_rim_that_was_blended_with_zeros_is_found(seed, cell, level, width, outline):
    random = np.random.default_rng(seed)
    u, v = cells(1.0) - 45 + random.uniform(0, 1, (2, 1, 1))
    share = np.clip((40 - (np.hypot(u, v) if outline == "round" else np.maximum(abs(u), abs(v)))) / width, 0, 1)
    x, y, share = (each[share > 0] for each in (*cells(cell), share))
    true = ground(x / cell**0.5, y / cell**0.5, random, level)
    found = find_blunders(x, y, share * true, cell, is_grid=True)
    # A few sound cells just behind the rim go with it.
    assert found[share == 1].sum() < (share < 1).sum() / 3
    assert np.abs((1 - share) * true)[~found].max() < max(0.5, 0.3 * cell)


@pytest.mark.parametrize("cell", [0.1, 1, 10])
def test_spikes_in_a_grid_are_found(seed, cell):
    random = np.random.default_rng(seed)
    x, y = cells(cell)
    wrong = ndimage.binary_dilation(random.random(x.shape) < 0.0005) | (random.random(x.shape) < 0.003)
    z = ground(x / cell**0.5, y / cell**0.5, random) + wrong * (-1) ** seed * 25 * (0.2 + cell)
    assert (find_blunders(x.ravel(), y.ravel(), z.ravel(), cell, is_grid=True) == wrong.ravel()).all()


def test_a_surface_keeps_its_poles_and_chimneys(seed):
    random = np.random.default_rng(seed)
    x, y = cells(0.5).reshape(2, -1)
    z = ground(x, y, random) + 40 * (np.hypot(x - 20, y - 20) < 1) + 9 * (np.hypot(x - 30, y - 10) < 0.1)
    assert not find_blunders(x, y, z, 0.5, is_surface=True).any()
    assert not find_blunders(x, y, z + 30 * (np.hypot(x - 9, y - 9) < 0.1), 0.5, is_grid=True, is_surface=True).any()
