"""One model fitted to each series of a panel."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from volpm.arguments import whole_number
from volpm.data.returns import as_floats, check_dates
from volpm.data.sample import covariate_columns
from volpm.errors import DataError, VolpmError, VolpmWarning
from volpm.estimation.estimate import estimate
from volpm.inference.covariance.sandwich import check_kind
from volpm.inference.diagnostics.notes import NOT_CONVERGED, data_warnings
from volpm.models.core.likelihood import Likelihood
from volpm.models.core.programs import program_of
from volpm.models.core.specification import Specification
from volpm.models.lowering import (
    ModelLike,
    of_one_series,
    prepare,
)
from volpm.results.fit import Fit
from volpm.studies.running import Fetched, run


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """The estimates of `volpm.fit_many`, with a row for each series that could be fitted.

    It holds no returns and no paths: `volpm.filter` gives a series' paths and forecasts from its
    row of `params`. Its state is the four pandas objects behind its properties.
    """

    model: Specification
    _params: pd.DataFrame
    _std_errors: pd.DataFrame
    _table: pd.DataFrame
    _errors: pd.Series

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, by series and label."""
        return self._params.copy()

    @property
    def std_errors(self) -> pd.DataFrame:
        """Their standard errors; NaN for a parameter that is fixed or not identified."""
        return self._std_errors.copy()

    @property
    def table(self) -> pd.DataFrame:
        """``first`` and ``last`` date, ``nobs``, ``loglik``, ``aic``, ``bic`` and ``at_bound``."""
        return self._table.copy()

    @property
    def errors(self) -> pd.Series:
        """A message for each series that has no estimate."""
        return self._errors.copy()

    def __repr__(self) -> str:
        counts = f"{len(self._params):,} series fitted, {len(self._errors):,} failed"
        failures = [f"{name}: {message}" for name, message in self._errors.iloc[:5].items()]
        estimates = self._params.to_string(max_rows=10)
        return "\n".join([f"{self.model.label}: {counts}", estimates, *failures])


class _Job(NamedTuple):
    model: Specification
    dates: pd.Index | None
    common: dict[str, Any]
    start: str | float
    skip: int
    fixed: Mapping[int, float]
    cov: str


def fit_many(
    model: ModelLike,
    y: Any,
    x: Any = None,
    *,
    start: str | float = "sample",
    skip: int = 0,
    fixed: Mapping[str, Any] | None = None,
    cov: str = "robust",
    executor: Executor | None = None,
) -> Panel:
    """Fit one model to each series. A series that fails is reported and stops nothing.

    A search that does not converge counts as a failure, and so do prices passed as returns.

    Parameters
    ----------
    y : DataFrame, mapping or 2-d array
        Returns, with a column or an entry for each series. Each starts and ends where it will.
    x : DataFrame or mapping, optional
        Covariates. A frame is shared by all series. A mapping goes from each series to its own
        frame, or from each covariate to a frame with a column for each series (or to one Series
        that all share).
    model, start, skip, fixed, cov
        As in `volpm.fit`.
    executor : concurrent.futures.Executor, optional
        Where the work runs; by default on this machine's cores.

    Warns
    -----
    VolpmWarning
        If any series fails.

    Examples
    --------
    >>> import volpm as vp
    >>> returns = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY"]])
    >>> fit_many(vp.GARCH(), returns).params.shape
    (2, 3)
    """
    names, index, series = _series_of(y)
    common, covariates, own = _covariates_of(x, names)
    settled = of_one_series(model).using(covariates)
    if missing := [term.name for term in settled.terms if term.name not in covariates]:
        raise DataError(f"The model needs the covariate {missing[0]!r}. Pass it in x.")
    # What is wrong with the start or the family would be wrong for every series.
    program_of(settled, settled.start_kind(start))
    held = {} if fixed is None else settled.layout.checked(fixed, "fixed")
    job = _Job(settled, index, common, start, whole_number("skip", skip, 0), held, check_kind(cov))
    items = Fetched(len(names), lambda k: (names[k], series(k), own(names[k])))
    rows = run(_fit_one, job, items, executor=executor, description="Fitting")

    failed = np.array([isinstance(row, str) for row in rows])
    good, labels = [row for row in rows if not isinstance(row, str)], list(settled.labels)
    numbers = np.array([row[0] for row in good]).reshape(len(good), 2, len(labels))
    facts = ["first", "last", "nobs", "loglik", "aic", "bic", "at_bound"]
    errors = [row for row in rows if isinstance(row, str)]
    if errors:
        message = f"{len(errors):,} of {len(rows):,} series failed. The result's errors say why."
        warnings.warn(message, VolpmWarning, stacklevel=2)
    return Panel(
        settled,
        pd.DataFrame(numbers[:, 0], names[~failed], labels),
        pd.DataFrame(numbers[:, 1], names[~failed], labels),
        pd.DataFrame([row[1:] for row in good], names[~failed], facts),
        pd.Series(errors, names[failed], dtype=object, name="errors"),
    )


