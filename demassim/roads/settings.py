"""The options of a drape: one definition behind the flags, batch jobs and Python."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, field_validator

SET_BY_KIND = ("mean_slope", "error_scale")


class DrapeSettings(BaseModel):
    """The defaults are the paper's. Lengths are metres, and `mean_slope` is degrees.

    Unless they are given, `mean_slope` and `error_scale` follow each line's kind of way, such as track or steps.
    `kind` names the field that holds it; by default that is `highway`, or else `railway`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    mean_slope: Annotated[float, Field(ge=0.01, le=80)] | Literal["auto"] = Field(
        default=2.66, description="give degrees from 0.01 to 80, or auto"
    )
    continuity: float = Field(default=0.5, ge=0, le=1, description="give a number from 0 to 1")
    error_scale: float = Field(
        default=0.25, ge=0, le=1000, description="give a number from 0, the plain drape, to 1000"
    )
    position_error: float = Field(default=5.0, ge=0, le=200, description="give metres from 0 to 200")
    sigma: Annotated[float, Field(ge=0, le=1000)] | Path | None = Field(
        default=None, description="give a standard deviation in metres, or a raster"
    )
    curve_radius: Annotated[PositiveFloat, Field(le=100_000)] | None = Field(
        default=None, description="give metres up to 100,000"
    )
    fixed: str | None = None
    decouple: str | None = None
    kind: str | None = None

    @field_validator("sigma", mode="before")
    @classmethod
    def _number_or_name(cls, value: Any) -> Any:
        with suppress(ValueError):
            return float(value) if isinstance(value, str) else value
        return value
