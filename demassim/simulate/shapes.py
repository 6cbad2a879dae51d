"""The shapes that a scenario places on its site, in metres east and north of the grid's origin."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat, model_validator

Position = tuple[float, float]
Share = Annotated[float, Field(ge=0, le=1)]
Spacing = Annotated[float, Field(ge=0.01)]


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
