"""Barndorff-Nielsen's (1997) normal inverse Gaussian law."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from volpm.models.core.names import Named, Tensor
from volpm.models.core.parameter import Parameter
from volpm.models.laws.base import Values
from volpm.models.laws.shocks import BuiltIn


class NIG(BuiltIn):
    """The normal inverse Gaussian law, with ``-1 < skew < 1`` and ``shape > 0``.

    ``f(x) = a K1(a r) exp(shape + skew a x) / (pi r)``, where ``r^2 = 1 + x^2`` and
    ``a = shape / sqrt(1 - skew^2)``; ``z`` is ``x`` standardised. The tails are exponential, and
    heavy for a small ``shape``. Estimates of ``skew`` lie in [-0.99, 0.99], and of ``shape`` in
    [0.05, 200].

    Examples
    --------
    >>> print(NIG().quantile([0.01, 0.99], skew=-0.1598, shape=1.8835).round(2))
    [-2.77  2.37]
    """

    _domain: ClassVar = {"skew": (-1, 1), "shape": (0, math.inf)}

    def parameters(self) -> list[Parameter]:
        return [
            Parameter("skew", lower=-0.99, upper=0.99),
            Parameter("shape", lower=0.05, upper=200.0),
        ]

    def initial_values(self) -> dict[str, float]:
        return {"skew": 0.0, "shape": 2.0}

    def log_density(self, p: Named, z: Tensor) -> Tensor:
        a, mean, deviation = _constants(p.skew, p.shape)
        x = mean + deviation * z
        r = pt.sqrt(1 + x * x)
        return (
            pt.log(a * deviation * pt.kve(1, a * r) / (math.pi * r))
            + p.shape
            + a * (p.skew * x - r)
        )

    def exponential_rate(self, **shape: ArrayLike) -> Values:
        values = self._checked(shape)
        a, _, deviation = _constants(**values)
        return a * deviation * (1 - np.abs(values["skew"]))

    def _sample(
        self, rng: np.random.Generator, size: Any, skew: Values, shape: Values
    ) -> np.ndarray:
        # A normal whose mean and variance follow one inverse Gaussian draw.
        a, mean, deviation = _constants(skew, shape)
        variance = rng.wald(1 / shape, 1.0, size)
        return (
            skew * a * variance + np.sqrt(variance) * rng.standard_normal(size) - mean
        ) / deviation


def _constants(skew: Any, shape: Any) -> tuple[Any, Any, Any]:
    """``a``, and the mean and the deviation of ``x``."""
    root = (1 - skew * skew) ** 0.5
    return shape / root, skew / root, 1 / (root * shape**0.5)
