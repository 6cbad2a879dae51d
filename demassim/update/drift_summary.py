"""What the fit did to the survey's heights, in figures and in words."""

import math
from typing import TypedDict

import numpy as np

from demassim.assimilate.fit import NOTICEABLE
from demassim.assimilate.sensors import TRAITS
from demassim.core.choices import DriftMode, Sensor
from demassim.core.robust import nmad, rms
from demassim.points.flight_lines import SOURCE_IDS
from demassim.points.store import members_of
from demassim.update.registration import Registration
from demassim.update.settings import UpdateSettings

DATUM_OFFSET = 2.0  # m: no survey errs so much, but ellipsoid and geoid differ by more almost everywhere
_WORTH_A_WARNING = 0.1  # m: a smaller difference of level is what sound surveys have
_LEAST_STABLE_SHARE = 0.15


class Strip(TypedDict):
    """The height that was taken off one line or file, along its middle."""

    source_id: int
    file: int
    length_m: float
    edge_tilt_m: float
    along_m: list[float]
    removed_m: list[float]
    sigma_m: list[float]


class Drift(TypedDict):
    """The report's `drift`. `offset_m` is survey minus model on stable ground as delivered, and `offset_left_m` after.

    It was `draped` if the old model had a part in the correction. `in_doubt_m` is the sigma of the survey's level.
    """

    mode: DriftMode
    sensor: Sensor
    applied: bool
    draped: bool
    declined: str | None
    mean_removed_m: float
    rms_removed_m: float
    max_removed_m: float
    sigma_m: float
    in_doubt_m: float
    offset_m: float | None
    offset_left_m: float | None
    offset_kept_m: float
    stable_share: float
    has_stable_ground: bool
    mismatch_before_m: float | None
    mismatch_after_m: float | None
    strip_count: int
    strips: list[Strip]


def summarise_fit(registration: Registration, settings: UpdateSettings) -> Drift:
    sample, fit, main = registration.sample, registration.fit, registration.main
    removed = fit.warps.at(sample.points)
    stable = fit.changed < 0.5 if (fit.changed < 0.5).any() else np.isfinite(sample.old)
    if stable.any():
        # A changed patch may hold unchanged points.
        own = (sample.differences - removed)[stable]
        stable = stable | (np.abs(sample.differences - removed - np.median(own)) < 3 * nmad(own))
    left = float(np.median((sample.differences - removed)[stable])) if stable.any() else None
    mismatches = [each.mismatch for each in fit.sensors.values() if each.mismatch]
    before, after = np.max(mismatches, axis=0).tolist() if mismatches else (None, None)
    applied, has_stable_ground = bool(np.abs(removed).max() > NOTICEABLE), main.stable_share > _LEAST_STABLE_SHARE
    declined = "too few points lie on the old model" if not stable.any() else "too little of the ground is unchanged"
    return Drift(
        mode=settings.drift,
        sensor=main.sensor,
        applied=applied,
        draped=applied and main.used_model and has_stable_ground,
        declined=None if has_stable_ground or settings.drift == "off" else declined,
        mean_removed_m=float(removed.mean()),
        rms_removed_m=rms(removed),
        max_removed_m=float(np.abs(removed).max()),
        sigma_m=math.exp(main.variance.typical / 2),
        in_doubt_m=math.sqrt(main.mean_variance),
        offset_m=None if left is None else left + float(removed[stable].mean()),
        offset_left_m=left,
        offset_kept_m=main.level * (abs(main.level) > NOTICEABLE),
        stable_share=main.stable_share,
        has_stable_ground=has_stable_ground,
        mismatch_before_m=before,
        mismatch_after_m=after,
        strip_count=int(np.count_nonzero(fit.lengths)),
        strips=_strips(registration) if applied else [],
    )


