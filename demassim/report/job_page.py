"""A batch job on one HTML page. It tells how things stand, not what a run did, so an idle run leaves it alone."""

from pathlib import Path
from typing import Any

from demassim.core.version import __version__
from demassim.report.pages import render_page


def job_page(
    job: Path, ledger: dict[str, Any], made: list[str], failures: dict[str, str], warnings: list[str], first_model: Path
) -> str:
    """`made` names the ledger's products that are current, and `failures` gives the errors of the others."""
    errors = [entry["error"] for entry in (*ledger["progressive"], *ledger["conservative"]) if entry["error"]]
    errors = list(dict.fromkeys([*errors, *failures.values()]))
    return render_page(
        "job.html",
        job=job,
        first_model=first_model,
        **ledger,
        made=made,
        errors=errors,
        warnings=warnings,
        notes=[],
        version=__version__,
    )
