"""Families whose news curve is shifted away from zero: NAGARCH, and Hentschel's, which nests it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.data.sample import Term
from volpm.errors import ModelError
from volpm.models.core.forms import Forms, Point
from volpm.models.core.names import Named, Tensor, Tensors
from volpm.models.core.parameter import Parameter
from volpm.models.core.printing import MINUS, VARIANCE, columns, dated, equation
from volpm.models.core.rugarch import Rugarch
from volpm.models.families.aparch import POWER
from volpm.models.families.aparch.forms import AparchForms
from volpm.models.families.family import Family, Values
from volpm.models.families.orders import WEIGHTS

ALPHA, BETA = Parameter("alpha", lower=0), Parameter("beta", lower=0, upper=1, strict="upper")


@dataclass(frozen=True)
class NAGARCH(Family):
    """Engle and Ng's (1993) model: ``s^2 = omega + alpha (e - shift s)^2 + beta s^2 + pi'x``.

    A positive ``shift`` is the leverage effect.

    Examples
    --------
    >>> [block.name for block in NAGARCH().parameters()]
    ['omega', 'alpha', 'shift', 'beta']
    """

    def parameters(self) -> list[Parameter]:
        return [Parameter("omega", lower=0, strict=True, units=2), ALPHA, Parameter("shift"), BETA]

    def news(self, p: Named, e: Tensor, state: Named) -> Tensors:
        return {"size": (e - p.shift * pt.sqrt(state.h)) ** 2}

    def step(self, p: Named, past: Named, x: Tensor) -> Tensors:
        return {"h": p.omega + p.alpha * past.size[1] + p.beta * past.h[1] + x}

    def variance(self, p: Named, state: Named) -> Tensor:
        return state.h

    def state_at(self, p: Named, variance: Tensor) -> Tensors:
        return {"h": variance}

    def initial_values(self, variance: float) -> Iterator[Values]:
        for restart, (alpha, beta) in enumerate(WEIGHTS):
            shift = 0.0 if restart else 0.5
            omega = (1 - alpha - beta) * variance
            yield {"omega": omega, "alpha": alpha, "beta": beta - alpha * shift**2, "shift": shift}

    def from_rugarch(self, theirs: Rugarch) -> Values:
        return theirs.renamed(omega="omega", alpha="alpha1", shift="eta21", beta="beta1")

    def closed_forms(self, point: Point) -> Forms:
        return ShiftedForms(point, 0.0, 2.0)

    def equation_html(self, covariates: Sequence[Term]) -> str:
        news = f"&alpha; (e<sub>{{t}}</sub> {MINUS} shift s<sub>{{t}}</sub>)<sup>2</sup>"
        terms = dated(f"{news} + &beta; {VARIANCE}", 1)
        return equation(VARIANCE, "&omega;", terms, *columns("&pi;", covariates))


@dataclass(frozen=True)
class Hentschel(NAGARCH):
    """Hentschel's (1995) family, with ``u = z - shift`` and ``d = power``:

    ``s^d = omega + alpha s^d (abs(u) - rotation u)^d + beta s^d + pi'x``.

    It is `NAGARCH` with the rotation fixed at 0 and the power at 2, and `APARCH` without the shift.

    Examples
    --------
    >>> [block.name for block in Hentschel().parameters()]
    ['omega', 'alpha', 'shift', 'rotation', 'beta', 'power']
    """

    @property
    def state_units(self) -> str:
        return "power"

    def parameters(self) -> list[Parameter]:
        # At a rotation of 1 the news of one sign is zero, and its power has no curvature.
        rotation = Parameter("rotation", lower=-0.999, upper=0.999)
        omega = Parameter("omega", lower=0, strict=True, units="power")
        return [omega, ALPHA, Parameter("shift"), rotation, BETA, POWER]

    def news(self, p: Named, e: Tensor, state: Named) -> Tensors:
        shifted = e - p.shift * state.h ** (1 / p.power)
        return {"size": (pt.abs(shifted) - p.rotation * shifted) ** p.power}

    def variance(self, p: Named, state: Named) -> Tensor:
        return state.h ** (2 / p.power)

    def state_at(self, p: Named, variance: Tensor) -> Tensors:
        return {"h": variance ** (p.power / 2)}

    def initial_values(self, variance: float) -> Iterator[Values]:
        for power, rotation in ((1.8, 0.0), (1.0, 0.5)):
            for point in NAGARCH().initial_values(variance ** (power / 2)):
                yield point | {"rotation": rotation, "power": power}

    def from_rugarch(self, theirs: Rugarch) -> Values:
        if "lambda" not in theirs and not ("eta11" in theirs and "eta21" in theirs):
            raise ModelError("Hentschel() reads ALLGARCH and AVGARCH. Pass NAGARCH() or APARCH().")
        ours = theirs.renamed(omega="omega", alpha="alpha1", beta="beta1")
        ours |= {"shift": theirs.take("eta21", 0.0), "rotation": theirs.take("eta11", 0.0)}
        return ours | {"power": theirs.take("lambda", 1.0)}  # AVGARCH's is 1.

    def closed_forms(self, point: Point) -> Forms:
        return ShiftedForms(point, point.p.rotation, point.p.power)

    def equation_html(self, covariates: Sequence[Term]) -> str:
        state, u = "s<sup>d</sup><sub>{t}</sub>", f"z<sub>{{t}}</sub> {MINUS} shift"
        news = f"&alpha; {state} (|{u}| {MINUS} rotation ({u}))<sup>d</sup>"
        x = columns("&pi;", covariates, "{}<sup>d/2</sup>")
        return equation(state, "&omega;", dated(f"{news} + &beta; {state}", 1), *x)


class ShiftedForms(AparchForms):
    """As APARCH's, with ``a = alpha f(z)^d + beta`` for the shifted and rotated size ``f``."""

    def __init__(self, point: Point, rotation: float, power: float) -> None:
        p = point.p
        super().__init__(point, p.omega, {1: (p.alpha, p.alpha, p.beta)}, power)
        self.rotation = rotation

    def sizes(self, z: np.ndarray) -> np.ndarray:
        return np.abs(u := z - self.p.shift) - self.rotation * u

    def filter_slopes(self, z: np.ndarray) -> dict[int, Any]:
        # With the residual held, only the shift moves with the volatility.
        turn = (self.rotation - np.sign(z - self.p.shift)) * self.p.shift
        return {1: self.p.beta + self.p.alpha * self.sizes(z) ** (self.power - 1) * turn}

    @cached_property
    def mean_slopes(self) -> dict[int, float]:
        if self.power == 2 and not self.rotation:
            return {1: self.p.beta + self.p.alpha * (1 + self.p.shift**2)}
        if self.p.alpha and self.power >= self.law.tail_index:
            return {1: np.inf}
        z, weights = self.law.quadrature
        return {1: float(weights @ self.slopes(z)[1])}
