"""A standardised shock law, and the same law at a mean and a deviation."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from volpm.arguments import random_generator
from volpm.errors import ModelError, unknown_name
from volpm.models.core.law import Law, LawForm, scalar
from volpm.models.core.names import Named
from volpm.models.core.parameter import Parameter

Values = Any  # a float, or an array of the arguments' broadcast shape


class ShockLaw(ABC):
    """A family of laws with mean 0 and variance 1.

    The numeric methods take the shape parameters as keywords. These may be arrays that broadcast
    (except in `expect`), and may lie wherever the law is defined: the bounds in `parameters`
    confine estimates only.

    Attributes
    ----------
    gaussian : bool
        The likelihood is the Gaussian quasi-likelihood.
    smooth : bool
        The log density has a usable second derivative at 0.
    """

    gaussian: ClassVar[bool] = False
    smooth: ClassVar[bool] = True
    _domain: ClassVar[dict[str, tuple[float, float]]] = {}  # an open interval for each shape

    def parameters(self) -> list[Parameter]:
        """The shape parameters, with the bounds that an estimate may reach."""
        return []

    def initial_values(self) -> dict[str, float]:
        """The shape from which an optimiser starts."""
        return {}

    @abstractmethod
    def log_density(self, p: Any, z: Any) -> Any:
        """The log density at the tensor `z`; the shape parameters are attributes of `p`."""

    @property
    def label(self) -> str:
        """The name in reports."""
        return type(self).__name__

    def at(self, mean: Any, deviation: Any, **shape: Any) -> Located:
        """The law of ``mean + deviation z``. Each argument is a number or a scalar expression."""
        return Located(self, mean, deviation, shape)

    def density(self, z: ArrayLike, **shape: ArrayLike) -> Values:
        """The density at `z`."""
        return self._density(np.asarray(z, dtype=float), **self._checked(shape))

    def cdf(self, z: ArrayLike, **shape: ArrayLike) -> Values:
        """The probability of a shock at or below `z`."""
        return self._cdf(np.asarray(z, dtype=float), **self._checked(shape))

    def quantile(self, probability: ArrayLike, **shape: ArrayLike) -> Values:
        """The inverse of `cdf`, for a probability strictly between 0 and 1."""
        return self._quantile(_inside("probability", probability, 0, 1), **self._checked(shape))

    def tail_mean(self, probability: ArrayLike, **shape: ArrayLike) -> Values:
        """``E[z | z <= quantile(probability)]``, a negative number."""
        mass, values = _inside("probability", probability, 0, 1), self._checked(shape)
        return self._mean_below(self._quantile(mass, **values), **values) / mass

    def sample(self, size: int | tuple[int, ...], *, seed: Any, **shape: ArrayLike) -> np.ndarray:
        """Independent draws. `seed` is an integer, a NumPy generator or None."""
        values = self._checked(shape)
        try:
            for value in values.values():
                np.broadcast_to(value, size)
        except (TypeError, ValueError):
            raise ModelError(
                f"Cannot draw size={size!r}: give counts to which the shape parameters broadcast."
            ) from None
        return self._sample(random_generator(seed), size, **values)

    def partial_moments(self, order: ArrayLike, **shape: ArrayLike) -> tuple[Values, Values]:
        """``E[max(z, 0)^order]`` and ``E[max(-z, 0)^order]``; inf where they do not exist.

        Order 0 gives the probabilities of a positive and of a negative shock.
        """
        power = _inside("order", order, -1, math.inf)
        exists = power < self.tail_index(**shape)
        upper, lower = self._partial_moments(np.where(exists, power, 0.0), **self._checked(shape))
        return np.where(exists, upper, np.inf)[()], np.where(exists, lower, np.inf)[()]

    def expect(self, function: Callable[[float], float], **shape: float) -> float:
        """``E[function(z)]`` by quadrature; the function may jump or have a pole at 0.

        Raises ModelError if the quadrature fails. It cannot prove that an expectation exists:
        `tail_index` and `exponential_rate` do.
        """
        from scipy.integrate import quad

        values = self._checked(shape)
        if any(np.ndim(value) for value in values.values()):
            raise ModelError("Give expect one number for each shape parameter, not an array.")

        def integrand(z: float) -> float:
            weight = self._density(np.float64(z), **values)
            return function(z) * weight if weight > 0 else 0.0

        total = 0.0
        for left, right in pairwise([-math.inf, -2.0, 0.0, 2.0, math.inf]):
            try:
                with np.errstate(over="ignore"):
                    part, error, _, *trouble = quad(
                        integrand, left, right, epsabs=1e-11, epsrel=1e-10, limit=200, full_output=1
                    )
            except OverflowError:
                part, error, trouble = math.inf, math.inf, []
            accurate = math.isfinite(part) and error <= 1e-6 * max(1.0, abs(part))
            if not accurate or "divergent" in "".join(trouble):
                raise ModelError(
                    f"The expectation under {self!r} does not converge. Check with tail_index or "
                    "exponential_rate that it exists."
                )
            total += part
        return total

    def tail_index(self, **shape: ArrayLike) -> Values:
        """``E|z|^k`` is finite exactly for ``k`` below this number."""
        self._checked(shape)
        return math.inf

    def exponential_rate(self, **shape: ArrayLike) -> Values:
        """The supremum of the ``c`` for which ``E exp(c |z|)`` is finite."""
        return np.where(np.isfinite(self.tail_index(**shape)), 0.0, np.inf)[()]

    def _names(self, shape: Mapping[str, Any]) -> tuple[str, ...]:
        """The names of the shape parameters in order, which `shape` must hold exactly."""
        names = _shape_names(self)
        for name in shape:
            if name not in names:
                raise ModelError(unknown_name(f"shape parameter of {self!r}", name, names))
        for name in names:
            if name not in shape:
                raise ModelError(f"{self!r} needs its shape: pass {name}=...")
        return names

    def _checked(self, shape: Mapping[str, Any]) -> dict[str, Values]:
        line = (-math.inf, math.inf)
        return {n: _inside(n, shape[n], *self._domain.get(n, line)) for n in self._names(shape)}

    # Each law supplies these for checked arguments; _mean_below(x) is E[z 1{z <= x}].
    _density: Callable[..., Values]
    _cdf: Callable[..., Values]
    _quantile: Callable[..., Values]
    _mean_below: Callable[..., Values]
    _sample: Callable[..., np.ndarray]
    _partial_moments: Callable[..., tuple[Values, Values]]


class Located(Law):
    """The law of ``mean + deviation z``, for a shock ``z``. `ShockLaw.at` makes one."""

    shocks: ShockLaw

    def __init__(
        self, shocks: ShockLaw, mean: Any, deviation: Any, shape: Mapping[str, Any]
    ) -> None:
        where = f"{shocks.label}().at"
        self.shocks, self.form = shocks, LocatedForm(shocks)
        self.mean = scalar(mean, f"The mean in {where}")
        self.deviation = scalar(deviation, f"The deviation in {where}")
        # The logarithm of the square would hide a negative deviation.
        self.variance, self.log_variance = self.deviation**2, 2 * pt.log(self.deviation)
        self.shape = {n: scalar(shape[n], f"{n} in {where}") for n in shocks._names(shape)}
        self.arguments = (self.mean, self.deviation, *self.shape.values())

    @classmethod
    def of_variance(
        cls, shocks: ShockLaw, mean: Any, variance: Any, shape: Mapping[str, Any]
    ) -> Located:
        """The same law from its variance, as a family gives it."""
        variance = scalar(variance, "The variance")
        law = cls(shocks, mean, pt.sqrt(variance), shape)
        law.variance, law.log_variance = variance, pt.log(variance)
        return law

    def log_density(self, value: Any) -> Any:
        p, z = Named("shape parameter", dict(self.shape)), (value - self.mean) / self.deviation
        return self.shocks.log_density(p, z) - self.log_variance / 2


@dataclass(frozen=True)
class LocatedForm(LawForm):
    """A shock law as a function of the mean, the deviation and the shape."""

    shocks: ShockLaw

    @property
    def label(self) -> str:
        return self.shocks.label

    def _split(self, arguments: np.ndarray) -> tuple[Values, Values, dict[str, Values]]:
        mean, deviation, *values = arguments
        shape = self.shocks._checked(dict(zip(_shape_names(self.shocks), values, strict=True)))
        return mean, np.where(deviation < 0, np.nan, deviation), shape

    def cdf(self, value: Any, arguments: np.ndarray) -> np.ndarray:
        mean, deviation, shape = self._split(arguments)
        return self.shocks._cdf((value - mean) / deviation, **shape)

    def quantile(self, probability: Any, arguments: np.ndarray) -> np.ndarray:
        mean, deviation, shape = self._split(arguments)
        return mean + deviation * self.shocks.quantile(probability, **shape)

    def mean_below(self, value: Any, arguments: np.ndarray) -> np.ndarray:
        mean, deviation, shape = self._split(arguments)
        z, law = (value - mean) / deviation, self.shocks
        return mean * law._cdf(z, **shape) + deviation * law._mean_below(z, **shape)

    def sample(self, generator: np.random.Generator, arguments: np.ndarray) -> np.ndarray:
        mean, deviation, shape = self._split(arguments)
        return mean + deviation * self.shocks._sample(generator, deviation.shape, **shape)


@lru_cache(maxsize=256)
def _shape_names(law: ShockLaw) -> tuple[str, ...]:
    blocks = law.parameters()
    if not isinstance(blocks, list | tuple) or not all(isinstance(b, Parameter) for b in blocks):
        raise ModelError(f"{law.label}.parameters() must return a list of vp.Parameter.")
    for block in blocks:
        if block.lags is not None:
            raise ModelError(
                f"The shape parameters of {law.label} must be scalars. Declare one vp.Parameter "
                f"for each entry of {block.name}, without size or lags."
            )
    return tuple(block.name for block in blocks)


def _inside(name: str, value: ArrayLike, lower: float, upper: float) -> Values:
    """`value` as floats, all strictly between the two ends."""
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a number or an array, not {value!r}.") from None
    valid = (lower < values) & (values < upper)
    if not valid.all():
        raise ModelError(
            f"{name} must lie strictly between {lower} and {upper}, not at {values[~valid][0]:g}."
        )
    return values[()]
