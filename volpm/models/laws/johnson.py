"""Johnson's (1949) SU law."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from volpm.models.core.names import Named, Tensor
from volpm.models.core.parameter import Parameter
from volpm.models.laws.base import Values
from volpm.models.laws.shocks import BuiltIn, Normal

_NORMAL = Normal()


class JohnsonSU(BuiltIn):
    """Johnson's SU law: ``shape arcsinh(x) - skew`` is Gaussian, and ``z`` is ``x`` standardised.

    A negative ``skew`` makes the left tail the heavier, and a small ``shape`` makes both heavy. All
    moments exist. Estimates of ``skew`` lie in [-20, 20], and of ``shape`` in [0.5, 50].

    Examples
    --------
    >>> print(JohnsonSU().quantile([0.01, 0.99], skew=-0.3074, shape=1.8608).round(2))
    [-2.75  2.37]
    """

    _domain: ClassVar = {"shape": (0, np.inf)}

    def parameters(self) -> list[Parameter]:
        return [
            Parameter("skew", lower=-20.0, upper=20.0),
            Parameter("shape", lower=0.5, upper=50.0),
        ]

    def initial_values(self) -> dict[str, float]:
        return {"skew": 0.0, "shape": 2.0}

    def log_density(self, p: Named, z: Tensor) -> Tensor:
        mean, deviation = _moments(pt, p.skew, p.shape)
        x = mean + deviation * z
        slope = pt.log(p.shape * deviation) - pt.log1p(x * x) / 2
        return slope + _NORMAL.log_density(p, p.shape * pt.arcsinh(x) - p.skew)

    def exponential_rate(self, **shape: ArrayLike) -> Values:
        self._checked(shape)
        return 0.0  # The tails are log-normal.

    def _normal(self, z: Values, skew: Values, shape: Values) -> Values:
        mean, deviation = _moments(np, skew, shape)
        return shape * np.arcsinh(mean + deviation * z) - skew

    def _shock(self, normal: Values, skew: Values, shape: Values) -> Values:
        mean, deviation = _moments(np, skew, shape)
        return (np.sinh((normal + skew) / shape) - mean) / deviation

    def _density(self, z: Values, skew: Values, shape: Values) -> Values:
        mean, deviation = _moments(np, skew, shape)
        slope = shape * deviation / np.hypot(1, mean + deviation * z)
        return slope * _NORMAL._density(self._normal(z, skew, shape))

    def _cdf(self, z: Values, skew: Values, shape: Values) -> Values:
        return _NORMAL._cdf(self._normal(z, skew, shape))

    def _quantile(self, probability: Values, skew: Values, shape: Values) -> Values:
        return self._shock(_NORMAL._quantile(probability), skew, shape)

    def _mean_below(self, z: Values, skew: Values, shape: Values) -> Values:
        # x is half the difference of two log-normal variables.
        (mean, deviation), normal = _moments(np, skew, shape), self._normal(z, skew, shape)
        up, down = (np.exp(k * skew / shape) * _NORMAL._cdf(normal - k / shape) for k in (1, -1))
        return (np.exp(0.5 / shape**2) * (up - down) / 2 - mean * _NORMAL._cdf(normal)) / deviation

    def _sample(
        self, rng: np.random.Generator, size: Any, skew: Values, shape: Values
    ) -> np.ndarray:
        return self._shock(rng.standard_normal(size), skew, shape)


def _moments(maths: Any, skew: Any, shape: Any) -> tuple[Any, Any]:
    """The mean and the deviation of ``x``, by NumPy or by PyTensor."""
    w, tilt = maths.exp(1 / shape**2), skew / shape
    return maths.sqrt(w) * maths.sinh(tilt), maths.sqrt(
        (w - 1) * (w * maths.cosh(2 * tilt) + 1) / 2
    )
