"""The key of a piece of work, which outlives a change of defaults and the arrival of new options."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from demassim.jobs.inputs import WITHOUT_EFFECT, fingerprint
from demassim.jobs.ledger import Choices, Work
from demassim.roads.settings import SET_BY_KIND, DrapeSettings

_OF_DRAPES = {"mean_slope": 2.66, "continuity": 0.5, "error_scale": 0.25, "position_error": 5.0, "dems": []}
# Version 0.1.0 left these values, and None, out of its keys. They are history, and never change.
_FIRST_DEFAULTS: dict[str, dict[str, Any]] = {
    "UpdateSettings": {"surface": "dtm", "cmax": 1.0, "drift": "auto", "align": False, "method": "ok", "neighbours": 12}
    | {"policy": "fuse", "seam": "blend-new", "extent": "old", "co": {}, "no_report": False},
    "Terrain": {"azimuth": 315.0, "altitude": 45.0},
    "Assess": {"method": "bspline"},
    "Drape": _OF_DRAPES,
    "Osm": _OF_DRAPES | {"correct": True, "method": "smooth", "replace_ele": False},
}


@dataclass(frozen=True)
class Request:
    """Work that a job asks for: from `basis`, with the `stated` options of a `kind` of settings."""

    basis: tuple[Any, ...]
    stated: dict[str, Any]
    kind: type[BaseModel]

    def choices(self) -> Choices:
        """What to record if the work is done now."""
        return self._choices_over(self._defaults())

    def key_among(self, done: Mapping[str, Work]) -> str:
        """That of the work which already answers this request, or else a new one, in which no default has a part."""
        key = fingerprint(fingerprint(*self.basis), self.stated)
        if key in done:
            return key
        self._complete_first_version(done)
        return next((other for other, work in done.items() if self._is_met_by(work.choices)), key)

    def _is_met_by(self, earlier: Choices | None) -> bool:
        """An option that the job states, or did then, must have the same value. The rest were left to demassim."""
        now = self.choices()
        if earlier is None or earlier.basis != now.basis:
            return False
        return all(earlier.values.get(name) == now.values.get(name) for name in (*earlier.stated, *now.stated))

    def _complete_first_version(self, done: Mapping[str, Work]) -> None:
        """Version 0.1.0 recorded no choices. Its work is taken to have been asked for as it is now."""
        defaults = _FIRST_DEFAULTS.get(self.kind.__name__, {})
        unusual = {name: value for name, value in self.stated.items() if value != defaults.get(name)}
        work = done.get(fingerprint(*self.basis, unusual))
        if work is not None and work.choices is None:
            work.choices = self._choices_over(defaults)

    def _defaults(self) -> dict[str, Any]:
        # These have no one default, so stating the paper's value asks for other work than leaving them out.
        left_out = {*WITHOUT_EFFECT, *(SET_BY_KIND if issubclass(self.kind, DrapeSettings) else ())}
        fields = {name: field for name, field in self.kind.model_fields.items() if name not in left_out}
        return {name: field.default for name, field in fields.items() if not field.is_required()}

    def _choices_over(self, defaults: dict[str, Any]) -> Choices:
        values = {name: value for name, value in (defaults | self.stated).items() if value is not None}
        # As they will be once they are read back: tuples are then lists.
        stored = json.loads(json.dumps(values))
        return Choices(basis=fingerprint(*self.basis), values=stored, stated=sorted(self.stated))
