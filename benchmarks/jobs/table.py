"""The rows that are printed for a job: means over its seeds, and the worst seed's ratio."""

import math

import numpy as np

from benchmarks.jobs.plain import METHODS

LEGEND = """\
rmse, bias, sigma: the update's error and its median sigma, in metres. in: the share within 1.96 sigma.
leave, paste, add: the RMSE of the old model, of a pasted TIN, and of the model plus a TIN of the differences.
ratio: rmse over the best of those three, and its worst seed. flag: the share marked as significant change.
Net m³: true; all, with its sigma; only what is significant; and by the TIN of the differences.
"""
_NAME = 31
_ERRORS = {"rmse": "7.3f", "ratio": "6.2f", "worst": "6.2f", "in": "5.0%", "sigma": "7.3f", "bias": "+7.3f"}
_ERRORS |= {"flag": "5.0%"} | dict.fromkeys(METHODS, "7.3f")
_VOLUMES = {"true": "9.0f", "all": "10.0f", "±": "8.0f", "signif": "11.0f", "tin": "11.0f"}
_COLUMNS = _ERRORS | _VOLUMES


def heading():
    return f"{'job':<{_NAME}}" + "".join(name.rjust(_width(form)) for name, form in _COLUMNS.items())


def rows(name, scores, earlier):
    """`earlier` has the `rmses` of the jobs that were run before, by name."""
    first = scores[0]
    volumes = np.mean([list(vars(score.volumes).values()) for score in scores], axis=0)
    errors = _errors([score.whole for score in scores]) if first.whole else [math.nan] * len(_ERRORS)
    notes = sorted({score.report["acceptance"]["verdict"] for score in scores})
    notes += [f"{key} {np.mean([score.figures[key] for score in scores]):.4g}" for key in first.figures]
    yield _row(name, [*errors, *volumes], notes + _against_peer("", scores, earlier))
    for region in first.regions:
        errors = _errors([score.regions[region] for score in scores])
        yield _row(f"    {region}", errors, _against_peer(region, scores, earlier))


def for_the_manual(name, scores):
    errors = dict(zip(_ERRORS, _errors([score.whole for score in scores]), strict=True))
    plain = np.nanmin([errors[method] for method in METHODS])
    return f"`{name}`", f"{errors['rmse']:.3f}", f"{plain:.3f}", f"{errors['in']:.0%}"


def failure(name, error):
    return f"{name:<{_NAME}}  {type(error).__name__}: {' '.join(str(error).split())[:160]}"


def rmses(scores):
    """The mean RMSE of each region, and of the whole under ""."""
    parts = [({"": score.whole} if score.whole else {}) | score.regions for score in scores]
    return {region: np.mean([part[region].rmse for part in parts]) for region in parts[0]}


def _against_peer(region, scores, earlier):
    peer = scores[0].job.peers.get(region)
    return [f"{rmses(scores)[region] / earlier[peer][region]:.2f} of {peer}"] if peer in earlier else []


def _errors(seeds):
    table = np.array([[e.rmse, e.ratio, e.within, e.sigma, e.bias, e.flagged, *e.plain.values()] for e in seeds])
    return np.insert(table.mean(axis=0), 2, table[:, 1].max())


def _row(name, values, notes):
    cells = (
        "-".rjust(_width(form)) if math.isnan(value) else format(value, form)
        for value, form in zip(values, _COLUMNS.values(), strict=False)
    )
    return f"{name:<{_NAME}}{''.join(cells)}  {', '.join(notes)}".rstrip()


def _width(form):
    return len(format(0.0, form))
