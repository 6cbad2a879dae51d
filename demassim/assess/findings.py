"""What an assessment finds. The fields are the keys of its JSON. Differences are model minus reference."""

from dataclasses import dataclass
from typing import Literal

from demassim.io.survey.provenance import Provenance


@dataclass(frozen=True)
class Accuracy:
    """Of some differences. Percentiles are by their per cent."""

    count: int
    bias_m: float
    rmse_m: float
    nmad_m: float
    percentiles_m: dict[int, float]
    absolute_percentiles_m: dict[int, float]


@dataclass(frozen=True)
class SlopeClass(Accuracy):
    from_deg: int
    to_deg: int


@dataclass(frozen=True)
class Vertical(Accuracy):
    lowest_m: float
    highest_m: float
    by_slope: list[SlopeClass]


@dataclass(frozen=True)
class AtCheckpoints(Vertical):
    """The two further figures are None where the checkpoints' own error is not known."""

    checkpoint_sigma_m: float | None
    rmse_with_checkpoint_error_m: float | None


@dataclass(frozen=True)
class Group(Vertical):
    name: str
    vegetated: bool


@dataclass
class CheckpointCounts:
    """Of those that were `read`. The ones with `no_height` have none of their own."""

    read: int = 0
    used: int = 0
    outside: int = 0
    no_height: int = 0
    on_voids: int = 0


@dataclass(frozen=True)
class Residual:
    """One checkpoint, in the model's CRS. What it lacks is NaN. `status` is used, outside, no height or on a void."""

    name: str
    group: str | None
    x: float
    y: float
    checkpoint_m: float
    model_m: float
    difference_m: float
    status: str
    vegetated: bool
    blunder: bool


@dataclass(frozen=True)
class Blunder:
    name: str
    difference_m: float


@dataclass(frozen=True)
class Overlap:
    """The second of two flight lines minus the first."""

    lines: list[str]
    patches: int
    median_m: float
    rms_m: float


@dataclass(frozen=True)
class Cloud:
    """`line_rms_m` is None where no lines overlap."""

    files: int
    ground_points: int
    density_per_m2: float
    map_cell_m: float
    lines: int
    line_rms_m: float | None
    overlaps: list[Overlap]
    max_gap_m: float


@dataclass(frozen=True)
class Volume:
    area_m2: float
    cut_m3: float
    fill_m3: float
    net_m3: float


@dataclass(frozen=True)
class BlockShift:
    """The shift of one block, whose middle is given in the reference's CRS and in its cells."""

    x: float
    y: float
    column: float
    row: float
    east_m: float
    north_m: float
    sigma_m: float


@dataclass(frozen=True, kw_only=True)
class Shift:
    """From the reference to the model. All is None where none was found."""

    shift_east_m: float | None = None
    shift_north_m: float | None = None
    shift_m: float | None = None
    shift_azimuth_deg: float | None = None
    shift_sigma_m: float | None = None
    height_offset_m: float | None = None
    shift_map: list[BlockShift]


@dataclass(frozen=True)
class Horizontal(Shift):
    """Adds how far the contours are displaced, which is None where none match."""

    contour_interval_m: float
    mean_displacement_m: float | None
    displacement_spread_m: float | None
    contour_pairs: int
    contour_length_m: float
    unmatched_share: float | None


@dataclass(frozen=True)
class Judged:
    """The figures that were held against a tolerance. This RMSE includes the checkpoints' own error.

    `blunders` counts the checkpoints that are off by over three tolerances. It is None where none are listed.
    """

    tolerance_m: float
    count: int
    rmse_m: float
    bias_m: float
    biased: bool
    blunders: int | None

    @property
    def verdict(self) -> Literal["pass", "fail"]:
        return "pass" if self.rmse_m <= self.tolerance_m else "fail"


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What does not apply is None: `volume` and `horizontal` need a reference grid, and most others checkpoints."""

    judged: Judged | None = None
    checkpoints: CheckpointCounts | None = None
    vertical: Vertical
    without_blunders: Vertical | None = None
    blunders: list[Blunder] | None = None
    groups: list[Group] | None = None
    volume: Volume | None = None
    horizontal: Horizontal | None = None
    cloud: Cloud | None = None
    residuals: list[Residual] | None = None


@dataclass(frozen=True)
class Inputs:
    model: str
    reference: str
    method: str


@dataclass(frozen=True)
class LastUpdate:
    """The names of the files from which an update made the model."""

    model: str | None
    surveys: list[str]


@dataclass(frozen=True)
class Assessment:
    """The whole report. In its JSON, the findings stand beside the other fields."""

    inputs: Inputs
    findings: Findings
    updated_from: LastUpdate | None
    provenance: Provenance
    warnings: list[str]
    notes: list[str]
