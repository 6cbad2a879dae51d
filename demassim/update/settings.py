"""The options of an update, each defined once: flags, YAML, Python keywords and their help follow from this record.

To add one, give `UpdateSettings` a field with a `Flag` and a docstring. Front ends read them from `update_options`.
"""

import inspect
import textwrap
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat, field_validator

from demassim.core.choices import (
    DriftMode,
    Extent,
    Method,
    Policy,
    Refusal,
    Seam,
    SensorChoice,
    SurfaceKind,
    Trust,
    key_values,
)

DEFAULT_MAX_GAP = 30.0  # m
MAX_NEIGHBOURS = 64

_Class = Annotated[int, Field(ge=0, le=255)]
_Ratio = Annotated[float, Field(ge=1, le=100)]


@dataclass(frozen=True)
class Flag:
    """How a front end shows an option."""

    group: str
    metavar: str | None = None
    inspect: bool = False  # whether `demassim inspect` has it too
    alias: str | None = None
    form: str | None = None  # what to say of a wrong value, where pydantic's own words would not help


class UpdateSettings(BaseModel):
    """The options of `update_model` and `inspect_file`, as a frozen record.

    Give them by keyword. The functions also take each as a keyword of their own. Most runs need none: what is left out
    is read from the files or estimated from the data. A sigma is a standard deviation.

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

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    crs: Annotated[str | None, Flag("Survey", "CRS", inspect=True)] = None
    """The survey's coordinate system, such as EPSG:25832, if its own is missing or wrong. By default the file's own."""
    z_unit: Annotated[str | None, Flag("Survey", "UNIT", inspect=True)] = None
    """The unit of the survey's heights: m, cm, mm, ft or us-ft. By default the file's own."""
    nodata: Annotated[float | None, Flag("Survey", "V", inspect=True)] = None
    """A stored value that marks missing heights, in the survey or the model. By default the files' own."""
    geoid: Annotated[Path | None, Flag("Survey", "GRID", inspect=True)] = None
    """A geoid grid, to convert between ellipsoidal (GNSS) and sea-level heights. By default none."""
    accept_ballpark: Annotated[bool, Flag("Survey", inspect=True)] = False
    """Go on even if two horizontal datums cannot be converted. Positions may be far off."""
    columns: Annotated[str | None, Flag("Survey", "NAMES", inspect=True)] = None
    """What a table's columns hold: in order (id,y,x,z) or by heading (z=Level). By default its header says."""
    classes: Annotated[
        tuple[_Class, ...] | None,
        Flag("Survey", "N,N", form="give class numbers from 0 to 255, as in 2,8", inspect=True),
    ] = None
    """The point classes to use. By default those of the ground: 2, 8, 11 and 40."""
    exclude_codes: Annotated[tuple[str, ...] | None, Flag("Survey", "PATTERN,...", inspect=True)] = None
    """Leave out the points with these field codes, as in 'MH*,FENCE TOP'. By default none."""
    surface_name: Annotated[str | None, Flag("Survey", "NAME", inspect=True)] = None
    """The surface or layer to read, in a CAD or vector file that has several. By default its only one."""
    noise: Annotated[NonNegativeFloat | str | None, Flag("Survey", "SIGMA|FIELD|RASTER", inspect=True)] = None
    """The standard deviation (not the variance) of a point's height, in metres; or the field, or for a grid the raster,
    that holds it. By default it is estimated."""
    surface: Annotated[SurfaceKind, Flag("Survey", inspect=True)] = "dtm"
    """What the model shows: bare ground (dtm), or the tops of trees and roofs (dsm)."""
    keep_all: Annotated[bool, Flag("Survey", inspect=True)] = False
    """Keep what does not look like ground: trees, roofs, false heights, blunders and interpolated gaps."""
    depths: Annotated[bool, Flag("Survey", inspect=True)] = False
    """The survey's values are depths, positive down."""
    water_level: Annotated[float | None, Flag("Survey", "M", inspect=True)] = None
    """The height from which depths are measured, in metres. By default zero. Depths that are stored as negative
    numbers need only this."""

    old_z_unit: Annotated[str | None, Flag("Old model", "UNIT", inspect=True)] = None
    """The unit of the old model's heights: m, cm, mm, ft or us-ft. By default the file's own."""
    old_sigma: Annotated[NonNegativeFloat | Path | None, Flag("Old model", "SIGMA|RASTER")] = None
    """The standard deviation of the old model's heights, in metres, or a raster of it such as an earlier update wrote.
    By default it is estimated."""
    cmax: Annotated[PositiveFloat, Flag("Old model", "M", inspect=True)] = 1.0
    """How far the smooth trend, around which points are interpolated, may lie from the old model, in metres."""
    correct_model: Annotated[bool, Flag("Old model")] = False
    """Mend the whole model from better, sparse data such as altimetry: remove its shift, offset, bias by height and
    slope, and broad error. The survey's level and place are taken to be right."""

    sensor: Annotated[SensorChoice, Flag("Registration", inspect=True)] = "auto"
    """What made the survey, and so which errors it can have. auto tells it from the files."""
    trust: Annotated[Trust, Flag("Registration", inspect=True)] = "auto"
    """Whose heights to believe if survey and model differ all over. auto takes the likelier, with a wider sigma."""
    control: Annotated[Path | None, Flag("Registration", "POINTS", inspect=True)] = None
    """Points of known height, to correct the survey with. By default none."""
    drift: Annotated[DriftMode, Flag("Registration")] = "auto"
    """Remove the survey's drift, tilt or dome: where the data show it (auto), even against a poor model (drape), as one
    constant for each line or file (offset), or never (off)."""
    drift_wavelength: Annotated[PositiveFloat | None, Flag("Registration", "M")] = None
    """The shortest wave of drift to remove, in metres. By default it is estimated."""
    stable: Annotated[Path | None, Flag("Registration", "MASK", inspect=True)] = None
    """Ground known to be unchanged, as polygons or a raster. The survey is fitted to it. By default it is found from
    the data."""
    unstable: Annotated[Path | None, Flag("Registration", "MASK", inspect=True)] = None
    """Ground that may have changed, as polygons or a raster. The rest is then stable. By default none is named."""
    align: Annotated[bool | None, Flag("Registration", inspect=True)] = None
    """Always or never remove a horizontal shift, and a drone survey's turn and scale. Always includes a slight shift,
    and one of over 20 m. By default a clear shift is removed."""

    method: Annotated[Method, Flag("Interpolation")] = "ok"
    """How to interpolate. ok and sk are ordinary and simple kriging."""
    neighbours: Annotated[int, Field(ge=3, le=MAX_NEIGHBOURS), Flag("Interpolation", "N")] = 12
    """How many points each cell is interpolated from, from 3 to 64."""
    covariance: Annotated[
        tuple[PositiveFloat, PositiveFloat] | None,
        Flag("Interpolation", "C0,LD", form="give C0 in m² and Ld in metres, as in 0.5,45"),
    ] = None
    """A fixed Hirvonen covariance: the variance in m², and the distance in metres at which it halves. By default it is
    fitted."""
    anisotropy: Annotated[
        Literal["auto"] | tuple[float, _Ratio] | None,
        Flag(
            "Interpolation",
            "auto|AZIMUTH,RATIO",
            form="give auto, or an azimuth in degrees and a ratio from 1 to 100, as in 30,2.5",
        ),
    ] = None
    """For ridged ground: an azimuth in degrees, and how many times further heights stay alike along it than across it,
    from 1 to 100. auto estimates both. By default all directions are alike in an update, and auto in grid."""
    breaklines: Annotated[Path | None, Flag("Interpolation", "FILE")] = None
    """A vector file of lines not to interpolate across, such as the edge of a quay. By default none."""
    max_gap: Annotated[PositiveFloat | None, Flag("Interpolation", "M")] = None
    """Gaps in the survey that are wider than this many metres keep their old heights. By default 30, or ten point
    spacings if that is more."""
    centreline: Annotated[Path | None, Flag("Interpolation", "FILE", alias="--centerline")] = None
    """A vector file of rivers' centrelines, so that a sounded bed follows the bends. By default none."""
    water: Annotated[Path | None, Flag("Interpolation", "FILE")] = None
    """Outlines of lakes and ponds, to be made level. By default none."""

    policy: Annotated[Policy, Flag("Merging")] = "fuse"
    """How old and new heights are combined. fuse weighs them by their errors, and takes the survey where the ground has
    changed; replace always takes the survey; changes-only takes it only for significant change and voids; stable-only
    uses it only on unchanged ground and for voids, as for a survey older than the model."""
    seam: Annotated[Seam, Flag("Merging")] = "auto"
    """How to ease the step at the survey's edge. auto carries what the survey shows into its holes and a little beyond
    its edge; blend-new blends inside the edge, and blend-old outside it; step leaves every other cell as it was."""
    seam_width: Annotated[PositiveFloat | None, Flag("Merging", "M")] = None
    """The width over which that step is eased, in metres. By default ten cells."""
    strict: Annotated[bool, Flag("Merging")] = False
    """Refuse a survey that fails any check, also one of quality, such as density. A refused update writes only its
    report."""
    accept: Annotated[
        tuple[Refusal, ...], Flag("Merging", "CHECK,...", form="name checks among bias, relief, repeat and date")
    ] = ()
    """Go on although these checks would refuse the survey: bias, relief, repeat or date. By default none."""

    res: Annotated[PositiveFloat | None, Flag("Output", "M")] = None
    """The result's cell size, in metres. By default the old model's."""
    extent: Annotated[Extent, Flag("Output")] = "old"
    """Keep the model's bounds (old), grow them to hold the survey (union), or cut them to it and its seam (survey)."""
    co: Annotated[dict[str, str], Flag("Output", "KEY=VALUE")] = {}
    """Creation options of GDAL's COG driver, such as COMPRESS=ZSTD. Give any number. By default the compression is
    DEFLATE."""
    zones: Annotated[Path | None, Flag("Output", "POLYGONS")] = None
    """Polygons in each of which to report the volume of change. By default none."""
    no_report: Annotated[bool, Flag("Output")] = False
    """Leave out the HTML report. The JSON one is still written."""

    workers: Annotated[Annotated[int, Field(ge=1, le=1024)] | None, Flag("Running", "N", inspect=True)] = None
    """How many tasks to run at once. By default one for each core."""
    tile_size: Annotated[int, Field(ge=16, le=8192), Flag("Running", "CELLS")] = 512
    """The side of the tiles worked on, in cells from 16 to 8192. Smaller ones need less memory. It does not change the
    result."""
    scheduler: Annotated[str | None, Flag("Running", "local|ADDRESS")] = None
    """The address of a Dask scheduler to run on, or local to start one. In Python, local needs the call to stand under
    `if __name__ == "__main__":`. By default the work runs on threads."""

    @property
    def wants_bare_ground(self) -> bool:
        """Whether what does not look like ground is left out. A user who names the classes has chosen the points."""
        return self.surface == "dtm" and not self.keep_all and self.classes is None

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

    @field_validator("exclude_codes", mode="before")
    @classmethod
    def _split_codes(cls, value: Any) -> Any:
        """A code may hold spaces, or be a number."""
        items = str(value).split(",") if isinstance(value, str | int) else value
        return [str(item).strip() for item in items if str(item).strip()] if isinstance(items, list | tuple) else items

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
        return key_values(value)


