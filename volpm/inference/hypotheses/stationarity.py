"""The test of strict stationarity (Francq and Zakoian, 2012), with a bootstrap at the boundary."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from volpm.errors import ModelError, unknown_name
from volpm.estimation.estimate import Estimate, estimate_model
from volpm.inference.hypotheses.bootstrap import Resampling, bootstrap_shocks, of_each
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.inference.hypotheses.zero import caveats
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.specification import Rules, with_step
from volpm.models.univariate.options import estimating
from volpm.notes import Note

#: Each hypothesis, with the sign of the exponent that speaks against it.
NULLS = {"stationary": 1.0, "nonstationary": -1.0}

TOO_SHORT = Note(
    "rough-interval",
    "On fewer than 1,000 returns this test rejects about 8% of the time at 5%. Ask for a smaller "
    "p-value, or use a longer sample.",
)

#: From a likelihood, parameters and shocks to each period's log growth of the variance.
Growth = Callable[[Likelihood, np.ndarray, np.ndarray], np.ndarray]


def stationarity_test(
    estimate: Estimate, growth: Growth, null: str, samples: int, seed: object
) -> HypothesisTest:
    if not isinstance(null, str) or null not in NULLS:
        raise ModelError(unknown_name("null", null, NULLS))
    if len(with_step(estimate.likelihood.model, "This test").shock_laws) != 1:
        raise ModelError(
            "This test is of a variance that one shock of a fixed law moves. Read "
            "fit.stationarity(); of several series, test each fit.margin(name)."
        )
    # The mean square of a series that grows says nothing of its start.
    given, sign = estimate.likelihood, NULLS[null]
    free = Likelihood.of(
        estimating(given.model, "estimate", Rules()), given.sample, "estimate", given.skip
    )
    estimate = estimate_model(free, estimate.fixed)
    plan = Resampling(estimate, replace(estimate, theta=_on_boundary(estimate, growth)))
    statistic = partial(_ratio, growth, sign)
    drawn = plan.pvalues(of_each(statistic), observed := statistic(estimate), samples, seed)
    exponent = growth(free, estimate.theta, estimate.shocks[0]).mean()
    note = Note("test", f"With an estimated start, the Lyapunov exponent is {exponent:.4g}.")
    short = [TOO_SHORT] if sign < 0 and free.nobs < 1000 else []
    return HypothesisTest(
        f"the model is {'' if sign > 0 else 'not '}strictly stationary",
        sign * observed,
        f"{plan.name} at an exponent of zero, one-sided; {drawn.samples:,} samples",
        drawn.pvalues[0],
        drawn.errors[0],
        (note, *short, *drawn.notes, *caveats(estimate)),
    )


def _ratio(growth: Growth, sign: float, estimate: Estimate) -> float:
    """Without news the growth is a constant, and the ratio as large as can be."""
    terms = growth(estimate.likelihood, estimate.theta, estimate.shocks[0])
    return sign * math.sqrt(len(terms)) * float(terms.mean() / max(terms.std(), 1e-8))


def _on_boundary(estimate: Estimate, growth: Growth) -> np.ndarray:
    """The estimate, with its news scaled until the exponent under its residuals is zero."""
    from scipy.optimize import brentq

    model, (z,) = estimate.likelihood.model, bootstrap_shocks(estimate)
    news = model.having("slope") & estimate.estimated
    direction = estimate.theta[news] if estimate.theta[news].any() else 0.01

    def at(log_factor: float) -> np.ndarray:
        theta = estimate.theta.copy()
        theta[news] = direction * math.exp(log_factor)
        return theta.clip(model.layout.lower, model.layout.upper)

    def exponent(log_factor: float) -> float:
        return float(growth(estimate.likelihood, at(log_factor), z).mean())

    with np.errstate(all="ignore"):
        above = next((k / 4 for k in range(60) if exponent(k / 4) > 0), None)
        if above is not None and exponent(-20) < 0:
            theta = at(brentq(exponent, -20, above, xtol=1e-8))
            if not estimate.likelihood.broken_constraints(theta):
                return theta
    raise ModelError(
        f"No size of news that {model.name} allows makes it non-stationary, so there is no "
        "boundary to test. Read fit.stationarity(), or test a model such as vp.GJR()."
    )
