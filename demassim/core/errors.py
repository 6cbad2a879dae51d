"""The errors that demassim raises on purpose. Each message names the file, the cause and the fix."""

from typing import Any


class DemassimError(Exception):
    """Base of every error that demassim raises on purpose. Its message names the file, the cause and the fix.

    Messages name options as the command line spells them: `--z-unit` is `z_unit` in Python.

    Examples
    --------
    >>> import demassim
    >>> try:
    ...     demassim.inspect_file("missing.laz")
    ... except demassim.DemassimError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(DemassimError):
    """An input is missing, unreadable, ambiguous or unfit for the job.

    Examples
    --------
    >>> import demassim
    >>> try:
    ...     demassim.find_ground([0.0], [0.0], [float("nan")])
    ... except demassim.InputError as error:
    ...     print(error)
    z is empty or holds NaN or infinity. Leave such points out.
    """


class OutputError(DemassimError):
    """An output exists already, is an input, or cannot be written.

    Examples
    --------
    >>> import demassim
    >>> try:
    ...     demassim.filter_model("old.tif", "trend.png")
    ... except demassim.OutputError as error:
    ...     print(error)
    trend.png: the result cannot be written in that format. ...
    """


class SettingsError(DemassimError):
    """An option has a value that makes no sense, or does not exist.

    Examples
    --------
    >>> import demassim
    >>> try:
    ...     demassim.update_model("old.tif", "lidar.laz", polcy="replace")
    ... except demassim.SettingsError as error:
    ...     print(error)
    there is no option polcy. Did you mean policy?
    """


class SurveyRejectedError(DemassimError):
    """A survey was refused by the acceptance check, or under `strict` a model failed its tolerance.

    An update then writes its report, but no model.

    Attributes
    ----------
    report : dict
        The findings, with the keys of the `report` that the function would have returned.

    Examples
    --------
    >>> import demassim
    >>> scene = demassim.synth("gnss", "site")
    >>> try:
    ...     demassim.assess_model(scene.old, scene.surveys[1], tolerance=0.1, strict=True)
    ... except demassim.SurveyRejectedError as error:
    ...     print(error.report["verdict"])
    fail
    """

    def __init__(self, message: str, report: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.report = report or {}
