"""What log-GARCH and EGARCH share: a log variance that is a moving average of shock terms."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from volpm.errors import ModelError
from volpm.models.core.forms import Condition, LinearForms, dominant_root
from volpm.models.core.names import Named, Tensor, Tensors
from volpm.models.core.parameter import Parameter
from volpm.models.core.polynomials import stable_bounds, stable_roots
from volpm.models.core.quadrature import log_sum_exp
from volpm.models.families.orders import SPREAD, OrderedFamily, far_memory

#: The longest moving average that is summed.
MAX_TERMS = 2_000_000


@dataclass(frozen=True, kw_only=True)
class LogVarianceFamily(OrderedFamily):
    """A family whose state is the logarithm of the variance, free of sign constraints."""

    signed_covariates: ClassVar[bool] = True

    @property
    def _beta(self) -> Parameter:
        return Parameter("beta", lags=self.garch_lags, **stable_bounds(self.garch_lags))

    def variance(self, p: Named, state: Named) -> Tensor:
        return pt.exp(state.log_h)

    def state_at(self, p: Named, variance: Tensor) -> Tensors:
        return {"log_h": pt.log(variance)}

    def constraints(self, p: Named, e: Tensor) -> Tensors:
        return stable_roots("beta", p.beta)

    def starting_weights(self) -> Iterator[tuple[list[float], list[float]]]:
        yield from super().starting_weights()
        if self.garch_lags:  # A volatility that alternates may fit a short sample best.
            yield from (self._shared(0.01, memory) for memory in (-0.7, -0.95, -0.995))

    def _far_points(self) -> Iterator[tuple[float, float, float]]:
        """The memory, the size of the news, and its lean toward positive shocks in (-1, 1)."""
        for u, size, lean, sign, _ in SPREAD:
            yield far_memory(u) * (1 if sign > 0.3 else -1), 10 ** (2.3 * size - 2.1), 2 * lean - 1


def moving_average(slopes: Mapping[int, float], loadings: Mapping[int, float]) -> np.ndarray:
    """The weights of lags 1, 2, ... in ``loadings(B) / (1 - slopes(B))``, until they are 1e-7."""
    from scipy.signal import lfilter

    order = max([*slopes, *loadings, 1])
    root = min(max(dominant_root(slopes), 0.5), 1 - 1e-12)
    impulse = np.zeros(min(2 * order + int(math.log(1e-7) / math.log(root)), MAX_TERMS))
    impulse[[lag - 1 for lag in loadings]] = list(loadings.values())
    return np.asarray(lfilter([1], [1, *(-slopes.get(k + 1, 0) for k in range(order))], impulse))


class LogForms(LinearForms):
    """``u_i(z)`` is a sum of a few `features` of the shock, each with its `loadings` by lag."""

    @abstractmethod
    def features(self, z: np.ndarray) -> np.ndarray:
        """A row for each feature."""

    @property
    @abstractmethod
    def loadings(self) -> list[Mapping[int, float]]: ...

    def _state_of(self, variance: np.ndarray) -> np.ndarray:
        return np.asarray(np.log(variance))

    def _mean_log_variance(self) -> float:
        z, weights = self.law.quadrature
        totals = [sum(loading.values()) for loading in self.loadings]
        drift = self.p.omega + self.push + totals @ (self.features(z) @ weights)
        return float(drift / (1 - self.persistence))

    def resting_variance(self) -> float | None:
        if dominant_root(self.mean_slopes) >= 1 or abs(level := self._mean_log_variance()) > 600:
            return None
        return math.exp(level)

    def variance(self) -> float | None:
        """Nelson's (1991) product over the terms of the moving average."""
        if self.terms or self.random:
            return None
        slopes = self.mean_slopes
        terms = np.array([moving_average(slopes, loading) for loading in self.loadings]).T
        if len(terms) == MAX_TERMS:
            return None
        z, weights = self.law.quadrature
        mean = self.features(z) @ weights
        centred = self.features(z) - mean[:, None]
        squares = np.einsum("li,ij,lj->l", terms, centred * weights @ centred.T, terms)
        # Three cumulants give log E exp of a small term to about 1e-9.
        small = terms[squares < 1e-4]
        third = np.einsum("n,in,jn,kn->ijk", weights, centred, centred, centred)
        total = squares[squares < 1e-4].sum() / 2
        total += np.einsum("ijk,li,lj,lk", third, small, small, small) / 6
        large, everywhere = terms[squares >= 1e-4], self.features(self.law.grid) - mean[:, None]
        for first in range(0, len(large), 200):
            exponents = large[first : first + 200] @ everywhere + self.law.log_weights
            total += log_sum_exp(exponents).sum()
        with np.errstate(over="ignore"):
            return float(np.exp(self._mean_log_variance() + total))

    def leverage(self, stationary: Condition) -> float:
        if self.terms:
            raise ModelError(
                "With covariates the leverage covariance depends on how they move with the "
                "shocks, which the model does not say. Drop them."
            )
        if not (finite := self.log_moment(1, stationary)).holds:
            raise ModelError(f"The leverage covariance needs a finite E|log s^2|. {finite.reason}")
        # Only the first lag's terms move with the last shock.
        z, weights = self.law.quadrature
        moved = [loading.get(1, 0.0) for loading in self.loadings] @ self.features(z)
        if np.ndim(slope := self.slopes(z).get(1, 0.0)):
            moved = moved + slope * self._mean_log_variance()
        return float(weights @ ((z - weights @ z) * moved))
