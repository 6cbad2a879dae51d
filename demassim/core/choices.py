"""The named choices among the options, and checks on those that have no settings record.

The command line imports this, so it stays free of libraries.
"""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any, Literal

from demassim.core.errors import SettingsError
from demassim.core.notices import Notice

Method = Literal["ok", "sk", "tin", "idw", "nearest", "local-mean", "global-mean"]
DriftMode = Literal["auto", "drape", "offset", "off"]
Policy = Literal["fuse", "replace", "changes-only", "stable-only"]
Sensor = Literal["lidar", "photo", "gnss", "sonar", "satellite", "altimetry"]
FROM_IMAGES: tuple[Sensor, ...] = ("photo", "satellite")
SensorChoice = Literal["auto", Sensor]
Trust = Literal["auto", "survey", "model"]
Seam = Literal["auto", "step", "blend-old", "blend-new"]
SurfaceKind = Literal["dtm", "dsm"]
Refusal = Literal["bias", "relief", "repeat", "date"]
Extent = Literal["old", "union", "survey"]
METHODS = (
    "nearest",
    "level",
    "plane-down",
    "plane-up",
    "double-linear",
    "bilinear",
    "idw",
    "biquadratic8",
    "biquadratic9",
    "jancaitis",
    "cubic",
    "bicubic12",
    "bicubic16",
    "akima",
    "biquintic",
    "spline",
    "bspline",
)
DEFAULT_METHOD = "bspline"
# Those whose slope is continuous, and is a weighted sum of the heights.
SMOOTH_METHODS = ("spline", "bspline", "bicubic16", "jancaitis", "cubic", "biquintic")

ATTRIBUTES = ("slope", "aspect", "profile-curvature", "plan-curvature", "total-curvature", "normals", "hillshade")


def check_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
            raise _bad_value(name, value, "give a number above zero")


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise _bad_value(name, value, f"choose from {', '.join(choices)}")


def _bad_value(name: str, value: object, fix: str) -> SettingsError:
    template = "{" + flag_of(name) + "} cannot be {value}: {fix}."
    return SettingsError(Notice("bad-value", template, value=repr(value), fix=fix))


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


ONLY_WITH_A_MODEL = (
    "old_z_unit",
    "old_sigma",
    "cmax",
    "correct_model",
    "trust",
    "stable",
    "unstable",
    "align",
    "policy",
    "seam",
    "seam_width",
    "accept",
    "extent",
    "zones",
)
"""The options of an update that `grid` lacks."""


def key_values(given: Any) -> dict[str, str]:
    """From a dict, or from one or more texts like KEY=VALUE."""
    if isinstance(given, dict):
        return {key: str(item) for key, item in given.items()}
    pairs = [str(item).partition("=") for item in (given if isinstance(given, list | tuple) else [given])]
    if not all(key and sign for key, sign, _ in pairs):
        raise ValueError("write each as KEY=VALUE")
    return {key: item for key, _, item in pairs}
