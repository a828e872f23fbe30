"""A volatility that follows the score of Student's t."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from volpm.data.sample import Term
from volpm.models.core.names import Named, Tensor, Tensors
from volpm.models.core.parameter import Parameter
from volpm.models.core.printing import MINUS, columns, dated, equation
from volpm.models.families.family import Ahead, Expected, Family, Values
from volpm.models.laws import ShockLaw, StudentT


@dataclass(frozen=True)
class BetaTEGARCH(Family):
    """Harvey's (2013) Beta-t-EGARCH: ``e = exp(omega + l) t``, with ``t`` Student's of ``nu``.

    ``l = beta l + kappa u + leverage sign(-e) (u + 1) + pi'x``, where the score
    ``u = (nu + 1) t^2 / (nu + t^2) - 1`` is bounded, so no outlier moves the volatility far.
    Its shocks are always `StudentT`.

    Examples
    --------
    >>> import volpm as vp
    >>> vp.Model(BetaTEGARCH()).labels
    ('omega', 'beta', 'kappa', 'leverage', 'nu')
    """

    signed_covariates: ClassVar[bool] = True
    #: The leverage term jumps at a zero residual.
    smooth_in_mean: ClassVar[bool] = False
    required_law: ClassVar[type[ShockLaw]] = StudentT

    def parameters(self) -> list[Parameter]:
        beta = Parameter("beta", lower=-1, upper=1, strict=True)
        return [Parameter("omega"), beta, Parameter("kappa"), Parameter("leverage")]

    def news(self, p: Named, e: Tensor, state: Named) -> Tensors:
        # u + 1, written so that each period needs one exponential and one division.
        size = (p.nu + 1) * e**2 / (p.nu * pt.exp(2 * (p.omega + state.l)) + e**2)
        return {"score": size - 1, "fall": pt.sign(-e) * size}

    def step(self, p: Named, past: Named, x: Tensor) -> Tensors:
        return {"l": p.beta * past.l[1] + p.kappa * past.score[1] + p.leverage * past.fall[1] + x}

    def variance(self, p: Named, state: Named) -> Tensor:
        return pt.exp(2 * (p.omega + state.l) + pt.log(p.nu / (p.nu - 2)))

    def state_at(self, p: Named, variance: Tensor) -> Tensors:
        return {"l": (pt.log(variance) - pt.log(p.nu / (p.nu - 2))) / 2 - p.omega}

    def initial_values(self, variance: float) -> Iterator[Values]:
        for beta, kappa in ((0.98, 0.04), (0.8, 0.08), (0.998, 0.015)):
            omega = np.log(0.6 * variance) / 2
            yield {"omega": omega, "beta": beta, "kappa": kappa, "leverage": 0.0}

    def expected_ahead(self, ahead: Ahead) -> Expected:
        """``(u + 1) / (nu + 1)`` is Beta(1/2, nu/2), whose exponential moments are Kummer's."""
        from scipy.special import hyp1f1

        p = ahead.p
        reach = 2 * (p.nu + 1) * p.beta ** np.maximum(ahead.steps - 1, 0) * (ahead.steps > 0)
        sides = (hyp1f1(0.5, (p.nu + 1) / 2, reach * (p.kappa + s * p.leverage)) for s in (1, -1))
        return Expected(ahead.run("variance", 0.0) * np.cumprod(sum(sides) / 2, axis=1))

    def equation_html(self, covariates: Sequence[Term]) -> str:
        state, u = "l<sub>{t}</sub>", "u<sub>{t}</sub>"
        fall = f"leverage sign({MINUS}e<sub>{{t}}</sub>) ({u} + 1)"
        terms = dated(f"&beta; {state} + &kappa; {u} + {fall}", 1)
        scale = dated(
            f"s<sub>{{t}}</sub> = exp(&omega; + {state}) &radic;(&nu; / (&nu; {MINUS} 2))"
        )
        recursion = equation(state, terms, *columns("&pi;", covariates))
        return f"{scale}, with {recursion} and u the score of l"
