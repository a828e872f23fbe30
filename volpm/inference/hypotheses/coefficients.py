"""P-values and intervals for single coefficients, which respect the parameter space."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from volpm.errors import ModelError


def pvalues(values: np.ndarray, errors: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Of each coefficient being zero: one-sided where it cannot be negative, so 0.5 at zero."""
    tails = np.vectorize(math.erfc, [float])(np.abs(values / errors) / math.sqrt(2))
    return np.where(lower >= 0, tails / 2, tails)


def intervals(
    values: np.ndarray, errors: np.ndarray, lower: np.ndarray, upper: np.ndarray, level: float
) -> np.ndarray:
    """Normal intervals cut at the bounds, a row for each coefficient."""
    if not 0.5 <= level < 1:
        raise ModelError(
            f"level is the coverage, from 0.5 to below 1, such as 0.95; not {level!r}."
        )
    reach = NormalDist().inv_cdf((1 + level) / 2) * errors
    return np.column_stack([np.maximum(values - reach, lower), np.minimum(values + reach, upper)])
