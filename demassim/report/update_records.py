"""The shape of an update's report. It is plain data, so that it reads the same in Python and as JSON."""

from typing import Any, Literal, NotRequired, TypedDict

from demassim.assimilate.alignment import AlignmentReport
from demassim.assimilate.mending import MendingReport
from demassim.core.choices import Sensor
from demassim.gridding.held_out import ValidationReport
from demassim.io.survey.provenance import Provenance
from demassim.report.covariance_records import MeasuredTerm, Term
from demassim.update.acceptance import Acceptance
from demassim.update.control import ControlReport
from demassim.update.drift_summary import Drift
from demassim.update.water_levels import BodyReport

Box = list[float]
"""West, south, east and north."""
SigmaSource = Literal["stated", "remembered", "measured", "guessed"]


class ModelInput(TypedDict):
    path: str
    crs: str | None
    z_unit: str
    cell_m: float
    is_blank: bool
    z_unit_declared: bool


class SurveyInput(TypedDict):
    path: str
    kind: str
    sensor: Sensor
    crs: str | None
    xy_unit: str
    z_unit: str
    crs_declared: bool
    z_unit_declared: bool
    datum_converted: bool
    depths: bool
    water_level_m: float | None


class Inputs(TypedDict):
    model: ModelInput
    surveys: list[SurveyInput]


class Sampling(TypedDict):
    spacing_m: float
    line_spacing_m: float | None
    density_per_m2: float
    noise_m: float
    max_gap_m: float


class StratumReport(Sampling):
    files: list[int]


class PointsReport(Sampling):
    """The sampling is that of the stratum with the most points. `dropped` counts by reason."""

    read: int
    used: int
    dropped: dict[str, int]
    classes: list[int]
    classified_here: bool
    strata: list[StratumReport]


class PredictionReport(TypedDict):
    terms: list[Term]
    nugget_m2: float
    detail_share: float
    anisotropy: dict[str, float] | None


class CovarianceReport(TypedDict):
    survey: MeasuredTerm | None
    model: MeasuredTerm | None
    model_along_grid: MeasuredTerm | None
    prediction: PredictionReport


class LeftOutReport(TypedDict):
    reason: str
    areas: int
    area_m2: float
    volume_m3: float


class NotGround(TypedDict):
    """What was left out, by reason; and the area whose sigma allows for a wrong verdict."""

    left_out: list[LeftOutReport]
    in_doubt_m2: float


class Findings(TypedDict):
    """What is known of a survey before it is applied."""

    version: str
    provenance: Provenance
    inputs: Inputs
    acceptance: Acceptance
    points: PointsReport
    not_ground: NotGround
    covariance: CovarianceReport
    alignment: AlignmentReport
    mending: MendingReport | None
    drift: Drift
    control: ControlReport | None
    cross_validation: ValidationReport


class CellsReport(TypedDict):
    total: int
    surveyed: int
    voids_filled: int
    rms_sigma_m: float
    old_sigma_m: float
    old_sigma_source: SigmaSource


class AreaReport(TypedDict):
    x: float
    y: float
    area_m2: float
    volume_m3: float
    sigma_m3: float


class AllChange(TypedDict):
    """The corrected survey minus the model, over all the cells that both have.

    An even layer and an offset look alike, so the net volume is also given for the survey as delivered, and as it would
    be at the model's level.
    """

    area_m2: float
    cut_m3: float
    fill_m3: float
    net_m3: float
    net_sigma_m3: float
    net_as_delivered_m3: float
    net_at_model_level_m3: float


class ChangeReport(TypedDict):
    """Significant change, but for `all`."""

    cut_m3: float
    cut_sigma_m3: float
    fill_m3: float
    fill_sigma_m3: float
    net_m3: float
    net_sigma_m3: float
    area_m2: float
    areas: int
    largest: list[AreaReport]
    all: AllChange


class WaterReport(TypedDict):
    kept_cells: int
    filled_cells: int
    levelled_cells: int
    stranded_cells: int
    bodies: list[BodyReport]


class WrittenTile(TypedDict):
    name: str
    replaces: str | None
    bounds: Box
    touched_cells: int
    touched_bounds: Box


class TilesReport(TypedDict):
    written: list[WrittenTile]
    reach: list[Box]


class Effects(TypedDict):
    """What the survey did to the model. For one that was refused, all but `footprint` are None."""

    cells: CellsReport | None
    change: ChangeReport | None
    water: WaterReport | None
    tiles: TilesReport | None
    zones: list[dict[str, Any]] | None
    zones_total: dict[str, Any] | None
    footprint: list[Box]


class Remarks(TypedDict):
    warnings: list[str]
    notes: list[str]


class UpdateReport(Findings, Effects, Remarks):
    outputs: dict[str, str]
    timings: dict[str, float]
    settings: dict[str, Any]
    assumptions: NotRequired[list[dict[str, Any]]]
