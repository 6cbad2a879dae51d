"""The options of an update: one definition behind the flags, YAML and Python. Lengths are metres."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat, field_validator

from demassim.core.choices import DriftMode, Extent, Method, Policy, Refusal, Seam, SensorChoice, SurfaceKind, Trust

MAX_NEIGHBOURS = 64


class UpdateSettings(BaseModel):
    """The options of `update_model` and `inspect_file`, as a frozen record.

    Give them by keyword. The functions also take each as a keyword of their own. Most runs need none: what is left out
    is read from the files or estimated from the data. A sigma is a standard deviation.

    Attributes
    ----------
    crs : str or None
        The survey's coordinate reference system, such as "EPSG:25832". By default the file's own.
    z_unit : str or None
        The unit of the survey's heights: "m", "cm", "mm", "ft" or "us-ft". By default the file's own.
    nodata : float or None
        A stored value that marks missing heights, in the survey or the model. By default the files' own.
    geoid : path or None
        A grid of the geoid's height above the ellipsoid, to convert ellipsoidal heights with. By default none.
    accept_ballpark : bool
        Go on when no shift is known between two horizontal datums. Default: False.
    columns : str or None
        A table's columns, as in "id,y,x,z" or "z=Level". By default they are read from its header.
    classes : tuple of int or None
        The point classes to use. By default those of the ground: 2, 8, 11 and 40.
    noise : float or str or None
        The sigma of a point's height, in metres; or the name of the field, or for a grid the raster, that holds it. By
        default it is estimated. This is a sigma, whereas the `noise` of `krige_points` and `kriging_weights` is a
        variance.
    surface : str
        What the model shows: "dtm" for bare ground, or "dsm" for the tops of trees and roofs. Default: "dtm".
    depths : bool
        The survey's values are depths, positive down. Default: False.
    water_level : float or None
        The height from which depths are measured, in metres. By default zero.
    old_z_unit : str or None
        The unit of the old model's heights, as for `z_unit`. By default the file's own.
    old_sigma : float or path or None
        The sigma of the old model's heights, in metres, or a raster of it such as an earlier update wrote. By default
        it is estimated.
    cmax : float
        How far the smooth trend, around which points are interpolated, may lie from the old model, in metres. Default:
        1.0.
    sensor : str
        What made the survey, and so which errors it can have: "lidar", "photo", "gnss" or "sonar". Default: "auto".
    trust : str
        Whose level is right where the two differ throughout: "survey" or "model". "auto" takes the likelier, and adds
        the doubt to sigma. Default: "auto".
    control : path or None
        Surveyed points that fix the survey's level. By default none.
    drift : str
        Which of the survey's own height errors to remove. "auto" removes what the data show; "drape" always fits
        offsets and ramps to the model; "offset" removes one constant for each line or file; "off" removes nothing.
        Default: "auto".
    drift_wavelength : float or None
        The shortest drift to remove, in metres. By default it is estimated.
    stable : path or None
        Ground that has not changed, as polygons or a raster. By default it is found from the data.
    unstable : path or None
        Ground that may have changed, as polygons or a raster. The rest is then stable. By default none is named.
    align : bool or None
        Whether to remove a horizontal shift, and a drone survey's turn and scale. True also removes a slight shift, or
        one of over 20 m. By default a clear shift is removed.
    method : str
        The interpolator: "ok" or "sk" for ordinary or simple kriging, "tin", "idw", "nearest", "local-mean" or
        "global-mean". Default: "ok".
    neighbours : int
        How many points each cell is interpolated from, from 3 to 64. Default: 12.
    covariance : tuple of float or None
        The variance in m² and the half length in metres of a fixed `Hirvonen` model. By default it is fitted.
    anisotropy : "auto" or tuple of float or None
        The grain of the ground: an azimuth in degrees, and how many times further heights stay alike along it than
        across it, from 1 to 100. "auto" estimates both. By default all directions are alike.
    breaklines : path or None
        A vector file of lines not to interpolate across. By default none.
    max_gap : float or None
        Gaps in the survey that are wider than this many metres keep their old heights. By default 30, or ten point
        spacings if that is more.
    centreline : path or None
        A vector file of rivers to interpolate soundings along. By default none.
    water : path or None
        Polygons of standing water, to be made level. By default none.
    policy : str
        How old and new heights are combined. "fuse" weighs them by their errors, and takes the survey where the ground
        has changed; "replace" always takes the survey; "changes-only" takes it only for significant change and voids;
        "stable-only" uses it only on unchanged ground, as for a survey older than the model. Default: "fuse".
    seam : str
        Where to ease the step at the survey's edge: "blend-new" inside it, "blend-old" outside it, "auto" on the less
        certain side, or "step" nowhere. Default: "auto".
    seam_width : float or None
        The width over which that step is eased, in metres. By default ten cells.
    strict : bool
        Refuse a survey that fails any check, also one of taste such as density. A refused update writes only the
        report, and raises `SurveyRejectedError`. Default: False.
    accept : tuple of str
        Go on although these checks would refuse the survey: "bias", "relief", "repeat" or "date". By default none.
    res : float or None
        The result's cell size, in metres. By default the old model's.
    extent : str
        "old" keeps the model's bounds, and "union" grows them to hold the survey. Default: "old".
    co : dict
        Creation options of GDAL's COG driver, such as `{"COMPRESS": "ZSTD"}`. By default the compression is DEFLATE.
    zones : path or None
        Polygons in each of which to report the volume of change. By default none.
    no_report : bool
        Leave out the HTML report. The JSON one is still written. Default: False.
    workers : int or None
        How many cores to use. By default all of them.
    tile_size : int
        The side of a piece of work, in cells from 16 to 8192. It does not change the result. Default: 512.
    scheduler : str or None
        The address of a Dask scheduler to run on, or "local" to start one. "local" needs the call to stand under
        `if __name__ == "__main__":`. By default the work runs on threads.

    Raises
    ------
    pydantic.ValidationError
        If a name is unknown or a value makes no sense. It is a `ValueError`.

    Examples
    --------
    >>> import demassim
    >>> settings = demassim.UpdateSettings(noise=0.02, policy="changes-only")
    >>> settings.neighbours
    12
    """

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
    align: bool | None = None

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
    accept: tuple[Refusal, ...] = Field(default=(), description="name checks among bias, relief, repeat and date")

    res: PositiveFloat | None = None
    extent: Extent = "old"
    co: dict[str, str] = {}
    zones: Path | None = None
    no_report: bool = False

    workers: Annotated[int, Field(ge=1, le=1024)] | None = None
    tile_size: Annotated[int, Field(ge=16, le=8192)] = 512
    scheduler: str | None = None

    def named_files(self) -> list[Path]:
        """List the input files that these settings may name.

        Returns
        -------
        list of Path
            Each option that is a path, and `noise` if it is text, though that may name a field.
        """
        named = [value for _, value in self if isinstance(value, Path)]
        return [*named, Path(self.noise)] if isinstance(self.noise, str) else named

    def advice(self, **phrases: str) -> str:
        """Make a sentence of advice for a message, about only the options that were not given.

        Parameters
        ----------
        **phrases : str
            A phrase for each option, under the option's name.

        Returns
        -------
        str
            The sentence with a space before it, or nothing if all of the options were given.
        """
        given = {name for name, value in self if value != type(self).model_fields[name].default}
        given |= {"stable"} if "unstable" in given else set()
        text = "; or ".join(phrase for name, phrase in phrases.items() if name not in given)
        return text and f" {text[0].upper()}{text[1:]}."

    @field_validator("classes", "covariance", "anisotropy", "accept", mode="before")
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
