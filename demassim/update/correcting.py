"""`--correct-model`: the model is mended first, and every later stage sees it so."""

from dataclasses import replace

import numpy as np

from demassim.assimilate.alignment import Alignment, estimate_alignment
from demassim.assimilate.mending import LEAST_POINTS, MendingReport, fit_mending
from demassim.assimilate.relief import Relief
from demassim.core.errors import InputError, SettingsError
from demassim.core.run import Run
from demassim.points.samples import draw_sample
from demassim.update.intake.surveys import Intake
from demassim.update.registration import allowed_in, place_survey
from demassim.update.settings import UpdateSettings
from demassim.update.stable_mask import stable_mask_of
from demassim.update.stated_sigma import StatedSigma

_MOST_POINTS = 50_000
_OTHER_DATUM = 10.0  # m: no global model is so far off


def for_correcting(settings: UpdateSettings, stated: StatedSigma, is_tiled: bool) -> UpdateSettings:
    """The settings with the survey's level trusted. Raises if they cannot go with mending."""
    conflicts = {
        "changes every tile, and a .vrt holds only some. Write a .tif": is_tiled,
        "takes the survey's heights to be right. Leave out --trust model": settings.trust == "model",
        "takes the survey's heights to be right. Leave out --control": settings.control is not None,
        "takes the survey's heights to be right. Leave out --drift": settings.drift in ("drape", "offset"),
        "measures the model's error itself. Leave out --old-sigma": settings.old_sigma is not None,
        "would also move the surveys that this model already holds. Mend the original model first": (
            stated.raster is not None or stated.value is not None
        ),
    }
    for why, applies in conflicts.items():
        if applies:
            raise SettingsError(f"--correct-model {why}.")
    return settings.model_copy(update={"trust": "survey"})


def mend(intake: Intake, settings: UpdateSettings, run: Run) -> tuple[Intake, MendingReport]:
    """The intake with its site mended."""
    sample = draw_sample(intake.spill, intake.site, run)
    site = intake.knowing_its_water(sample).site
    allowed = np.flatnonzero(allowed_in(sample, stable_mask_of(settings, site, run.warnings), settings))
    allowed = allowed[:: allowed.size // _MOST_POINTS + 1]
    points, alignment, found = sample.points.take(allowed), Alignment(), None
    if points.size >= LEAST_POINTS:
        if settings.align is not False:
            alignment, elsewhere, _ = place_survey(
                lambda some, start, _: estimate_alignment(some, site, site.cell_size, start=start, thorough=True),
                points,
                Relief.of(points, sample.old[allowed], site.model_cell),
                site,
                settings.align,
            )
            # A survey that belongs far away is refused later, unless --align vouches for it.
            alignment = alignment if elsewhere is None else Alignment()
        heights = site.model.sample(*site.to_world(points.x[:1000], points.y[:1000]), nearest=True)
        is_rounded = not site.shows_water or not (heights % 1 > 0).any()
        found = fit_mending(site, points, alignment, is_rounded)
    if found is None:
        raise InputError(
            f"{intake.name}: fewer than {LEAST_POINTS} of its points lie on the land of {site.model.path}, which is "
            "too few to mend it. Give more points, or leave out --correct-model."
        )
    mending, report = found
    if abs(report["offset_m"]) > _OTHER_DATUM:
        run.warnings.append(
            f"{intake.name}: it lies {-report['offset_m']:+.1f} m from the model, as in another vertical datum, and "
            "the whole model was moved to its level. If its heights are above the ellipsoid, pass --geoid."
        )
    mended = replace(site, held=None, mending=mending)
    return replace(intake, site=mended.holding(site.held[0]) if site.held else mended), report
