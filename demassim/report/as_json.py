"""Results as strict JSON."""

import json
import math
from dataclasses import fields, is_dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from demassim.io.files.addresses import with_slashes


def plain(value: Any) -> Any:
    """The same data in JSON's own types. What is not a finite number becomes None."""
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    value = str(value) if isinstance(value, PurePath) else value
    return with_slashes(value) if isinstance(value, str) else value


def as_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"
