"""Tests that the squared shocks are unpredictable, allowing for the estimation of the model.

With ``u = z^2 - 1`` and a vector ``X`` known a period ahead, the moments ``r = mean(u X)`` move
with the estimate by ``C = -mean(X D')``, where ``D`` is the gradient of the log variance. So their
variance is that of ``u X`` plus ``C`` times the estimator's influence. Carbon and Francq's (2010)
test takes the lags of ``u`` for ``X``, and the sign bias test the sign and size of the last shock.
For several series ``u = z' R^-1 z - m``, and ``D`` sums over them (Ling and Li, 1997).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.lapack import dpotrf, dtrtrs

from volpm.arguments import whole_number
from volpm.data.calendar import pairwise_correlation
from volpm.errors import DataError, ModelError, unknown_name
from volpm.estimation.estimate import Estimate
from volpm.inference.covariance.information import Information
from volpm.inference.covariance.sandwich import SINGULAR, pseudo_inverse
from volpm.inference.covariance.scores import Scores
from volpm.inference.covariance.stage import ShockInformation
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.models.core.correlation import correlation_surprises, square_root
from volpm.models.multivariate.dependence import Correlated
from volpm.models.multivariate.dynamic.path import CorrelationPath
from volpm.models.tree.dependence import Correlations
from volpm.notes import Note

OBSERVATIONS_PER_LAG = 4
PAIRS_AT_ONCE = 64
FORMS = ("interior", "paper")

#: The paper's variance gives way when it leaves a lag under this share of the sample form's.
TRUSTED = 0.5

MOVING_LAW = Note(
    "rough-interval",
    "Under a law that moves, this test rejects about twice too often: confirm it with "
    "bootstrap=499.",
)

UNKNOWN_LAW = Note(
    "rough-interval",
    "The graph shows no fixed law of these residuals. The test then takes its variance from the "
    "sample, and may reject twice too often.",
)


@dataclass(frozen=True, eq=False)
class Portmanteau:
    """Arrays by lag from 1. Each statistic covers the lags up to its own."""

    statistics: np.ndarray
    pvalues: np.ndarray
    autocorrelations: np.ndarray
    errors: np.ndarray
    notes: tuple[str, ...]


def check_lags(lags: int, nobs: int) -> int:
    lags = whole_number("lags", lags, 1)
    if lags * OBSERVATIONS_PER_LAG > nobs:
        raise DataError(
            f"lags={lags} is more than {nobs} observations can carry. Use at most "
            f"{nobs // OBSERVATIONS_PER_LAG}, or a longer sample."
        )
    return lags


def lag_rows(series: np.ndarray, lags: int) -> np.ndarray:
    """Row ``h - 1`` is the series ``h`` periods earlier, and zero before its start."""
    padded = np.concatenate([np.zeros(lags), series[:-1]])
    return np.ascontiguousarray(sliding_window_view(padded, len(series))[::-1])


def portmanteau(information: Information, lags: int, form: str = "interior") -> Portmanteau:
    """``n r' V^-1 r`` for the first 1, 2, ... `lags` autocovariances of the squared shocks."""
    from scipy.special import chdtrc

    n = information.estimate.likelihood.nobs
    lags = check_lags(lags, n)
    u, spread = _excess(information.estimate)
    past = lag_rows(u, lags)
    moments = past @ u / n
    notes: list[str] = []
    if not isinstance(form, str) or form not in FORMS:
        raise ModelError(unknown_name("form", form, FORMS))
    if (own := _one_shock(information)) is None:
        if form == "paper":
            raise ModelError(
                "The paper's form is for one series with shocks of one law. Drop form=."
            )
        variance = _by_influence(information, u, past)
        notes += (
            []
            if (model := information.model).shock_laws
            else [UNKNOWN_LAW if model.graph else MOVING_LAW]
        )
    else:
        correction = _correction(own, u, spread, past, form == "paper")
        variance = spread**2 * np.eye(lags) + correction
    (statistics, pivots), variances = _nested_forms(variance, moments), variance.diagonal()
    # The paper's variance is a difference of two estimates. Where the model absorbs most of an
    # autocorrelation, their errors decide its sign; with the lags' own products they cancel.
    if own is not None and form != "paper" and not (pivots > 0.1 * spread**2).all():
        sampled = spread * (past @ past.T) / n + correction
        safer, safer_pivots = _nested_forms(sampled, moments)
        if (doubtful := np.logical_or.accumulate(~(pivots > TRUSTED * safer_pivots))).any():
            statistics = np.where(doubtful, safer, statistics)
            variances = np.where(doubtful, sampled.diagonal(), variances)
            notes.append(
                f"From lag {doubtful.argmax() + 1} on, the paper's variance is not safely positive "
                "definite, so the sample covariance of the lagged squares takes its place."
            )
    if (lost := np.isnan(statistics)).any():
        notes.append(
            f"From lag {lost.argmax() + 1} on, the autocorrelations have a singular covariance, "
            "so there is no test. Use fewer lags, or a longer sample."
        )
    errors = np.sqrt(np.where(variances > 0, variances, np.nan) / n) / spread
    pvalues = chdtrc(np.arange(1, lags + 1), n * statistics)
    return Portmanteau(n * statistics, pvalues, moments / spread, errors, tuple(notes))


