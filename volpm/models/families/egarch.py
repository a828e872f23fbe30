"""Nelson's EGARCH, estimated where it is invertible (Wintenberger and Cai, 2011)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import pytensor.tensor as pt

from volpm.models.core.orders import LEVERAGE
from volpm.models.core.parameter import Parameter
from volpm.models.families.log_garch import LogVarianceFamily

#: E|z| for a Gaussian shock.
MEAN_SIZE = math.sqrt(2 / math.pi)

INVERTIBILITY = "the empirical invertibility condition"


@dataclass(frozen=True, kw_only=True)
class EGARCH(LogVarianceFamily):
    """Exponential GARCH (Nelson, 1991).

    ``log s^2 = omega + sum(gamma z + alpha abs(z)) + sum(beta log s^2) + pi'x``, with
    ``z = e / s``. ``abs(z)`` is not centred.

    Parameters
    ----------
    arch, garch : int or list of int
        The lags of the shocks and of the volatility: a count, or the lags themselves.
    invertible : bool
        Estimate under ``alpha >= abs(gamma)`` and, for order (1,1) without covariates, under
        Wintenberger and Cai's sufficient condition that the filter forgets its start. False
        gives the unconstrained maximum, which other packages report.

    Examples
    --------
    >>> [block.name for block in EGARCH().parameters()]
    ['omega', 'gamma', 'alpha', 'beta']
    """

    invertible: bool = True
    relaxing: ClassVar[str] = (
        "The conditions for invertibility are sufficient, not necessary: EGARCH(invertible=False) "
        "gives the maximum that other packages report."
    )

    @property
    def label(self) -> str:
        return f"invertible {super().label}" if self.invertible else super().label

    def parameters(self) -> list[Parameter]:
        shocks = [Parameter(name, lags=self.arch_lags) for name in ("gamma", "alpha")]
        return [Parameter("omega"), *shocks, self._beta]

    def news(self, p: Any, e: Any, state: Any) -> dict[str, Any]:
        inverse = pt.exp(-state.log_h / 2)
        return {"z": e * inverse, "size": pt.abs(e) * inverse}

    def step(self, p: Any, past: Any, x: Any) -> dict[str, Any]:
        shocks = p.gamma @ past.z + p.alpha @ past.size
        return {"log_h": p.omega + shocks + p.beta @ past.log_h + x}

    def constraints(self, p: Any, e: Any) -> dict[str, Any]:
        constraints = super().constraints(p, e)
        if not self.invertible:
            return constraints
        for lag, alpha in p.alpha.items():
            constraints[f"alpha[{lag}] >= gamma[{lag}]"] = alpha - p.gamma[lag]
            constraints[f"alpha[{lag}] >= -gamma[{lag}]"] = alpha + p.gamma[lag]
        if self.arch_lags == self.garch_lags == (1,) and "pi" not in p:
            constraints[INVERTIBILITY] = -self.invertibility_statistic(p, e)
        return constraints

    def invertibility_statistic(self, p: Any, e: Any) -> Any:
        """The mean log Lipschitz constant of a step of order (1,1); negative is invertible."""
        beta = p.beta[1]
        # With alpha >= |gamma| the log variance never falls below omega / (1 - beta).
        slope = (p.gamma[1] * e + p.alpha[1] * pt.abs(e)) * pt.exp(-p.omega / (2 * (1 - beta))) / 2
        return pt.mean(pt.log(pt.maximum(pt.abs(beta), pt.abs(slope - beta))))

    def initial_values(self, variance: float) -> Iterator[dict[str, Any]]:
        for restart, (weights, betas) in enumerate(self.starting_weights()):
            alphas = [1.7 * weight + 0.001 for weight in weights]
            gammas = [0.0 if restart else -LEVERAGE * alpha for alpha in alphas]
            betas = [beta + 0.93 * sum(weights) / len(betas) for beta in betas]
            # The mean log variance lies below the log of the mean, and E|z| is near 0.77.
            omega = (1 - sum(betas)) * (math.log(variance) - 0.3) - 0.77 * sum(alphas)
            yield {"omega": omega, "gamma": gammas, "alpha": alphas, "beta": betas}

    def backcast_news(self, p: Any, variance: Any) -> dict[str, Any]:
        return {"z": 0.0, "size": MEAN_SIZE}
