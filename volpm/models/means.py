"""The conditional mean of the returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, Literal

import numpy as np
import pytensor.tensor as pt

from volpm.data.sample import Term
from volpm.errors import ModelError, unknown_name
from volpm.models.core.covariates import declare, terms_of
from volpm.models.core.names import Named, Tensor, Tensors, order_lags, order_text
from volpm.models.core.parameter import Parameter
from volpm.models.core.polynomials import stable_bounds, stable_roots
from volpm.models.core.printing import LOG_VARIANCE, VARIANCE, columns, dated, lagged

#: Each way for volatility to enter the mean, with the units of its coefficient and its HTML.
IN_MEAN = {
    "variance": (lambda variance: variance, -1.0, VARIANCE),
    "volatility": (pt.sqrt, 0.0, "s<sub>{t}</sub>"),
    "log": (pt.log, 1.0, LOG_VARIANCE),
}


@dataclass(frozen=True, kw_only=True)
class Mean:
    """``mu + sum(ar y) + sum(ma e) + coef'x + premium g(s^2)``, with any of its terms left out."""

    ar: Any = field(default=(), init=False, repr=False)
    ma: Any = field(default=(), init=False, repr=False)
    regressors: Any = ()
    in_mean: Literal["variance", "volatility", "log"] | None = None
    intercept: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "ar", order_lags("ar", self.ar))
        object.__setattr__(self, "ma", order_lags("ma", self.ma))
        object.__setattr__(self, "regressors", declare(self.regressors))
        if self.in_mean is not None and self.in_mean not in IN_MEAN:
            raise ModelError(unknown_name("form of volatility in mean", self.in_mean, IN_MEAN))
        if any(term.form == "variance" for term in self.terms):
            raise ModelError(
                "form='variance' is for the volatility. A regressor enters as 'level'."
            )

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return terms_of(self.regressors)

    @cached_property
    def is_zero(self) -> bool:
        return not any(block.labels for block in self.parameters())

    @property
    def label(self) -> str:
        name = "constant" if self.intercept else "zero"
        if self.ar or self.ma:
            name = f"ARMA({order_text(self.ar)},{order_text(self.ma)})"
        extras = ["regressors"] if self.terms else []
        if self.in_mean:
            extras.append("log variance" if self.in_mean == "log" else self.in_mean)
        return f"{name} mean" + (f" with {' and '.join(extras)}" if extras else "")

    def equation_html(self) -> list[str]:
        """The terms in HTML."""
        terms = ["&mu;"] if self.intercept else []
        terms += lagged({"ar": "y<sub>{t}</sub>"}, self.ar)
        terms += lagged({"ma": "e<sub>{t}</sub>"}, self.ma) + columns("coef", self.terms)
        return [*terms, f"premium {dated(IN_MEAN[self.in_mean][2])}"] if self.in_mean else terms

    def parameters(self) -> list[Parameter]:
        blocks = [Parameter("mu", units=1, role="intercept")] if self.intercept else []
        blocks += [
            Parameter(name, lags=lags, role="arma", **stable_bounds(lags))
            for name, lags in (("ar", self.ar), ("ma", self.ma))
        ]
        labels = tuple(term.label for term in self.terms)
        blocks.append(Parameter("coef", lags=labels, units=1, role="mean"))
        if self.in_mean:
            blocks.append(Parameter("premium", units=IN_MEAN[self.in_mean][1], role="mean"))
        return blocks

    def value(
        self, p: Named, past: Named | SimpleNamespace, x: Mapping[str, Tensor], variance: Tensor
    ) -> Tensor:
        """This period's mean; `x` holds the regressors by label."""
        mean = (p.mu if self.intercept else 0.0) + p.ar @ past.y + p.ma @ past.e + p.coef @ x
        return mean + p.premium * IN_MEAN[self.in_mean][0](variance) if self.in_mean else mean

    def resting_level(self, p: Named, variance: Tensor) -> Tensor:
        """Where the returns settle without shocks or regressors, at a constant variance."""
        quiet = dict.fromkeys([*self.ar, *self.ma, *p.coef], 0.0)
        past = SimpleNamespace(y=quiet, e=quiet)
        return self.value(p, past, quiet, variance) / (1 - sum(p.ar.values()))

    def expected(
        self, p: Named, known: Mapping[tuple[str, int], np.ndarray], x: np.ndarray, draws: int
    ) -> np.ndarray:
        """By step and draw: the expected returns, and their response to a residual at step 1."""
        regressors = {term.label: column for term, column in zip(self.terms, x.T, strict=False)}
        means, responses = both = np.zeros((2, len(x), draws))
        responses[0] = 1.0
        if not self.ar and not self.ma:
            columns = {name: column[:, None] for name, column in regressors.items()}
            means += self.value(p, SimpleNamespace(y={}, e={}), columns, None)
            return both
        for t in range(len(x)):
            past = SimpleNamespace(
                y={lag: means[t - lag] if lag <= t else known["y", lag - t] for lag in self.ar},
                e={lag: 0.0 if lag <= t else known["e", lag - t] for lag in self.ma},
            )
            means[t] = self.value(p, past, {k: v[t] for k, v in regressors.items()}, None)
            responses[t] += sum(p.ar[lag] * responses[t - lag] for lag in self.ar if lag <= t)
            responses[t] += p.ma[t] if t in self.ma else 0.0
        return both

    def constraints(self, p: Named) -> Tensors:
        return stable_roots("ar", p.ar) | stable_roots("ma", p.ma, sign=-1)

    def least_squares(
        self, y: np.ndarray, x: Sequence[np.ndarray], before: np.ndarray
    ) -> tuple[dict[str, Any], np.ndarray]:
        """Starting values and their residuals; `before` is the pre-sample, oldest first."""
        values: dict[str, Any] = {"premium": 0.0} if self.in_mean else {}
        if self.ma:
            values["ma"] = 0.0
        if not self.ar and not self.terms:
            if not self.intercept:
                return values, y
            return values | {"mu": (level := y.sum() / len(y))}, y - level
        padded = np.concatenate([before, y])
        design = np.array([*(padded[len(before) - lag : -lag] for lag in self.ar), *x])
        centre = design.mean(axis=1) if self.intercept else np.zeros(len(design))
        design -= centre[:, None]
        products = design @ design.T
        norms = np.sqrt(products.diagonal()) + np.finfo(float).tiny
        level = y.mean() if self.intercept else 0.0
        slopes = np.linalg.lstsq(products / np.outer(norms, norms), design @ (y - level) / norms)[0]
        slopes /= norms
        values |= {"ar": slopes[: len(self.ar)], "coef": slopes[len(self.ar) :]}
        if self.intercept:
            values["mu"] = level - slopes @ centre
        return values, y - level - slopes @ design


