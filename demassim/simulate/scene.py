"""A scenario made real: the old model, the truth and the surveys, as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from affine import Affine
from pyproj import CRS

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import SettingsError
from demassim.core.grid import Grid
from demassim.io.survey.points import PointChunk
from demassim.simulate.earthworks import Surface
from demassim.simulate.flight import FlightLine, fly, plan_flight
from demassim.simulate.randomness import gaussian_field, random_stream
from demassim.simulate.scenario import GridLayout, Scenario
from demassim.simulate.terrain import natural_ground


@dataclass(frozen=True, eq=False)
class Scene:
    """Heights in metres at the centres of `grid`. `changed` marks the cells that the changes moved."""

    scenario: Scenario
    seed: int
    grid: Grid
    crs: CRS
    old: FloatArray
    truth: FloatArray
    changed: BoolArray
    surface: Surface

    @property
    def lines(self) -> tuple[FlightLine, ...]:
        """The strips as flown, each with its true height error."""
        return plan_flight(self.scenario, self.seed)

    def points(self) -> Iterator[PointChunk]:
        """The lidar survey in flight order, in bounded chunks. Every call gives the same points."""
        return fly(self.scenario, self.surface, self.seed)


def simulate(scenario: Scenario, seed: int | None = None) -> Scene:
    """Build the scene of `scenario`, with its own seed unless one is given."""
    seed = scenario.seed if seed is None else seed
    if seed < 0:
        raise SettingsError(f"the seed is {seed}. Give a whole number from 0 up.")
    before = Surface(natural_ground(scenario, seed)).with_earthworks(scenario.features)
    after = before.with_earthworks(scenario.changes)
    former, truth = before.at_centres(), after.at_centres()
    return Scene(
        scenario=scenario,
        seed=seed,
        grid=_grid(scenario.grid),
        crs=CRS.from_user_input(scenario.grid.crs),
        old=former + _old_model_error(scenario, seed),
        truth=truth,
        changed=np.not_equal(truth, former),
        surface=after,
    )


def _grid(layout: GridLayout) -> Grid:
    west, south = layout.origin
    transform = Affine(layout.cell, 0, west, 0, -layout.cell, south + layout.rows * layout.cell)
    return Grid(transform, layout.rows, layout.columns)


def _old_model_error(scenario: Scenario, seed: int) -> FloatArray:
    error = scenario.old_model
    field = gaussian_field(scenario.grid, error.correlation_length, random_stream(seed, "old model"))
    fine = error.bias + error.sigma * field
    if not error.warp:
        return fine
    return fine + error.warp * gaussian_field(scenario.grid, error.warp_length, random_stream(seed, "old model warp"))
