"""The settings as keyword arguments, so that editors can complete and check them.

The records describe the fields. These types are wider than theirs: they say what a caller may pass.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, TypedDict

from demassim.core.choices import DriftMode, Extent, Method, Policy, Refusal, Seam, SensorChoice, SurfaceKind, Trust


class UpdateOptions(TypedDict, total=False):
    """The fields of `UpdateSettings`."""

    crs: str | int | None
    z_unit: str | None
    nodata: float | None
    geoid: str | Path | None
    accept_ballpark: bool
    columns: str | None
    classes: Sequence[int] | int | str | None
    noise: float | str | Path | None
    surface: SurfaceKind
    depths: bool
    water_level: float | None

    old_z_unit: str | None
    old_sigma: float | str | Path | None
    cmax: float

    sensor: SensorChoice
    trust: Trust
    control: str | Path | None
    drift: DriftMode
    drift_wavelength: float | None
    stable: str | Path | None
    unstable: str | Path | None
    align: bool | None

    method: Method
    neighbours: int
    covariance: Sequence[float] | str | None
    anisotropy: Literal["auto"] | Sequence[float] | str | None
    breaklines: str | Path | None
    max_gap: float | None
    centreline: str | Path | None
    water: str | Path | None

    policy: Policy
    seam: Seam
    seam_width: float | None
    strict: bool
    accept: Sequence[Refusal] | str

    res: float | None
    extent: Extent
    co: Mapping[str, str | int] | Sequence[str]
    zones: str | Path | None
    no_report: bool

    workers: int | None
    tile_size: int
    scheduler: str | None


class OsmOptions(TypedDict, total=False):
    """The fields of `DrapeSettings` that apply to a map."""

    mean_slope: float | Literal["auto"]
    continuity: float
    error_scale: float
    position_error: float
    sigma: float | str | Path | None
    curve_radius: float | None


class DrapeOptions(OsmOptions, total=False):
    """The fields of `DrapeSettings`."""

    fixed: str | None
    decouple: str | None
    kind: str | None
