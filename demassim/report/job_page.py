"""A batch job on one HTML page. It tells how things stand, not what a run did, so an idle run leaves it alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyproj import CRS

from demassim.core.version import __version__
from demassim.report.pages import render_page
from demassim.report.survey_map import survey_map


def job_page(
    job: Path,
    ledger: dict[str, Any],
    made: list[str],
    failures: dict[str, str],
    warnings: list[str],
    first_model: Path,
    bounds: Sequence[float] | None = None,
    crs: CRS | None = None,
    provenance: dict[str, Any] | None = None,
) -> str:
    """`made` names the ledger's products that are current, and `failures` gives the errors of the others.

    `bounds` are the first model's west, south, east and north, in `crs`.
    """
    errors = [entry["error"] for entry in (*ledger["progressive"], *ledger["conservative"]) if entry["error"]]
    errors = list(dict.fromkeys([*errors, *failures.values()]))
    outlines = [(ledger["steps"].get(entry["step"]) or {}).get("outline") for entry in ledger["progressive"]]
    boxes: list[Any] = [outline["boxes"] if outline else [] for outline in outlines]
    return render_page(
        "job.html",
        job=job,
        first_model=first_model,
        **ledger | {"provenance": provenance},
        made=made,
        map=survey_map(boxes, bounds, crs),
        errors=errors,
        warnings=warnings,
        notes=[],
        version=__version__,
    )
