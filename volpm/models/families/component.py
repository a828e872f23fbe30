"""A variance that reverts to a slow trend."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from volpm.data.sample import Term
from volpm.models.core.declaration import Rivals
from volpm.models.core.names import Named, Tensor, Tensors
from volpm.models.core.parameter import Parameter
from volpm.models.core.printing import MINUS, SQUARE, VARIANCE, columns, dated, equation
from volpm.models.core.rugarch import Rugarch
from volpm.models.families.family import Family, Values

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

    def parameters(self) -> list[Parameter]:
        omega = Parameter("omega", lower=0, strict=True, units=2)
        roles = {"rho": "memory", "phi": "slope", "alpha": "slope", "beta": "memory"}
        weight = partial(Parameter, lower=0, upper=1, strict="upper")
        return [omega, *(weight(name, role=role) for name, role in roles.items())]

    def news(self, p: Named, e: Tensor, state: Named) -> Tensors:
        return {"square": e**2}

    def step(self, p: Named, past: Named, x: Tensor) -> Tensors:
        square, h, q = past.square[1], past.h[1], past.q[1]
        trend = p.omega + p.rho * q + p.phi * (square - h) + x
        return {"q": trend, "h": trend + p.alpha * (square - q) + p.beta * (h - q)}

    def variance(self, p: Named, state: Named) -> Tensor:
        return state.h

    def state_at(self, p: Named, variance: Tensor) -> Tensors:
        return {"q": variance, "h": variance}

    def constraints(self, p: Named, e: Tensor) -> Tensors:
        return {"alpha + beta <= rho": p.rho - p.alpha - p.beta, "phi <= beta": p.beta - p.phi}

    @property
    def rival_maxima(self) -> Rivals:
        return "always"

    def from_rugarch(self, theirs: Rugarch) -> Values:
        return theirs.renamed(omega="omega", rho="eta11", phi="eta21", alpha="alpha1", beta="beta1")

    def initial_values(self, variance: float) -> Iterator[Values]:
        for rho, phi, alpha, beta in STARTS:
            weights = {"rho": rho, "phi": phi, "alpha": alpha, "beta": beta}
            yield {"omega": 0.85 * (1 - rho) * variance, **weights}

    def equation_html(self, covariates: Sequence[Term]) -> str:
        q = "q<sub>{t}</sub>"
        passing = f"&alpha; ({SQUARE} {MINUS} {q}) + &beta; ({VARIANCE} {MINUS} {q})"
        trend = dated(f"&rho; {q} + &phi; ({SQUARE} {MINUS} {VARIANCE})", 1)
        trend = equation(q, "&omega;", trend, *columns("&pi;", covariates))
        return f"{equation(VARIANCE, dated(q), dated(passing, 1))}, with {trend}"
