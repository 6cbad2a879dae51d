"""Refusing a comparison in which one side's heights were read in the wrong unit."""

from dataclasses import dataclass

import numpy as np

from demassim.core.arrays import FloatArray
from demassim.core.errors import InputError
from demassim.core.run import Run
from demassim.io.crs import horizontal_unit
from demassim.io.raster.rasters import Raster
from demassim.io.survey.base import Survey
from demassim.io.wrong_units import Claim, find_wrong_unit

_MOST_POINTS = 5000


@dataclass(frozen=True)
class UnitCheck:
    """The fields say whose unit the user gave."""

    of_model: bool
    of_reference: bool

    def apply(self, run: Run, model: Raster, reference: Raster | Survey, z: FloatArray, errors: FloatArray) -> None:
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


def _claim(file: Raster | Survey, flag: str, given: bool) -> Claim:
    return Claim(file.path, file.z_unit, file.z_unit_declared, horizontal_unit(file.crs), flag, given)
