"""What a simulated scene is made of. Lengths are metres; positions are (east, north) of the grid's origin."""

from typing import Annotated, Literal, Self

import shapely
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)
from pyproj import CRS
from pyproj.exceptions import CRSError

Position = tuple[float, float]
Share = Annotated[float, Field(ge=0, le=1)]
Spacing = Annotated[float, Field(ge=0.01)]
# The rasters of a scene are held in memory; only its points are streamed.
MAX_CELLS = 100_000_000


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class Line(Record):
    """Something that runs straight from `start` to `end`."""

    start: Position
    end: Position

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        if self.start == self.end:
            raise ValueError("start and end are the same position")
        return self


class Disc(Record):
    """Something that reaches `radius` from its `centre`."""

    centre: Position
    radius: PositiveFloat


class Zone(Disc):
    """A named circle in which to measure a volume."""

    name: str


class Way(Line):
    """A line on the road map. It lies on the ground, unless it is a bridge. `highway` is OpenStreetMap's tag."""

    name: str
    highway: str = "secondary"
    bridge: bool = False


class River(Line):
    """Level water that swings to either side of the line, sounded across every `section_spacing`."""

    level: float = 9
    width: PositiveFloat = 24
    depth: PositiveFloat = 3
    swing: NonNegativeFloat = 25
    wavelength: Annotated[float, Field(ge=1)] = 200
    section_spacing: Annotated[float, Field(ge=1)] = 25
    noise: NonNegativeFloat = 0.03


class GridLayout(Record):
    """A north-up grid of square cells, whose south-west corner lies at `origin` in `crs`."""

    columns: PositiveInt = 200
    rows: PositiveInt = 200
    cell: PositiveFloat = 1
    crs: str = "EPSG:25832"
    origin: Position = (694_000, 6_218_000)

    @field_validator("crs")
    @classmethod
    def _is_in_metres(cls, text: str) -> str:
        try:
            crs = CRS.from_user_input(text)
        except CRSError:
            raise ValueError(f"{text!r} is not a known CRS; write one like EPSG:25832") from None
        if not crs.is_projected or any(axis.unit_conversion_factor != 1 for axis in crs.axis_info):
            raise ValueError(f"{text} is not a projected CRS in metres; choose a UTM zone")
        return text

    @model_validator(mode="after")
    def _fits_in_memory(self) -> Self:
        if self.columns * self.rows > MAX_CELLS:
            raise ValueError(f"{self.columns} by {self.rows} is more than {MAX_CELLS:,} cells")
        return self


class Terrain(Record):
    """Hills from `base` up to `base + relief`, with bumps of sigma `roughness`, ditches and banks."""

    base: float = 10
    relief: NonNegativeFloat = 8
    hill_size: PositiveFloat = 150
    roughness: NonNegativeFloat = 0.1
    ditches_per_km2: NonNegativeFloat = 0
    banks_per_km2: NonNegativeFloat = 0


class OldModel(Record):
    """The old model's errors: a fine one of `sigma`, and a broad one whose sigma is `warp`.

    Their correlations fall to a half at `correlation_length` and at `warp_length`. It is also written as tiles
    of `tile_cells` a side, and as the means of squares of `coarse_cells` a side.
    """

    sigma: NonNegativeFloat = 0.15
    correlation_length: NonNegativeFloat = 8
    bias: float = 0
    shift: Position = (0, 0)
    per_height: float = 0
    per_slope: float = 0
    warp: NonNegativeFloat = 0
    warp_length: PositiveFloat = 300
    tile_cells: Annotated[int, Field(ge=16)] | None = None
    coarse_cells: PositiveInt | None = None


class Road(Line):
    """Level across, and smoothed along by a Gaussian of sigma `smoothing`, cut to five sigmas in all."""

    kind: Literal["road"] = "road"
    width: PositiveFloat = 8
    smoothing: PositiveFloat = 16
    side: NonNegativeFloat = 0


class Embankment(Line):
    """A crest `width` wide and `height` above the ground, which it meets `side` further out."""

    kind: Literal["embankment"] = "embankment"
    width: NonNegativeFloat = 8
    height: float = 2
    side: PositiveFloat = 4


