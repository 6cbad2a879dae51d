"""What a run of a job did, or would do."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from demassim.workflows.naming import beside
from demassim.workflows.results import GridResult, Layers


@dataclass(frozen=True)
class JobResult(GridResult):
    """`surveys` and `conservative` have a record for each survey, in date order, and `stages` one for each stage.

    Each has a `name`, a `status` and an `error`. `done` names the work of this run. `failed_assessment` is set
    only under the `strict` of the `assess` stage.
    """

    output: Path
    ledger: Path
    report_html: Path
    dry_run: bool
    surveys: tuple[dict[str, Any], ...]
    conservative: tuple[dict[str, Any], ...]
    stages: tuple[dict[str, Any], ...]
    done: tuple[str, ...]
    warnings: tuple[str, ...]
    failed_assessment: bool = False

    @property
    def errors(self) -> list[str]:
        records = (*self.surveys, *self.conservative, *self.stages)
        return list(dict.fromkeys(record["error"] for record in records if record["error"]))

    @property
    def rejected(self) -> list[str]:
        """The surveys that `strict` kept out of the progressive model."""
        return [survey["name"] for survey in self.surveys if survey["status"] == "rejected"]

    def _layers(self) -> Layers:
        ending = ".vrt" if self.output.suffix.lower() == ".vrt" else ".tif"
        others = {name: beside(self.output, f"_{name}{ending}") for name in ("sigma", "source")}
        files = {"height": self.output} | others
        return {name: (file, 1) for name, file in files.items() if file.exists() and not self.dry_run}

    def summary(self) -> list[str]:
        lines = []
        for number, survey in enumerate(self.surveys):
            remarks = ["older than the model, so used on stable ground only"] * survey["older_than_model"]
            remarks += [f"conservative: {each[number]['status']}" for each in [self.conservative] if each]
            lines.append(
                f"  {survey['status']:<11}{survey['date']} {survey['name']}" + "".join(f"; {r}" for r in remarks)
            )
        lines += [f"  {stage['status']:<11}{stage['output']}" for stage in self.stages]
        lines += ["The model fails the tolerance of its assessment."] * self.failed_assessment
        if self.dry_run:
            return ["The plan:", *lines, "Nothing was written."]
        idle = "" if self.done or self.errors else "There was nothing new to do. "
        return [*lines, f"{idle}The report is {self.report_html}."]
