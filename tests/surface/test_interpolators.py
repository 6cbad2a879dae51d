import numpy as np
import pytest
from scipy import ndimage

from demassim import SettingsError, Surface
from demassim.core.choices import METHODS, SMOOTH_METHODS
from synth.kidner import FRANKE, HIGHER_ORDER, LINEAR, errors

SIZE = 44
ROW, COLUMN = np.indices((SIZE, SIZE)) + 0.5
RANDOM = np.random.default_rng(0)
ROUGH = RANDOM.normal(size=(SIZE, SIZE))
U, V = RANDOM.uniform(19, 25, (2, 300))


def up_to(degree):
    return {(i, j) for i in range(degree + 1) for j in range(degree + 1)}


def incomplete(degree):
    return {(i, j) for i, j in up_to(degree) if min(i, j) <= 1}


PLANE = {(0, 0), (1, 0), (0, 1)}
# The powers of x and y that each method gives exactly, and the order of the first derivative that jumps.
CLAIMS = {
    "nearest": (up_to(0), 0),
    "level": (up_to(0), 0),
    "idw": (up_to(0), 0),
    "plane-down": (PLANE, 1),
    "plane-up": (PLANE, 1),
    "double-linear": (PLANE, 1),
    "bilinear": (up_to(1), 1),
    "biquadratic8": (incomplete(2), 1),
    "biquadratic9": (up_to(2), 1),
    "bicubic12": (incomplete(2), 1),
    "bicubic16": (up_to(2), 2),
    "spline": (up_to(2), 2),
    "jancaitis": (up_to(2), 3),
    "cubic": (up_to(3), 2),
    "akima": (up_to(3), 2),
    "biquintic": (up_to(4), 3),
    "bspline": (up_to(3), 3),
}


@pytest.mark.parametrize("method", METHODS)
def test_it_reproduces_its_polynomials_and_no_others(method):
    def is_exact(i, j):
        def power(x, y):
            return ((x - 21.3) / 3) ** i * ((y - 22.9) / 3) ** j

        return np.abs(Surface(power(COLUMN, ROW), method).at(U, V) - power(U, V)).max() < 1e-7

    assert {powers for powers in up_to(5) if is_exact(*powers)} == CLAIMS[method][0]


@pytest.mark.parametrize("method", METHODS)
def test_it_has_the_continuity_that_it_claims(method):
    surface, step = Surface(ROUGH, method), 0.02
    offsets = np.arange(1, 7) * step

    def jumps(at):
        """Of the derivatives of order 0 to 3 across a line of constant column, from quintics fitted on either side."""
        sides = [np.polyfit(sign * offsets, surface.at(at + sign * offsets, 20.27), 5)[::-1] for sign in (-1, 1)]
        return np.abs(sides[0] - sides[1])[:4]

    largest = np.max([jumps(at) for at in np.arange(15, 30, 0.5)], axis=0)
    assert np.argmax(largest > 0.01) == CLAIMS[method][1]
    assert largest.max() > 0.01


@pytest.mark.parametrize("method", [name for name in METHODS if name != "level"])
def test_it_passes_through_every_height_beside_edges_and_voids(method):
    heights = np.where(RANDOM.random(ROUGH.shape) < 0.4, np.nan, ROUGH)
    surface = Surface(heights, method)
    np.testing.assert_allclose(surface.at(COLUMN, ROW), heights, atol=1e-9)
    np.testing.assert_allclose(surface.on_lattice(COLUMN[0], ROW[:, 0]), heights, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (2, 2), (20, 20)])
def test_there_is_a_height_on_every_cell_that_has_one_and_nowhere_else(method, shape):
    heights = np.where(np.random.default_rng(2).random(shape) < 0.7 * (shape[0] > 2), np.nan, 7.0)
    columns, rows = (np.arange(-1.01, side + 1, 0.11) for side in shape[::-1])
    expected = np.pad(heights, 2, constant_values=np.nan)[np.ix_((rows + 2).astype(int), (columns + 2).astype(int))]
    np.testing.assert_allclose(Surface(heights, method).on_lattice(columns, rows), expected, atol=1e-9)
    assert np.isnan(Surface(heights, method).at([np.nan, np.inf, 1e300], 0.5)).all()


