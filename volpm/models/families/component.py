"""A variance that reverts to a slow trend."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from volpm.data.sample import Term
from volpm.models.core.declaration import Rivals
from volpm.models.core.family import Family, Values
from volpm.models.core.parameter import Parameter
from volpm.models.core.printing import MINUS, SQUARE, VARIANCE, columns, dated, equation
from volpm.models.core.rugarch import Rugarch

#: Starting points, as rho, phi, alpha and beta. Real returns have maxima near each.
STARTS = (
    (0.999, 0.01, 0.08, 0.5),
    (0.975, 0.06, 0.08, 0.1),
    (0.996, 0.02, 0.07, 0.85),
    (0.9995, 0.005, 0.05, 0.93),
)


@dataclass(frozen=True)
class ComponentGARCH(Family):
    """Engle and Lee's (1999) model, in which the variance ``h`` reverts to a trend ``q``:

    ``q = omega + rho q + phi (e^2 - h) + pi'x``, and with that new ``q`` on the left,
    ``h = q[t] + alpha (e^2 - q) + beta (h - q)``.

    ``alpha + beta <= rho`` makes the trend the slower part, and ``phi <= beta`` keeps ``h``
    positive.

    Examples
    --------
    >>> [block.name for block in ComponentGARCH().parameters()]
    ['omega', 'rho', 'phi', 'alpha', 'beta']
    """

    _roles: ClassVar[Mapping[str, str]] = {"rho": "memory"}

    def parameters(self) -> list[Parameter]:
        omega = Parameter("omega", lower=0, strict=True, units=2)
        names = ("rho", "phi", "alpha", "beta")
        return [omega, *(Parameter(name, lower=0, upper=1, strict="upper") for name in names)]

    def news(self, p: Any, e: Any, state: Any) -> dict[str, Any]:
        return {"square": e**2}

    def step(self, p: Any, past: Any, x: Any) -> dict[str, Any]:
        square, h, q = past.square[1], past.h[1], past.q[1]
        trend = p.omega + p.rho * q + p.phi * (square - h) + x
        return {"q": trend, "h": trend + p.alpha * (square - q) + p.beta * (h - q)}

    def variance(self, p: Any, state: Any) -> Any:
        return state.h

    def state_at(self, p: Any, variance: Any) -> dict[str, Any]:
        return {"q": variance, "h": variance}

    def constraints(self, p: Any, e: Any) -> dict[str, Any]:
        return {"alpha + beta <= rho": p.rho - p.alpha - p.beta, "phi <= beta": p.beta - p.phi}

    @property
    def _rival_maxima(self) -> Rivals:
        return "always"

    def _from_rugarch(self, theirs: Rugarch) -> Values:
        return theirs.renamed(omega="omega", rho="eta11", phi="eta21", alpha="alpha1", beta="beta1")

    def initial_values(self, variance: float) -> Iterator[Values]:
        for rho, phi, alpha, beta in STARTS:
            weights = {"rho": rho, "phi": phi, "alpha": alpha, "beta": beta}
            yield {"omega": 0.85 * (1 - rho) * variance, **weights}

    def _printed(self, covariates: Sequence[Term]) -> str:
        q = "q<sub>{t}</sub>"
        passing = f"&alpha; ({SQUARE} {MINUS} {q}) + &beta; ({VARIANCE} {MINUS} {q})"
        trend = dated(f"&rho; {q} + &phi; ({SQUARE} {MINUS} {VARIANCE})", 1)
        trend = equation(q, "&omega;", trend, *columns("&pi;", covariates))
        return f"{equation(VARIANCE, dated(q), dated(passing, 1))}, with {trend}"
