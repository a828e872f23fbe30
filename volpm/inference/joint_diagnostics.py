"""Tests of a joint fit: for dependence left in the squares, and for moving correlations."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import chdtrc

from volpm.arguments import whole_number
from volpm.errors import DataError
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.inference.joint_covariance import (
    JointInformation,
    Scores,
    TwoStepInformation,
    correlation_surprises,
)


def _checked_lags(lags: int, periods: int) -> int:
    lags = whole_number("lags", lags, 1)
    if periods < 4 * lags:
        raise DataError(f"{periods:,} observations allow at most {periods // 4} lags, not {lags}.")
    return lags


def _lagged(values: np.ndarray, lags: int) -> np.ndarray:
    """A column for each lag, with zeros before the sample."""
    padded = np.append(np.zeros(lags), values)
    return np.column_stack([padded[lags - lag : -lag] for lag in range(1, lags + 1)])


def _quadratic_forms(sums: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """``s' V^-1 s`` over the first 1, 2, ... entries; NaN from where ``V`` is singular."""
    forms = np.full(len(sums), math.nan)
    for count in range(len(sums), 0, -1):
        try:
            factor = np.linalg.cholesky(variance[:count, :count])
        except np.linalg.LinAlgError:
            continue
        forms[:count] = np.cumsum(np.linalg.solve(factor, sums[:count]) ** 2)
        break
    return forms


def portmanteau(information: JointInformation | TwoStepInformation, lags: int) -> np.ndarray:
    """The statistic and the p-value for each number of lags (Ling and Li, 1997).

    They test the autocovariances of ``u = z' R^-1 z - m``. An error in the parameters moves ``u``
    by ``-D`` on average, where ``D`` is the gradient of the summed log variances.
    """
    estimate = information.estimate
    z, correlation = estimate.shocks, estimate.model.layout.correlation(estimate.theta)
    lags = _checked_lags(lags, len(z))
    u = np.sum(z @ np.linalg.inv(correlation) * z, axis=1)
    u -= u.mean()
    past, (influence, gradients) = _lagged(u, lags), information.interior()
    products = Scores(u[:, None], np.zeros(1), past, np.zeros(lags, dtype=int), np.eye(lags))
    both = Scores.stacked([products, influence])
    variance = both.times(np.vstack([np.eye(lags), -gradients.T @ past])).variance("iid")
    statistics = _quadratic_forms(u @ past, variance)
    return np.column_stack([statistics, chdtrc(np.arange(1, lags + 1), statistics)])


def constant_correlation(z: np.ndarray, correlation: np.ndarray, lags: int) -> HypothesisTest:
    """Whether past surprises in the correlations predict the next, as they would under DCC.

    As in Engle and Sheppard (2001), the pairs are pooled. Here the surprise is one whose mean no
    error in the variances moves, and each lag's sum is scaled by its own spread, so neither the
    estimates nor the shocks' tails enter the law of the statistic.
    """
    (n, count), lags = z.shape, _checked_lags(lags, len(z))
    z = z / np.sqrt(np.mean(z**2, axis=0))
    terms, squares = np.zeros((n, lags)), 0.0
    for k in range(count - 1):
        rho = correlation[k, k + 1 :]
        surprises = correlation_surprises(z[:, [k]], z[:, k + 1 :], rho) / (1 - rho**2)
        surprises -= surprises.mean(axis=0)
        squares += np.sum(surprises**2) / n
        for lag in range(1, lags + 1):
            terms[lag:, lag - 1] += np.einsum("tp,tp->t", surprises[lag:], surprises[:-lag])
    # Centring takes one variance from each pair's sum, which adds up in a wide panel.
    statistic = _quadratic_forms(terms.sum(axis=0) + squares, terms.T @ terms)[-1]
    notes = ("The residuals have too little variation for this test.",) * math.isnan(statistic)
    return HypothesisTest(
        "the conditional correlations are constant",
        statistic,
        f"chi-square({lags})",
        chdtrc(lags, statistic),
        notes=notes,
    )
