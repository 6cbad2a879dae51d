"""A scenario made real: the old model, the truth and the surveys, as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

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
from demassim.simulate.river import with_bed, with_water
from demassim.simulate.scenario import GridLayout, Scenario
from demassim.simulate.terrain import natural_ground


@dataclass(frozen=True, eq=False)
class Scene:
    """Heights in metres at the centres of `grid`. `changed` marks the cells that the changes moved.

    `visits` holds the scene as each of the scenario's visits found it, with that visit's surveys.
    """

    scenario: Scenario
    seed: int
    grid: Grid
    crs: CRS
    old: FloatArray
    truth: FloatArray
    changed: BoolArray
    surface: Surface
    visits: tuple["Scene", ...] = ()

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
    surface = Surface(natural_ground(scenario, seed)).with_earthworks(scenario.features)
    error = _old_model_error(scenario, seed)
    if scenario.river:
        surface, water = with_water(surface, scenario.river)
        error[water] = 0  # the makers of a lidar model flatten its rivers
    former = surface.at_centres()
    if scenario.river:
        surface = with_bed(surface, scenario.river)
    grid, crs, old = _grid(scenario.grid), CRS.from_user_input(scenario.grid.crs), former + error

    def scene_of(recipe: Scenario, survey_seed: int, now: Surface) -> Scene:
        truth = now.at_centres()
        return Scene(recipe, survey_seed, grid, crs, old, truth, np.not_equal(truth, former), now)

    visits = []
    for number, visit in enumerate(scenario.visits):
        surface = surface.with_earthworks(visit.changes)
        recipe = scenario.model_copy(update={"strips": visit.strips, "drones": visit.drones, "gnss": visit.gnss})
        # With the scene's own seed, every visit would repeat the same pulses and the same noise.
        visits.append(scene_of(recipe, int(random_stream(seed, "visit", number).integers(2**31)), surface))
    return replace(scene_of(scenario, seed, surface.with_earthworks(scenario.changes)), visits=tuple(visits))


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
