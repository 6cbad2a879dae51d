"""A scenario made real: the old model, the truth, the surveys and the road map, as arrays."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from affine import Affine
from pyproj import CRS, Transformer
from scipy import ndimage

from demassim.core.arrays import BoolArray, FloatArray
from demassim.core.errors import SettingsError
from demassim.core.grid import Grid
from demassim.io.point_files import PointChunk
from demassim.simulate.earthworks import Surface, with_bed, with_water
from demassim.simulate.flight import FlightLine, fly, plan_flight
from demassim.simulate.scenario import GridLayout, Scenario, Way
from demassim.simulate.terrain import gaussian_field, natural_ground, random_stream

_NODE_SPACING = 15.0  # metres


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
    grid, crs, old = _grid(scenario.grid), CRS.from_user_input(scenario.grid.crs), _distorted(former, scenario) + error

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


def _distorted(ground: FloatArray, scenario: Scenario) -> FloatArray:
    """As a global model shows it: shifted, and biased by height and slope."""
    model, cell = scenario.old_model, scenario.grid.cell
    if any(model.shift):
        ground = ndimage.shift(ground, (-model.shift[1] / cell, model.shift[0] / cell), mode="nearest")
    slope = np.hypot(*np.gradient(ground, cell)) if model.per_slope and min(ground.shape) > 1 else 0
    return ground + model.per_height * (ground - ground.mean()) + model.per_slope * slope


def _old_model_error(scenario: Scenario, seed: int) -> FloatArray:
    error = scenario.old_model
    field = gaussian_field(scenario.grid, error.correlation_length, random_stream(seed, "old model"))
    fine = error.bias + error.sigma * field
    if not error.warp:
        return fine
    return fine + error.warp * gaussian_field(scenario.grid, error.warp_length, random_stream(seed, "old model warp"))


def true_vertices(scene: Scene, way: Way) -> FloatArray:
    """Rows of x, y and height, in the scene's CRS."""
    count = math.ceil(math.dist(way.start, way.end) / _NODE_SPACING) + 1
    places = np.linspace(way.start, way.end, count)
    heights = scene.surface.sample(places[:, 0], places[:, 1])
    if np.isnan(heights).any():
        raise SettingsError(
            f"the way {way.name!r} leaves the grid.\n"
            "Give positions in metres east and north of the grid's south-west corner."
        )
    if way.bridge:
        heights = np.linspace(heights[0], heights[-1], count)
    return np.column_stack([places + scene.scenario.grid.origin, heights])


def as_osm(scene: Scene, ways: Sequence[Way]) -> bytes:
    """OpenStreetMap XML without heights. Ways that meet at their ends share a node."""
    numbers: dict[tuple[float, float], int] = {}
    nodes_of_ways = [
        [numbers.setdefault((x, y), len(numbers) + 1) for x, y, _ in true_vertices(scene, way).tolist()] for way in ways
    ]
    to_degrees = Transformer.from_crs(scene.crs, "EPSG:4326", always_xy=True)
    root = Element("osm", version="0.6", generator="demassim")
    for place, number in numbers.items():
        longitude, latitude = to_degrees.transform(*place)
        SubElement(root, "node", id=str(number), version="1", lat=f"{latitude:.7f}", lon=f"{longitude:.7f}")
    for number, (way, nodes) in enumerate(zip(ways, nodes_of_ways, strict=True), start=1):
        element = SubElement(root, "way", id=str(number), version="1")
        for node in nodes:
            SubElement(element, "nd", ref=str(node))
        for key, value in (
            {"name": way.name, "highway": way.highway} | ({"bridge": "yes"} if way.bridge else {})
        ).items():
            SubElement(element, "tag", k=key, v=value)
    indent(root)
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True))
