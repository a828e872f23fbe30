"""The law of the shocks as weighted points, so that an expectation is one sum."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from volpm.arguments import random_generator
from volpm.errors import DataError
from volpm.models.model import Model

# The trapezoid rule in t, for |z| = exp(sinh(t)), takes a pole at 0 and a power tail in its stride.
_STEP = 0.005
_T = np.arange(-4.4, 6.4, _STEP)
_GRID = np.concatenate([-np.exp(np.sinh(_T)), np.exp(np.sinh(_T))])
_LOG_WIDTHS = np.tile(np.sinh(_T) + np.log(_STEP * np.cosh(_T)), 2)


def log_sum_exp(terms: np.ndarray) -> np.ndarray:
    """``log(sum(exp(terms)))`` over the last axis."""
    top = np.nan_to_num(terms.max(axis=-1, keepdims=True), neginf=0.0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(terms - top).sum(axis=-1)) + top[..., 0])


class Law(ABC):
    """Independent shocks with mean square 1.

    Attributes
    ----------
    grid, log_weights : arrays
        Points that reach far enough into the tails for any moment that exists.
    tail_index, pole_index : float
        ``E|z|^k`` is finite exactly for ``-pole_index < k < tail_index``.
    exponential_rate : float
        ``E exp(c |z|)`` is finite for ``c`` below it.
    """

    name: str
    bounded: bool
    grid: np.ndarray
    tail_index = pole_index = exponential_rate = math.inf

    @property
    @abstractmethod
    def log_weights(self) -> np.ndarray: ...

    @abstractmethod
    def draw(self, size: int, seed: int | None) -> np.ndarray:
        """Independent draws."""

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """The points that matter to a function that grows like a low power, and their weights."""
        size = np.abs(self.grid)
        kept = (self.log_weights + 8 * np.log1p(size) > -45) & (size < 1e30)
        weights = np.exp(self.log_weights[kept])
        return self.grid[kept], weights / weights.sum()

    def partial_moments(self, order: float) -> tuple[float, float]:
        """``E[|z|^order; z > 0]`` and ``E[|z|^order; z < 0]``."""
        terms = np.abs(self.grid) ** order * np.exp(self.log_weights)
        return float(terms[self.grid > 0].sum()), float(terms[self.grid < 0].sum())


class ModelLaw(Law):
    """The model's own shock law, at the shape in `theta`."""

    bounded, grid, pole_index = False, _GRID, 1.0

    def __init__(self, model: Model, theta: np.ndarray) -> None:
        self._law = law = model.shocks
        self._shape = {
            block.name: float(theta[model.labels.index(block.name)]) for block in law.parameters()
        }
        self.name = f"{type(law).__name__} shocks"
        self.tail_index = float(law.tail_index(**self._shape))
        self.exponential_rate = float(law.exponential_rate(**self._shape))

    @cached_property
    def log_weights(self) -> np.ndarray:
        kernel = self._law.local_program().values("term")
        logs = kernel([0, 0, *self._shape.values()], [_GRID])[1][0]
        return np.asarray(np.fmax(logs, -np.inf) + _LOG_WIDTHS)  # NaN is outside the support.

    def draw(self, size: int, seed: int | None) -> np.ndarray:
        return self._law.sample(size, seed=seed, **self._shape)

    def partial_moments(self, order: float) -> tuple[float, float]:
        upper, lower = self._law.partial_moments(order, **self._shape)
        return float(upper), float(lower)


class ResidualLaw(Law):
    """Draws with replacement from standardised residuals, rescaled to mean square 1."""

    name, bounded = "the residuals", True

    def __init__(self, z: np.ndarray) -> None:
        if not z.any():
            raise DataError("Every residual is zero, so they give no law. Use law='model'.")
        self.grid = z / math.sqrt(np.mean(z**2))

    @property
    def log_weights(self) -> np.ndarray:
        return np.full(len(self.grid), -math.log(len(self.grid)))

    def draw(self, size: int, seed: int | None) -> np.ndarray:
        return random_generator(seed).choice(self.grid, size)