def drift_warnings(drift: Drift, name: str, settings: UpdateSettings) -> list[str]:
    warnings, offset, kept = [], drift["offset_m"] or 0.0, drift["offset_kept_m"]
    settled = settings.control is not None or settings.trust != "auto"
    if drift["declined"] and TRAITS[drift["sensor"]].is_flown and not settled:
        advice = settings.advice(
            stable="mark unchanged ground with --stable",
            control="give surveyed points with --control",
            trust="force the fit with --trust model",
        )
        warnings.append(f"{name}: it was not fitted to the old model, because {drift['declined']}.{advice}")
    if settings.control is not None and abs(kept) > _WORTH_A_WARNING:
        warnings.append(
            f"{settings.control}: its points put the survey {abs(kept):.2f} m {'above' if kept > 0 else 'below'} the "
            f"old model on unchanged ground, where it lay {offset:+z.2f} m as delivered. Unless the model is off by "
            "that much, check their heights, and their vertical datum."
        )
    elif (
        not settled
        and max(abs(kept), drift["draped"] * drift["rms_removed_m"] * _is_unchecked(drift)) > _WORTH_A_WARNING
    ):
        warnings.append(_whose_level(drift, name, settings))
    if abs(offset) > DATUM_OFFSET and drift["has_stable_ground"]:
        warnings.append(datum_warning(name, offset, settings))
    return warnings


def _is_unchecked(drift: Drift) -> bool:
    """Overlaps bear out what is particular to each part, but not what all have in common."""
    return drift["mismatch_before_m"] is None or abs(drift["mean_removed_m"]) > _WORTH_A_WARNING


def datum_warning(name: str, offset: float, settings: UpdateSettings) -> str:
    return (
        f"{name}: it lies {abs(offset):.1f} m {'above' if offset > 0 else 'below'} the old model. Unless the ground "
        "has moved that much, their vertical datums differ (ellipsoid and geoid)."
        + settings.advice(geoid="see --geoid")
    )


def _whose_level(drift: Drift, name: str, settings: UpdateSettings) -> str:
    was_removed = drift["rms_removed_m"] > abs(drift["offset_kept_m"])
    offset = drift["mean_removed_m"] + drift["offset_kept_m"]
    if not was_removed or drift["max_removed_m"] < 1.5 * abs(offset):
        found = (
            f"on unchanged ground it lies {abs(offset):.2f} m {'above' if offset > 0 else 'below'} the old model, "
            "as a change of vertical datum, or an even layer, would make it"
        )
    else:
        found = f"it is warped by up to {drift['max_removed_m']:.2f} m from the old model"
    taken = "It was fitted to the model" if was_removed else "Its heights were kept, and that is not counted as change"
    other = "--trust survey (or --drift off) keeps its heights" if was_removed else "--trust model takes it off"
    advice = settings.advice(control="surveyed points given with --control settle it", trust=other)
    return f"{name}: {found}. {taken}.{advice}"


def _strips(registration: Registration) -> list[Strip]:
    (index, tables), lengths, points = registration.fit.warps, registration.fit.lengths, registration.sample.points
    strips = []
    for part, members in enumerate(members_of(index.numbers(points), lengths.size)):
        if members.size == 0:
            continue
        own, key, steps = points.take(members), index.key_of(part), np.linspace(-1, 1, 65)
        level, tilt, across, dome, saddle, _ = tables.quadric[part]
        curve = np.interp(steps, np.linspace(-1, 1, tables.curve.shape[1]), tables.curve[part])
        curve += level + tilt * steps + (dome + saddle) * steps**2 - 2 / 3 * dome
        variance = registration.fit.sensors[registration.sensors[own.file[0]]].variance.at(own.x, own.y).mean()
        strips.append(
            Strip(
                source_id=key if key < SOURCE_IDS else int(own.source[0]),
                file=int(own.file[0]),
                length_m=float(lengths[part]),
                edge_tilt_m=abs(float(across)),
                along_m=((steps + 1) / 2 * lengths[part]).round(1).tolist(),
                removed_m=curve.round(4).tolist(),
                sigma_m=[round(math.sqrt(variance), 4)] * steps.size,
            )
        )
    return strips
