"""Log-GARCH (Francq, Wintenberger and Zakoian, 2013): ``a = alpha + beta``, ``u = alpha log z^2``.

The log variance is ``sum(c_l log z_{t-l}^2)`` plus a bounded term, where the weights ``c_l``
depend on the signs of the shocks. So ``E s^r`` is finite when every ``E|z|^(r c_l)`` is. That
contains the paper's propositions 3.1 and 3.3, and covers negative weights.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np

from volpm.errors import ModelError
from volpm.models.families.log_garch import MEAN_LOG_SQUARE
from volpm.models.theory.aparch import Weights, active, weights_by_lag
from volpm.models.theory.forms import (
    MAX_KRONECKER,
    Condition,
    below_one,
    companion,
    spectral_radius,
)
from volpm.models.theory.logarithmic import LogForms, moving_average


class LogGarchForms(LogForms):
    @cached_property
    def weights(self) -> Weights:
        return active(weights_by_lag(self.p))

    @property
    def lags(self) -> tuple[int, ...]:
        return tuple(self.weights)

    @property
    def _symmetric(self) -> bool:
        """Whether the slopes are the same after every shock."""
        return not any(np.ndim(slope) for slope in self.slopes(np.empty(0)).values())

    def _shares(self, z: np.ndarray) -> np.ndarray:
        """How much of each alpha a shock switches on, by the family's rule for zeros."""
        at_zero = 0.0 if self.family.zeros == "floor" else 0.5
        return np.where(z == 0, at_zero, [z > 0, z < 0])

    def features(self, z: np.ndarray) -> np.ndarray:
        log_square = np.where(z == 0, MEAN_LOG_SQUARE, 2 * np.log(np.abs(z) + (z == 0)))
        return np.asarray(self._shares(z) * log_square)

    @property
    def loadings(self) -> list[Mapping[int, float]]:
        return [{lag: row[side] for lag, row in self.weights.items()} for side in (0, 1)]

    def slopes(self, z: np.ndarray) -> dict[int, Any]:
        shares = self._shares(z)
        whole = self.family.zeros != "floor" or self.law.grid.all()
        return {
            lag: up + beta if up == down and whole else [up, down] @ shares + beta
            for lag, (up, down, beta) in self.weights.items()
        }

    def filter_slopes(self, z: np.ndarray) -> dict[int, Any]:
        # An imputed log e^2 is the only news that reads the state.
        imputed = z == 0 if self.family.zeros != "floor" and not z.all() else 0.0
        return {
            lag: beta + (up + down) / 2 * imputed for lag, (up, down, beta) in self.weights.items()
        }

    @property
    def _envelope(self) -> float:
        """The sum in the paper's condition (2.7)."""
        return sum(
            max(abs(up + beta), abs(down + beta)) for up, down, beta in self.weights.values()
        )

    def _attained(self) -> np.ndarray:
        """Weights ``c_l`` that some sequence of signs gives; the extreme ones, with one lag."""
        rows = list(self.weights.values())
        if len(rows) == 1:
            up, down, beta = rows[0]
            return np.outer([up, down], [1, up + beta, down + beta]).ravel()
        return np.concatenate(
            [
                moving_average({lag: alpha[lag] + self.weights[lag][2] for lag in alpha}, alpha)
                for alpha in self.loadings
            ]
        )

    def _order_limit(self, weights: np.ndarray) -> float:
        """The order from which ``E|z|^(order c)`` is infinite for one of the weights or for 1."""
        low, high = float(weights.min()), max(float(weights.max()), 1.0)
        return min(self.law.tail_index / high, self.law.pole_index / -low if low < 0 else math.inf)

    def _bounds(self) -> np.ndarray:
        """Bounds on every weight, under (2.7): no product of slopes exceeds 1 in size."""
        rows = np.array(list(self.weights.values()))
        alphas, slopes = rows[:, :2], rows[:, :2] + rows[:, 2:]
        if slopes.min() < 0:
            return np.array([-1, 1]) * np.abs(alphas).max(axis=1).sum()
        return np.array([alphas.min(axis=1).clip(max=0).sum(), alphas.max(axis=1).clip(0).sum()])

    def _moment(self, order: float, stationary: Condition) -> Condition:
        single = len(self.lags) == 1
        if not self._symmetric and self._envelope >= 1:
            if single and self._envelope > 1 and not self.law.bounded:
                reason = "so log s^2 has a power tail, and the residuals have no moment."
                return Condition(False, f"abs(alpha + beta) exceeds 1 for one sign, {reason}")
            reason = "the sum over lags of the larger abs(alpha + beta)"
            return Condition(None, f"The conditions need {reason}, {self._envelope:.6g}, below 1.")
        limit = self._order_limit(self._attained())
        if order >= limit:
            return Condition(
                False, f"A shock enters with a power that ends moments at {limit:.4g}."
            )
        if not single and not self._symmetric:
            limit = self._order_limit(self._bounds())
            if order >= limit:
                return Condition(None, f"With several lags, the bound reaches order {limit:.4g}.")
        reach = "Every moment exists" if math.isinf(limit) else f"Moments exist below {limit:.4g}"
        return Condition(True, f"{reach} under {self.law.name}.")

    def _log_moment(self, order: float, stationary: Condition) -> Condition:
        if self._symmetric or self._envelope < 1:
            return Condition(True, "The slopes contract under any signs: all log-moments exist.")
        z, weights = self.law.quadrature
        if len(self.lags) == 1:
            (slope,) = self.slopes(z).values()
            return below_one(f"E|alpha + beta|^{order:g}", weights @ np.abs(slope) ** order)
        k, radius = math.ceil(order), math.inf
        if max(self.lags) ** k <= MAX_KRONECKER:
            signs = np.array([-1.0, 0.0, 1.0])
            slopes = {lag: a * np.ones(3) for lag, a in self.slopes(signs).items()}
            matrices = [companion({lag: a[i] for lag, a in slopes.items()}) for i in range(3)]
            # An even power needs no absolute values.
            expected = sum(
                weights[np.sign(z) == sign].sum() * reduce(np.kron, [abs(m) if k % 2 else m] * k)
                for sign, m in zip(signs, matrices, strict=True)
            )
            radius = spectral_radius(np.asarray(expected))
        if radius < 1:
            return below_one(f"The spectral radius of the expected Kronecker power {k}", radius)
        return Condition(None, f"The sufficient conditions do not reach order {order:g}.")

    def tail_index(self) -> float:
        if len(self.lags) > 1 and not self._symmetric:
            return super().tail_index()
        if self.law.bounded:
            raise ModelError(
                "Log-GARCH takes its tail from the shocks', and residuals are bounded. Fit "
                "StudentT shocks and use law='model'."
            )
        if not self._symmetric and self._envelope >= 1:
            raise ModelError(
                "The tail index needs abs(alpha + beta) < 1 for both signs; here it reaches "
                f"{self._envelope:.6g}."
            )
        return self._order_limit(self._attained())
