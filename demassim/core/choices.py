"""The named choices among the options. The command line imports them, so this stays free of libraries."""

from typing import Literal

Method = Literal["ok", "sk", "tin", "idw", "nearest", "local-mean", "global-mean"]
DriftMode = Literal["auto", "drape", "offset", "off"]
Policy = Literal["fuse", "replace", "changes-only", "stable-only"]
Sensor = Literal["lidar", "photo", "gnss", "sonar"]
SensorChoice = Literal["auto", Sensor]
Trust = Literal["auto", "survey", "model"]
Seam = Literal["auto", "step", "blend-old", "blend-new"]
SurfaceKind = Literal["dtm", "dsm"]
Refusal = Literal["bias", "relief", "repeat", "date"]
Extent = Literal["old", "union"]
