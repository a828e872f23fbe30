"""The checks of a fitted model, each with its reading in words."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from volpm.inference.covariance.information import Information
from volpm.inference.diagnostics.portmanteau import (
    interior_directions,
    lag_rows,
    portmanteau,
    pseudo_inverse,
    sign_bias,
)
from volpm.inference.hypotheses.outcome import HypothesisTest

LEVEL = 0.05


class Check(NamedTuple):
    """A test, and what it means when it passes and when it rejects."""

    test: HypothesisTest
    passed: str
    rejected: str

    @property
    def reading(self) -> str:
        if math.isnan(self.test.pvalue):
            return " ".join(self.test.notes) or "The covariance is singular, so there is no test."
        return self.rejected if self.test.pvalue < LEVEL else self.passed


def diagnose(information: Information, lags: int) -> dict[str, Check]:
    """Every check, by name."""
    found, squares = information.estimate, portmanteau(information, lags)
    model = found.model
    clustering = HypothesisTest(
        "the squared shocks are uncorrelated",
        squares.statistics[-1],
        f"chi-square({lags})",
        squares.pvalues[-1],
        notes=squares.notes,
    )
    arma = [k for name in ("ar", "ma") for k in model.layout.positions.get(name, ())]
    return {
        "portmanteau": Check(
            clustering,
            "No volatility clustering is left in the squared shocks.",
            "Volatility clustering is left in the squared shocks: add lags or covariates.",
        ),
        "autocorrelation": Check(
            ljung_box(found.shocks, lags, int(found.estimated[arma].sum())),
            "The shocks show no autocorrelation.",
            "The directions are autocorrelated, which a model of durations leaves open."
            if model.family.durations
            else "The shocks are autocorrelated: try an ARMA mean, or more lags in it.",
        ),
        "sign bias": Check(
            sign_bias(information),
            "The response to good and bad news fits.",
            "The response to the last shock's sign or size is wrong: try another asymmetry, "
            "power or ARCH lag.",
        ),
        "stability": Check(
            nyblom(information),
            "The parameters look constant over the sample.",
            "The parameters drift or break: try a shorter sample, or a covariate for the change.",
        ),
        "normality": Check(
            jarque_bera(found.shocks),
            "The shocks look normal.",
            "The shocks are not normal: the estimates and robust errors stand, but normal "
            "quantiles do not."
            if model.shocks.gaussian
            else f"The shocks are not normal, which {type(model.shocks).__name__} allows for.",
        ),
    }


def ljung_box(series: np.ndarray, lags: int, estimated: int = 0) -> HypothesisTest:
    """Ljung and Box's test, less a degree of freedom for each `estimated` ARMA coefficient."""
    from scipy.special import chdtrc

    hypothesis, freedom = "the shocks are uncorrelated", lags - estimated
    if freedom < 1:
        note = f"The mean has {estimated} ARMA coefficients: use more lags than that."
        return HypothesisTest(hypothesis, math.nan, "none", math.nan, notes=(note,))
    n, centred = len(series), series - series.mean()
    correlations = lag_rows(centred, lags) @ centred / (centred @ centred)
    statistic = n * (n + 2) * (correlations**2 / (n - np.arange(1, lags + 1))).sum()
    law = f"chi-square({freedom})"
    return HypothesisTest(hypothesis, statistic, law, chdtrc(freedom, statistic))


def jarque_bera(z: np.ndarray) -> HypothesisTest:
    """``n (skewness^2 / 6 + (kurtosis - 3)^2 / 24)``."""
    standard = (z - z.mean()) / z.std()
    squares, n = standard**2, len(z)
    statistic = n * ((squares @ standard / n) ** 2 / 6 + (squares @ squares / n - 3) ** 2 / 24)
    pvalue = math.exp(-statistic / 2)
    return HypothesisTest("the shocks are normal", statistic, "chi-square(2)", pvalue)


def nyblom(information: Information) -> HypothesisTest:
    """Nyblom's (1989) joint test: the size of the cumulated scores of the interior parameters."""
    hypothesis, basis = "the parameters are constant", interior_directions(information)
    if not basis.size:
        note = "No parameter was estimated inside its range, so there is nothing to test."
        return HypothesisTest(hypothesis, math.nan, "none", math.nan, notes=(note,))
    scores = basis.T @ information.scores.T
    scores -= scores.mean(axis=1, keepdims=True)
    outer, sums = scores @ scores.T, scores.cumsum(axis=1)
    inverse = pseudo_inverse(outer)
    rank = round(float((inverse * outer).sum()))
    statistic = float((inverse * (sums @ sums.T)).sum()) / scores.shape[1]
    law = f"Cramer-von Mises({rank})"
    return HypothesisTest(hypothesis, statistic, law, bridge_tail(statistic, rank))


def bridge_tail(statistic: float, dimension: int) -> float:
    """The tail of the integrated squared norm of a Brownian bridge, to about 1e-12.

    Gil-Pelaez's inversion of the characteristic function ``(w / sinh w)^(dimension / 2)``, where
    ``w^2 = -2 i t``.

    Examples
    --------
    >>> round(bridge_tail(0.4614, 1), 3)
    0.05
    """
    reach = 8 + dimension / 2  # The law has no mass to speak of beyond this.
    if not (dimension and statistic < reach):
        return 0.0 if statistic >= reach else math.nan
    step = math.pi / reach
    t = np.arange(step / 2, 200 + (70 / dimension) ** 2, step)
    w = np.sqrt(-2j * t)
    exponent = dimension / 2 * (np.log(2 * w) - w - np.log(1 - np.exp(-2 * w)))
    tail = 0.5 + step / math.pi * (np.exp(exponent - 1j * t * statistic).imag / t).sum()
    return float(np.clip(tail, 1e-12, 1))
