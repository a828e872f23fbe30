"""The closed forms of APARCH: ``h = s^d`` and ``a = alpha |z|^d + beta``."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.forms import (
    MAX_KRONECKER,
    Condition,
    LinearForms,
    Point,
    below_one,
    companion,
    spectral_radius,
)
from volpm.models.core.quadrature import log_sum_exp
from volpm.models.families.orders import Weights


class AparchForms(LinearForms):
    def __init__(self, point: Point, omega: float, weights: Weights, power: float) -> None:
        super().__init__(point)
        self.omega, self.weights, self.power = omega, weights, power

    def _state_of(self, variance: np.ndarray) -> np.ndarray:
        return variance ** (self.power / 2)

    def sizes(self, z: np.ndarray) -> np.ndarray:
        """What the power is taken of."""
        return np.abs(z)

    def slopes(self, z: np.ndarray) -> dict[int, Any]:
        size = self.sizes(z) ** self.power
        return {
            lag: np.where(z > 0, up, down) * size + beta if up or down else beta
            for lag, (up, down, beta) in self.weights.items()
        }

    def filter_slopes(self, z: np.ndarray) -> dict[int, Any]:
        return {lag: beta for lag, (_, _, beta) in self.weights.items() if beta}

    @cached_property
    def mean_slopes(self) -> dict[int, float]:
        upper, lower = self.law.partial_moments(self.power)
        if self.power == 2:
            lower = 1 - upper  # exactly, so that alpha + beta = 1 is not rounded below 1
        return {
            lag: beta + (up if self.power == 2 and up == down else _dot(up, upper, down, lower))
            for lag, (up, down, beta) in self.weights.items()
        }

    def resting_variance(self) -> float | None:
        if self.persistence >= 1 or self.degenerate:
            return None
        return float(((self.omega + self.push) / (1 - self.persistence)) ** (2 / self.power))

    def contracts_in_mean(self) -> bool:
        # Jensen's inequality is strict, so an integrated model counts (Bougerol and Picard, 1992).
        return self.persistence <= 1

    def _log_slope_moment(self, lag: int, k: float) -> float:
        """``log E a^k``, computed in logarithms because the tails decide it."""
        up, down, beta = self.weights[lag]
        if (up or down) and k * self.power >= self.law.tail_index:
            return math.inf
        z = self.law.grid
        with np.errstate(divide="ignore"):
            news = np.log(np.where(z > 0, up, down)) + self.power * np.log(self.sizes(z))
            return float(log_sum_exp(k * np.logaddexp(news, np.log(beta)) + self.law.log_weights))

    def _slope_moment(self, lag: int, k: float) -> float:
        return (
            self.mean_slopes[lag] if k == 1 else math.exp(min(self._log_slope_moment(lag, k), 700))
        )

    def _whole_moment(self, k: int) -> Condition | None:
        """Whether ``E h^k`` is finite, by Ling and McAleer's (2002) Kronecker condition."""
        if k == 1:
            return below_one("The persistence", self.persistence)
        if k < 1 or max(self.lags) ** k > MAX_KRONECKER or k * self.power >= self.law.tail_index:
            return None
        still = companion({lag: row[2] for lag, row in self.weights.items()})
        moments = [self.law.partial_moments(j * self.power) for j in range(1, k + 1)]
        expected = 0.0
        for side in (0, 1):
            moving = companion({lag: row[side] for lag, row in self.weights.items()})
            moving[:, 1:] = 0
            # The coefficients of (still + w moving) to the Kronecker power k, a polynomial in w.
            terms: list[Any] = [np.ones((1, 1))]
            for _ in range(k):
                kept, raised = ([np.kron(t, m) for t in terms] for m in (still, moving))
                terms = [kept[0], *map(np.add, kept[1:], raised), raised[-1]]
            shares = [0.5, *(pair[side] for pair in moments)]
            expected += sum(share * term for share, term in zip(shares, terms, strict=True))
        name = f"The spectral radius of the companion matrix's expected Kronecker power {k}"
        return below_one(name, spectral_radius(np.asarray(expected)))

    def _moment(self, order: float, stationary: Condition) -> Condition:
        k = order / self.power
        if len(self.lags) == 1 and k != 1:
            name = f"E (alpha |z|^{self.power:.4g} + beta)^{k:.4g}"
            return below_one(name, self._slope_moment(self.lags[0], k))
        # A higher moment implies this one, which implies a lower one.
        above = self._whole_moment(math.ceil(k))
        if above is not None and (above.holds or k.is_integer()):
            return above
        below = self._whole_moment(math.ceil(k) - 1)
        if below is not None and not below.holds:
            return below
        moments = [self._slope_moment(lag, k) for lag in self.lags]
        # (sum a)^k lies between sum(a^k) and Minkowski's bound.
        if (bound := sum(moment ** min(1, 1 / k) for moment in moments)) < 1:
            return below_one("Minkowski's bound on the slopes", bound)
        if k > 1 and sum(moments) >= 1:
            return below_one(f"The sum over lags of E (alpha |z|^d + beta)^{k:.4g}", sum(moments))
        return Condition(
            None,
            "With several lags, the exact condition is computed for low multiples of the power, "
            f"and the bounds do not decide order {order:g}.",
        )

    def _log_moment(self, order: float, stationary: Condition) -> Condition:
        if not stationary.holds:
            return stationary
        return Condition(True, "A stationary APARCH has a small moment, so every log-moment.")

    def _binomial(self) -> bool:
        return len(self.lags) == 1 and not self.terms

    def variance(self) -> float | None:
        if self.power == 2:
            return self.resting_variance()
        if not self._binomial() or not (2 / self.power).is_integer():
            return None
        terms = [1.0]  # E (a h)^j; expanding E (omega + a h)^k gives the next
        for k in range(1, round(2 / self.power) + 1):
            slope = self._slope_moment(self.lags[0], k)
            lower = sum(math.comb(k, j) * self.omega ** (k - j) * t for j, t in enumerate(terms))
            terms.append(slope * lower / (1 - slope))
        return float(lower / (1 - slope))

    def variance_terms(self, variance: np.ndarray, z: np.ndarray) -> np.ndarray:
        if not self._binomial():
            return variance
        # E h^k (1 - E a^k) = E[h^k - (h - omega)^k], whose tail is lighter by one power of h.
        k, h = 2 / self.power, self._state_of(variance)
        excess = variance - np.maximum(h - self.omega, 0) ** k
        return np.asarray(excess / (1 - self._slope_moment(self.lags[0], k)))

    def tail_index(self) -> float:
        from scipy.optimize import brentq

        if len(self.lags) > 1:
            return super().tail_index()
        (lag,), limit = self.lags, self.law.tail_index

        def kesten(order: float) -> float:
            return self._log_slope_moment(lag, order / self.power)

        low, high = 1e-7, min(limit * (1 - 1e-9), 1e4)
        if kesten(low) >= 0:
            raise ModelError("The process is too close to non-stationarity to have a tail index.")
        if kesten(high) < 0:
            return limit
        return float(brentq(kesten, low, high))


def _dot(up: float, upper: float, down: float, lower: float) -> float:
    """A zero weight cancels an infinite moment."""
    return (up and up * upper) + (down and down * lower)
