import numpy as np
import pytest
from affine import Affine
from pyproj import CRS

from demassim.core.grid import Grid, Window
from demassim.report.map_frame import MapFrame, with_coordinates


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("angle", [0, 25, 70, 90, 200])
def test_a_tick_lies_where_the_picture_has_its_coordinate(angle, mirror):
    turn = Affine.rotation(angle) @ Affine.scale(1, mirror)
    grid, window = Grid(Affine.translation(500_000, 6_000_000) @ turn, 900, 900), Window(30, 50, 601, 700)
    x, y = (each[::3, ::3] for each in grid.centres(window))
    frame = MapFrame.of(np.reshape(turn, (3, 3))[:2, :2], (3, 3), x.shape)
    found = with_coordinates(frame, grid, window, CRS(25832), (3, 3)).coordinates
    assert found.turned == bool(angle % 90)
    for ticks, (labelled, opposite) in (
        (found.bottom, frame.upright(x)[[-1, 0]]),
        (found.left, frame.upright(y).T[[0, -1]]),
    ):
        assert ticks
        shares = (np.arange(labelled.size) + 0.5) / labelled.size
        for tick in ticks:
            shown = [
                np.polyval(np.polyfit(shares, edge, 1), at)
                for edge, at in ((labelled, tick.at), (opposite, tick.opposite))
            ]
            assert shown == pytest.approx([float(tick.label.replace(",", ""))] * 2, abs=2)


def test_degrees_name_their_side_across_the_equator_and_the_antimeridian():
    grid = Grid(Affine(0.001, 0, 179.8, 0, -0.001, 0.2), 400, 400)
    frame = MapFrame.of(np.diag([1.0, -1]), (111, 111), (400, 400))
    found = with_coordinates(frame, grid, grid.window, CRS(4326)).coordinates
    assert [tick.label for tick in found.bottom] == ["179.9°E", "180.0°", "179.9°W"]
    assert [tick.label for tick in found.left] == ["0.1°S", "0.0°", "0.1°N"]
