"""The built-in laws of the shock ``z = e / s``, each with mean 0 and variance 1."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from volpm.models.core.names import Named, Tensor
from volpm.models.core.parameter import Parameter
from volpm.models.laws.base import ShockLaw, Values

DEGREES_OF_FREEDOM = Parameter("nu", lower=2.05, upper=500.0)


class BuiltIn(ShockLaw):
    """A law with closed forms. Its tails are thin unless it says otherwise."""

    smooth: ClassVar[bool] = True

    def tail_index(self, **shape: ArrayLike) -> Values:
        self._checked(shape)
        return math.inf

    def exponential_rate(self, **shape: ArrayLike) -> Values:
        return np.where(np.isfinite(self.tail_index(**shape)), 0.0, np.inf)[()]


class Normal(BuiltIn):
    """Gaussian shocks: ``f(z) = exp(-z^2 / 2) / sqrt(2 pi)``.

    Examples
    --------
    >>> print(Normal().quantile(0.01).round(4))
    -2.3263
    """

    gaussian: ClassVar[bool] = True

    def log_density(self, p: Named, z: Tensor) -> Tensor:
        return -0.5 * (z * z + math.log(2 * math.pi))

    def _density(self, z: Values) -> Values:
        return np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)

    def _cdf(self, z: Values) -> Values:
        return _special().ndtr(z)

    def _quantile(self, probability: Values) -> Values:
        return _special().ndtri(probability)

    def _mean_below(self, z: Values) -> Values:
        return -self._density(z)

    def _sample(self, rng: np.random.Generator, size: Any) -> np.ndarray:
        return rng.standard_normal(size)

    def _partial_moments(self, order: Values) -> tuple[Values, Values]:
        gamma = _special().gamma
        half = 2 ** (order / 2 - 1) * gamma((order + 1) / 2) / gamma(0.5)
        return half, half


class StudentT(BuiltIn):
    """Student's t with ``nu > 2`` degrees of freedom, scaled to variance 1.

    ``f(z) = c (1 + z^2 / (nu - 2))^(-(nu + 1) / 2)``, where
    ``c = Gamma((nu + 1) / 2) / (Gamma(nu / 2) sqrt(pi (nu - 2)))``.
    Estimates of ``nu`` lie in [2.05, 500].

    Examples
    --------
    >>> print(StudentT().quantile(0.01, nu=5).round(4))
    -2.6065
    """

    _domain: ClassVar = {"nu": (2, math.inf)}

    def parameters(self) -> list[Parameter]:
        return [DEGREES_OF_FREEDOM]

    def initial_values(self) -> dict[str, float]:
        return {"nu": 8.0}

    def log_density(self, p: Named, z: Tensor) -> Tensor:
        constant = pt.gammaln((p.nu + 1) / 2) - pt.gammaln(p.nu / 2)
        constant -= 0.5 * pt.log(math.pi * (p.nu - 2))
        return constant - (p.nu + 1) / 2 * pt.log1p(z * z / (p.nu - 2))

    def tail_index(self, **shape: ArrayLike) -> Values:
        return self._checked(shape)["nu"]

    def _density(self, z: Values, nu: Values) -> Values:
        peak = _special().poch(nu / 2, 0.5) / np.sqrt(math.pi * (nu - 2))
        return peak * np.exp(-(nu + 1) / 2 * np.log1p(z * z / (nu - 2)))

    def _cdf(self, z: Values, nu: Values) -> Values:
        return _special().stdtr(nu, z / np.sqrt(1 - 2 / nu))

    def _quantile(self, probability: Values, nu: Values) -> Values:
        return _special().stdtrit(nu, probability) * np.sqrt(1 - 2 / nu)

    def _mean_below(self, z: Values, nu: Values) -> Values:
        return -(nu - 2 + z * z) / (nu - 1) * self._density(z, nu)

    def _sample(self, rng: np.random.Generator, size: Any, nu: Values) -> np.ndarray:
        return rng.standard_normal(size) * np.sqrt((nu / 2 - 1) / rng.standard_gamma(nu / 2, size))

    def _partial_moments(self, order: Values, nu: Values) -> tuple[Values, Values]:
        # z is a Gaussian shock divided by an independent sqrt(chi-square / (nu - 2)).
        mixing = (nu / 2 - 1) ** (order / 2) / _special().poch((nu - order) / 2, order / 2)
        half = Normal()._partial_moments(order)[0] * mixing
        return half, half


class GED(BuiltIn):
    """The generalised error law with exponent ``nu > 0``: Laplace at 1, Gaussian at 2.

    ``f(z) = nu exp(-|z / k|^nu) / (2 k Gamma(1 / nu))``, where
    ``k^2 = Gamma(1 / nu) / Gamma(3 / nu)``. Estimates of ``nu`` lie in [0.25, 50].

    Examples
    --------
    >>> print(GED().quantile(0.01, nu=2).round(4))
    -2.3263
    """

    smooth: ClassVar[bool] = False
    _domain: ClassVar = {"nu": (0, math.inf)}

    def parameters(self) -> list[Parameter]:
        return [Parameter("nu", lower=0.25, upper=50.0)]

    def initial_values(self) -> dict[str, float]:
        return {"nu": 1.5}

    def log_density(self, p: Named, z: Tensor) -> Tensor:
        log_scale = 0.5 * (pt.gammaln(1 / p.nu) - pt.gammaln(3 / p.nu))
        # The inner switch keeps log(0) out of the branch that the outer one discards.
        size = pt.abs(z)
        power = pt.exp(p.nu * (pt.log(pt.switch(size <= 0, 1.0, size)) - log_scale))
        constant = pt.log(p.nu / 2) - log_scale - pt.gammaln(1 / p.nu)
        return constant - pt.switch(size <= 0, 0.0, power)

    def exponential_rate(self, **shape: ArrayLike) -> Values:
        nu = self._checked(shape)["nu"]
        return np.select([nu > 1, nu == 1], [np.inf, math.sqrt(2)], 0.0)[()]

    def _scale(self, nu: Values) -> Values:
        return np.exp(0.5 * (_special().gammaln(1 / nu) - _special().gammaln(3 / nu)))

    def _gamma_variate(self, z: Values, nu: Values) -> Values:
        """``|z / k|^nu``, whose law is Gamma(1 / nu)."""
        with np.errstate(over="ignore"):
            return np.abs(z / self._scale(nu)) ** nu

    def _density(self, z: Values, nu: Values) -> Values:
        exponent = self._gamma_variate(z, nu) + _special().gammaln(1 / nu)
        return nu / (2 * self._scale(nu)) * np.exp(-exponent)

    def _cdf(self, z: Values, nu: Values) -> Values:
        tail = _special().gammaincc(1 / nu, self._gamma_variate(z, nu)) / 2
        return np.where(z < 0, tail, 1 - tail)[()]

    def _quantile(self, probability: Values, nu: Values) -> Values:
        variate = _special().gammainccinv(1 / nu, 2 * np.minimum(probability, 1 - probability))
        return np.sign(probability - 0.5) * self._scale(nu) * variate ** (1 / nu)

    def _mean_below(self, z: Values, nu: Values) -> Values:
        share = _special().gammaincc(2 / nu, self._gamma_variate(z, nu))
        return -share * self._partial_moments(1.0, nu)[0]

    def _sample(self, rng: np.random.Generator, size: Any, nu: Values) -> np.ndarray:
        # A scale mixture of uniforms: no sign to draw, and no underflow at a large nu.
        radius = self._scale(nu) * rng.standard_gamma(1 + 1 / nu, size) ** (1 / nu)
        return radius * rng.uniform(-1, 1, size)

    def _partial_moments(self, order: Values, nu: Values) -> tuple[Values, Values]:
        half = self._scale(nu) ** order * _special().poch(1 / nu, order / nu) / 2
        return half, half


def _special() -> Any:
    """scipy.special, loaded on first use to keep start-up short."""
    from scipy import special

    return special