@dataclass(frozen=True, kw_only=True)
class Zero(Mean):
    """No intercept: the returns are the residuals. It takes the options of `Constant`.

    Examples
    --------
    >>> Zero().label
    'zero mean'
    """

    intercept: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class Constant(Mean):
    """A constant mean, with regressors or volatility if wanted: ``mu + coef'x + premium g(s^2)``.

    Parameters
    ----------
    regressors : list or mapping
        Columns of `x`, declared like the covariates of a `Model`: at lag 1 unless a mapping
        gives the lags. Use lag 0 for a contemporaneous regression.
    in_mean : "variance", "volatility", "log" or None
        ``g``: the variance, its square root or its logarithm.

    Examples
    --------
    >>> Constant(regressors={"market": 0}, in_mean="volatility").label
    'constant mean with regressors and volatility'
    """


@dataclass(frozen=True, kw_only=True)
class ARMA(Mean):
    """``mu + sum(ar y) + sum(ma e)``, stationary and invertible, plus the terms of `Constant`.

    ``mu`` is the intercept, so the returns' own mean is ``mu / (1 - sum(ar))``.

    Parameters
    ----------
    ar, ma : int or list of int
        The lags of the returns and of the residuals: a count, or the lags themselves.

    Examples
    --------
    >>> ARMA(ar=1).label
    'ARMA(1,0) mean'
    """

    ar: Any = 0
    ma: Any = 0