def _fit_one(job: _Job, item: tuple[Hashable, Any, Any]) -> tuple[Any, ...] | str:
    name, y, own = item
    try:
        if job.dates is not None:
            y = pd.Series(y, job.dates, name=name, copy=False)
        x = job.common | covariate_columns(own)
        likelihood = Likelihood.of(*prepare(job.model, y, x), job.start, job.skip)
        if faults := data_warnings(likelihood):
            return faults[0]
        found = estimate(likelihood, job.fixed)
        if not found.converged:
            return NOT_CONVERGED
        fit, index = Fit._of(found, job.cov), likelihood.sample.index
        numbers = np.array([found.theta, fit._errors(job.cov)])
    except VolpmError as error:
        return str(error)
    except Exception as error:  # A user's own family may raise anything.
        return f"{type(error).__name__}: {error}"
    at_bound = bool(found.at_bound.any() or found.binding)
    return numbers, index[0], index[-1], fit.nobs, fit.loglik, fit.aic, fit.bic, at_bound


def _series_of(y: Any) -> tuple[pd.Index, pd.Index | None, Callable[[int], Any]]:
    """The names, the index that all share if there is one, and a way to get a series by number."""
    index = None
    series: Callable[[int], Any]
    if isinstance(y, pd.DataFrame):
        check_dates(y)
        # The index travels once, not with each column.
        names, index, series = y.columns, y.index, lambda k: y.iloc[:, k].to_numpy()
    elif isinstance(y, Mapping):
        names, series = pd.Index(list(y), tupleize_cols=False), list(y.values()).__getitem__
    elif hasattr(y, "get_columns"):  # a Polars frame
        names, series = pd.Index(y.columns), y.to_series
    elif (values := as_floats(y)).ndim == 2:
        names, series = pd.RangeIndex(values.shape[1]), values.T.__getitem__
    else:
        raise DataError("fit_many needs a column for each series. For one series, use vp.fit.")
    if names.has_duplicates:
        raise DataError(f"Two series are called {names[names.duplicated()][0]!r}. Rename one.")
    if names.empty:
        raise DataError("There are no series to fit. Check how the data were read.")
    return names, index, series


def _covariates_of(
    x: Any, names: pd.Index
) -> tuple[dict[str, Any], list[str], Callable[[Hashable], Any]]:
    """The covariates that all series share, the names of all, and a way to get a series' own."""
    if isinstance(x, pd.DataFrame) and x.columns.nlevels == 2:
        x = {key: x[key] for key in x.columns.unique(0)}
    elif isinstance(x, pd.DataFrame) and len(names) > 1 and set(x.columns) == set(names):
        raise DataError(
            "x has a column for each series, but a frame is shared by all of them. To give each "
            "its own column, name the covariate: x={'rv': frame}."
        )
    if not isinstance(x, Mapping):
        common = covariate_columns(x)
        return common, list(common), lambda name: None
    wide = {str(key): value for key, value in x.items() if isinstance(value, pd.DataFrame)}
    by_covariate = any(frame.columns.isin(names).any() for frame in wide.values())
    keyed = [key for key in x if key in names]
    if keyed and not (by_covariate and len(keyed) < len(x)):
        found = (name for key in keyed for name in covariate_columns(x[key]))
        return {}, list(dict.fromkeys(found)), x.get
    common = {str(key): value for key, value in x.items() if str(key) not in wide}
    if wide and not by_covariate:
        raise DataError(
            "Neither the keys of x nor the columns of its frames name any series of y. Key it by "
            "series, or give each covariate a frame with a column for each series."
        )

    def own(name: Hashable) -> dict[str, Any]:
        return {key: frame[name] for key, frame in wide.items() if name in frame}

    return common, [str(key) for key in x], own
