from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from demassim import InputError, compress_array, decompress_array
from demassim.codec.container import SAMPLE_TYPES
from demassim.codec.lattice import make_lattice, ordinal_at, to_ordinals
from demassim.codec.predictors import PREDICTORS
from tests.codec.specimens import specimens, terrain

pytestmark = pytest.mark.filterwarnings("error")
SPECIMENS = specimens()


def bits_a_cell(samples, **options):
    data = compress_array(samples, **options)
    back = decompress_array(data)
    assert (back.dtype, back.size) == (samples.dtype, samples.size)
    assert back.shape[-2:] == samples.shape[-2:]
    assert back.tobytes() == samples.tobytes()
    return 8 * len(data) / samples.size


@settings(max_examples=400)
@given(st.data(), st.sampled_from(SAMPLE_TYPES), array_shapes(min_dims=2, max_dims=3, max_side=14))
def test_any_bit_pattern_comes_back(data, code, shape):
    samples = data.draw(arrays(f"u{code[1]}", shape)).view(code)
    assert bits_a_cell(samples) <= 8 * (samples.nbytes + 44 + 13 * len(samples)) / samples.size


@settings(max_examples=200)
@given(st.data(), st.sampled_from(sorted(SPECIMENS)), st.sampled_from(PREDICTORS))
def test_terrain_with_any_bits_strewn_in_comes_back(data, name, predictor):
    samples = SPECIMENS[name][: data.draw(st.integers(1, 60)), : data.draw(st.integers(1, 70))].copy()
    patterns = samples.reshape(-1).view(f"u{samples.itemsize}")
    for cell in data.draw(st.lists(st.integers(0, samples.size - 1), max_size=6)):
        patterns[cell] = data.draw(st.integers(0, 256**samples.itemsize - 1))
    assert bits_a_cell(samples, predictor=predictor) > 0


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_floats_of_every_size_come_back(dtype):
    ground, info = terrain(24, 24) - 20, np.finfo(dtype)
    for exponent in np.linspace(info.minexp - info.nmant, info.maxexp - 5, 60).astype(int):
        for heights in (ground, np.rint(ground * 4) / 4):
            assert bits_a_cell(np.ldexp(heights, exponent).astype(dtype)) < info.bits + 1


@pytest.mark.parametrize("shape", [(1, 1), (1, 1100), (1100, 1), (513, 514), (3, 5, 520)])
def test_any_shape_comes_back(shape):
    samples = np.random.default_rng(0).normal(size=shape).cumsum(-1).round(2).astype("f4")
    assert decompress_array(compress_array(samples)).shape == shape
    assert bits_a_cell(samples) > 0


def test_the_other_byte_order_keeps_its_values():
    samples = SPECIMENS["metres_int16"]
    assert np.array_equal(decompress_array(compress_array(samples.astype(">i2").T)), samples.T)


@pytest.mark.parametrize(
    "samples", [np.zeros(3), np.zeros((0, 2)), np.zeros((2, 2), complex), np.ma.masked_all((2, 2))]
)
def test_what_could_not_come_back_is_refused(samples):
    with pytest.raises(InputError):
        compress_array(samples)


@pytest.mark.parametrize("sigma", [1, 6, 900])
def test_a_plane_with_white_noise_takes_about_the_noises_entropy(sigma):
    row, column = np.indices((300, 300))
    samples = np.rint(7.3 * row - 2.9 * column + np.random.default_rng(0).normal(0, sigma, row.shape)).astype("i4")
    entropy = np.log2(2 * np.pi * np.e * (sigma**2 + 1 / 12)) / 2
    assert entropy < bits_a_cell(samples) < entropy + 0.25


@pytest.mark.parametrize(
    "store",
    [
        lambda steps: (steps / 100).astype("f4"),
        lambda steps: steps / 100,
        lambda steps: steps * 0.01,
        lambda steps: (steps / 20).astype("f4"),
        lambda steps: (steps / 256).astype("f4"),
        lambda steps: (steps / 100).astype("f4").astype("f8"),
        lambda steps: steps.astype("f4") * np.float32(0.001),
        lambda steps: (steps * 0.003048 + 0.1234).astype("f4"),
        lambda steps: steps.astype("i4") * 25 + 3,
        lambda steps: np.rint(steps / 0.3048).astype("i4"),
    ],
)
def test_a_step_costs_about_as_little_as_its_integers_however_it_is_stored(store):
    steps = np.rint(terrain(200, 200) * 100) + 20_000
    assert bits_a_cell(store(steps)) < bits_a_cell(steps.astype("i4")) + 0.25


def test_undeclared_voids_cost_next_to_nothing():
    whole = SPECIMENS["centimetres_widened"].astype("f4")
    for marker in (-9999, -3.4e38):
        assert bits_a_cell(np.where(np.arange(70) < 35, whole, np.float32(marker))) < 0.65 * bits_a_cell(whole)


def test_repeated_cells_cost_little():
    coarse = terrain(100, 100).astype("f4")
    assert 4 * bits_a_cell(coarse.repeat(2, 0).repeat(2, 1)) < 1.5 * bits_a_cell(coarse)


@settings(max_examples=300)
@given(st.integers(-(10**9), 10**9), st.integers(0, 10**6), st.integers(-1090, 900))
def test_the_lattice_rounds_as_ieee_754_does(origin, index, exponent):
    step = Fraction(0.01) * Fraction(2) ** exponent
    lattice = make_lattice(origin * step, step, index, np.dtype("f8"), 0)
    assert ordinal_at(lattice, index) == to_ordinals(np.array([float((origin + index) * step)]), 0)[0]
