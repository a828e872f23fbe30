"""Returns and a realized measure, in one model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from volpm.data.sample import Term
from volpm.models.core.names import Named, Tensor, Tensors
from volpm.models.core.parameter import Parameter
from volpm.models.core.printing import LOG_VARIANCE, MINUS, columns, dated, equation
from volpm.models.core.rugarch import Rugarch
from volpm.models.families.family import Ahead, Expected, Values
from volpm.models.families.measured import SIGMA, Measured
from volpm.models.laws import Located, Normal


@dataclass(frozen=True)
class RealizedGARCH(Measured):
    """Hansen, Huang and Shek's (2012) log-linear model, with ``x`` the measure:

    ``log h = omega + beta log h + gamma log x``, plus any covariates, and in the same period
    ``log x = xi + phi log h + tau1 z + tau2 (z^2 - 1) + u``, with ``u`` normal of ``sigma_u``.

    The likelihood is that of the returns and ``log x``. A forecast needs no future measure.

    Parameters
    ----------
    measure : str
        The column of `x` with each period's realized variance, in the returns' units squared.

    Examples
    --------
    >>> [block.name for block in RealizedGARCH("rv").parameters()]
    ['omega', 'beta', 'gamma', 'xi', 'phi', 'tau1', 'tau2', 'sigma_u']
    """

    starts_at_mean_square: ClassVar[bool] = True

    def parameters(self) -> list[Parameter]:
        beta = Parameter("beta", lower=-1, upper=1, strict=True)
        measurement = (Parameter(n, role="measurement") for n in ("xi", "phi", "tau1", "tau2"))
        return [Parameter("omega"), beta, Parameter("gamma"), *measurement, SIGMA]

    def news(self, p: Named, e: Tensor, state: Named) -> Tensors:
        return {}

    def measurement_news(self, p: Named, value: Tensor) -> Tensors:
        return {"log_x": value}

    def step(self, p: Named, past: Named, x: Tensor) -> Tensors:
        return {"log_h": p.omega + p.beta * past.log_h[1] + p.gamma * past.log_x[1] + x}

    def measurement_law(self, p: Named, state: Named, z: Tensor) -> Located:
        centre = p.xi + p.phi * state.log_h + p.tau1 * z + p.tau2 * (z**2 - 1)
        return Normal().at(centre, p.sigma_u)

    def variance(self, p: Named, state: Named) -> Tensor:
        return pt.exp(state.log_h)

    def state_at(self, p: Named, variance: Tensor) -> Tensors:
        return {"log_h": pt.log(variance)}

    def from_rugarch(self, theirs: Rugarch) -> Values:
        ours = theirs.renamed(omega="omega", beta="beta1", gamma="alpha1", xi="xi", phi="delta")
        return ours | theirs.renamed(tau1="eta11", tau2="eta21", sigma_u="lambda")

    def initial_values(self, variance: float) -> Iterator[Values]:
        measurement = {"phi": 1.0, "tau1": -0.05, "tau2": 0.08, "sigma_u": 0.5}
        for beta, gamma in ((0.57, 0.4), (0.85, 0.1)):
            omega = (1 - beta - gamma) * np.log(0.6 * variance) + 0.25 * gamma
            yield {"omega": omega, "beta": beta, "gamma": gamma, "xi": -0.25, **measurement}

    def expected_ahead(self, ahead: Ahead) -> Expected | None:
        """``log h`` is an autoregression, so each earlier shock brings a factor of its own."""
        p, steps = ahead.p, ahead.steps
        if not ahead.law.gaussian and np.isinf(ahead.law.exponential_rate(**ahead.shape)).any():
            return None

        def factor(weight: np.ndarray) -> np.ndarray:
            """``E exp(weight (tau1 z + tau2 z^2 + u))``. Heavier tails lack it."""
            if not ahead.law.gaussian:
                return np.where(weight == 0, 1.0, np.where(weight * p.tau2 > 0, np.inf, np.nan))
            room = np.maximum(1 - 2 * weight * p.tau2, 0.0)
            return np.exp(weight**2 * (p.tau1**2 / room + p.sigma_u**2) / 2) / np.sqrt(room)

        weights = p.gamma * (p.beta + p.gamma * p.phi) ** np.maximum(steps - 1, 0) * (steps > 0)
        variance = ahead.run("variance", 0.0, 0.0) * factor(weights).cumprod(axis=1)
        measure = np.exp(ahead.run("y:1", 0.0, 0.0)) * factor(p.phi * weights).cumprod(axis=1)
        return None if np.isnan(variance).any() else Expected(variance, measure * factor(p.phi**0))

    def equation_html(self, covariates: Sequence[Term]) -> str:
        x, z = f"log {self._html}", "z<sub>t</sub>"
        terms = dated(f"&beta; {LOG_VARIANCE} + &gamma; {x}", 1)
        shocks = f"&tau;<sub>1</sub> {z} + &tau;<sub>2</sub> ({z}<sup>2</sup> {MINUS} 1)"
        measure = equation(x, "&xi;", f"&phi; {dated(LOG_VARIANCE)}", shocks, "u<sub>t</sub>")
        return (
            f"{equation(LOG_VARIANCE, '&omega;', terms, *columns('&pi;', covariates))}, {measure}"
        )