class Pit(Disc):
    """A hollow that reaches `depth` at `side` inside its rim. `stretch_to` draws it out into a quarry."""

    kind: Literal["pit"] = "pit"
    depth: PositiveFloat = 3
    side: PositiveFloat = 6
    stretch_to: Position | None = None


class Heap(Disc):
    """A cone."""

    kind: Literal["heap"] = "heap"
    height: PositiveFloat = 3


class Bowl(Disc):
    """Subsidence: a raised cosine, `depth` deep in the middle, that fades out with no edge."""

    kind: Literal["bowl"] = "bowl"
    depth: PositiveFloat = 0.4


class Wall(Line):
    """A vertical step up to the left of the line: a block `width` wide, or with no width, all that side."""

    kind: Literal["wall"] = "wall"
    height: float = 2
    width: PositiveFloat | None = None


Earthwork = Annotated[Road | Embankment | Pit | Heap | Bowl | Wall, Field(discriminator="kind")]


class Vegetation(Disc):
    """A stand up to `height` tall, in which the share `penetration` of the pulses reaches the ground."""

    height: PositiveFloat = 15
    penetration: Share = 0.3


class Drift(Record):
    """A height error that varies along a strip, and is zero at its start.

    It is the sum of a line that ends at `ramp`, a sine of amplitude `wave`, and Knudsen's random walk,
    which climbs by the absolute value of a normal variate of sigma `walk` in every `walk_step`.
    """

    ramp: float = 0
    wave: float = 0
    wavelength: PositiveFloat = 2000
    walk: NonNegativeFloat = 0
    walk_step: PositiveFloat = 100


class Strip(Line):
    """One flight line, with `density` pulses per m². `tilt` is the rise per metre towards its left."""

    width: PositiveFloat = 100
    density: PositiveFloat = 2
    noise: NonNegativeFloat = 0.05
    speed: PositiveFloat = 60
    start_time: float | None = None
    source: Annotated[int, Field(ge=0, le=65535)] | None = None
    offset: float = 0
    tilt: float = 0
    drift: Drift = Drift()
    shift: Position = (0, 0)


class AreaSurvey(Record):
    """A survey of the polygon `outline`, or else of the whole grid."""

    outline: Annotated[tuple[Position, ...], Field(min_length=3)] | None = None

    @field_validator("outline")
    @classmethod
    def _encloses_ground(cls, corners: tuple[Position, ...] | None) -> tuple[Position, ...] | None:
        if corners and not shapely.Polygon(corners).is_valid:
            raise ValueError("the outline crosses itself or has no area; list its corners in order")
        return corners


class DroneFlight(AreaSurvey):
    """Photogrammetry: a grid or a cloud with no lines, and errors about the middle of its bounding box.

    `dome` is the height error of the middle over that of the box's corners, and `tilt` the rise per metre
    east and north. The ground is scaled, turned anticlockwise by `turn` degrees, and then shifted.
    """

    form: Literal["grid", "cloud"] = "grid"
    spacing: Spacing = 0.5
    noise: NonNegativeFloat = 0.03
    offset: float = 0
    tilt: Position = (0, 0)
    dome: float = 0
    shift: Position = (0, 0)
    turn: float = 0
    scale: PositiveFloat = 1


class GnssSurvey(AreaSurvey):
    """Points on a paced grid, each up to `jitter` spacings from its place. `edge` also walks the outline."""

    spacing: Spacing = 10
    jitter: Annotated[float, Field(ge=0, le=0.5)] = 0.3
    edge: bool = False
    noise: NonNegativeFloat = 0.02
    offset: float = 0


class Track(Line):
    """A pass of a laser in orbit: two beams a `pair` apart, or one if that is zero, with a point every `spacing`."""

    pair: NonNegativeFloat = 90
    spacing: Spacing = 20
    noise: NonNegativeFloat = 0.15


class Blunders(Record):
    """The `share` of ground returns that lie between half of `size` and `size` too high or too low."""

    share: Share = 0
    size: PositiveFloat = 10


