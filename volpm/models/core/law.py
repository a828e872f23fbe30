"""The law of one observation given the past: tensors in a step, and numbers afterwards."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from volpm.engine.building import BUILDING
from volpm.engine.graph.reader import Reader
from volpm.errors import ModelError
from volpm.models.core.names import Tensor

Numbers = float | np.ndarray


def scalar(value: Tensor | float, what: str) -> Tensor:
    """A number or a scalar expression as a float64 tensor."""
    try:
        tensor = pt.as_tensor_variable(np.float64(value) if type(value) in (int, float) else value)
    except (TypeError, ValueError, NotImplementedError):
        raise ModelError(f"{what} must be a number or an expression, not {value!r}.") from None
    if tensor.ndim:
        raise ModelError(f"{what} must be a scalar. Take one entry of it, as in x[0], or its sum.")
    return tensor.astype("float64")


def constant_value(tensor: pt.TensorVariable) -> float:
    """The value of a scalar that is plainly a number, and otherwise NaN."""
    with BUILDING, suppress(ModelError):  # It reads a variable.
        reading = Reader({}).output(tensor)
        if isinstance(reading, np.ndarray) and (node := reading.item()).op == "const":
            return float(node.payload)
    return np.nan


class LawForm(ABC):
    """A kind of law, as functions of its arguments. It is hashable, and holds no tensor.

    `arguments` has a leading axis over `Law.arguments`. Its other axes broadcast against `value`
    or `probability`, so each element may have a law of its own.
    """

    @property
    @abstractmethod
    def label(self) -> str:
        """The law in words, such as "StudentT"."""

    @abstractmethod
    def cdf(self, value: Numbers, arguments: np.ndarray) -> np.ndarray:
        """The probability of an observation at or below `value`."""

    @abstractmethod
    def quantile(self, probability: Numbers, arguments: np.ndarray) -> np.ndarray:
        """The inverse of `cdf`."""

    @abstractmethod
    def mean_below(self, value: Numbers, arguments: np.ndarray) -> np.ndarray:
        """``E[y 1{y <= value}]``."""

    @abstractmethod
    def sample(self, generator: np.random.Generator, arguments: np.ndarray) -> np.ndarray:
        """One draw for each element."""

    def check(self, arguments: np.ndarray) -> None:
        """Refuse a user's density that is no standardised law at these arguments."""
        return


class Law(ABC):
    """The law of one period's observation, whose attributes are scalar tensors.

    Attributes
    ----------
    mean, variance, deviation, log_variance
    arguments : tuple
        What `form` needs to know of this period.
    form : LawForm
    shape : mapping
        That of a shock law.
    marginal, covariances
        Where it is given the period's earlier returns: the law without those, and the series'
        row of the covariance matrix.
    """

    mean: Tensor
    variance: Tensor
    deviation: Tensor
    log_variance: Tensor
    arguments: tuple[Tensor, ...]
    form: LawForm
    shape: Mapping[str, Tensor] = {}
    marginal: Law | None = None
    covariances: tuple[Tensor, ...] = ()

    @abstractmethod
    def log_density(self, value: Tensor) -> Tensor:
        """The log density at a tensor, as a filter in ``update`` needs it."""

    def shock_density(self, z: Tensor) -> Tensor:
        """The log density of ``(y - mean) / deviation``."""
        return self.log_density(self.mean + self.deviation * z) + self.log_variance / 2

    def moved(self, shift: Tensor, factor: Tensor) -> Law:
        """The law of ``shift + sqrt(factor) y``."""
        return _Moved(self, shift, factor)


class _Moved(Law):
    def __init__(self, law: Law, shift: Tensor, factor: Tensor) -> None:
        self.law, self.shift, self.scale = law, scalar(shift, "The mean"), pt.sqrt(factor)
        self.mean, self.deviation = shift + self.scale * law.mean, self.scale * law.deviation
        self.variance, self.log_variance = factor * law.variance, pt.log(factor) + law.log_variance
        self.arguments, self.form = (self.shift, self.scale, *law.arguments), _MovedForm(law.form)

    def log_density(self, value: Tensor) -> Tensor:
        return self.law.log_density((value - self.shift) / self.scale) - pt.log(self.scale)


@dataclass(frozen=True)
class _MovedForm(LawForm):
    """Its arguments are the shift, the scale, and those of `form`."""

    form: LawForm

    @property
    def label(self) -> str:
        return self.form.label

    def cdf(self, value: Numbers, arguments: np.ndarray) -> np.ndarray:
        return self.form.cdf((value - arguments[0]) / arguments[1], arguments[2:])

    def quantile(self, probability: Numbers, arguments: np.ndarray) -> np.ndarray:
        return arguments[0] + arguments[1] * self.form.quantile(probability, arguments[2:])

    def mean_below(self, value: Numbers, arguments: np.ndarray) -> np.ndarray:
        own = self.form.mean_below((value - arguments[0]) / arguments[1], arguments[2:])
        return arguments[0] * self.cdf(value, arguments) + arguments[1] * own

    def sample(self, generator: np.random.Generator, arguments: np.ndarray) -> np.ndarray:
        return arguments[0] + arguments[1] * self.form.sample(generator, arguments[2:])

    def check(self, arguments: np.ndarray) -> None:
        self.form.check(arguments[2:])
