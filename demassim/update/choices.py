"""The named choices among the options. The command line imports them, so this stays free of libraries."""

from typing import Literal

Method = Literal["ok", "sk", "tin", "idw", "nearest", "local-mean", "global-mean"]
DriftMode = Literal["auto", "drape", "offset", "off"]
Policy = Literal["fuse", "replace", "changes-only", "stable-only"]
Seam = Literal["step", "blend-old", "blend-new"]
Surface = Literal["dtm", "dsm"]
Extent = Literal["old", "union"]
