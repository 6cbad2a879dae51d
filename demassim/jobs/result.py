"""What a run of a job did, or would do."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from demassim.workflows.naming import beside
from demassim.workflows.results import GridResult, Layers


@dataclass(frozen=True)
class JobResult(GridResult):
    """What `run_job` did or, in a dry run, would do.

    `to_xarray()` loads the progressive model as `height`, `sigma` and `source`.

    Attributes
    ----------
    output : Path
        The progressive model, which takes in the surveys as they come.
    ledger : Path
        The file that records the work done, so that it is not done again.
    report_html : Path
        The job's report.
    dry_run : bool
        Whether this is only a plan.
    surveys : tuple of dict
        A record for each survey in date order, with its `name`, `date`, `status` and `error`. The status is "applied",
        "rejected" or "failed", and in a plan may be "to do" or "may change".
    conservative : tuple of dict
        The same for the conservative model, which takes only the surveys that pass the acceptance check. It is empty if
        the job has no such model. A survey that is too late for it is "after release".
    stages : tuple of dict
        A record for each thing that the job makes, with its `name`, `output`, `status` and `error`. The status is
        "written", "up to date", "to do" or "failed".
    done : tuple of str
        The work of this run, by name. It is empty if there was nothing new.
    warnings : tuple of str
        What to check before you rely on the result.
    failed_assessment : bool
        Whether the model fails the tolerance of an `assess` stage that has `strict`.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> job = "{model: site/old.tif, output: now.tif, surveys: [{files: site/gnss_1.csv, date: 2026-04-20}]}"
    >>> with open("job.yaml", "w") as file:
    ...     print(job, file=file)
    >>> plan = demassim.run_job("job.yaml", dry_run=True)
    >>> plan.surveys[0]["status"]
    'to do'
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
        """The messages of the surveys and stages that failed, each once."""
        records = (*self.surveys, *self.conservative, *self.stages)
        return list(dict.fromkeys(record["error"] for record in records if record["error"]))

    @property
    def rejected(self) -> list[str]:
        """The surveys that the acceptance check kept out of the progressive model."""
        return [survey["name"] for survey in self.surveys if survey["status"] == "rejected"]

    def _layers(self) -> Layers:
        ending = ".vrt" if self.output.suffix.lower() == ".vrt" else ".tif"
        others = {name: beside(self.output, f"_{name}{ending}") for name in ("sigma", "source")}
        files = {"height": self.output} | others
        return {name: (file, 1) for name, file in files.items() if file.exists() and not self.dry_run}

    def summary(self) -> list[str]:
        """The lines that the command prints, as a list."""
        lines = []
        for number, survey in enumerate(self.surveys):
            remarks = ["older than the model, so used on stable ground only"] * survey["older_than_model"]
            remarks += [f"conservative: {each[number]['status']}" for each in [self.conservative] if each]
            lines.append(
                f"  {survey['status']:<11}{survey['date']} {survey['name']}" + "".join(f"; {r}" for r in remarks)
            )
        lines += [f"  {stage['status']:<11}{stage['output']}" for stage in self.stages]
        lines += ["The model fails the tolerance of its assessment."] * self.failed_assessment
        if any(" --" in message for message in (*self.warnings, *self.errors)):
            lines.append(
                "Where a message names a flag of another command, such as --z-unit, set the key z_unit in the job."
            )
        if self.dry_run:
            return ["The plan:", *lines, "Nothing was written."]
        idle = "" if self.done or self.errors else "There was nothing new to do. "
        return [*lines, f"{idle}The report is {self.report_html}."]
