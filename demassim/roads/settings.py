"""The options of a drape: one definition behind the flags, batch jobs and Python."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, field_validator

SET_BY_KIND = ("mean_slope", "error_scale")


class DrapeSettings(BaseModel):
    """The options of `drape_network`, and of `add_osm_heights` with `method="bayes"`, as a frozen record.

    Give them by keyword. The functions also take each as a keyword of their own. The defaults are those of Cooper
    (2024). Unless you give them, `mean_slope` and `error_scale` follow each line's kind of way, so that a path keeps
    climbs which a road would cut through.

    Attributes
    ----------
    mean_slope : float or "auto"
        The ways' mean slope, in degrees from 0.01 to 80. "auto" measures it on the model. Default: 2.66 on roads.
    continuity : float
        From 0, for level stretches with steps between, to 1, for even grades. Default: 0.5.
    error_scale : float
        How far ways may leave the model, as a share of the local relief, up to 1000. With 0 they lie plainly on it.
        Default: 0.25 on roads.
    position_error : float
        How far the lines may lie from the real roads, in metres up to 200. Default: 5.0.
    sigma : float or path or None
        The standard deviation of the model's heights, in metres, or a raster of it such as an update writes. By default
        it is zero.
    curve_radius : float or None
        Also prefer crests and sags of about this radius, in metres. By default there is no such preference.
    fixed : str or None
        The field that marks features which keep their own z. By default none do.
    decouple : str or None
        The field that marks bridges and tunnels, which ignore the ground, or two as in "bridge,tunnel". By default only
        those of an OpenStreetMap file are known.
    kind : str or None
        The field that holds the kind of way, such as track or steps. By default "highway", or else "railway".

    Raises
    ------
    pydantic.ValidationError
        If a name is unknown or a value makes no sense. It is a `ValueError`.

    Examples
    --------
    >>> import demassim
    >>> settings = demassim.DrapeSettings(mean_slope="auto", decouple="bridge")
    >>> settings.continuity
    0.5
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
