"""A short-run GJR around a long-run variance that follows a slow covariate."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from html import escape
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from volpm.arguments import whole_number
from volpm.data.periods import Slow, frequency
from volpm.data.sample import Sample, Term
from volpm.errors import ModelError
from volpm.models.core.declaration import Rivals
from volpm.models.core.names import MAX_LAG, Named, Tensor, Tensors
from volpm.models.core.parameter import Parameter
from volpm.models.core.printing import MINUS, VARIANCE, columns, dated, equation
from volpm.models.families.family import Ahead, Expected, Family, Values

TRADING_DAYS = {"W": 5, "M": 22, "Q": 65}

#: Starting points, as the mean of the alphas, beta, theta and w. Realized variance competes with
#: the short run, and takes the last three too.
STARTS = (
    (0.075, 0.9, 0.0, 1.5),
    (0.1, 0.75, 0.0, 30.0),
    (0.035, 0.96, 0.0, 5.0),
    (0.1, 0.3, 0.0, 1.5),
    (0.035, 0.96, 0.0, 30.0),
    (0.1, 0.3, 0.7, 30.0),
)


@dataclass(frozen=True)
class GARCHMIDAS(Family):
    """Engle, Ghysels and Sohn's (2013) model: ``s^2 = g tau``.

    ``log tau = m + theta sum(weight[k] x[period - k]) + pi'x``, where the weights are proportional
    to ``(1 - k / (lags + 1))^(w - 1)``. ``g`` is a GJR of mean 1 in ``e^2 / tau``.

    Parameters
    ----------
    covariate : str, optional
        A column of `x` with a row for each period, dated anywhere in it, or for each day. Without
        it, ``x`` is the logarithm of the mean of ``e^2`` over each of the last `lags` blocks of 5,
        22 or 65 days.
    lags : int
        How many ended periods are read.
    period : str
        "W", "M" or "Q"; a week by its last day, as "W-THU"; or a column of `x` that labels periods.

    Notes
    -----
    Daily rows give their period's mean. Returns that lack `lags` periods before them are left out,
    and a gap is an error. In an update, `x` must hold all the periods that the new returns read.
    ``w`` lies between 1 and 300.

    Examples
    --------
    >>> [block.name for block in GARCHMIDAS("nfci", lags=52, period="W").parameters()]
    ['alpha_pos', 'alpha_neg', 'beta', 'm', 'theta', 'w']
    """

    covariate: str | None = None
    _: KW_ONLY
    lags: int = 12
    period: str = "M"

    signed_covariates: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.covariate, str | None) or not isinstance(self.period, str):
            raise ModelError("Write names, as in GARCHMIDAS('nfci', period='W'). Data go in x=.")
        if not self.covariate and not frequency(self.period):
            raise ModelError(
                f"Without a covariate, period is 'W', 'M' or 'Q', not {self.period!r}."
            )
        most = 260 if self.covariate else MAX_LAG // self._days
        object.__setattr__(self, "lags", whole_number("lags", self.lags, 2, most))

    @property
    def label(self) -> str:
        return f"GARCH-MIDAS({self.covariate or 'realized variance'}, {self.lags} {self.period})"

    @property
    def _days(self) -> int:
        return TRADING_DAYS[str(frequency(self.period))[0]]

    @property
    def own_terms(self) -> tuple[Term, ...]:
        if not self.covariate:
            return ()
        slow = Slow(self.covariate, self.period, self.lags)
        return tuple(Term(f"{self.covariate}[{k + 1}]", 1, slow=slow) for k in range(self.lags))

    def parameters(self) -> list[Parameter]:
        alphas = (Parameter(name, lower=0) for name in ("alpha_pos", "alpha_neg"))
        long_run = [
            Parameter("m", role="level"),
            Parameter("theta", role="covariate"),
            Parameter("w", lower=1, upper=300, role="weight"),
        ]
        return [*alphas, Parameter("beta", lower=0, upper=1, strict="upper"), *long_run]

    def news(self, p: Named, e: Tensor, state: Named) -> Tensors:
        impact = pt.switch(e < 0, p.alpha_neg, p.alpha_pos) * e**2 / state.tau
        return {"impact": impact} | ({} if self.covariate else {"square": e**2})

    def step(self, p: Named, past: Named, x: Tensor) -> Tensors:
        weights = pt.exp((p.w - 1) * np.log1p(-np.arange(1, self.lags + 1) / (self.lags + 1)))
        weights, state = weights / weights.sum(), {}
        if self.covariate:
            values = past.inputs
        else:  # A block without a move counts as the one before it.
            mean = past.square.weighted(np.ones(self._days)) / self._days
            state["log_rv"] = pt.switch(mean > 0, pt.log(mean + 1e-300), past.log_rv[1])
            values = [state["log_rv"], *(past.log_rv[k * self._days] for k in range(1, self.lags))]
        tau = pt.exp(p.m + p.theta * pt.sum(weights * pt.stack(values)) + x)
        return {"tau": tau, "g": _level(p) + past.impact[1] + p.beta * past.g[1], **state}

    def variance(self, p: Named, state: Named) -> Tensor:
        return state.g * state.tau

    def state_at(self, p: Named, variance: Tensor) -> Tensors:
        return {"tau": variance, "g": 1.0} | (
            {} if self.covariate else {"log_rv": pt.log(variance)}
        )

    def imposed_state(self, p: Named, variance: Tensor, state: Named) -> Tensors:
        return self.state_at(p, variance) | {"tau": state.tau, "g": variance / state.tau}

    def constraints(self, p: Named, e: Tensor) -> Tensors:
        return {"(alpha_pos + alpha_neg) / 2 + beta < 1": _level(p) - 1e-6}

    @property
    def rival_maxima(self) -> Rivals:
        return "always"

    def initial_values(self, variance: float) -> Iterator[Values]:
        for alpha, beta, theta, w in STARTS[:3] if self.covariate else STARTS:
            short_run = {"alpha_pos": 0.3 * alpha, "alpha_neg": 1.7 * alpha, "beta": beta}
            yield {**short_run, "m": (1 - theta) * math.log(variance), "theta": theta, "w": w}

    def log_units(self, sample: Sample) -> dict[str, float]:
        return {"theta": -math.log(sample.columns[-1].std() or 1.0)} if self.covariate else {}

    def expected_ahead(self, ahead: Ahead) -> Expected | None:
        if not self.covariate:
            return None
        p, (up, down) = ahead.p, ahead.law.partial_moments(2.0, **ahead.shape)
        powers = (p.alpha_pos * up + p.alpha_neg * down + p.beta) ** ahead.steps
        g = ahead.run("state:g", 0.0)[:, :1] * powers + _level(p) * (powers.cumsum(axis=1) - powers)
        return Expected(g * ahead.run("state:tau", 0.0))

    def equation_html(self, covariates: Sequence[Term]) -> str:
        g, tau = "g<sub>{t}</sub>", "&tau;<sub>{t}</sub>"
        slow = f"<i>{escape(self.covariate or 'log RV')}</i><sub>period{MINUS}k</sub>"
        terms = ("m", f"&theta; &Sigma;<sub>k</sub> weight<sub>k</sub>(w) {slow}")
        long_run = equation(f"log {tau}", *terms, *columns("&pi;", covariates))
        short_run = dated(f"{g} a GJR of mean 1 in e<sup>2</sup><sub>{{t}}</sub> / {tau}")
        return f"{equation(VARIANCE, dated(f'{g} {tau}'))}, with {long_run} and {short_run}"


def _level(p: Named) -> Any:
    return 1 - (p.alpha_pos + p.alpha_neg) / 2 - p.beta
