"""The options of an update: one definition behind the flags, YAML and Python. Lengths are metres."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat, field_validator

from demassim.update.choices import DriftMode, Extent, Method, Policy, Seam, SensorChoice, SurfaceKind, Trust

MAX_NEIGHBOURS = 64


class UpdateSettings(BaseModel):
    """How to update. What is left as None is read from the files or estimated from the data."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    crs: str | None = None
    z_unit: str | None = None
    nodata: float | None = None
    geoid: Path | None = None
    accept_ballpark: bool = False
    columns: str | None = None
    classes: tuple[Annotated[int, Field(ge=0, le=255)], ...] | None = Field(
        default=None, description="give class numbers from 0 to 255, as in 2,8"
    )
    noise: NonNegativeFloat | str | None = None
    surface: SurfaceKind = "dtm"
    depths: bool = False
    water_level: float | None = None

    old_z_unit: str | None = None
    old_sigma: NonNegativeFloat | Path | None = None
    cmax: PositiveFloat = 1.0

    sensor: SensorChoice = "auto"
    trust: Trust = "auto"
    control: Path | None = None
    drift: DriftMode = "auto"
    drift_wavelength: PositiveFloat | None = None
    stable: Path | None = None
    unstable: Path | None = None
    align: bool = False

    method: Method = "ok"
    neighbours: Annotated[int, Field(ge=3, le=MAX_NEIGHBOURS)] = 12
    covariance: tuple[PositiveFloat, PositiveFloat] | None = Field(
        default=None, description="give C0 in m² and Ld in metres, as in 0.5,45"
    )
    anisotropy: Literal["auto"] | tuple[float, Annotated[float, Field(ge=1, le=100)]] | None = Field(
        default=None, description="give auto, or an azimuth in degrees and a ratio from 1 to 100, as in 30,2.5"
    )
    breaklines: Path | None = None
    max_gap: PositiveFloat | None = None
    centreline: Path | None = None
    water: Path | None = None

    policy: Policy = "fuse"
    seam: Seam = "auto"
    seam_width: PositiveFloat | None = None
    strict: bool = False

    res: PositiveFloat | None = None
    extent: Extent = "old"
    co: dict[str, str] = {}
    zones: Path | None = None
    no_report: bool = False

    workers: Annotated[int, Field(ge=1, le=1024)] | None = None
    tile_size: Annotated[int, Field(ge=16, le=8192)] = 512
    scheduler: str | None = None

    def named_files(self) -> list[Path]:
        """The input files that these settings may name."""
        named = [value for _, value in self if isinstance(value, Path)]
        return [*named, Path(self.noise)] if isinstance(self.noise, str) else named

    def advice(self, **phrases: str) -> str:
        """A sentence, with a space before it, of the phrases about the options that were not given."""
        given = {name for name, value in self if value != type(self).model_fields[name].default}
        given |= {"stable"} if "unstable" in given else set()
        text = "; or ".join(phrase for name, phrase in phrases.items() if name not in given)
        return text and f" {text[0].upper()}{text[1:]}."

    @field_validator("classes", "covariance", "anisotropy", mode="before")
    @classmethod
    def _split_commas(cls, value: Any) -> Any:
        if isinstance(value, bool) or value == "auto":
            return value
        return str(value).replace(",", " ").split() if isinstance(value, str | int) else value

    @field_validator("noise", "old_sigma", mode="before")
    @classmethod
    def _number_or_name(cls, value: Any) -> Any:
        if not isinstance(value, str | Path):
            return value
        try:
            return float(str(value))
        except ValueError:
            return str(value)

    @field_validator("crs", mode="before")
    @classmethod
    def _epsg_code(cls, value: Any) -> Any:
        return f"EPSG:{value}" if isinstance(value, int) else value

    @field_validator("co", mode="before")
    @classmethod
    def _key_value_pairs(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: str(item) for key, item in value.items()}
        pairs = [str(item).partition("=") for item in (value if isinstance(value, list | tuple) else [value])]
        if not all(key and sign for key, sign, _ in pairs):
            raise ValueError("write each as KEY=VALUE")
        return {key: item for key, _, item in pairs}
