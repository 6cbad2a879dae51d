"""Whether a model meets a tolerance, and whether its figures can be relied on."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath

import numpy as np

from demassim.assess.delivery import Delivery
from demassim.assess.findings import Accuracy, Judged, LastUpdate
from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.run import Run
from demassim.io.point_files import Survey
from demassim.io.raster.rasters import Raster
from demassim.io.reference.crs import horizontal_unit
from demassim.io.reference.wrong_units import Claim, find_wrong_unit

_MOST_POINTS = 5000
_BIAS_SHARE, _CHECKPOINT_SHARE = 0.25, 0.5


@dataclass(frozen=True)
class UnitCheck:
    """The fields say whose unit the user gave."""

    of_model: bool
    of_reference: bool

    def apply(
        self, run: Run, model: Raster | Delivery, reference: Raster | Survey, z: FloatArray, errors: FloatArray
    ) -> None:
        """`z` are the reference's heights, and `errors` the model's minus those."""
        known = np.flatnonzero(np.isfinite(errors))
        known = known[:: known.size // _MOST_POINTS + 1]
        if not known.size:
            return
        z, errors = z.ravel()[known], errors.ravel()[known]
        claims = _claim(reference, "--z-unit", self.of_reference), _claim(model, "--model-z-unit", self.of_model)
        if found := find_wrong_unit(z, z + errors, *claims):
            if found.is_sure:
                raise InputError(f"{found.cause}.\n{found.fix}{found.way_round}")
            run.warnings.append(f"{found.cause}. It was used as it was read. If wrongly: {found.fix}")


def _claim(file: Raster | Delivery | Survey, flag: str, given: bool) -> Claim:
    return Claim(file.path, file.z_unit, file.z_unit_declared, horizontal_unit(file.crs), flag, given)


def judge(
    run: Run, figures: Accuracy, sigma: float | None, tolerance: float | None, blunders: int | None = None
) -> Judged | None:
    """The RMSE, with the checkpoints' own error `sigma` in quadrature, must not exceed the tolerance."""
    if tolerance is None:
        return None
    rmse, bias = math.hypot(figures.rmse_m, sigma or 0), figures.bias_m
    is_biased = abs(bias) > _BIAS_SHARE * tolerance
    if is_biased:
        run.warnings.append(
            f"the bias of {bias:+.3f} m is over a quarter of the tolerance. Check the vertical datum, the geoid, "
            "and the heights of the base station and the antenna."
        )
    if sigma is not None and sigma > _CHECKPOINT_SHARE * tolerance:
        run.warnings.append(
            f"the checkpoints' own error of {sigma:.3f} m is over half the tolerance, which is too poor to test it."
        )
    return Judged(tolerance, figures.count, rmse, bias, is_biased, blunders)


def last_update(run: Run, model: Raster, reference: Path) -> LastUpdate | None:
    """What the model's tags say of the update that made it, if one did."""
    if "DEMASSIM_SURVEYS" not in model.tags:
        return None
    surveys, control = [], None
    with suppress(ValueError, TypeError, AttributeError):
        surveys = [str(name) for name in json.loads(model.tags["DEMASSIM_SURVEYS"])]
        control = json.loads(model.tags.get("DEMASSIM_SETTINGS", "{}")).get("control")
    if reference.name in (*surveys, PurePath(str(control)).name):
        run.warnings.append(
            f"{reference}: a file of this name went into the model's update. If it is the same one, "
            "it is no independent check, and these figures are too good."
        )
    return LastUpdate(model.tags.get("DEMASSIM_MODEL"), surveys)
