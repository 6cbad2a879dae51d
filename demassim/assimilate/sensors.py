"""What each kind of sensor does to a survey's heights: the priors of the fit."""

from typing import NamedTuple

from demassim.core.choices import Sensor


class Flaw(NamedTuple):
    """One way in which a survey can be warped, and its `chance`. The rest are sigmas in metres.

    All parts share the `common` offset, and each has its own `offset`. A `tilt` (across a line, or any way on a file),
    a `ramp` (along a line) and a `dome` are heights at the part's edge. `drift` wanders along a line, and stays alike
    for `reach` metres. `waves` are regular, and run across a whole file.
    """

    chance: float
    common: float = 0.0
    offset: float = 0.0
    tilt: float = 0.0
    ramp: float = 0.0
    dome: float = 0.0
    drift: float = 0.0
    reach: float = 300.0
    waves: float = 0.0

    @property
    def bends(self) -> bool:
        return any((self.ramp, self.dome, self.drift, self.waves))


class Traits(NamedTuple):
    """The first flaw is that of a sound survey. One that `is_flown` is corrected even if it is metres off."""

    described: str
    is_flown: bool
    flaws: tuple[Flaw, ...]


_OTHER_DATUM = 30.0  # m: about how far the geoid lies from the ellipsoid

TRAITS: dict[Sensor, Traits] = {
    # Lidar is usually within 0.05 m and sometimes 0.5 m off. Its lines drift as its positioning does.
    "lidar": Traits(
        "airborne lidar",
        True,
        (
            Flaw(0.25, common=0.008, offset=0.008),
            Flaw(0.4, common=0.045, offset=0.025),
            Flaw(0.15, common=0.35, offset=0.025),
            Flaw(0.08, common=0.05, offset=0.04, tilt=0.02, ramp=0.04, drift=0.03),
            Flaw(0.1, common=0.1, offset=0.15, tilt=0.05, ramp=0.15, drift=0.12),
            Flaw(0.005, common=0.1, offset=0.15, tilt=0.05, ramp=0.15, drift=0.15, reach=50),
            Flaw(0.015, common=0.7, offset=0.4, tilt=0.1, ramp=0.6, drift=0.25),
            Flaw(0.001, common=3, offset=1, tilt=0.3, ramp=3, drift=0.3),
            Flaw(0.002, common=_OTHER_DATUM, offset=0.05),
        ),
    ),
    # A drone model is alike, and a third of them are domed or tilted. A grid may also have come from a satellite.
    "photo": Traits(
        "photogrammetry",
        True,
        (
            Flaw(0.2, offset=0.01),
            Flaw(0.35, offset=0.055),
            Flaw(0.15, offset=0.35),
            Flaw(0.1, offset=0.1, tilt=0.05, dome=0.08),
            Flaw(0.2, offset=0.4, tilt=0.2, dome=0.3),
            Flaw(0.005, offset=2, tilt=1, dome=1),
            Flaw(0.002, offset=_OTHER_DATUM),
            Flaw(0.0001, offset=0.5, tilt=0.2, waves=0.7),
        ),
    ),
    # A stereo or radar grid is often metres off, and the camera's shaking leaves waves along its track. But a coarse
    # grid may also have been levelled already, or be made from a flight.
    "satellite": Traits(
        "a satellite's grid",
        True,
        (
            Flaw(0.15, offset=0.01),
            Flaw(0.25, offset=0.055),
            Flaw(0.1, offset=0.35),
            Flaw(0.05, offset=0.1, tilt=0.05, dome=0.08),
            Flaw(0.15, offset=0.4, tilt=0.2, dome=0.3),
            Flaw(0.15, offset=3, tilt=1, dome=0.5),
            Flaw(0.02, offset=_OTHER_DATUM, tilt=1),
            Flaw(0.1, offset=3, tilt=0.2, waves=0.7),
            Flaw(0.03, offset=3, tilt=1, dome=0.5, waves=2),
        ),
    ),
    # A laser in orbit is within a few centimetres, and is what other heights are levelled on.
    "altimetry": Traits("altimetry tracks", False, (Flaw(1, offset=0.04),)),
    # RTK is within 0.02 m. A larger offset is a blunder or the model's, and only the surveyor can say which.
    "gnss": Traits("a ground survey", False, (Flaw(1, offset=0.02),)),
    # Soundings are as good as their water level, which may change from line to line.
    "sonar": Traits("soundings", False, (Flaw(0.95, common=0.04), Flaw(0.05, common=0.04, offset=0.15))),
}
