"""The three calls that start from a model: fit, filter and simulate."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from volpm.arguments import whole_number
from volpm.data.sample import covariate_columns
from volpm.errors import DataError, ModelError, VolpmWarning
from volpm.estimation.estimate import estimate
from volpm.inference.covariance.information import check_kind
from volpm.inference.diagnostics.notes import NOT_CONVERGED, price_warning
from volpm.models.core.family import Family
from volpm.models.core.likelihood import Likelihood, first_variance
from volpm.models.model import Model, prepare
from volpm.models.multivariate.ccc import CCC
from volpm.paths.simulation import draw_shocks, simulate_path
from volpm.qml.given import checked_loglik
from volpm.results.filtered import Filtered
from volpm.results.fit import Fit

if TYPE_CHECKING:
    from volpm.results.joint_filtered import JointFiltered
    from volpm.results.joint_fit import JointFit

_FOR_SEVERAL = "estimator= and common_dates= are for several series. Drop them, or use vp.CCC."


@overload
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
) -> Fit: ...


@overload
def fit(
    model: CCC,
    y: Any,
    x: Any = None,
    *,
    skip: int = 0,
    fixed: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    cov: str = "robust",
    estimator: str | None = None,
    common_dates: bool = False,
) -> JointFit: ...


def fit(
    model: Model | Family | CCC,
    y: Any,
    x: Any = None,
    *,
    start: str | float = "sample",
    skip: int = 0,
    fixed: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    cov: str = "robust",
    estimator: str | None = None,
    common_dates: bool = False,
) -> Fit | JointFit:
    """Estimate a model by (quasi-)maximum likelihood.

    Parameters
    ----------
    model : Model, Family or CCC
        A bare family has a zero mean, Gaussian shocks and every column of `x` at lag 1.
    y : array, list, pandas Series or Polars series
        Returns in any units, oldest first. Gaps at the two ends are trimmed. For `CCC`, a frame
        with a column for each series.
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
    estimator : "joint" or "two-step", optional
        For `CCC`. By default "joint" where there are spillovers and at most 120 parameters.
    common_dates : bool
        For `CCC`: keep the dates that every series has, and add the returns of each dropped
        date to the next one that is kept.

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
    if isinstance(model, CCC):
        from volpm.results.joint_api import fit_joint, joint_likelihood

        joint = joint_likelihood(model, y, x, start, skip, common_dates)
        return fit_joint(joint, fixed, initial, cov, estimator)
    if estimator is not None or common_dates:
        raise ModelError(_FOR_SEVERAL)
    likelihood = _likelihood(model, y, x, start, skip)
    layout = likelihood.model.layout
    held = {} if fixed is None else layout.checked(fixed, "fixed")
    given = {} if initial is None else layout.checked(initial, "initial")
    found = estimate(likelihood, held, given)
    if not found.converged:
        warnings.warn(NOT_CONVERGED, VolpmWarning, stacklevel=2)
    return Fit._of(found, cov)


@overload
def filter(
    model: Model | Family,
    params: Mapping[str, Any],
    y: Any,
    x: Any = None,
    *,
    start: str | float = "sample",
    skip: int = 0,
) -> Filtered: ...


@overload
def filter(
    model: CCC,
    params: Mapping[str, Any],
    y: Any,
    x: Any = None,
    *,
    skip: int = 0,
    common_dates: bool = False,
) -> JointFiltered: ...


def filter(
    model: Model | Family | CCC,
    params: Mapping[str, Any],
    y: Any,
    x: Any = None,
    *,
    start: str | float = "sample",
    skip: int = 0,
    common_dates: bool = False,
) -> Filtered | JointFiltered:
    """Run a model over returns at given parameters, without estimating.

    `params` maps labels or blocks to values; the other arguments are those of `fit`.

    Examples
    --------
    >>> import volpm as vp
    >>> params = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
    >>> (filter(vp.GARCH(), params, [2.0, 0.5], start=1.0).volatility ** 2).round(2).tolist()
    [1.0, 1.3]
    """
    if isinstance(model, CCC):
        from volpm.results.joint_api import filter_joint, joint_likelihood

        return filter_joint(joint_likelihood(model, y, x, start, skip, common_dates), params)
    if common_dates:
        raise ModelError(_FOR_SEVERAL)
    likelihood = _likelihood(model, y, x, start, skip)
    theta = likelihood.model.layout.vector(params)
    return Filtered(likelihood, theta, checked_loglik(likelihood, theta))


def simulate(
    model: Model | Family | CCC,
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

    For `CCC` each of the two has a column for each series, and given `shocks` are a matrix of
    uncorrelated ones, which the symmetric square root of ``R`` then mixes.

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
    if isinstance(model, CCC):
        from volpm.results.joint_api import simulate_joint

        return simulate_joint(model, params, n, x, seed, burn, shocks, start)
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
    more = settled.family.simulated(returns, volatility)
    return pd.DataFrame({"returns": returns, "volatility": volatility, **more}, index, copy=False)


def _likelihood(model: Model | Family, y: Any, x: Any, start: str | float, skip: int) -> Likelihood:
    likelihood = Likelihood.of(*prepare(model, y, x), start, skip)
    if warning := price_warning(likelihood):
        warnings.warn(warning, VolpmWarning, stacklevel=3)
    return likelihood
