"""Ledgers of formats 1 and 2, as today's. They are brought up to date as they are read, and saved in today's format."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

_OF_DRAPES = {"mean_slope": 2.66, "continuity": 0.5, "error_scale": 0.25, "position_error": 5.0, "dems": []}
FIRST_DEFAULTS: dict[str, dict[str, Any]] = {
    "UpdateSettings": {"surface": "dtm", "cmax": 1.0, "drift": "auto", "align": False, "method": "ok", "neighbours": 12}
    | {"policy": "fuse", "seam": "blend-new", "extent": "old", "co": {}, "no_report": False},
    "Terrain": {"azimuth": 315.0, "altitude": 45.0},
    "Assess": {"method": "bspline"},
    "Drape": _OF_DRAPES,
    "Osm": _OF_DRAPES | {"correct": True, "method": "smooth", "replace_ele": False},
}
"""What the first release left out of its keys, with None. These are history, and never change.

That release did not record which options a job stated, so only the job can complete its work: see `Request`.
"""

_FIRST_METHOD = 1


def migrate(ledger: dict[str, Any], folder: Path) -> None:
    """Add what the old formats kept only in the reports beside them, in `folder`."""
    for step in ledger["steps"].values():
        step["method"] = _FIRST_METHOD
        if not step.get("outline") and (report := _report((folder / step["report"]).with_suffix(".json"))):
            with suppress(LookupError, TypeError, AttributeError):  # it only serves the job's page
                step["outline"] = _outline(report)
    # A stage whose report is gone or damaged is done again, so nothing is lost with it.
    for stage, finding in (("assess", "verdict"), ("volume", "zones")):
        product = ledger["products"].get(stage, {"outputs": []})
        for name in product["outputs"]:
            if name.endswith(".json") and (found := _report(folder / name).get(finding)):
                product[finding] = found


def _outline(report: dict[str, Any]) -> dict[str, Any]:
    """Such reports have no footprint, but they place their largest changes."""
    change = report.get("change") or {}
    return {
        "boxes": [[each["x"], each["y"]] * 2 for each in change.get("largest", [])],
        "volumes": {name: change[name] for name in ("cut_m3", "fill_m3", "net_m3", "net_sigma_m3") if name in change},
    }


def _report(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.read_bytes()))
    return {}
