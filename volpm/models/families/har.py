"""The heterogeneous autoregression of a realized variance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from volpm.data.sample import Sample, Term
from volpm.errors import DataError
from volpm.models.core.names import Named, Tensor, Tensors
from volpm.models.core.parameter import Parameter
from volpm.models.core.printing import VARIANCE, columns, dated, equation
from volpm.models.families.family import Ahead, Expected, Values
from volpm.models.families.measured import SIGMA, Measured
from volpm.models.laws import Located, Normal

LAGS = (1, 5, 22)

#: In levels, a prediction is at least this share of the 22-day mean.
FLOOR = 0.1


@dataclass(frozen=True)
class HAR(Measured):
    """Corsi's (2009) model: ``m = omega + sum(alpha[l] mean of the last l values) + pi'x``.

    The means are over 1, 5 and 22 days, and the coefficients are those of least squares. The
    measure is log-normal of ``sigma_u``, and the returns' variance is ``scale`` times its mean.
    The first 22 days only supply the lags.

    Parameters
    ----------
    measure : str
        The column of `x` with each period's realized variance, in the returns' units squared.
    log : bool
        Regress the measure's logarithm on means of logarithms, instead of levels on levels.
    quarticity : str, optional
        The column with the realized quarticity ``q``, for Bollerslev, Patton and Quaedvlieg's
        (2016) HARQ: the last value's coefficient is ``alpha[1] + gamma sqrt(q)``.

    Examples
    --------
    >>> import volpm as vp
    >>> vp.Model(HAR("rv")).labels
    ('omega', 'alpha[1]', 'alpha[5]', 'alpha[22]', 'sigma_u', 'scale')
    """

    _: KW_ONLY
    log: bool = False
    quarticity: str | None = None

    warm_up_periods: ClassVar[int] = LAGS[-1]

    @property
    def label(self) -> str:
        return f"{'log-' if self.log else ''}HAR{'Q' if self.quarticity else ''}"

    @property
    def state_units(self) -> float:
        return 0.0 if self.log else 2.0

    @property
    def own_terms(self) -> tuple[Term, ...]:
        return (*super().own_terms, *([Term(self.quarticity, 1)] if self.quarticity else []))

    def parameters(self) -> list[Parameter]:
        slopes = [Parameter("alpha", lags=LAGS)]
        slopes += [Parameter("gamma", units=-2)] if self.quarticity else []
        scale = Parameter("scale", lower=0, strict=True, role="measurement")
        return [Parameter("omega", units=self.state_units), *slopes, SIGMA, scale]

    def news(self, p: Named, e: Tensor, state: Named) -> Tensors:
        return {}

    def measurement_news(self, p: Named, value: Tensor) -> Tensors:
        return {"measure": value if self.log else pt.exp(value)}

    def step(self, p: Named, past: Named, x: Tensor) -> Tensors:
        means = {lag: past.measure.weighted(np.ones(lag)) / lag for lag in LAGS}
        m = p.omega + p.alpha @ means + x
        if self.quarticity:
            m += p.gamma * pt.sqrt(past.inputs[0]) * means[1]
        return {"m": m if self.log else pt.maximum(m, FLOOR * means[22])}

    def measurement_law(self, p: Named, state: Named, z: Tensor) -> Located:
        return Normal().at(state.m if self.log else pt.log(state.m) - p.sigma_u**2 / 2, p.sigma_u)

    def variance(self, p: Named, state: Named) -> Tensor:
        return p.scale * (pt.exp(state.m + p.sigma_u**2 / 2) if self.log else state.m)

    def state_at(self, p: Named, variance: Tensor) -> Tensors:
        mean = variance / p.scale
        return {"m": pt.log(mean) - p.sigma_u**2 / 2 if self.log else mean}

    def initial_values(self, variance: float) -> Iterator[Values]:
        omega = 0.05 * (np.log(0.5 * variance) if self.log else variance)
        point = {"omega": omega, "alpha": [0.4, 0.35, 0.2], "sigma_u": 0.6, "scale": 1.1}
        yield point | ({"gamma": 0.0} if self.quarticity else {})

    def first_regression(self, sample: Sample) -> tuple[np.ndarray, str]:
        return self._logs(sample) if self.log else np.exp(self._logs(sample)), "m"

    def check_terms(self, sample: Sample) -> None:
        super().check_terms(sample)
        if self.quarticity and (wrong := sample.columns[-1] < 0).any():
            where = sample.place(int(wrong.argmax()) - 1)
            raise DataError(f"The quarticity {self.quarticity!r} is negative {where}. Correct it.")

    def expected_ahead(self, ahead: Ahead) -> Expected:
        p, first = ahead.p, ahead.steps == 0
        if self.log:
            level = ahead.run("y:1", 0.0, 0.0)
            responses = ahead.run("y:1", 0.0, first) - level
            measure = np.exp(level + (responses**2).cumsum(axis=1) / 2)
        else:  # At this shock the measure equals its mean.
            measure = ahead.run("state:m", 0.0, p.sigma_u / 2)
        return Expected(p.scale * measure, measure)

    def equation_html(self, covariates: Sequence[Term]) -> str:
        x = f"log {self._html}" if self.log else self._html
        means = "&Sigma;<sub>l</sub> &alpha;<sub>l</sub> "
        terms = [f"{means}({dated(x, 1)} + &hellip; + {dated(x, 'l')}) / l"]
        terms += [dated(f"&gamma; &radic;q<sub>{{t}}</sub> {x}", 1)] if self.quarticity else []
        mean = equation(f"E {x}", "&omega;", *terms, *columns("&pi;", covariates))
        return f"{equation(VARIANCE, f'scale E {dated(self._html)}')}, with {mean}"
