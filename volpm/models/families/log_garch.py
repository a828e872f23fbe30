"""The asymmetric log-GARCH of Francq, Wintenberger and Zakoian (2013)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pytensor.tensor as pt

from volpm.errors import ModelError, unknown_name
from volpm.models.core.orders import OrderedFamily, stable_bounds, stable_roots
from volpm.models.core.parameter import Parameter

#: E log z^2 for a Gaussian shock.
MEAN_LOG_SQUARE = -np.euler_gamma - math.log(2)

#: The smallest abs(e) under ``zeros="floor"``.
FLOOR = 1e-8


@dataclass(frozen=True, kw_only=True)
class LogVarianceFamily(OrderedFamily):
    """A family whose state is the logarithm of the variance, free of sign constraints."""

    signed_covariates: ClassVar[bool] = True

    @property
    def _beta(self) -> Parameter:
        return Parameter("beta", lags=self.garch_lags, **stable_bounds(self.garch_lags))

    def variance(self, p: Any, state: Any) -> Any:
        return pt.exp(state.log_h)

    def state_at(self, p: Any, variance: Any) -> dict[str, Any]:
        return {"log_h": pt.log(variance)}

    def constraints(self, p: Any, e: Any) -> dict[str, Any]:
        return stable_roots("beta", p.beta)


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

    def news(self, p: Any, e: Any, state: Any) -> dict[str, Any]:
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

    def step(self, p: Any, past: Any, x: Any) -> dict[str, Any]:
        shocks = sum(p[name] @ past[name] for name in self._alphas)
        return {"log_h": p.omega + shocks + p.beta @ past.log_h + x}

    def initial_values(self, variance: float) -> Iterator[dict[str, Any]]:
        q, p = len(self.arch_lags), len(self.garch_lags)
        # After an outlier a rival maximum may lie between the usual starts, near a beta of 0.9.
        between = [([0.1 / max(q, 1)] * q, [0.85 / p] * p)] if p else []
        for weights, betas in (*self.starting_weights(), *between):
            # log e^2 is far noisier than e^2, so half the weight moves from it to the state.
            alphas = [weight / 2 for weight in weights]
            betas = [beta + sum(alphas) / len(betas) for beta in betas]
            omega = (1 - sum(alphas) - sum(betas)) * math.log(variance) + 1.6 * sum(alphas)
            yield {"omega": omega, "beta": betas, **dict.fromkeys(self._alphas, alphas)}

    def notes(self, params: Mapping[str, float], residuals: np.ndarray) -> list[str]:
        notes = []
        if count := int(np.count_nonzero(residuals == 0)):
            rule = {
                "impute": "log e^2 is replaced there by its conditional expectation",
                "floor": "they switch on neither alpha",
            }[self.zeros]
            notes.append(f"{count:,} residuals are exactly zero: {rule} (zeros={self.zeros!r}).")
        if not self.symmetric:
            notes.append(
                "The asymmetric log-GARCH is a different model in different units: rescaling "
                "the returns changes its fit."
            )
        return notes
