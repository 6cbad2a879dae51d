"""What the adjustment did, in figures and in words."""

from collections import Counter
from typing import Any

import numpy as np

from demassim.assimilate.adjustment import Adjustment
from demassim.assimilate.blocks import COARSEST_CELL, LARGEST_SCATTER, BlockFit
from demassim.assimilate.sensors import TRAITS
from demassim.core.arrays import FloatArray
from demassim.core.robust import rms
from demassim.points.flight_lines import SOURCE_IDS
from demassim.points.store import Points
from demassim.update.registration import Registration
from demassim.update.settings import UpdateSettings

DATUM_OFFSET = 2.0  # m: no survey errs so much, but ellipsoid and geoid differ by more almost everywhere
_LARGE_REMOVAL = 0.5  # m
_WORTH_A_WARNING = 0.05  # m: a smaller doubt about the level goes into sigma without a warning


def summarise_adjustment(registration: Registration, settings: UpdateSettings, model_cell: float) -> dict[str, Any]:
    """`offset_m` is survey minus model on stable ground before any correction."""
    sample, adjustment, main = registration.sample, registration.adjustment, registration.adjustment.main
    removed, shared = adjustment.warps.at(sample.points)
    stable = adjustment.stable if adjustment.stable.any() else np.isfinite(sample.old)
    left = float(np.median((sample.differences - removed)[stable])) if stable.any() else None
    mismatches = [fit.mismatch for fit, _ in adjustment.blocks if fit.mismatch]
    before, after = np.max(mismatches, axis=0) if mismatches else (None, None)
    sensors = Counter(registration.sensors[file] for file in sample.points.file[:: max(removed.size // 1000, 1)])
    sensor, applied = sensors.most_common(1)[0][0], bool(removed.any())
    return {
        "mode": settings.drift,
        "sensor": sensor,
        "applied": applied,
        "draped": any(fit.draped for fit, _ in adjustment.blocks),
        "declined": _why_declined(main, model_cell, bool(TRAITS[sensor].usual_offset), settings),
        "mean_removed_m": float(removed.mean()),
        "rms_removed_m": rms(removed),
        "max_removed_m": float(np.abs(removed).max()),
        "sigma_m": float(np.sqrt(shared[:, 0].mean())),
        "in_doubt_m": rms(shared[:, 1]),
        "offset_m": None if left is None else left + float(removed[stable].mean()),
        "offset_left_m": left,
        "offset_kept_m": float(shared[:, 2].mean()),
        "stable_share": main and main.stable_share,
        "has_stable_ground": bool(main and main.stable_weight > 0.5),
        "wavelength_m": main and main.wavelength,
        "mismatch_before_m": before,
        "mismatch_after_m": after,
        "strip_count": int(np.count_nonzero(adjustment.lengths)),
        "strips": _strips(adjustment, sample.points, removed) if applied else [],
    }


def adjustment_warnings(drift: dict[str, Any], name: str, settings: UpdateSettings) -> list[str]:
    warnings, offset, can_warp = [], drift["offset_m"] or 0.0, TRAITS[drift["sensor"]].usual_offset > 0
    settled = settings.control is not None or settings.trust != "auto"
    if drift["declined"] and can_warp and settings.drift != "off" and not settled and not drift["offset_kept_m"]:
        advice = settings.advice(
            stable="mark unchanged ground with --stable",
            control="give surveyed points with --control",
            trust="force the fit with --trust model",
        )
        warnings.append(f"{name}: it was not fitted to the old model, because {drift['declined']}.{advice}")
    if settings.control is not None and abs(drift["offset_kept_m"]) > _WORTH_A_WARNING:
        side = "above" if drift["offset_kept_m"] > 0 else "below"
        warnings.append(
            f"{settings.control}: its points put the survey {abs(drift['offset_kept_m']):.2f} m {side} the old model "
            f"on unchanged ground, where it lay {offset:+z.2f} m as delivered. Unless the model is off by that much, "
            "check their heights, and their vertical datum."
        )
    elif drift["in_doubt_m"] > _WORTH_A_WARNING or (abs(drift["offset_kept_m"]) > _WORTH_A_WARNING and not settled):
        warnings.append(_whose_level(drift, name, settings))
    elif drift["max_removed_m"] > _LARGE_REMOVAL and drift["draped"] and not settled:
        advice = settings.advice(drift="if that is real (subsidence, a biased model), --drift off keeps it")
        warnings.append(f"{name}: up to {drift['max_removed_m']:.2f} m of height was removed as its own error.{advice}")
    if abs(offset) > DATUM_OFFSET:
        warnings.append(datum_warning(name, offset, settings))
    return warnings


def datum_warning(name: str, offset: float, settings: UpdateSettings) -> str:
    return (
        f"{name}: it lies {abs(offset):.1f} m {'above' if offset > 0 else 'below'} the old model. Unless the ground "
        "has moved that much, their vertical datums differ (ellipsoid and geoid)."
        + settings.advice(geoid="see --geoid")
    )


def _whose_level(drift: dict[str, Any], name: str, settings: UpdateSettings) -> str:
    mean = drift["mean_removed_m"] if drift["draped"] else drift["offset_left_m"]
    is_even = not drift["draped"] or drift["max_removed_m"] < 1.5 * abs(mean)
    if is_even:
        found = (
            f"on unchanged ground it lies {abs(mean):.2f} m {'above' if mean > 0 else 'below'} the old model, "
            "as a change of vertical datum would make it"
        )
    else:
        found = f"it is warped by up to {drift['max_removed_m']:.2f} m from the old model, and either may be at fault"
    taken = (
        "It was fitted to the model" if drift["draped"] else "Its heights were kept, and that is not counted as change"
    )
    covered = "; sigma covers the other choice" if drift["in_doubt_m"] else ""
    other = "--trust survey (or --drift off) keeps its heights" if drift["draped"] else "--trust model takes it off"
    advice = settings.advice(control="surveyed points given with --control settle it", trust=other)
    return f"{name}: {found}. {taken}{covered}.{advice}"


def _why_declined(fit: BlockFit | None, model_cell: float, can_warp: bool, settings: UpdateSettings) -> str | None:
    """Why the old model did not set the survey's level."""
    if fit is None:
        return None if settings.drift == "off" else "too few points lie on the old model"
    if (
        (fit.draped and (fit.warp_weight > 0.5 or not fit.offset))
        or settings.drift in ("drape", "offset")
        or settings.trust != "auto"
    ):
        return None
    if fit.stable_weight < 0.5:
        return "no stable ground dominates, so a warp cannot be told from real change"
    if not can_warp:
        return None
    if fit.model_weight < 0.5 and model_cell > COARSEST_CELL:
        return f"the old model's cells are {model_cell:.0f} m wide, over {COARSEST_CELL:.0f} m"
    if fit.model_weight < 0.5:
        return f"the survey scatters by {fit.scatter:.1f} m about the old model, over {LARGEST_SCATTER:.0f} m"
    return "its difference from the model may be the model's error or real change" if fit.warp_weight < 0.5 else None


def _strips(adjustment: Adjustment, sample: Points, removed: FloatArray) -> list[dict[str, Any]]:
    index, first, tables = adjustment.warps
    parts, strips = index.numbers(sample), []
    order = np.argsort(parts, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(parts, minlength=adjustment.lengths.size))[:-1])
    for part in np.flatnonzero(adjustment.lengths).tolist():
        knots, own, key = slice(first[part], first[part + 1]), members[part], index.key_of(part)
        along, curve = np.linspace(0, 1, knots.stop - knots.start), tables.curve[knots, 0]
        if tables.quadric[part].any():
            # A file's dome is shown by its mean profile along the file's longer side.
            place = tables.axes[part, 0] @ [sample.x[own], sample.y[own], np.zeros(own.size), np.ones(own.size)]
            curve = np.polynomial.Polynomial.fit(place, removed[own], min(2, own.size - 1))(along)
        strips.append(
            {
                "source_id": key if key < SOURCE_IDS else int(sample.source[own[0]]),
                "file": int(sample.file[own[0]]),
                "length_m": adjustment.lengths[part],
                "edge_tilt_m": abs(float(tables.tilt[part, 0])),
                "along_m": (along * adjustment.lengths[part]).round(1).tolist(),
                "removed_m": curve.round(4).tolist(),
                "sigma_m": np.sqrt(tables.variance[knots]).round(4).tolist(),
            }
        )
    return strips