@pytest.mark.parametrize("method", ["spline", "jancaitis", "biquadratic9", "cubic", "akima", "biquintic", "bspline"])
def test_a_bowl_stays_exact_up_to_its_edges_and_its_voids(method):
    def bowl(x, y):
        return 0.03 * (x - 9) ** 2 + 0.02 * (y - 30) ** 2 + 0.01 * x * y

    heights, (u, v) = (
        np.where(np.hypot(COLUMN - 20, ROW - 20) < 6, np.nan, bowl(COLUMN, ROW)),
        RANDOM.uniform(0, SIZE, (2, 9000)),
    )
    assert np.nanmax(np.abs(Surface(heights, method).at(u, v) - bowl(u, v))) < 1e-5


def test_a_wall_at_the_edge_is_not_carried_on_beyond_it():
    heights = np.where(COLUMN > SIZE - 1, 10.0, 0)
    assert Surface(heights).at(SIZE, 20) < 11.1


def test_barreras_spline_is_keys_cubic_convolution():
    def keys(distance):
        d = np.abs(distance)
        return np.select([d <= 1, d < 2], [1.5 * d**3 - 2.5 * d**2 + 1, -0.5 * d**3 + 2.5 * d**2 - 4 * d + 2])

    expected = [(keys(COLUMN - u) * keys(ROW - v) * ROUGH).sum() for u, v in zip(U, V, strict=True)]
    np.testing.assert_allclose(Surface(ROUGH, "spline").at(U, V), expected, atol=1e-12)


def test_the_b_spline_is_scipys():
    expected = ndimage.map_coordinates(ROUGH, [V - 0.5, U - 0.5], order=3)
    np.testing.assert_allclose(Surface(ROUGH, "bspline").at(U, V), expected, atol=1e-9)


def test_the_linear_methods_give_the_heights_of_kidners_figure_2():
    """A ridge of 72 m runs from corner to corner; his profile enters at 54.4 m and leaves at 61.2 m."""
    cell = [[72, 54], [50, 72]]
    for method, middle in (
        ("plane-down", 72),
        ("plane-up", 52),
        ("double-linear", 62),
        ("bilinear", 62),
        ("level", 62),
    ):
        assert Surface(cell, method).at(1, 1) == pytest.approx(middle)
    assert Surface(cell, "plane-down").at([0.5, 1.5], [1.3, 0.9]) == pytest.approx([54.4, 61.2])


def test_inverse_distance_weighs_the_nine_nearest_cells_by_ground_distance():
    weights = 1 / ((0.5 * (COLUMN - 20.8)) ** 2 + (ROW - 10.1) ** 2)[9:12, 19:22]
    assert Surface(ROUGH, "idw", aspect=0.5).at(20.8, 10.1) == pytest.approx(
        np.average(ROUGH[9:12, 19:22], weights=weights)
    )


def test_akima_does_not_ring_at_a_step():
    heights = Surface(np.where(COLUMN > 20, 1.0, 0), "akima").at(np.linspace(10, 30, 400), 9)
    assert -1e-12 < heights.min() < heights.max() < 1 + 1e-12


@pytest.mark.parametrize("method", SMOOTH_METHODS)
def test_derivatives_agree_with_differences(method):
    surface, step = Surface(ROUGH, method), 1e-6
    for order, lower, du, dv in (((1, 0), (0, 0), step, 0), ((0, 2), (0, 1), 0, step), ((1, 1), (1, 0), 0, step)):
        differences = (surface.at(U + du, V + dv, lower) - surface.at(U - du, V - dv, lower)) / (2 * step)
        np.testing.assert_allclose(surface.at(U, V, order), differences, atol=1e-6)
    with pytest.raises(SettingsError):
        Surface(ROUGH, "bilinear").at(1, 1, (1, 0))


@pytest.mark.parametrize("function", FRANKE)
def test_higher_orders_beat_linear_ones_on_frankes_functions(function):
    found = errors(FRANKE[function])
    assert max(found[name] for name in HIGHER_ORDER) < min(found[name] for name in LINEAR)
