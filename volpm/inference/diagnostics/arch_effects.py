"""Whether a series has any changing volatility to model."""

from __future__ import annotations

from typing import Any

import numpy as np

from volpm.data.sample import align
from volpm.errors import DataError
from volpm.inference.diagnostics.portmanteau import check_lags, lag_rows
from volpm.inference.hypotheses.outcome import HypothesisTest


def arch_test(y: Any, *, lags: int = 5) -> HypothesisTest:
    """Engle's (1982) test for ARCH effects, which needs no fitted model.

    The statistic is ``(n - lags) R^2`` in the regression of ``e^2`` on a constant and its own
    `lags`, where ``e`` is `y` less its mean. It is chi-square with `lags` degrees of freedom if
    the variance is constant, a hypothesis under which a GARCH model's ``beta`` is not identified.

    Parameters
    ----------
    y : array, list or series
        Returns, or the residuals of a model of their mean.
    lags : int

    Examples
    --------
    >>> import volpm as vp
    >>> arch_test(vp.log_returns(vp.datasets.ecb_rates()["USD"])).pvalue < 0.001
    True
    """
    from scipy.special import chdtrc

    sample = align(y, {}, ())
    lags = check_lags(lags, len(sample))
    e = sample.y - sample.y.mean()
    squares = (e / (np.abs(e).max() or 1.0)) ** 2
    target, design = squares[lags:] - squares[lags:].mean(), lag_rows(squares, lags)[:, lags:].T
    if np.abs(target).max() < 1e-12:
        raise DataError("The squared returns are constant, so there is nothing to test.")
    design = design - design.mean(axis=0)
    explained = design @ np.linalg.lstsq(design, target)[0]
    statistic = len(target) * (explained @ explained) / (target @ target)
    hypothesis = f"no ARCH effects up to lag {lags}"
    pvalue = chdtrc(lags, statistic)
    return HypothesisTest(hypothesis, statistic, f"chi-square({lags})", pvalue, notes=sample.notes)
