"""What a job file may say. The descriptions go into its JSON Schema."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from demassim.core.choices import DEFAULT_METHOD, METHODS, Trust, check_choice
from demassim.core.dates import parse_moment
from demassim.core.errors import DemassimError
from demassim.core.notices import Option, message_of, spelled
from demassim.io.raster.output import check_creation_options
from demassim.roads.settings import DrapeSettings
from demassim.update.settings import UpdateSettings
from demassim.workflows.terrain import check_terrain_options

Item = TypeVar("Item")


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [] if value is None or value is False else [value]


OneOrMore = Annotated[list[Item], BeforeValidator(_as_list, json_schema_input_type=Any)]
Pattern = Annotated[str, Field(min_length=1)]


Moment = Annotated[
    datetime, BeforeValidator(parse_moment), WithJsonSchema({"type": ["string", "integer"], "examples": ["2026-04-11"]})
]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _shorthand(kind: type[BaseModel], key: str | None, *, optional: bool = True) -> Any:
    """Lets one value stand for a whole record: its `key`, or with no key, true for its defaults."""

    def expand(value: Any) -> Any:
        if optional and (value is None or str(value).lower() in ("false", "no", "off")):
            return None
        if isinstance(value, dict | list | BaseModel):
            return value
        return {key: value} if key else {} if str(value).lower() in ("true", "yes", "on") else value

    return BeforeValidator(expand, json_schema_input_type=kind | (str if key else bool) | None)


def _as_value_errors(check: Any, *arguments: Any) -> Any:
    """So that the message gets the line of the job file."""
    try:
        return check(*arguments)
    except DemassimError as error:
        raise ValueError(with_keys(message_of(error)).rstrip(".")) from None


class Defaults(UpdateSettings):
    """Options of `demassim update`."""

    model_config = _Record.model_config

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        _as_value_errors(check_creation_options, self.co)
        return self


class Survey(Defaults):
    """One survey, and the options of `demassim update` that differ for it."""

    files: OneOrMore[Pattern] = Field(min_length=1, description="Files, folders or globs.")
    date: Moment = Field(description="When it was measured.")
    name: str | None = Field(default=None, description="For reports. By default, from its first file.")


class Conservative(_Record):
    """A second model, of only the surveys that pass the acceptance check."""

    output: Path | None = None
    release_date: Moment | None = Field(default=None, description="Later surveys are left out.")


class Compress(_Record):
    """Also keep the model as a .dmz file."""

    precision: PositiveFloat | None = Field(default=None, description="Round to this many metres, which loses data.")


class Terrain(_Record):
    """An attribute, with options of `demassim terrain`."""

    attribute: str
    method: str | None = None
    interval: PositiveFloat | str | None = None
    azimuth: float = 315.0
    altitude: float = 45.0

    @property
    def usual_name(self) -> str:
        return _as_value_errors(check_terrain_options, *(value for _, value in self))

    @model_validator(mode="after")
    def _is_known(self) -> Self:
        _ = self.usual_name
        return self


class Assess(_Record):
    """A reference grid or checkpoints, with options of `demassim assess`."""

    reference: Path
    tolerance: PositiveFloat | None = None
    strict: bool = Field(default=False, description="The run exits with 3 while the model fails the tolerance.")
    group: Annotated[str | None, Field(coerce_numbers_to_str=True)] = None
    vegetated: OneOrMore[Annotated[str, Field(coerce_numbers_to_str=True)]] = []
    residuals: bool = Field(default=False, description="Also write the checkpoints' residuals as CSV.")
    nodata: float | None = None
    contour_interval: PositiveFloat | None = None
    checkpoint_sigma: NonNegativeFloat | None = None
    method: str = DEFAULT_METHOD
    crs: str | None = None
    z_unit: str | None = None
    geoid: Path | None = None
    columns: str | None = None
    layer: str | None = None
    accept_ballpark: bool = False

    @model_validator(mode="after")
    def _is_known(self) -> Self:
        _as_value_errors(check_choice, "method", self.method, METHODS)
        if self.strict and self.tolerance is None:
            raise ValueError("strict has nothing to judge by. Give a tolerance")
        return self


class Volume(_Record):
    """Polygons in which to give the volume after each survey, with options of `demassim volume`."""

    zones: Path
    base: Literal["model", "rim", "plane"] | float = Field(default="model", description="`model` is the first one.")
    density: Annotated[float, Field(gt=0, le=25)] | None = Field(default=None, description="In tonnes per m³.")
    density_field: str | None = Field(default=None, description="The zones' field that has the density of each.")
    name_field: str | None = None
    layer: str | None = None


class Change(_Record):
    """Compare the surveys themselves, with options of `demassim change`. A model with a date is an epoch too."""

    zones: Path | None = None
    name_field: str | None = None
    threshold: NonNegativeFloat | Annotated[str, Field(pattern=r"^[5-9]\d(\.\d+)? ?%$")] | None = None
    bands: PositiveFloat | None = None
    fill_voids: bool = False
    stable: Path | None = None
    unstable: Path | None = None
    control: Path | None = None
    trust: Trust = "auto"
    align: bool | None = None
    res: PositiveFloat | None = None


class Drape(DrapeSettings):
    """Lines to drape, with options of `demassim drape`. By default, sigma is the updated model's."""

    model_config = _Record.model_config

    network: Path
    dems: OneOrMore[str] = Field(default=[], description="For where the model has no height.")
    compare: Path | None = None
    crs: str | None = None
    layer: str | None = None
    accept_ballpark: bool = False


