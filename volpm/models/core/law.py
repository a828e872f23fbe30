"""The law of one observation given the past: tensors in a step, and numbers afterwards."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.engine.building import BUILDING
from volpm.engine.graph.reader import Reader
from volpm.errors import ModelError


def scalar(value: Any, what: str) -> pt.TensorVariable:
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
    def cdf(self, value: Any, arguments: np.ndarray) -> np.ndarray:
        """The probability of an observation at or below `value`."""

    @abstractmethod
    def quantile(self, probability: Any, arguments: np.ndarray) -> np.ndarray:
        """The inverse of `cdf`."""

    @abstractmethod
    def mean_below(self, value: Any, arguments: np.ndarray) -> np.ndarray:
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
    shocks : ShockLaw or None
        The law of ``(y - mean) / deviation``, where that is a shock law at `shape`.
    """

    mean: Any
    variance: Any
    deviation: Any
    log_variance: Any
    arguments: tuple[Any, ...]
    form: LawForm
    shocks: Any = None
    shape: Mapping[str, Any] = {}

    @abstractmethod
    def log_density(self, value: Any) -> Any:
        """The log density at a tensor, as a filter in ``update`` needs it."""
