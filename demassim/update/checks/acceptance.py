"""Whether a survey is fit to go into the model: each check gives a verdict and a reason."""

import math
from collections import Counter
from typing import Any, Literal, NamedTuple

from demassim.update.predict.fitting import SurveyFit
from demassim.update.register.fitting import NO_STABLE_GROUND

Verdict = Literal["pass", "warn", "fail", "skipped"]

# Each pair is (warn above, fail above).
_ROUGHNESS_RATIO = 2.0, 3.0
_LENGTH_RATIO = 2.0, 6.0
_NOISE = 0.25, 0.5
_SPACING_CELLS = 3.0, 10.0
_BIAS = 0.3, 1.0
_MISMATCH = 0.15, 0.75
_MISMATCH_LEFT = 0.1, 0.3
_BLUNDER_SHARE = 0.003, 0.02
_LEAST_RELIEF = 0.2  # m: anomalies below this are the data's own errors rather than the ground


class Check(NamedTuple):
    name: str
    verdict: Verdict
    reason: str


def check_survey(fit: SurveyFit, drift: dict[str, Any], points: int, dropped: Counter[str]) -> dict[str, Any]:
    cell = fit.condenser.site.model_cell
    checks = [
        _covariance(fit, drift),
        _noise(fit, cell),
        _density(fit.condenser.spacing, cell),
        _bias(drift),
        _mismatch(drift),
        _outliers(fit, dropped["blunder"], points),
    ]
    return {"verdict": _worst(*(check.verdict for check in checks)), "checks": [check._asdict() for check in checks]}


def _judge(value: float, limits: tuple[float, float]) -> Verdict:
    return "fail" if value > limits[1] else "warn" if value > limits[0] else "pass"


def _worst(*verdicts: Verdict) -> Verdict:
    return "fail" if "fail" in verdicts else "warn" if "warn" in verdicts else "pass"


def _lacks_stable_ground(drift: dict[str, Any]) -> bool:
    return (drift["declined"] or "").startswith(NO_STABLE_GROUND)


def _covariance(fit: SurveyFit, drift: dict[str, Any]) -> Check:
    if _lacks_stable_ground(drift):
        return Check("covariance", "skipped", "Too little ground is unchanged to compare the two.")
    if fit.geostatistics is None:
        return Check("covariance", "skipped", "Too few points lie on the old model to compare the two.")
    survey, model = fit.geostatistics.survey.hirvonen(), fit.geostatistics.model.hirvonen()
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


def _noise(fit: SurveyFit, cell: float) -> Check:
    noise = fit.noise
    if fit.noise_is_hidden and noise < _NOISE[0]:
        return Check("noise", "skipped", "A grid is too smooth to show its own error.")
    # Within a coarse cell, relief counts as noise.
    scale = max(1.0, cell / 5)
    reason = f"A point errs by about {noise:.2f} m; up to {_NOISE[0] * scale:.2f} m passes."
    return Check("noise", _judge(noise / scale, _NOISE), reason)


def _density(spacing: float, cell: float) -> Check:
    reason = f"Points lie {spacing:.2f} m apart, for cells of {cell:.3g} m; up to {_SPACING_CELLS[0]:g} cells passes."
    return Check("density", _judge(spacing / cell, _SPACING_CELLS), reason)


def _bias(drift: dict[str, Any]) -> Check:
    if drift["offset_m"] is None:
        return Check("bias", "skipped", "No point lies on a height of the old model.")
    if _lacks_stable_ground(drift):
        return Check("bias", "warn", "Too little ground is unchanged to tell a bias from real change.")
    offset = drift["offset_m"]
    reason = f"On unchanged ground the survey lies {offset:+.2f} m from the model; up to {_BIAS[0]:g} m passes."
    return Check("bias", _judge(abs(offset), _BIAS), reason)


def _mismatch(drift: dict[str, Any]) -> Check:
    before, after = drift["mismatch_before_m"], drift["mismatch_after_m"]
    if before is None:
        return Check("strip mismatch", "skipped", "No flight lines overlap.")
    return Check(
        "strip mismatch",
        _worst(_judge(before, _MISMATCH), _judge(after, _MISMATCH_LEFT)),
        f"Overlapping flight lines differ by {before:.2f} m as delivered (up to {_MISMATCH[0]:g} m passes), "
        f"and by {after:.2f} m after correction (up to {_MISMATCH_LEFT[0]:g} m).",
    )


def _outliers(fit: SurveyFit, blunders: int, points: int) -> Check:
    if math.isinf(fit.condenser.blunder_height.min()):
        return Check("outliers", "skipped", "A grid's cells are taken as they are.")
    share = blunders / points
    reason = (
        f"{blunders:,} points ({share:.2%}) were lone blunders, and left out; up to {_BLUNDER_SHARE[0]:.1%} passes."
    )
    return Check("outliers", _judge(share, _BLUNDER_SHARE), reason)
