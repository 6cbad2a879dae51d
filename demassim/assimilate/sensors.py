"""What each kind of sensor does to a survey."""

from dataclasses import dataclass

from demassim.core.choices import Sensor


@dataclass(frozen=True)
class Traits:
    """`usual_offset` is how far in metres its level is commonly off; zero if it has no warps."""

    described: str
    usual_offset: float


TRAITS: dict[Sensor, Traits] = {
    "lidar": Traits("airborne lidar", 0.2),
    "photo": Traits("photogrammetry", 0.5),
    "gnss": Traits("a ground survey", 0.0),
    "sonar": Traits("soundings", 0.0),
}