def sign_bias(information: Information) -> HypothesisTest:
    """Engle and Ng's (1993) joint test, on the last shock, with the estimation correction."""
    from scipy.special import chdtrc

    z = information.estimate.complete_shocks[: information.model.pooled, :-1]
    u, spread = _excess(information.estimate)
    past = np.zeros((3, len(u)))
    past[:, 1:] = np.sum([z < 0, np.minimum(z, 0), np.maximum(z, 0)], axis=1)
    past[:, 1:] -= past[:, 1:].mean(axis=1, keepdims=True)
    if (own := _one_shock(information)) is None:
        variance = _by_influence(information, u, past)
    else:
        variance = spread * (past @ past.T) / len(u) + _correction(own, u, spread, past)
    statistic = len(u) * _nested_forms(variance, past @ u / len(u))[0][-1]
    hypothesis = "the sign and size of the last shock do not predict the squared shock"
    return HypothesisTest(hypothesis, statistic, "chi-square(3)", chdtrc(3, statistic))


def whitened(estimate: Estimate) -> np.ndarray:
    """The shocks of the returns as ``(series, period)``, less their correlations."""
    likelihood, model = estimate.likelihood, estimate.likelihood.model
    if model.dependence.in_step:
        return estimate.white_shocks[: model.pooled]
    # Those that move lose them on average, at least.
    target = model.dependence.along(likelihood, estimate.theta).target
    return np.linalg.solve(square_root(target), estimate.complete_shocks[: model.width])


def _one_shock(information: Information) -> ShockInformation | None:
    """The stage of the variance, where one series has shocks of one law, as in the paper."""
    own, model = information.stages[-1], information.model
    plain = len(model.drivers) == 1 and not model.rules.target_variance
    return own if isinstance(own, ShockInformation) and plain else None


def _by_influence(information: Information, u: np.ndarray, past: np.ndarray) -> np.ndarray:
    """The variance of ``sqrt(n) mean(u past)``, with the estimate's influence added by period."""
    model, count = information.model, len(past)
    # Under a law that moves, the variance of u moves too.
    apart = model.layout.memory or model.pooled > model.width
    kind = "iid" if model.shock_laws and not apart else "robust"
    parts = getattr(information, "margins", [information])
    sample, each = information.estimate.likelihood.sample, enumerate(information.own)
    slopes = np.hstack([past @ information.on_all_dates(k, own.log_variances) for k, own in each])
    for k in range(model.width, model.pooled):
        slopes += past @ information.own[0].gradients("log_variance", k)
    products = Scores(u[:, None], np.zeros(1), past.T, np.zeros(count, dtype=int), np.eye(count))
    whole = information if model.layout.copies else None
    errors = (
        [whole.influence(kind, np.concatenate([own.positions for own in whole.own]))]
        if whole
        else [
            own.estimated_influence(kind, True).on_all_dates(sample, k)
            for k, own in enumerate(parts)
        ]
    )
    both = Scores.stacked([products, *errors])
    return both.times(np.vstack([np.eye(count), -slopes.T])).variance(kind) / len(u)


def _excess(estimate: Estimate) -> tuple[np.ndarray, float]:
    """``z^2 - 1`` and its variance."""
    model = estimate.likelihood.model
    # The sum of squares has a constant mean, however the correlations move.
    squares = (
        (estimate.complete_shocks[: model.width] if model.layout.memory else whitened(estimate))
        ** 2
    ).sum(axis=0)
    if model.pooled > 1:
        return squares - squares.mean(), float(squares.var())
    # Only a Gaussian fit with a free level brings the mean square to 1 by itself.
    if not model.gaussian or abs(squares.mean() - 1) > 0.02:
        squares = squares / squares.mean()
    if not squares.std() > 1e-8:
        raise DataError("The squared shocks are constant, so they have no autocorrelation to test.")
    fourth = float(squares @ squares) / len(squares)
    return squares - 1, fourth - 1 if fourth > 1.5 else float(squares.var())


