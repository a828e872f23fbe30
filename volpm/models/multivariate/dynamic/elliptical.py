"""The normal and Student's density, as functions of ``x' Q^-1 x``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt


def elliptical(square: Any, nu: float, size: Any) -> tuple[Any, Any, Any]:
    """The log density at ``x' Q^-1 x`` for ``det Q = 1``; -2 times its slope; its slope in `nu`."""
    if math.isinf(nu):
        return -(size * math.log(2 * math.pi) + square) / 2, 1.0, np.zeros(np.shape(square))
    from scipy.special import gammaln, psi

    log = np.log1p(square / (nu - 2))
    half = (nu + size) / 2
    weight = (nu + size) / (nu - 2 + square)
    constant = gammaln(half) - math.lgamma(nu / 2) - size / 2 * math.log(math.pi * (nu - 2))
    slope = psi(half) - psi(nu / 2) - log + (weight * square - size) / (nu - 2)
    return constant - half * log, weight, slope / 2


def symbolic_elliptical(square: Any, nu: Any, size: int) -> Any:
    """The first of `elliptical`, as a tensor. For the normal law `nu` is None."""
    if nu is None:
        return -(size * math.log(2 * math.pi) + square) / 2
    half = (nu + size) / 2
    constant = pt.gammaln(half) - pt.gammaln(nu / 2) - size / 2 * pt.log(math.pi * (nu - 2))
    return constant - half * pt.log1p(square / (nu - 2))
