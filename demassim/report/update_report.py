"""An update's findings as plain data, ready for JSON."""

import math

import numpy as np

from demassim.assimilate.areas import ChangedArea, Sums, total_volume
from demassim.geostat.error_mixture import ErrorMixture
from demassim.geostat.predictor import MIN_NUGGET
from demassim.ground.signs import REASONS
from demassim.io.raster.rasters import is_blank
from demassim.points.site import Site
from demassim.report.covariance_records import describe_empirical, describe_term
from demassim.report.update_records import (
    AllChange,
    AreaReport,
    ChangeReport,
    CovarianceReport,
    Inputs,
    LeftOutReport,
    ModelInput,
    NotGround,
    PointsReport,
    Sampling,
    SurveyInput,
    WaterReport,
)
from demassim.update.pipeline import Study
from demassim.update.screening import Screening
from demassim.update.water_bodies import WaterCounts
from demassim.update.water_levels import BodyReport


def describe_inputs(study: Study) -> Inputs:
    intake, model = study.intake, study.intake.site.model
    surveys: list[SurveyInput] = [
        {
            "path": str(survey.path),
            "kind": survey.kind,
            "sensor": sensor,
            "crs": survey.crs.name if survey.crs else None,
            "xy_unit": survey.xy_unit.name,
            "z_unit": survey.z_unit.name,
            "crs_declared": survey.crs_declared,
            "z_unit_declared": survey.z_unit_declared,
            "datum_converted": survey.datum_converted,
            "depths": survey.gives_depths,
            "water_level_m": survey.water_level,
        }
        for survey, sensor in zip(intake.surveys, study.registration.sensors, strict=True)
    ]
    crs = model.crs.name if model.crs else None
    old = ModelInput(
        path=str(model.path),
        crs=crs,
        z_unit=model.z_unit.name,
        cell_m=intake.site.model_cell,
        is_blank=is_blank(model),
        z_unit_declared=model.z_unit_declared,
    )
    return {"model": old, "surveys": surveys}


def describe_points(study: Study) -> PointsReport:
    intake, dropped = study.intake, study.intake.dropped + study.dropped
    strata: list[Sampling] = [
        {
            "spacing_m": spacing,
            "line_spacing_m": layout.spacing if layout else None,
            "density_per_m2": 1 / spacing**2,
            "noise_m": study.fit.strata[number].noise,
            "max_gap_m": study.fit.neighbourhoods.max_gap[number],
        }
        for number, (spacing, layout) in enumerate(zip(study.strata.spacing, study.strata.layouts, strict=True))
    ]
    return {
        "read": intake.read,
        "used": intake.read - dropped.total(),
        "dropped": dict(sorted(dropped.items())),
        "classes": list(intake.classes),
        "classified_here": intake.classified_here,
        **strata[study.strata.main],
        "strata": [
            {"files": np.flatnonzero(study.strata.files_of(number)).tolist(), **own}
            for number, own in enumerate(strata)
        ],
    }


def describe_not_ground(screening: Screening) -> NotGround:
    groups = {reason: [each for each in screening.left_out if each.reason == reason] for reason in REASONS}
    left_out = [
        LeftOutReport(
            reason=reason,
            areas=len(own),
            area_m2=sum(each.area for each in own),
            volume_m3=sum(each.volume for each in own),
        )
        for reason, own in groups.items()
        if own
    ]
    return {"left_out": left_out, "in_doubt_m2": screening.in_doubt}


def describe_covariance(study: Study) -> CovarianceReport:
    main, statistics = study.fit.strata[study.strata.main], study.geostatistics
    predictor, stated = main.predictor, np.array([main.stated_noise**2])
    covariance = predictor.covariance
    angle = covariance.anisotropy.angle
    east, north = study.intake.site.to_ground @ [math.cos(angle), math.sin(angle)]
    axes = {"azimuth_deg": math.degrees(math.atan2(east, north)) % 180, "ratio": covariance.anisotropy.ratio}
    return {
        "survey": describe_empirical(statistics.survey) if statistics else None,
        "model": describe_empirical(statistics.model) if statistics else None,
        "model_along_grid": describe_empirical(statistics.model_grid) if statistics else None,
        "prediction": {
            "terms": [describe_term(term) for term in (covariance.short, covariance.long) if term.variance > 0],
            "nugget_m2": max(float(predictor.scatter(stated)[0] - stated[0]), MIN_NUGGET),
            "detail_share": predictor.detail_share,
            "anisotropy": axes if covariance.anisotropy.ratio > 1 else None,
        },
    }


def describe_change(areas: list[ChangedArea], sums: Sums, error: ErrorMixture, study: Study) -> ChangeReport:
    (cut, cut_sigma), (fill, fill_sigma) = total_volume(areas, -1), total_volume(areas, 1)
    return {
        "cut_m3": cut,
        "cut_sigma_m3": cut_sigma,
        "fill_m3": fill,
        "fill_sigma_m3": fill_sigma,
        "net_m3": fill - cut,
        "net_sigma_m3": math.hypot(cut_sigma, fill_sigma),
        "area_m2": float(sum(area.area for area in areas)),
        "areas": len(areas),
        "largest": [_describe_area(area, study.intake.site) for area in areas[:10]],
        "all": _describe_all(sums, error, study),
    }


def _describe_all(sums: Sums, error: ErrorMixture, study: Study) -> AllChange:
    registration = study.registration
    removed, level = float(registration.fit.warps.at(registration.sample.points).mean()), registration.main.level
    in_doubt = max(sums.shared_sigma, math.sqrt(registration.main.mean_variance) * sums.area)
    net = sums.fill - sums.cut
    return {
        "area_m2": sums.area,
        "cut_m3": sums.cut,
        "fill_m3": sums.fill,
        "net_m3": net,
        "net_sigma_m3": math.sqrt(sums.local_variance(error) + in_doubt**2),
        "net_as_delivered_m3": net + removed * sums.area,
        "net_at_model_level_m3": net - level * sums.area,
    }


def describe_water(counts: WaterCounts, bodies: list[BodyReport]) -> WaterReport:
    return WaterReport(
        kept_cells=counts.kept,
        filled_cells=counts.filled,
        levelled_cells=counts.levelled,
        stranded_cells=counts.stranded,
        bodies=bodies,
    )


def _describe_area(area: ChangedArea, site: Site) -> AreaReport:
    x, y = site.grid.transform @ area.outline.point_on_surface().coords[0]
    return {"x": x, "y": y, "area_m2": area.area, "volume_m3": area.volume, "sigma_m3": area.sigma}