class Osm(DrapeSettings):
    """A map to give heights, with options of `demassim osm`."""

    map: Path
    dems: OneOrMore[str] = Field(default=[], description="For where the model has no height.")
    correct: bool = True
    method: Literal["auto", "smooth", "bayes"] = "auto"
    replace_ele: bool = False
    geoid: Path | None = Field(default=None, description="Geoid heights, for a model of ellipsoidal heights.")
    accept_ballpark: bool = False


class Job(_Record):
    """A demassim batch job. Paths are relative to its file."""

    model: Path | None = Field(
        default=None,
        description="The model to start from, which is never modified. By default, the first survey is gridded.",
    )
    model_date: Moment | None = Field(default=None, description="Older surveys cannot undo what it shows.")
    output: Path = Field(
        description="The progressive model: a .tif, or a .vrt of changed tiles. The rest goes beside it."
    )
    surveys: list[Survey] = Field(min_length=1, description="In any order; they apply by date.")
    defaults: Defaults = Defaults()
    conservative: Annotated[Conservative | None, _shorthand(Conservative, None)] = None
    terrain: OneOrMore[Annotated[Terrain, _shorthand(Terrain, "attribute", optional=False)]] = []
    assess: Annotated[Assess | None, _shorthand(Assess, "reference")] = None
    volume: Annotated[Volume | None, _shorthand(Volume, "zones")] = None
    change: Annotated[Change | None, _shorthand(Change, None)] = None
    drape: Annotated[Drape | None, _shorthand(Drape, "network")] = None
    osm: Annotated[Osm | None, _shorthand(Osm, "map")] = None
    compress: Annotated[Compress | None, _shorthand(Compress, None)] = None

    @field_validator("defaults", mode="before")
    @classmethod
    def _may_be_empty(cls, value: Any) -> Any:
        return {} if value is None else value

    @field_validator("terrain")
    @classmethod
    def _each_once(cls, entries: list[Terrain]) -> list[Terrain]:
        names = [entry.usual_name for entry in entries]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{twice[0]} is listed twice, and both would go to one file. Keep one")
        return entries


_KEYS = {key for record in (Job, Survey, Terrain, Assess, Change, Drape, Osm) for key in record.model_fields}


def with_keys(message: str) -> str:
    """A message in a job's terms: a job has keys where a command has flags."""
    return spelled(message, _as_key)


def _as_key(option: Option) -> str:
    if option.key not in _KEYS:
        return option.as_flag()
    verb = {"pass": "set", "Pass": "Set"}.get(option.verb, option.verb)
    return f"{verb} `{option.key}{option.value and f': {option.value}'}`".lstrip()


def job_schema() -> dict[str, Any]:
    """Give the JSON Schema of a job file, with which an editor can check and complete one.

    Returns
    -------
    dict
        The schema, ready for `json.dump`.

    Examples
    --------
    >>> import demassim
    >>> demassim.job_schema()["required"]
    ['output', 'surveys']
    """
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | Job.model_json_schema()
