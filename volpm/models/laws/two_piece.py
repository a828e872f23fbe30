"""Skewed laws, made by stretching the two halves of a symmetric one (Hansen, 1994)."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from volpm.models.core.names import Named, Tensor
from volpm.models.core.parameter import Parameter
from volpm.models.laws.base import Values
from volpm.models.laws.shocks import DEGREES_OF_FREEDOM, GED, BuiltIn, StudentT

SKEW = Parameter("skew", lower=-0.995, upper=0.995)


class TwoPiece(BuiltIn):
    """``f(z) = b g(w / (1 + sign(w) skew))`` at ``w = a + b z``, for a symmetric law ``g``."""

    _symmetric: ClassVar[Any]

    @abstractmethod
    def _mean_size(self, nu: Any) -> Any:
        """``E|z|`` under the symmetric law, as a tensor."""

    def log_density(self, p: Named, z: Tensor) -> Tensor:
        a = 2 * p.skew * self._mean_size(p.nu)
        b = pt.sqrt(1 + 3 * p.skew * p.skew - a * a)
        w = a + b * z
        return pt.log(b) + self._symmetric.log_density(
            p, w / pt.switch(w < 0, 1 - p.skew, 1 + p.skew)
        )

    def tail_index(self, **shape: ArrayLike) -> Values:
        return self._symmetric.tail_index(nu=self._checked(shape)["nu"])

    def exponential_rate(self, **shape: ArrayLike) -> Values:
        nu, skew = self._checked(shape).values()
        return (
            self._symmetric.exponential_rate(nu=nu)
            * self._shift_and_scale(nu, skew)[1]
            / (1 + abs(skew))
        )

    def _shift_and_scale(self, nu: Values, skew: Values) -> tuple[Values, Values]:
        a = -4 * skew * self._symmetric._mean_below(0.0, nu)
        return a, np.sqrt(1 + 3 * skew * skew - a * a)

    def _unskewed(self, z: Values, nu: Values, skew: Values) -> tuple[Values, Values]:
        """The symmetric shock that `z` corresponds to, and the stretch on its side of the mode."""
        a, b = self._shift_and_scale(nu, skew)
        stretch = 1 + np.sign(a + b * z) * skew
        return (a + b * z) / stretch, stretch

    def _density(self, z: Values, nu: Values, skew: Values) -> Values:
        t, _ = self._unskewed(z, nu, skew)
        return self._shift_and_scale(nu, skew)[1] * self._symmetric._density(t, nu)

    def _cdf(self, z: Values, nu: Values, skew: Values) -> Values:
        t, stretch = self._unskewed(z, nu, skew)
        tail = np.where(t == 0, 1 - skew, stretch) * self._symmetric._cdf(-np.abs(t), nu)
        return np.where(t <= 0, tail, 1 - tail)[()]

    def _quantile(self, probability: Values, nu: Values, skew: Values) -> Values:
        a, b = self._shift_and_scale(nu, skew)
        left = probability < (1 - skew) / 2
        stretch = np.where(left, 1 - skew, 1 + skew)
        t = self._symmetric._quantile(np.where(left, probability, 1 - probability) / stretch, nu)
        return (np.where(left, t, -t) * stretch - a) / b

    def _mean_below(self, z: Values, nu: Values, skew: Values) -> Values:
        a, b = self._shift_and_scale(nu, skew)
        t, stretch = self._unskewed(z, nu, skew)
        # Right of the mode it is minus the mean above z, since the whole mean is 0.
        mass = np.where(t <= 0, 1 - skew, -stretch) * self._symmetric._cdf(-np.abs(t), nu)
        return (
            np.where(t <= 0, 1 - skew, stretch) ** 2 * self._symmetric._mean_below(t, nu) - a * mass
        ) / b

    def _sample(self, rng: np.random.Generator, size: Any, nu: Values, skew: Values) -> np.ndarray:
        a, b = self._shift_and_scale(nu, skew)
        side = np.where(rng.random(size) < (1 - skew) / 2, skew - 1, skew + 1)
        return (side * np.abs(self._symmetric._sample(rng, size, nu)) - a) / b


class SkewT(TwoPiece):
    """Hansen's (1994) skewed t, with ``nu > 2`` and ``-1 < skew < 1``.

    With ``g`` the density of `StudentT` and ``w = a + b z``,
    ``f(z) = b g(w / (1 + sign(w) skew))``, where ``a = 4 skew g(0) (nu - 2) / (nu - 1)`` and
    ``b^2 = 1 + 3 skew^2 - a^2``. A negative ``skew`` makes the left tail the heavier.
    Estimates of ``nu`` lie in [2.05, 500], and of ``skew`` in [-0.995, 0.995].

    Examples
    --------
    >>> print(SkewT().quantile([0.01, 0.99], nu=5, skew=-0.2).round(2))
    [-2.94  2.22]
    """

    _symmetric = StudentT()
    _domain: ClassVar = {"nu": (2, math.inf), "skew": (-1, 1)}

    def parameters(self) -> list[Parameter]:
        return [DEGREES_OF_FREEDOM, SKEW]

    def initial_values(self) -> dict[str, float]:
        return {"nu": 8.0, "skew": 0.0}

    def _mean_size(self, nu: Any) -> Any:
        log_ratio = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2)
        return 2 * pt.exp(log_ratio) * pt.sqrt((nu - 2) / math.pi) / (nu - 1)

    def _partial_moments(self, order: Values, nu: Values, skew: Values) -> tuple[Values, Values]:
        return np.vectorize(self._scalar_moments, otypes=[float, float])(order, nu, skew)

    def _scalar_moments(self, order: float, nu: float, skew: float) -> tuple[float, float]:
        if order == 1:
            half = -self._mean_below(0.0, nu, skew)
            return half, half
        if order not in (0, 2):
            return (
                self.expect(lambda z: z**order if z > 0 else 0.0, nu=nu, skew=skew),
                self.expect(lambda z: (-z) ** order if z < 0 else 0.0, nu=nu, skew=skew),
            )
        # The heavy side lies in one piece of the density, and the two sides add up to 1.
        a, b = self._shift_and_scale(nu, skew)
        stretch = 1 + abs(skew)
        t = -abs(a) / stretch
        heavy = stretch * self._symmetric._cdf(t, nu)
        if order == 2:
            edge = stretch * t * self._symmetric._mean_below(t, nu) * (nu - 3) / (nu - 2)
            heavy = (stretch / b) ** 2 * ((1 + t * t) * heavy - edge)
        return (heavy, 1 - heavy) if skew > 0 else (1 - heavy, heavy)


class SkewGED(TwoPiece):
    """The `GED` with exponent ``nu``, skewed as `SkewT` is, by ``-1 < skew < 1``.

    rugarch's ``sged`` is the same law, with ``nu = shape`` and ``skew = (xi^2 - 1) / (xi^2 + 1)``.

    Examples
    --------
    >>> print(SkewGED().quantile([0.01, 0.99], nu=1.3391, skew=-0.094).round(2))
    [-2.72  2.41]
    """

    smooth: ClassVar[bool] = False
    _symmetric = GED()
    _domain: ClassVar = {"nu": (0, math.inf), "skew": (-1, 1)}

    def parameters(self) -> list[Parameter]:
        return [*self._symmetric.parameters(), SKEW]

    def initial_values(self) -> dict[str, float]:
        return {"nu": 1.5, "skew": 0.0}

    def _mean_size(self, nu: Any) -> Any:
        return pt.exp(pt.gammaln(2 / nu) - (pt.gammaln(1 / nu) + pt.gammaln(3 / nu)) / 2)