@dataclass(frozen=True)
class Option:
    """A field of `UpdateSettings`, as a front end needs it.

    `types` are the plain types that it takes besides None, such as (float, Path). `choices` are the words that it
    takes, and are all that it takes if `types` is empty.
    """

    name: str
    types: tuple[type, ...]
    choices: tuple[str, ...]
    default: Any
    help: str
    flag: Flag


def update_options() -> list[Option]:
    """All of them, group by group."""
    options = []
    for name, field in UpdateSettings.model_fields.items():
        members = _members(field.annotation)
        types = tuple(get_origin(each) or each for each in members if get_origin(each) is not Literal)
        flag = next(each for each in field.metadata if isinstance(each, Flag))
        text = " ".join((field.description or "").split())
        options.append(Option(name, types, _choices(field.annotation), field.default, text, flag))
    return options


def _members(hint: Any) -> list[Any]:
    """Of a union, without their constraints, and without None."""
    if get_origin(hint) is Annotated:
        return _members(get_args(hint)[0])
    if get_origin(hint) in (Union, UnionType):
        return [member for each in get_args(hint) for member in _members(each)]
    return [] if hint is NoneType else [hint]


def _choices(hint: Any) -> tuple[str, ...]:
    if get_origin(hint) is Literal:
        return get_args(hint)
    return tuple(choice for each in get_args(hint) for choice in _choices(each))


def _as_attribute(option: Option) -> str:
    """Its entry in the docstring."""
    words = [f'"{choice}"' for choice in option.choices]
    kinds = [kind.__name__ for kind in option.types] + (["{" + ", ".join(words) + "}"] if words else [])
    text = option.help
    if isinstance(option.default, str | int | float):
        text += f" Default: {option.default!r}.".replace("'", '"')
    lines = textwrap.wrap(text, 112, break_on_hyphens=False)
    return "\n    ".join([f"{option.name} : {' or '.join(kinds + ['None'] * (option.default is None))}", *lines])


# Python keeps no docstrings of fields, so `help` would not show them.
_ATTRIBUTES = "\n".join(["Attributes", "----------", *map(_as_attribute, update_options())])
UpdateSettings.__doc__ = inspect.cleandoc(UpdateSettings.__doc__ or "").replace("Raises", f"{_ATTRIBUTES}\n\nRaises", 1)
