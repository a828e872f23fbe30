"""The mean and the variance of PyMC's distributions that have them in closed form."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

Moments = tuple[Tensor, Tensor]


def _gamma_ratio(a: Tensor, b: Tensor | float) -> Tensor:
    return pt.exp(pt.gammaln(a) - pt.gammaln(b))


def _scaled(shift: Tensor | float, scale: Tensor, mean: Tensor, square: Tensor | float) -> Moments:
    """Of ``shift + scale x``, from the mean and the mean square of ``x``."""
    return shift + scale * mean, scale**2 * (square - mean**2)


def _skew_t(a: Tensor, b: Tensor, mu: Tensor, sigma: Tensor) -> Moments:
    """Jones and Faddy (2003)."""
    mean = (a - b) * pt.sqrt(a + b) / 2 * _gamma_ratio(a - 0.5, a) * _gamma_ratio(b - 0.5, b)
    square = (a + b) * ((a - b) ** 2 + a + b - 2) / (4 * (a - 1) * (b - 1))
    return _scaled(mu, sigma, mean, pt.switch(pt.minimum(a, b) > 1, square, np.nan))


#: By the name of the random variable's op, as functions of that op's parameters.
MOMENTS: dict[str, Callable[..., Moments]] = {
    "asymmetriclaplace": lambda b, k, mu: (mu + (1 / k - k) / b, (k**2 + k**-2) / b**2),
    "beta": lambda a, b: (a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))),
    "exgaussian": lambda mu, sigma, nu: (mu + nu, sigma**2 + nu**2),
    "exponential": lambda scale: (scale, scale**2),
    "gamma": lambda a, scale: (a * scale, a * scale**2),
    "gumbel": lambda mu, b: (mu + np.euler_gamma * b, (math.pi * b) ** 2 / 6),
    "halfnormal": lambda mu, s: (mu + s * math.sqrt(2 / math.pi), s**2 * (1 - 2 / math.pi)),
    "invgamma": lambda a, b: (b / (a - 1), pt.switch(a > 2, (b / (a - 1)) ** 2 / (a - 2), np.nan)),
    "laplace": lambda mu, b: (mu, 2 * b**2),
    "logistic": lambda mu, s: (mu, (math.pi * s) ** 2 / 3),
    "lognormal": lambda mu, s: (pt.exp(mu + s**2 / 2), pt.expm1(s**2) * pt.exp(2 * mu + s**2)),
    "skewnormal": lambda mu, s, a: _scaled(mu, s, a / pt.sqrt(math.pi / 2 * (1 + a**2)), 1),
    "skewstudentt": _skew_t,
    "uniform": lambda low, high: ((low + high) / 2, (high - low) ** 2 / 12),
    "weibull": lambda a, b: _scaled(0, b, *(pt.exp(pt.gammaln(1 + k / a)) for k in (1, 2))),
}
