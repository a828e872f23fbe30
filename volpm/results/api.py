"""The three calls that start from a model: fit, filter and simulate."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.sample import covariate_columns
from volpm.errors import DataError, VolpmWarning
from volpm.forecasting.simulation import draw_shocks, simulate_path
from volpm.inference.covariance import check_kind
from volpm.inference.doubts import NOT_CONVERGED, price_warning
from volpm.models.family import Family
from volpm.models.model import Model, prepare
from volpm.models.names import whole_number
from volpm.qml.estimate import estimate
from volpm.qml.given import checked_loglik
from volpm.qml.likelihood import Likelihood, first_variance
from volpm.results.filtered import Filtered
from volpm.results.fit import Fit


def fit(
    model: Model | Family,
    y: Any,
    x: Any = None,
    *,
    start: str | float = "sample",
    skip: int = 0,
    fixed: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    cov: str = "robust",
) -> Fit:
    """Estimate a model by (quasi-)maximum likelihood.

    Parameters
    ----------
    model : Model or Family
        A bare family has a zero mean, Gaussian shocks and every column of `x` at lag 1.
    y : array, list, pandas Series or Polars series
        Returns in any units, oldest first. Gaps at the two ends are trimmed.
    x : DataFrame, Series, mapping or array, optional
        Covariates and regressors, each row dated when it was observed. pandas objects align by
        index, and rows before the first return supply the first lags.
    start : "sample", "backcast" or float
        How the recursion starts: from sample means, by arch's rule, or from this first variance.
    skip : int
        How many of the first terms to leave out of the likelihood.
    fixed, initial : mapping, optional
        Values to hold, and values to start the search from, by label (``"alpha[1]"``) or by
        block (``"alpha"``).
    cov : str
        The covariance behind the standard errors; `Fit.cov` lists the kinds.

    Warns
    -----
    VolpmWarning
        If the search does not converge, or the returns look like prices.

    Examples
    --------
    >>> import volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])
    >>> fit(vp.GJR(), y).params.index.tolist()
    ['omega', 'alpha_pos[1]', 'alpha_neg[1]', 'beta[1]']
    """
    check_kind(cov)
    likelihood = _likelihood(model, y, x, start, skip)
    layout = likelihood.model.layout
    held = {} if fixed is None else layout.checked(fixed, "fixed")
    given = {} if initial is None else layout.checked(initial, "initial")
    found = estimate(likelihood, held, given)
    if not found.converged:
        warnings.warn(NOT_CONVERGED, VolpmWarning, stacklevel=2)
    return Fit._of(found, cov)


def filter(
    model: Model | Family,
    params: Mapping[str, Any],
    y: Any,
    x: Any = None,
    *,
    start: str | float = "sample",
    skip: int = 0,
) -> Filtered:
    """Run a model over returns at given parameters, without estimating.

    `params` maps labels or blocks to values; the other arguments are those of `fit`.

    Examples
    --------
    >>> import volpm as vp
    >>> params = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
    >>> (filter(vp.GARCH(), params, [2.0, 0.5], start=1.0).volatility ** 2).round(2).tolist()
    [1.0, 1.3]
    """
    likelihood = _likelihood(model, y, x, start, skip)
    theta = likelihood.model.layout.vector(params)
    return Filtered(likelihood, theta, checked_loglik(likelihood, theta))


def simulate(
    model: Model | Family,
    params: Mapping[str, Any],
    n: int,
    x: Any = None,
    *,
    seed: Any = None,
    burn: int | None = None,
    shocks: Any = None,
    start: float | None = None,
) -> pd.DataFrame:
    """Simulate `n` periods: a frame with the columns ``returns`` and ``volatility``.

    Parameters
    ----------
    x : DataFrame, Series, mapping or array, optional
        Covariates, whose last `n` rows belong to the periods and give the frame its index. In
        the burn-in they stay at their means.
    seed : int or numpy.random.Generator, optional
    burn : int, optional
        Periods to run and discard first: 500, or all but the last `n` of given shocks.
    shocks : array or callable, optional
        Standardised shocks to use instead of the model's law, or a function
        ``(generator, size)`` that draws them.
    start : float, optional
        The first variance, before the burn-in. By default, the level where the recursion rests.

    Examples
    --------
    >>> import volpm as vp
    >>> params = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
    >>> simulate(vp.GARCH(), params, 2, shocks=[2.0, 0.0])["volatility"].pow(2).round(2).tolist()
    [1.0, 1.3]
    """
    n = whole_number("n", n, 1)
    burn = None if burn is None else whole_number("burn", burn, 0)
    columns = covariate_columns(x)
    dated = next((c for c in columns.values() if isinstance(c, pd.Series)), None)
    rows = len(next(iter(columns.values()), range(n)) if dated is None else dated)
    periods = np.zeros(rows) if dated is None else pd.Series(0.0, dated.index)
    settled, sample = prepare(model, periods, columns, returns=False)
    if len(sample) < n:
        raise DataError(
            f"x has {len(sample):,} complete rows for {n:,} periods. Give it a row for each."
        )
    sample = sample.rows(len(sample) - n)
    theta = settled.layout.vector(params)
    z = draw_shocks(settled, theta, n, burn, shocks, seed)
    first = None if start is None else first_variance(start)
    returns, volatility = simulate_path(settled, theta, z, sample.columns, n, first)
    index = None if dated is None else sample.index
    return pd.DataFrame({"returns": returns, "volatility": volatility}, index, copy=False)


def _likelihood(model: Model | Family, y: Any, x: Any, start: str | float, skip: int) -> Likelihood:
    likelihood = Likelihood.of(*prepare(model, y, x), start, skip)
    if warning := price_warning(likelihood):
        warnings.warn(warning, VolpmWarning, stacklevel=3)
    return likelihood
