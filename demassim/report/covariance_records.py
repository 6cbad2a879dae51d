"""Covariances as they stand in reports."""

from typing import TypedDict

import numpy as np

from demassim.geostat.covariance import Hirvonen
from demassim.geostat.empirical import EmpiricalCovariance


class Term(TypedDict):
    c0_m2: float
    ld_m: float


class MeasuredTerm(Term):
    empirical: dict[str, list[float]]


def describe_term(model: Hirvonen) -> Term:
    return {"c0_m2": float(model.variance), "ld_m": float(model.half_length)}


def describe_empirical(empirical: EmpiricalCovariance) -> MeasuredTerm:
    curve = {
        "lag_m": np.round(empirical.lags, 3).tolist(),
        "value_m2": np.round(empirical.values, 6).tolist(),
    }
    return {**describe_term(empirical.hirvonen()), "empirical": curve}
