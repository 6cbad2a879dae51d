"""Which strata are interpolated between lines, and the fit of each."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from demassim.core.errors import InputError
from demassim.core.run import Run
from demassim.update.intake.spill import Spill
from demassim.update.intake.strata import Strata
from demassim.update.intake.surveys import Intake
from demassim.update.predict.fitting import SurveyFit
from demassim.update.register.registration import Registration
from demassim.update.settings import UpdateSettings
from demassim.update.tracks.cells import Lines
from demassim.update.tracks.channels import Channel, read_centrelines
from demassim.update.tracks.fitting import fit_lines
from demassim.update.tracks.layout import Layout

_DENSE_CELLS = 2.0  # points so close together show the channel's direction by themselves
_OWN_KRIGING = ("method", "neighbours", "covariance", "anisotropy", "breaklines", "surface")


def with_lines(
    fit: SurveyFit,
    intake: Intake,
    strata: Strata,
    registration: Registration,
    observations: Spill,
    settings: UpdateSettings,
    run: Run,
) -> SurveyFit:
    site, points, fits = intake.site, registration.sample.points, list(fit.strata)
    centrelines = read_centrelines(settings.centreline, site, run.warnings) if settings.centreline else []
    chosen = [name for name in _OWN_KRIGING if getattr(settings, name) != UpdateSettings.model_fields[name].default]
    for stratum, layout in enumerate(strata.layouts):
        spacing, gap = float(strata.spacing[stratum]), float(fit.neighbourhoods.max_gap[stratum])
        own = strata.files_of(stratum)[points.file]
        places = np.c_[points.x[own], points.y[own]]
        if chosen or not (layout or (centrelines and spacing > _DENSE_CELLS * site.cell_size)):
            continue
        layout = Layout(layout.spacing if layout else spacing, gap)
        near = [line for line in centrelines if _passes(Channel.through(line, layout), KDTree(places), gap)]
        if centrelines and not near:
            raise InputError(f"{settings.centreline}: none of its lines comes near the survey. Check its CRS.")
        if near or strata.layouts[stratum]:
            unfitted = Lines.unfitted(site, stratum, fits[stratum].soundings, layout)
            lines, check = fit_lines(unfitted, observations, places, near)
            fits[stratum] = replace(fits[stratum], lines=lines, validation=check)
            if check.errors.size == 0:
                run.warnings.append(
                    f"{intake.name_of(strata.files_of(stratum))}: it has too few lines to hold one out, so sigma "
                    "between them is a rough guide."
                )
    if centrelines and not any(each.lines for each in fits):
        why = f"--{chosen[0]} chose another way to interpolate" if chosen else "the points are dense enough without it"
        run.warnings.append(f"{settings.centreline}: it was not used, since {why}.")
    return replace(fit, strata=fits)


def _passes(channel: Channel, points: KDTree, gap: float) -> bool:
    drawn = channel.vertices[channel.run_on : len(channel.vertices) - channel.run_on]
    return bool(np.isfinite(points.query(drawn, distance_upper_bound=gap)[0]).any())
