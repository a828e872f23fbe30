"""Tests that the squared shocks are unpredictable, allowing for the estimation of the model.

With ``u = z^2 - 1`` and a vector ``X`` known a period ahead, the moments ``r = mean(u X)`` move
with the estimate by ``C = -mean(X D')``, where ``D`` is the gradient of the log variance. So their
variance is that of ``u X`` plus ``C`` times the estimator's influence. Carbon and Francq's (2011)
test takes the lags of ``u`` for ``X``, and the sign bias test the sign and size of the last shock.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.lapack import dpotrf, dtrtrs

from volpm.arguments import whole_number
from volpm.errors import DataError
from volpm.estimation.estimate import Estimate
from volpm.inference.covariance.information import SINGULAR, Information
from volpm.inference.hypotheses.outcome import HypothesisTest

OBSERVATIONS_PER_LAG = 4

#: The paper's variance gives way when it leaves a lag under this share of the sample form's.
TRUSTED = 0.5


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


def portmanteau(information: Information, lags: int) -> Portmanteau:
    """``n r' V^-1 r`` for the first 1, 2, ... `lags` autocovariances of the squared shocks."""
    from scipy.special import chdtrc

    n = information.estimate.likelihood.nobs
    lags = check_lags(lags, n)
    u, spread = _excess(information.estimate)
    past = lag_rows(u, lags)
    moments, correction = past @ u / n, _correction(information, u, spread, past)
    variance = spread**2 * np.eye(lags) + correction
    statistics, pivots = _nested_forms(variance, moments)
    variances, notes = variance.diagonal(), []

    # The paper's variance is a difference of two estimates. Where the model absorbs most of an
    # autocorrelation, their errors decide its sign; with the lags' own products they cancel.
    if not (pivots > 0.1 * spread**2).all():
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
            "so there is no test. Use fewer lags, a longer sample or bootstrap=."
        )
    errors = np.sqrt(np.where(variances > 0, variances, np.nan) / n) / spread
    pvalues = chdtrc(np.arange(1, lags + 1), n * statistics)
    return Portmanteau(n * statistics, pvalues, moments / spread, errors, tuple(notes))


def sign_bias(information: Information) -> HypothesisTest:
    """Engle and Ng's (1993) joint test, on the last shock, with the estimation correction."""
    from scipy.special import chdtrc

    z = information.estimate.shocks
    u, spread = _excess(information.estimate)
    past = np.zeros((3, len(z)))
    past[:, 1:] = z[:-1] < 0, np.minimum(z[:-1], 0), np.maximum(z[:-1], 0)
    past[:, 1:] -= past[:, 1:].mean(axis=1, keepdims=True)
    variance = spread * (past @ past.T) / len(z) + _correction(information, u, spread, past)
    statistic = len(z) * _nested_forms(variance, past @ u / len(z))[0][-1]
    hypothesis = "the sign and size of the last shock do not predict the squared shock"
    return HypothesisTest(hypothesis, statistic, "chi-square(3)", chdtrc(3, statistic))


def interior_directions(information: Information) -> np.ndarray:
    """Columns that span the ways in which the estimate could move: off no bound or constraint."""
    found = information.estimate
    basis = np.eye(len(found.theta))[:, information.varying & ~found.at_bound]
    if not found.binding or not basis.size:
        return basis
    from scipy.linalg import null_space

    program = found.likelihood.program
    jets = found.likelihood.run(program.likelihood_jets(), found.theta)[0]
    slopes = jets.reshape(1 + len(program.constraints), -1)[1:, 1 : 1 + len(basis)]
    basis = basis / np.sqrt(np.abs(information.expected.diagonal() @ basis) + 1e-300)
    binding = [name in found.binding for name in program.constraints]
    return np.asarray(basis @ null_space(slopes[binding] @ basis))


def pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    """A generalised inverse that does not depend on the units of the rows."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    kept = np.abs(values) > SINGULAR
    vectors = vectors[:, kept] / size[:, None]
    return np.asarray((vectors / values[kept]) @ vectors.T)


def _excess(found: Estimate) -> tuple[np.ndarray, float]:
    """``z^2 - 1`` and its variance."""
    squares = found.shocks**2
    # Only a Gaussian fit with a free level brings the mean square to 1 by itself.
    if not found.model.shocks.gaussian or abs(squares.mean() - 1) > 0.02:
        squares = squares / squares.mean()
    if not squares.std() > 1e-8:
        raise DataError("The squared shocks are constant, so they have no autocorrelation to test.")
    fourth = float(squares @ squares) / len(squares)
    return squares - 1, fourth - 1 if fourth > 1.5 else float(squares.var())


def _correction(
    information: Information, u: np.ndarray, spread: float, past: np.ndarray
) -> np.ndarray:
    """What estimation adds to the variance of ``sqrt(n) mean(u past)``, for independent shocks."""
    found, n = information.estimate, len(u)
    likelihood, basis = found.likelihood, interior_directions(information)
    if not basis.size:
        return np.zeros((len(past), len(past)))
    gradients = likelihood.period_gradients(found.theta, "log_variance")
    slopes = past @ gradients @ basis / n
    has_mean = any(block.labels for block in found.model.mean.parameters())
    has_mean &= found.first_step is None
    if information.law.gaussian and not has_mean:
        inverse = pseudo_inverse(basis.T @ (gradients.T @ gradients) @ basis / n)
        return np.asarray(-spread * slopes @ inverse @ slopes.T)

    # The score is a shock's local score times the gradients of the residual and the log variance.
    z = found.shocks
    if information.law.gaussian:
        with_residual, with_variance = -float(u @ z) / n, spread / 2
    else:
        kernel = information.law.local_program().period_gradients("term")
        local = kernel([0, 0, *found.theta[information.shape]], [z])[1]
        with_residual, with_variance = local[:2] @ u / n
    with_score = with_variance * slopes
    if has_mean:
        volatility = likelihood.paths(found.theta, "volatility", "e")[0, likelihood.skip :]
        shifts = likelihood.period_gradients(found.theta, "e") / volatility[:, None]
        with_score = with_score + with_residual * (past @ shifts @ basis) / n
    influence = -slopes @ pseudo_inverse(basis.T @ information.expected @ basis / n)
    cross, meat = influence @ with_score.T, basis.T @ information.meat("iid") @ basis / n
    return np.asarray(cross + cross.T + influence @ meat @ influence.T)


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
