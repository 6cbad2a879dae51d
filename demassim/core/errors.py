"""The errors that demassim raises on purpose. Each message names the file, the cause and the fix."""

from typing import Any


class DemassimError(Exception):
    """Base of every error that demassim raises on purpose."""


class InputError(DemassimError):
    """An input is missing, unreadable, ambiguous or unfit for the job."""


class OutputError(DemassimError):
    """An output exists already, is an input, or cannot be written."""


class SettingsError(DemassimError):
    """An option has a value that makes no sense."""


class SurveyRejectedError(DemassimError):
    """Under `strict`, the survey failed the acceptance check. `report` was written; no model was."""

    def __init__(self, message: str, report: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.report = report or {}