class Visit(Record):
    """What changed since the visit before, and the surveys of that day. `name` starts the names of its files."""

    name: Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9-]{0,39}$")]
    changes: tuple[Earthwork, ...] = ()
    strips: tuple[Strip, ...] = ()
    drones: tuple[DroneFlight, ...] = ()
    gnss: tuple[GnssSurvey, ...] = ()


class Scenario(Record):
    """A site for `synth` to simulate: its ground, what changed on it, and the surveys that saw it.

    Give the fields by keyword, and their parts as dicts. Below, a key's default follows it in brackets. Lengths are
    metres, and a position is (east, north) from the grid's south-west corner. Every `noise` is a standard deviation in
    metres, not a variance. There must be at least one of `strips`, `drones`, `gnss`, `tracks`, `visits`,
    `river` and `ways`.

    Attributes
    ----------
    seed : int
        The same seed gives the same scene. Default: 0.
    grid : dict
        `columns` and `rows` (200); the side of a `cell` (1); a projected `crs` in metres ("EPSG:25832"); and the
        `origin`, the south-west corner in it (694000, 6218000).
    terrain : dict
        Hills from `base` (10) up by `relief` (8), about `hill_size` (150) in radius; the sigma of their bumps,
        `roughness` (0.1); and `ditches_per_km2` and `banks_per_km2` (0).
    lakes : sequence of dict
        Level areas with no returns, each with a `centre` and a `radius`. By default none.
    features : sequence of dict
        Earthworks that both the old model and the truth have, written as for `changes`. By default none.
    old_model : dict
        Its errors: a `bias` (0); a fine one of `sigma` (0.15), whose correlation falls to a half at
        `correlation_length` (8); and a broad one of sigma `warp` (0), with its `warp_length` (300).
        It may also have a `shift` east and north, and a bias `per_height` above its mean and `per_slope` (all 0).
        `tile_cells` also writes it in tiles of that size, and `coarse_cells` with cells that many times as large.
    changes : sequence of dict
        Earthworks that the old model lacks, each with a `kind`. By default none. These run from `start` to `end`:
        "road", with `width` (8), `smoothing` (16) and `side` (0); "embankment", with `width` (8), `height` (2) and
        `side` (4); and "wall", with `height` (2) and `width`. These have a `centre` and a `radius`: "pit", with `depth`
        (3), `side` (6) and a second centre `stretch_to`; "heap", a cone of `height` (3); and "bowl", subsidence of
        `depth` (0.4). A `side` is the width of a slope.
    strips : sequence of dict
        Lidar flight lines from `start` to `end`. By default none. Each has a `width` (100), a `density` in pulses per
        m² (2), `noise` (0.05), a `speed` in m/s (60), a `start_time` in seconds and a `source` id. Its errors, all zero
        by default, are an `offset`, a `tilt` in rise per metre to the left, a `shift` east and north, and a `drift`.
        That is a dict of `ramp`, the error at the end; `wave`, the amplitude of a sine of `wavelength` (2000); and
        `walk`, the sigma of a random climb in each `walk_step` (100).
    vegetation : sequence of dict
        Stands with a `centre`, a `radius`, a `height` (15) and `penetration` (0.3), the share of pulses that reach the
        ground. By default none.
    gaps : sequence of dict
        Areas with no returns, each with a `centre` and a `radius`. By default none.
    blunders : dict
        The `share` (0) of ground returns that are too high or low, by between half of `size` (10) and all of it.
    classified : bool
        False puts every lidar point in class 1. Default: True.
    gps_time : bool
        False sets every GPS time to zero. Default: True.
    drones : sequence of dict
        Drone flights. By default none. Each has a `form`, "grid" or "cloud" ("grid"); the corners of its `outline` (the
        whole grid); a `spacing` (0.5); and `noise` (0.03). Its errors, none by default, are an `offset`, a `tilt` in
        rise per metre east and north, a `dome` that is so high in the middle, a `shift`, a `turn` in degrees
        anticlockwise, and a `scale` (1).
    gnss : sequence of dict
        Surveys on foot. By default none. Each has an `outline` (the whole grid); a `spacing` (10); `jitter`, how far
        points stray in spacings (0.3); `edge`, to walk the outline too (False); `noise` (0.02); and an `offset` (0).
    tracks : sequence of dict
        Altimetry passes from `start` to `end`, written to tracks.csv. By default none. Each has two beams a `pair` (90)
        apart, or one if that is 0; a `spacing` (20); and `noise` (0.15).
    control : dict or None
        One more survey on foot, to serve as control points. By default none.
    checkpoints : dict or None
        Another, to judge a survey by. Its points have a land cover. By default none.
    visits : sequence of dict
        Earlier surveys in order, each with a `name` and its own `changes`, `strips`, `drones` and `gnss`. By default
        none.
    river : dict or None
        Water of a `level` (9), `width` (24) and `depth` (3) that winds from `start` to `end`, by a `swing` (25) and a
        `wavelength` (200). It is sounded every `section_spacing` (25), with `noise` (0.03). By default none.
    zones : sequence of dict
        Circles to measure volumes in, each with a `name`, a `centre` and a `radius`. By default none.
    ways : sequence of dict
        Straight lines of a road map, each with a `name`, a `start`, an `end`, a `highway` ("secondary") and `bridge`
        (False). By default none.

    Raises
    ------
    pydantic.ValidationError
        If a name is unknown, a value makes no sense, or there is no survey. It is a `ValueError`.

    Notes
    -----
    Stands, gaps and lakes are not quite round: their edges lie between 0.7 and 1.3 times their radius from the centre.
    Foliage is in class 3 below 0.5 m, class 4 below 2 m, and class 5 above. Drones see only the top of a stand. Surveys
    on foot measure under it, leave out gaps and lakes, and have no blunders.

    Earthworks are built in order: those of each visit, and then the scenario's own. An embankment of negative height is
    a cutting. A wall steps up to the left of its line, and without a `width` raises that whole side of the site. A bowl
    holds (π/2 - 2/π) * depth * radius². To grade the ground under a way, add a road to `features`.

    By default, strips are numbered from 1, and each starts two minutes after the last one ends. A drone's errors are
    measured from the middle of the box round its outline, and its `scale` leaves heights alone.

    The old model shows a river as level water, so keep its `level` below the terrain's `base`. Other surveys see its
    bed as if it were dry. `depth` holds in the bends, and 60% of it between them. A section has a point every metre,
    over the middle 90% of the water.

    Examples
    --------
    >>> import demassim
    >>> recipe = demassim.Scenario(
    ...     grid={"columns": 100, "rows": 100},
    ...     changes=[{"kind": "heap", "centre": (50, 50), "radius": 10}],
    ...     strips=[{"start": (0, 50), "end": (100, 50), "drift": {"ramp": 0.2}}],
    ... )
    >>> demassim.synth(recipe, "site").lidar.name
    'lidar.laz'
    """

    seed: NonNegativeInt = 0
    grid: GridLayout = GridLayout()
    terrain: Terrain = Terrain()
    lakes: tuple[Disc, ...] = ()
    features: tuple[Earthwork, ...] = ()
    old_model: OldModel = OldModel()
    changes: tuple[Earthwork, ...] = ()
    strips: tuple[Strip, ...] = ()
    vegetation: tuple[Vegetation, ...] = ()
    gaps: tuple[Disc, ...] = ()
    blunders: Blunders = Blunders()
    classified: bool = True
    gps_time: bool = True
    drones: tuple[DroneFlight, ...] = ()
    gnss: tuple[GnssSurvey, ...] = ()
    tracks: tuple[Track, ...] = ()
    control: GnssSurvey | None = None
    checkpoints: GnssSurvey | None = None
    visits: tuple[Visit, ...] = ()
    river: River | None = None
    zones: tuple[Zone, ...] = ()
    ways: tuple[Way, ...] = ()

    @field_validator("visits")
    @classmethod
    def _names_differ(cls, visits: tuple[Visit, ...]) -> tuple[Visit, ...]:
        if len({visit.name for visit in visits}) < len(visits):
            raise ValueError("two visits have the same name; give each its own")
        return visits

    @model_validator(mode="after")
    def _has_a_survey(self) -> Self:
        if not (self.strips or self.drones or self.gnss or self.tracks or self.visits or self.river or self.ways):
            raise ValueError("a scenario needs at least one strip, drone flight, GNSS survey, visit, river or way")
        return self