def _correction(
    own: ShockInformation, u: np.ndarray, spread: float, past: np.ndarray, every: bool = False
) -> np.ndarray:
    """What estimation adds to the variance of ``sqrt(n) mean(u past)``, for independent shocks.

    With `every`, a parameter on its bound counts as one inside its range.
    """
    model, n = own.model, len(u)
    basis = np.eye(len(own.theta))[:, own.varying] if every else own.interior
    if not basis.size:
        return np.zeros((len(past), len(past)))
    gradients = own.log_variances
    slopes = past @ gradients @ basis / n
    has_mean = model.moving_mean and not model.mean_first
    if model.gaussian and not has_mean:
        inverse = pseudo_inverse(basis.T @ (gradients.T @ gradients) @ basis / n)
        return np.asarray(-spread * slopes @ inverse @ slopes.T)
    # The score is a shock's local score times the gradients of the residual and the log variance.
    if model.gaussian:
        with_residual, with_variance = -float(u @ own.stage.shocks[0]) / n, spread / 2
    else:
        with_residual, with_variance = own.surprises()[:2] @ u / n
    with_score = with_variance * slopes
    if has_mean:
        with_score = with_score + with_residual * (past @ own.shifts @ basis) / n
    influence = -slopes @ pseudo_inverse(basis.T @ own.expected @ basis / n)
    cross, meat = influence @ with_score.T, basis.T @ own.meat("iid") @ basis / n
    return np.asarray(cross + cross.T + influence @ meat @ influence.T)


def constant_correlation(estimate: Estimate, lags: int, fitted: bool = False) -> HypothesisTest:
    """Whether past surprises in the correlations predict the next, as they would under DCC.

    As in Engle and Sheppard (2001), the pairs are pooled. Here the surprise is one whose mean no
    error in the variances moves, and each lag's sum is scaled by its own spread, so neither the
    estimates nor the shocks' tails enter the law of the statistic. With `fitted`, the surprises
    are about a dynamic model's own path, whose estimation makes the test conservative.
    """
    from scipy.special import chdtrc

    likelihood, model = estimate.likelihood, estimate.likelihood.model
    path: CorrelationPath | Correlations | None = None
    if model.width == 1:
        raise ModelError("One series has no correlation to test. Fit several, with vp.CCC.")
    z, pairs = estimate.complete_shocks[: model.width], np.triu_indices(model.width, 1)
    plain = model.gaussian and model.layout.correlation and not likelihood.sample.ragged
    if isinstance(model.dependence, Correlated) and not plain:
        path = model.dependence.path_along(likelihood, estimate.theta)
        z = path.observed[:, likelihood.skip :]
        pairs = path.entries.pairs if model.layout.memory else pairs
    elif fitted:
        path = model.dependence.along(likelihood, estimate.theta)
    n, lags = z.shape[1], check_lags(lags, z.shape[1])
    matrix = pairwise_correlation(z := z / np.sqrt(np.nanmean(z**2, axis=1))[:, None])
    if model.layout.correlation and not path:
        matrix = model.layout.correlation.matrix(estimate.theta)
    terms, squares = np.zeros((n, lags)), 0.0
    for first in range(0, len(pairs[0]), PAIRS_AT_ONCE):
        i, j = (side[first : first + PAIRS_AT_ONCE] for side in pairs)
        rho = (
            path.of_pairs(i, j)[:, likelihood.skip :] if path and fitted else matrix[i, j][:, None]
        )
        surprises = correlation_surprises(z[i], z[j], rho) / (1 - rho**2)
        surprises = np.nan_to_num(surprises - np.nanmean(surprises, axis=1, keepdims=True))
        squares += np.sum(surprises**2) / n
        for lag in range(1, lags + 1):
            terms[lag:, lag - 1] += np.einsum("pt,pt->t", surprises[:, lag:], surprises[:, :-lag])
    # Centring takes one variance from each pair's sum, which adds up in a wide panel.
    statistic = _nested_forms(terms.T @ terms, terms.sum(axis=0) + squares * (not fitted))[0][-1]
    notes = (
        ("The residuals have too little variation for this test.",) if np.isnan(statistic) else ()
    )
    hypothesis = f"the conditional correlations {'follow the model' if fitted else 'are constant'}"
    law = f"chi-square({lags})"
    return HypothesisTest(hypothesis, statistic, law, chdtrc(lags, statistic), notes=notes)


def _nested_forms(variance: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``r' V^-1 r`` for each leading block, and Cholesky's pivots; NaN from the first failure."""
    forms, pivots = np.full((2, len(moments)), np.nan)
    root, failed = dpotrf(variance, lower=True)
    size = failed - 1 if failed else len(moments)
    size = int(np.cumprod(root.diagonal()[:size] ** 2 > SINGULAR * variance.max()).sum())
    if size:
        forms[:size] = np.cumsum(dtrtrs(root[:size, :size], moments[:size], lower=True)[0] ** 2)
        pivots[:size] = root.diagonal()[:size] ** 2
    return forms, pivots
