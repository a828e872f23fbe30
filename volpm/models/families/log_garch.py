"""The asymmetric log-GARCH of Francq, Wintenberger and Zakoian (2012)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, Literal

import numpy as np
import pytensor.tensor as pt

from volpm.data.sample import Term
from volpm.errors import ModelError, unknown_name
from volpm.models.core.forms import (
    MAX_KRONECKER,
    Condition,
    Forms,
    Point,
    below_one,
    companion,
    spectral_radius,
)
from volpm.models.core.names import Named, Tensor, Tensors
from volpm.models.core.parameter import Parameter
from volpm.models.core.printing import LOG_VARIANCE, SQUARE, by_sign, columns
from volpm.models.families.family import Values
from volpm.models.families.logarithmic import LogForms, LogVarianceFamily, moving_average
from volpm.models.families.orders import printed, weights_by_lag
from volpm.notes import Note

#: E log z^2 for a Gaussian shock.
MEAN_LOG_SQUARE = -np.euler_gamma - math.log(2)

#: The smallest abs(e) under ``zeros="floor"``.
FLOOR = 1e-8


@dataclass(frozen=True, kw_only=True)
class LogGARCH(LogVarianceFamily):
    """Log-GARCH, with a response that depends on the sign of the shock.

    ``log s^2 = omega + sum((alpha_pos 1{e>0} + alpha_neg 1{e<0}) log e^2) + sum(beta log s^2)
    + pi'x``, with the roots of the beta polynomial outside the unit circle.

    Parameters
    ----------
    arch, garch : int or list of int
        The lags of the shocks and of the volatility: a count, or the lags themselves.
    symmetric : bool
        One ``alpha`` for both signs.
    zeros : "impute" or "floor"
        At a zero residual, "impute" replaces ``log e^2`` by ``log s^2 - 1.27``, its conditional
        expectation under Gaussian shocks, with the mean of the two alphas. "floor" is the
        paper's rule: ``abs(e)`` is at least 1e-8, and an exact zero switches on neither alpha.

    Examples
    --------
    >>> [block.name for block in LogGARCH(symmetric=True).parameters()]
    ['omega', 'alpha', 'beta']
    """

    symmetric: bool = False
    zeros: Literal["impute", "floor"] = "impute"
    smooth_in_mean: ClassVar[bool] = False
    recursion_methods = (*LogVarianceFamily.recursion_methods, "_alphas")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.zeros not in ("impute", "floor"):
            raise ModelError(unknown_name("rule for zeros", self.zeros, ("impute", "floor")))

    @property
    def label(self) -> str:
        return f"symmetric {super().label}" if self.symmetric else super().label

    @property
    def _alphas(self) -> tuple[str, ...]:
        return ("alpha",) if self.symmetric else ("alpha_pos", "alpha_neg")

    def parameters(self) -> list[Parameter]:
        alphas = [Parameter(name, lags=self.arch_lags) for name in self._alphas]
        return [Parameter("omega"), *alphas, self._beta]

    def news(self, p: Named, e: Tensor, state: Named) -> Tensors:
        zero = pt.eq(e, 0)
        if self.zeros == "floor":
            size, imputed = pt.maximum(pt.abs(e), FLOOR), 0.0
        else:
            size, imputed = pt.switch(zero, 1.0, pt.abs(e)), state.log_h + MEAN_LOG_SQUARE
        log_square = 2 * pt.log(size)
        if self.symmetric:
            return {"alpha": pt.switch(zero, imputed, log_square)}
        return {
            name: pt.switch(zero, imputed / 2, pt.switch(side, log_square, 0))
            for name, side in zip(self._alphas, (e > 0, e < 0), strict=True)
        }

    def step(self, p: Named, past: Named, x: Tensor) -> Tensors:
        shocks = sum(p[name] @ past[name] for name in self._alphas)
        return {"log_h": p.omega + shocks + p.beta @ past.log_h + x}

    def initial_values(self, variance: float) -> Iterator[dict[str, Any]]:
        # After an outlier a rival maximum may lie between the usual starts, near a beta of 0.9.
        between = [self._shared(0.1, 0.85)] if self.garch_lags else []
        for weights, betas in (*self.starting_weights(), *between):
            # log e^2 is far noisier than e^2, so half the weight moves from it to the state.
            alphas = [weight / 2 for weight in weights]
            yield self._start(variance, alphas, [b + sum(alphas) / len(betas) for b in betas], 0.0)

    def far_values(self, variance: float) -> Iterator[Values]:
        for memory, size, lean in self._far_points():
            yield self._start(variance, *self._shared(size / 3, memory), 2 * lean)

    def _start(
        self, variance: float, alphas: list[float], betas: list[float], lean: float
    ) -> Values:
        omega = (1 - sum(alphas) - sum(betas)) * math.log(variance) + 1.6 * sum(alphas)
        shares = zip(self._alphas, (1,) if self.symmetric else (1 + lean, 1 - lean), strict=True)
        return {"omega": omega, "beta": betas} | {n: [s * a for a in alphas] for n, s in shares}

    def notes(self, params: Mapping[str, float], residuals: np.ndarray) -> list[str]:
        notes: list[str] = []
        if count := int(np.count_nonzero(residuals == 0)):
            rule = {
                "impute": "log e^2 is replaced there by its conditional expectation",
                "floor": "they switch on neither alpha",
            }[self.zeros]
            notes.append(
                Note(
                    "zeros", f"{count:,} residuals are exactly zero: {rule} (zeros={self.zeros!r})."
                )
            )
        if not self.symmetric:
            notes.append(
                "The asymmetric log-GARCH is a different model in different units: rescaling "
                "the returns changes its fit."
            )
        return notes

    def closed_forms(self, point: Point) -> Forms:
        return LogGarchForms(point, floored=self.zeros == "floor")

    def equation_html(self, covariates: Sequence[Term]) -> str:
        news = by_sign("&alpha;", f"log {SQUARE}", self.symmetric)
        return printed(self, LOG_VARIANCE, news, columns("&pi;", covariates, "log {}"))


class LogGarchForms(LogForms):
    """``a = alpha + beta`` and ``u = alpha log z^2``.

    The log variance is ``sum(c_l log z_{t-l}^2)`` plus a bounded term, where the weights ``c_l``
    depend on the signs of the shocks. So ``E s^r`` is finite when every ``E|z|^(r c_l)`` is. That
    contains the paper's propositions 3.1 and 3.3, and covers negative weights.
    """

    def __init__(self, point: Point, floored: bool) -> None:
        super().__init__(point)
        self.weights, self.floored = weights_by_lag(point.p), floored

    def _shares(self, z: np.ndarray) -> np.ndarray:
        """How much of each alpha a shock switches on, by the family's rule for zeros."""
        return np.where(z == 0, 0.0 if self.floored else 0.5, [z > 0, z < 0])

    def features(self, z: np.ndarray) -> np.ndarray:
        log_square = np.where(z == 0, MEAN_LOG_SQUARE, 2 * np.log(np.abs(z) + (z == 0)))
        return np.asarray(self._shares(z) * log_square)

    @property
    def loadings(self) -> list[Mapping[int, float]]:
        return [{lag: row[side] for lag, row in self.weights.items()} for side in (0, 1)]

    def slopes(self, z: np.ndarray) -> dict[int, Any]:
        shares = self._shares(z)
        whole = not self.floored or self.law.grid.all()
        return {
            lag: up + beta if up == down and whole else [up, down] @ shares + beta
            for lag, (up, down, beta) in self.weights.items()
        }

    def filter_slopes(self, z: np.ndarray) -> dict[int, Any]:
        # An imputed log e^2 is the only news that reads the state.
        imputed = z == 0 if not self.floored and not z.all() else 0.0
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
        if self.random and self._envelope >= 1:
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
        if not single and self.random:
            limit = self._order_limit(self._bounds())
            if order >= limit:
                return Condition(None, f"With several lags, the bound reaches order {limit:.4g}.")
        reach = "Every moment exists" if math.isinf(limit) else f"Moments exist below {limit:.4g}"
        return Condition(True, f"{reach} under {self.law.name}.")

    def _log_moment(self, order: float, stationary: Condition) -> Condition:
        if not self.random or self._envelope < 1:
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
        if len(self.lags) > 1 and self.random:
            return super().tail_index()
        if self.law.bounded:
            raise ModelError(
                "Log-GARCH takes its tail from the shocks', and residuals are bounded. Fit "
                "StudentT shocks and use law='model'."
            )
        if self.random and self._envelope >= 1:
            raise ModelError(
                "The tail index needs abs(alpha + beta) < 1 for both signs; here it reaches "
                f"{self._envelope:.6g}."
            )
        return self._order_limit(self._attained())
