"""Where each survey lies and what it found, for the job's page."""

import json
from contextlib import suppress
from typing import Any

import shapely

from demassim.jobs.ledger import Ledger, Outline

_MOST_BOXES = 64


def outline_of(report: dict[str, Any]) -> Outline:
    """Reports of the first release have no footprint, but they place their largest changes."""
    change, boxes = report.get("change") or {}, report.get("footprint") or []
    if len(boxes) > _MOST_BOXES:
        whole = shapely.union_all([shapely.box(*box) for box in boxes])
        boxes = [list(part.bounds) for part in shapely.get_parts(whole)]
    return Outline(
        boxes=boxes or [[each["x"], each["y"]] * 2 for each in change.get("largest", [])],
        volumes={name: change[name] for name in ("cut_m3", "fill_m3", "net_m3", "net_sigma_m3") if name in change},
    )


def complete_outlines(ledger: Ledger) -> None:
    """Steps of the first release have none in the ledger, but their reports may still be there."""
    for step in ledger.contents.steps.values():
        if step.outline is None:
            with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
                step.outline = outline_of(json.loads(ledger.path_of(step.report).with_suffix(".json").read_bytes()))
