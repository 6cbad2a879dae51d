"""Whether a survey is fit to go into the model: each check gives a verdict and a reason."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypedDict, get_args

import numpy as np

from demassim.assimilate.relief import LEAST_POINTS
from demassim.core.choices import Refusal, Sensor
from demassim.gridding.half_cells import MANY_BLUNDERS, blunders_said
from demassim.io.raster.rasters import is_blank
from demassim.points.strata import Strata
from demassim.update.control import LEAST_CONTROL, ControlReport
from demassim.update.drift_summary import Drift
from demassim.update.pipeline import Study
from demassim.update.placement import LARGEST_OFFSET, compare_files, unexplained_offset, unexplained_relief
from demassim.update.settings import UpdateSettings

Verdict = Literal["pass", "warn", "fail", "skipped"]

# Each pair is (warn above, fail above). They are set to catch a faulty delivery, and follow no standard.
_ROUGHNESS_RATIO = 2.0, 3.0
_LENGTH_RATIO = 2.0, 6.0
_BIAS = 0.3, LARGEST_OFFSET
_MISMATCH = 0.15, 0.75
_MISMATCH_LEFT = 0.1, 0.3
_CONTROL = 0.15, 0.5
_NOISE: dict[Sensor, tuple[float, float]] = {
    "lidar": (0.25, 0.5),
    "photo": (0.25, 0.5),
    "gnss": (0.1, 0.5),
    "sonar": (0.25, 1.0),
    "satellite": (2.0, 5.0),
    "altimetry": (0.5, 2.0),
}
# Points that are taken one by one are meant to be sparse.
_SPACING_CELLS: dict[Sensor, tuple[float, float]] = {
    "lidar": (3, 10),
    "photo": (3, 10),
    "gnss": (30, math.inf),
    "sonar": (30, math.inf),
    "satellite": (3, 10),
    "altimetry": (math.inf, math.inf),
}
_LEAST_RELIEF = 0.2  # m: anomalies below this are the data's own errors rather than the ground


class Check(NamedTuple):
    name: str
    verdict: Verdict
    reason: str


class CheckReport(TypedDict):
    name: str
    verdict: Verdict
    reason: str


class Acceptance(TypedDict):
    """`refused` names the failed checks that keep the survey out, and `accepted` those that the user overruled."""

    verdict: Verdict
    refused: list[str]
    accepted: list[str]
    checks: list[CheckReport]


def check_survey(
    study: Study,
    drift: Drift,
    control: ControlReport | None,
    settings: UpdateSettings,
    further: Sequence[Check] = (),
) -> Acceptance:
    """Where the files are unlike, noise and density are those of the stratum that fares worst."""
    cell, strata = study.intake.site.model_cell, range(study.strata.spacing.size)
    sensors = [study.registration.sensors[int(study.strata.files_of(stratum).argmax())] for stratum in strata]
    comparisons = list(compare_files(study))
    misplaced = unexplained_offset(study, comparisons, settings)
    checks = [
        _covariance(study, drift),
        _worst_of([_noise(study, stratum, sensors[stratum], cell) for stratum in strata]),
        _worst_of([_density(study.strata, stratum, sensors[stratum], cell) for stratum in strata]),
        _bias(drift, misplaced),
        _relief(study, unexplained_relief(study, comparisons, settings)),
        _mismatch(drift),
        _outliers(study),
        *([_control(control)] if control else []),
        *further,
    ]
    if is_blank(study.intake.site.model):
        checks = [check for check in checks if check.name not in ("covariance", "bias", "relief")]
    failed = [check.name for check in checks if check.verdict == "fail"]
    # An offset that was taken off, or that an option or the model's error explains, does the result no harm.
    grave = set(get_args(Refusal)) - (set() if misplaced else {"bias"})
    binding = [name for name in failed if settings.strict or name in grave]
    return {
        "verdict": _worst(*(check.verdict for check in checks)),
        "refused": [name for name in binding if name not in settings.accept],
        "accepted": [name for name in failed if name in settings.accept],
        "checks": [CheckReport(name=name, verdict=verdict, reason=reason) for name, verdict, reason in checks],
    }


def refusal(name: str, acceptance: Acceptance) -> str:
    """Why a survey was refused, and how to go on."""
    refused = acceptance["refused"]
    reasons = [check["reason"] for check in acceptance["checks"] if check["name"] in refused]
    grave = ",".join(check for check in refused if check in get_args(Refusal))
    ways = [f"pass --accept {grave}"] * bool(grave) + ["leave out --strict"] * (grave != ",".join(refused))
    headline = f"{name}: it was rejected ({', '.join(refused)}), and no model was written."
    return "\n".join([headline, *reasons, f"To use it all the same, {' and '.join(ways)}."])


def _judge(value: float, limits: tuple[float, float]) -> Verdict:
    return "fail" if value > limits[1] else "warn" if value > limits[0] else "pass"


def _worst(*verdicts: Verdict) -> Verdict:
    return "fail" if "fail" in verdicts else "warn" if "warn" in verdicts else "pass"


def _worst_of(checks: list[Check]) -> Check:
    return max(checks, key=lambda check: ("skipped", "pass", "warn", "fail").index(check.verdict))


def _covariance(study: Study, drift: Drift) -> Check:
    if study.geostatistics is None:
        return Check("covariance", "skipped", "Too few points lie on the old model to compare the two.")
    if not drift["has_stable_ground"]:
        return Check("covariance", "skipped", "Too little ground is unchanged to compare the two.")
    survey, model = study.geostatistics.survey.hirvonen(), study.geostatistics.model.hirvonen()
    floor = _LEAST_RELIEF**2
    ratio = (survey.variance + floor) / (model.variance + floor)
    verdict = _judge(ratio, _ROUGHNESS_RATIO) if ratio > 1 else _judge(1 / ratio, (_ROUGHNESS_RATIO[0], math.inf))
    finding = "is much rougher than" if ratio > 1 else "is much smoother than"
    if verdict == "pass":
        finding = "is as rough as"
        if min(survey.variance, model.variance) > 2 * floor and min(survey.half_length, model.half_length) > 0:
            verdict = _judge(math.exp(abs(math.log(survey.half_length / model.half_length))), _LENGTH_RATIO)
            finding = finding if verdict == "pass" else "has bumps of another size than"
    return Check(
        "covariance",
        verdict,
        f"On unchanged ground the survey {finding} the model. The variance of its bumps (C0) is "
        f"{survey.variance:.2f} against {model.variance:.2f} m², and their width (Ld) "
        f"{survey.half_length:.0f} against {model.half_length:.0f} m.",
    )


def _noise(study: Study, stratum: int, sensor: Sensor, cell: float) -> Check:
    noise, limits = study.fit.strata[stratum].noise, _NOISE[sensor]
    if study.hides_its_noise and noise < limits[0]:
        return Check("noise", "skipped", "A grid is too smooth to show its own error.")
    # Within a coarse cell, relief counts as noise.
    scale = max(1.0, cell / 5)
    reason = f"A point errs by about {noise:.2f} m; up to {limits[0] * scale:.2f} m passes."
    return Check("noise", _judge(noise / scale, limits), reason)


def _density(strata: Strata, stratum: int, sensor: Sensor, cell: float) -> Check:
    limits, layout = _SPACING_CELLS[sensor], strata.layouts[stratum]
    what, spacing = ("Lines", layout.spacing) if layout else ("Points", strata.spacing[stratum])
    reason = f"{what} lie {spacing:.2f} m apart, for cells of {cell:.3g} m"
    reason += f"; up to {limits[0]:g} cells passes." if math.isfinite(limits[0]) else "."
    return Check("density", _judge(spacing / cell, limits), reason)


def _relief(study: Study, misplaced: str | None) -> Check:
    if misplaced:
        return Check("relief", "fail", misplaced)
    if np.isfinite(study.registration.sample.old).sum() < LEAST_POINTS:
        return Check("relief", "skipped", "Too few points lie on the old model to compare the two.")
    return Check("relief", "pass", "Nothing shows the survey to be out of place.")


def _bias(drift: Drift, misplaced: str | None) -> Check:
    if misplaced:
        return Check("bias", "fail", misplaced)
    if drift["offset_m"] is None:
        return Check("bias", "skipped", "No point lies on a height of the old model.")
    if not drift["has_stable_ground"]:
        return Check("bias", "warn", "Too little ground is unchanged to tell a bias from real change.")
    offset = drift["offset_m"]
    reason = f"On unchanged ground the survey lies {offset:+.2f} m from the model; up to {_BIAS[0]:g} m passes."
    return Check("bias", _judge(abs(offset), _BIAS), reason)


def _mismatch(drift: Drift) -> Check:
    before, after = drift["mismatch_before_m"], drift["mismatch_after_m"]
    if before is None or after is None:
        return Check("strip mismatch", "skipped", "No flight lines or flights overlap.")
    return Check(
        "strip mismatch",
        _worst(_judge(before, _MISMATCH), _judge(after, _MISMATCH_LEFT)),
        f"Overlapping lines or flights differ by {before:.2f} m as delivered (up to {_MISMATCH[0]:g} m passes), "
        f"and by {after:.2f} m after correction (up to {_MISMATCH_LEFT[0]:g} m).",
    )


def _control(control: ControlReport) -> Check:
    misses = np.abs([point["after_m"] for point in control["residuals"]])
    worst, typical = int(np.nanargmax(misses)), float(np.nanmedian(misses))
    reason = (
        f"The corrected survey misses control point {control['residuals'][worst]['name']} by {misses[worst]:.2f} m, "
        f"and the typical one by {typical:.2f} m; up to {_CONTROL[0]:g} m passes."
    )
    if control["used"] < LEAST_CONTROL:
        reason += f" With fewer than {LEAST_CONTROL}, a wrong one cannot be found."
    doubtful = control["used"] < LEAST_CONTROL or misses[worst] > _CONTROL[0]
    return Check("control", _worst(_judge(typical, _CONTROL), "warn" if doubtful else "pass"), reason)


def _outliers(study: Study) -> Check:
    blunders, total = study.dropped["blunder"], study.intake.spill.total
    said = blunders_said(blunders, total, all(survey.kind == "grid" for survey in study.intake.surveys))
    reason = f"{said if blunders else 'No blunders were found'}. Up to {MANY_BLUNDERS[0]:.1%} passes."
    return Check("outliers", _judge(blunders / total, MANY_BLUNDERS), reason)
