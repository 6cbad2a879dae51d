"""What a result remembers for the next update: its sigma, and which surveys went in, where and when."""

import hashlib
import json
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ValidationError

from demassim.core.errors import InputError
from demassim.core.version import __version__
from demassim.io.files.paths import file_identity
from demassim.io.raster.rasters import Raster, open_raster
from demassim.update.acceptance import Check
from demassim.update.merging import MergePlan
from demassim.update.pipeline import Study
from demassim.update.settings import UpdateSettings
from demassim.update.stated_sigma import StatedSigma
from demassim.update.traces import Recognition, Trace
from demassim.workflows.update.outputs import layer_of

MEMORY_TAG, MARK_TAG = "DEMASSIM_MEMORY", "DEMASSIM_RESULT"
"""The heights have both. The mark is also on the layers that were written with them."""
_FIRST_MARKS = ("DEMASSIM_MODEL", "DEMASSIM_SURVEYS", "DEMASSIM_SETTINGS")  # all that version 0.1.0 wrote
_UNKNOWN_SIGMA = 0.1  # m: that of a lidar model, for a result that does not tell its own


class Memory(BaseModel, frozen=True):
    """`sigma` is a cautious figure in metres for the whole model, in case its sigma raster is lost."""

    surveys: tuple[Trace, ...] = ()
    sigma: float = 0.0

    @classmethod
    def of(cls, tags: dict[str, str], path: Path) -> Self:
        try:
            return cls.model_validate_json(tags.get(MEMORY_TAG, "{}"))
        except ValidationError:
            raise InputError(f"{path}: its tag {MEMORY_TAG} is damaged. Restore the file, or remove the tag.") from None

    def plus(self, later: "Memory") -> "Memory":
        return Memory(surveys=self.surveys + later.surveys, sigma=max(self.sigma, later.sigma))

    def tags(self, *more: object) -> dict[str, str]:
        """`more` is whatever else tells this result from another."""
        text = self.model_dump_json()
        return {MEMORY_TAG: text, MARK_TAG: hashlib.sha256(repr((text, more)).encode()).hexdigest()[:20]}


def tags_of(study: Study, plan: MergePlan, settings: UpdateSettings) -> dict[str, str]:
    """Files go by their names alone, since a result travels to other people."""
    model, registration = plan.site.model, study.registration
    names = {name: Path(value).name for name, value in settings if _is_path(value)}
    tags = {
        "DEMASSIM_VERSION": __version__,
        "DEMASSIM_MODEL": model.path.name,
        "DEMASSIM_SURVEYS": json.dumps([survey.path.name for survey in study.intake.surveys]),
        "DEMASSIM_SETTINGS": json.dumps(settings.model_dump(mode="json") | names),
    }
    local = max(plan.old_error.guess, plan.stated.value or 0, study.validation.summary().get("rmse_m") or 0)
    sigma = math.sqrt(local**2 + registration.main.mean_variance)
    own = Memory(surveys=tuple(study.recognition.traces), sigma=float(f"{sigma:.3g}"))
    return tags | Memory.of(model.tags, model.path).plus(own).tags(tags, model.tags.get(MARK_TAG), plan.old_error.guess)


def _is_path(value: object) -> bool:
    return isinstance(value, Path) or (isinstance(value, str) and Path(value).is_absolute())


def old_sigma_of(model: Raster, given: float | Path | None, stack: ExitStack) -> StatedSigma:
    """The one that is `given`, or else the model's own if it is a result."""
    if given is not None and not isinstance(given, Path):
        return StatedSigma(given)
    is_result = MARK_TAG in model.tags or "DEMASSIM_SURVEYS" in model.tags
    path = layer_of(model.path, "_sigma") if is_result else None
    if given and not (path and file_identity(given) == file_identity(path)):
        return StatedSigma(raster=stack.enter_context(open_raster(given)))
    if path is None:
        return StatedSigma()
    sigma = stack.enter_context(open_raster(given)) if given else _own_layer(model, path, stack)
    if sigma:
        return StatedSigma(raster=sigma, shared=_own_layer(model, layer_of(model.path, "_shared"), stack))
    usual = Memory.of(model.tags, model.path).sigma or _UNKNOWN_SIGMA * math.sqrt(max(model.cell_size()))
    model.warn(
        f"it is the result of an update, but {path.name} {'is not its sigma' if path.exists() else 'is missing'}, so "
        f"{usual:.3f} m was assumed beyond the survey. Put its sigma there, or pass --old-sigma."
    )
    return StatedSigma(usual, is_guess=True)


def _own_layer(model: Raster, path: Path, stack: ExitStack) -> Raster | None:
    """None unless it was written together with the model."""
    if not path.is_file():
        return None
    layer = stack.enter_context(open_raster(path))
    marks = [MARK_TAG] if MARK_TAG in model.tags | layer.tags else _FIRST_MARKS
    return layer if layer.grid == model.grid and all(layer.tags.get(k) == model.tags.get(k) for k in marks) else None


def memory_checks(found: Recognition, earlier: Memory, settings: UpdateSettings) -> list[Check]:
    """A model that remembers no survey has none of these."""
    if not earlier.surveys:
        return []
    return [_repeat(found), _date(found, earlier, settings)]


def _repeat(found: Recognition) -> Check:
    if not found.repeats:
        return Check("repeat", "pass", "The model does not hold this survey yet.")
    name, trace = found.repeats[0]
    more = f", and {len(found.repeats) - 1} more of its files are repeated" * (len(found.repeats) > 1)
    return Check(
        "repeat",
        "fail",
        f"The points of {name} are already in the model, from {trace.name}{more}. Using them twice would make sigma "
        "too small. Leave them out, or start from the model before them.",
    )


def _date(found: Recognition, earlier: Memory, settings: UpdateSettings) -> Check:
    if not found.newer:
        if all(any(trace.days for trace in traces) for traces in (found.traces, earlier.surveys)):
            return Check("date", "pass", "The model holds no later survey of this ground.")
        return Check("date", "skipped", "The survey, or those in the model, have no known date.")
    own, later = found.newer[0]
    assert own.days and later.days
    finding = f"{own.name} is from {own.days[1]}, but there the model holds {later.name}, from {later.days[0]}."
    if settings.policy == "stable-only":
        return Check("date", "pass", f"{finding} So it is used on unchanged ground only.")
    return Check(
        "date",
        "fail",
        f"{finding} It would undo the change since. Pass --policy stable-only to use it on unchanged ground only.",
    )
