"""One model fitted to each series of a panel."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from volpm.arguments import whole_number
from volpm.data.dates import as_pandas, columns_of, is_table
from volpm.data.returns import as_floats, check_dates
from volpm.data.sample import covariate_columns
from volpm.errors import DataError, VolpmError, VolpmWarning
from volpm.estimation.batches import Batch, Samples
from volpm.estimation.estimate import estimate_model
from volpm.estimation.first_variance import auto_started, is_auto
from volpm.inference.covariance.information import batch_covariances
from volpm.inference.covariance.sandwich import check_kind
from volpm.inference.diagnostics.notes import NOT_CONVERGED, data_warnings
from volpm.models.lowering import ModelLike, of_one_series, prepare
from volpm.models.tree.likelihood import Likelihood, start_kind
from volpm.models.tree.programs import program_of
from volpm.models.tree.specification import Rules, Specification
from volpm.models.univariate.options import estimating
from volpm.parallel.running import run
from volpm.results.fit import Fit
from volpm.studies.failures import fail_collapsed
from volpm.studies.panel import Panel

#: A chunk of series has about this many returns, and at most `_CHUNK_SERIES` series.
_CHUNK_RETURNS, _CHUNK_SERIES = 200_000, 64


class _Job(NamedTuple):
    model: Specification
    dates: pd.Index | None
    common: dict[str, Any]
    start: str | float
    skip: int
    fixed: Mapping[int, float]
    cov: str

    def likelihood(self, name: Hashable, y: Any, own: Any) -> Likelihood:
        if self.dates is not None:
            y = pd.Series(y, self.dates, name=name, copy=False)
        x = self.common | covariate_columns(own)
        likelihood = Likelihood.of(*prepare(self.model, y, x), self.start, self.skip)
        if faults := data_warnings(likelihood):
            raise DataError(faults[0])
        return likelihood


class _Chunk(NamedTuple):
    """Some series: their returns, as the rows of a matrix where they can be, and own covariates."""

    names: list[Hashable]
    returns: Any
    own: list[Any]


class _Rows(NamedTuple):
    """For each series of a chunk: the estimates, their errors, the log-likelihood, whether a bound
    holds them, whether ``start="auto"`` freed the first variance, the number of periods, the first
    and the last date, and why there is no estimate.
    """

    theta: np.ndarray
    errors: np.ndarray
    loglik: np.ndarray
    limited: np.ndarray
    freed: np.ndarray
    nobs: np.ndarray
    dates: np.ndarray
    failures: np.ndarray


def fit_many(
    model: ModelLike,
    y: Any,
    x: Any = None,
    *,
    start: str | float = "auto",
    skip: int = 0,
    fixed: Mapping[str, Any] | None = None,
    cov: str = "robust",
    target_variance: bool = False,
    stationary: bool = False,
    executor: Executor | None = None,
) -> Panel:
    """Fit one model to each series. A series that fails is reported and stops nothing.

    A search that does not converge counts as a failure. So do a fit that collapses on zero
    returns, and prices passed as returns.

    Parameters
    ----------
    y : DataFrame, mapping or 2-d array
        Returns, with a column or an entry for each series. Each starts and ends where it will.
    x : DataFrame or mapping, optional
        Covariates. A frame is shared by all series. A mapping goes from each series to its own
        frame, or from each covariate to a frame with a column for each series (or to one Series
        that all share).
    model, start, skip, fixed, cov, target_variance, stationary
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
    if missing := [term.column for term in settled.terms if term.column not in covariates]:
        raise DataError(f"The model needs the covariate {missing[0]!r}. Pass it in x.")
    # What is wrong with the start or the family would be wrong for every series.
    estimated = estimating(settled, start, Rules(bool(target_variance), bool(stationary)))
    program_of(estimated, start_kind(estimated, start))
    held = estimated.held(fixed)
    job = _Job(
        estimated, index, common, start, whole_number("skip", skip, 0), held, check_kind(cov)
    )
    size = len(index) if index is not None else _CHUNK_RETURNS // 16
    step = min(max(_CHUNK_RETURNS // max(size, 1), 1), _CHUNK_SERIES)
    source = partial(_chunk, names, series, own)
    cuts = [slice(first, first + step) for first in range(0, len(names), step)]
    parts = run(
        _fit_chunk,
        job,
        map(source, cuts),
        executor=executor,
        total=len(cuts),
        description="Fitting",
    )
    rows = _Rows(*map(np.concatenate, zip(*parts, strict=True)))
    good = rows.failures == ""
    if failed := len(good) - good.sum():
        message = f"{failed:,} of {len(good):,} series failed. The result's errors say why."
        warnings.warn(message, VolpmWarning, stacklevel=2)
    labels, free = list(settled.labels), len(estimated.labels) - len(held) - len(estimated.derived)
    free += rows.freed[good]
    loglik, nobs, (first, last) = rows.loglik[good], rows.nobs[good], rows.dates[good].T.tolist()
    facts = {"first": first, "last": last, "nobs": nobs, "loglik": loglik}
    facts |= {"aic": -2 * loglik + 2 * free, "bic": -2 * loglik + np.log(nobs) * free}
    return Panel(
        settled,
        pd.DataFrame(rows.theta[good, : len(labels)], names[good], labels),
        pd.DataFrame(rows.errors[good, : len(labels)], names[good], labels),
        pd.DataFrame(facts | {"at_bound": rows.limited[good]}, names[good]),
        pd.Series(rows.failures[~good], names[~good], dtype=object, name="errors"),
        partial(_whole_fit, job, names, source),
    )


def _chunk(
    names: pd.Index, series: Callable[[slice], Any], own: Callable[[Hashable], Any], cut: slice
) -> _Chunk:
    some = names[cut].tolist()
    return _Chunk(some, series(cut), [own(name) for name in some])


def _fit_chunk(job: _Job, chunk: _Chunk) -> _Rows:
    count, size = len(chunk.names), len(job.model.labels)
    rows = _Rows(
        np.full((count, size), math.nan),
        np.full((count, size), math.nan),
        np.zeros(count),
        np.zeros(count, dtype=bool),
        np.zeros(count, dtype=bool),
        np.zeros(count, dtype=int),
        np.empty((count, 2), dtype=object),
        np.full(count, "", dtype=object),
    )
    for at, samples in _groups(job, chunk):
        by_product: Any = "covariance" if job.cov == "robust" else None
        # A user's own family may raise anything.
        auto = is_auto(job.start)
        batch = Batch(
            samples, job.fixed, by_product=by_product, auto_start=auto, tolerated=Exception
        )
        rows.freed[at[list(batch.freed)]] = True
        fail_collapsed(batch)
        if batch.converged.any():
            variances = batch_covariances(batch, job.cov).diagonal(axis1=1, axis2=2)
            rows.theta[at], rows.errors[at] = batch.theta, np.sqrt(variances)
            rows.loglik[at], rows.limited[at] = batch.loglik, batch.limited
        rows.failures[at[~batch.converged]] = NOT_CONVERGED
        rows.failures[at[list(batch.errors)]] = np.array([*batch.errors.values()], dtype=object)
        for k in np.flatnonzero(batch.converged).tolist():
            likelihood = batch.likelihood(k)
            alike = at[k] if samples.observed is None else at
            rows.nobs[alike] = likelihood.nobs
            for end, row in enumerate((0, -1)):
                rows.dates[alike, end] = likelihood.sample.index[row]
            if samples.observed is not None:
                break
    rows.errors[:, list(job.fixed)] = math.nan
    return rows


def _groups(job: _Job, chunk: _Chunk) -> Iterator[tuple[np.ndarray, Samples]]:
    """The series that can be searched as they lie, and then the others."""
    y, model, plain = chunk.returns, job.model, np.zeros(len(chunk.names), dtype=bool)
    alike = job.start != "backcast" and all(own is None for own in chunk.own) and not model.terms
    if alike and model.observes_as_given and isinstance(y, np.ndarray) and y.size:
        # Gaps at the ends are trimmed, and a series without a loss may be prices.
        plain = np.isfinite(y[:, 0] + y[:, -1]) & (y[:, :64] <= 0).any(axis=1)

    def likelihood(at: np.ndarray, k: int) -> Likelihood:
        return job.likelihood(chunk.names[at[k]], y[at[k]], chunk.own[at[k]])

    if len(at := np.flatnonzero(plain)):
        yield at, Samples(len(at), partial(likelihood, at), (y if plain.all() else y[at])[None])
    if len(at := np.flatnonzero(~plain)):
        yield at, Samples(len(at), partial(likelihood, at))


def _whole_fit(
    job: _Job, names: pd.Index, source: Callable[[slice], _Chunk], name: Hashable, loglik: float
) -> Fit:
    """A search is repeatable and costs less than what is asked of it, so none is kept."""
    at = names.get_loc(name)
    _, (y,), (own,) = source(slice(at, at + 1))
    with suppress(VolpmError):
        estimate = estimate_model(job.likelihood(name, y, own), job.fixed)
        estimate = auto_started(estimate) if is_auto(job.start) else estimate
        if math.isclose(estimate.loglik, loglik, rel_tol=1e-10, abs_tol=1e-6):
            return Fit._of(estimate, job.cov)
    raise DataError(
        f"The data of {name!r} have changed since fit_many read them. Fit the panel again, and "
        "pass a copy of data that you will change."
    )


def _columns(frame: pd.DataFrame, cut: slice) -> Any:
    part = frame.iloc[:, cut]
    if (part.dtypes == np.float64).all():
        return part.to_numpy().T
    return [column.to_numpy() for _, column in part.items()]


def _series_of(y: Any) -> tuple[pd.Index, pd.Index | None, Callable[[slice], Any]]:
    """The names, the index that all share if there is one, and a way to get some of the series."""
    index = None
    series: Callable[[slice], Any]
    if isinstance(y := as_pandas(y), pd.DataFrame):
        check_dates(y)
        # The index travels once, not with each column.
        names, index, series = y.columns, y.index, partial(_columns, y.copy(deep=False))
    elif isinstance(y := dict(columns_of(y)) if is_table(y) else y, Mapping):
        names, series = pd.Index(list(y), tupleize_cols=False), partial(getitem, list(y.values()))
    elif (values := as_floats(y)).ndim == 2:
        names, series = pd.RangeIndex(values.shape[1]), partial(getitem, values.T)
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
        return common, list(common), _nothing
    frames = {str(key): as_pandas(value) for key, value in x.items()}
    wide = {key: frame for key, frame in frames.items() if isinstance(frame, pd.DataFrame)}
    by_covariate = any(frame.columns.isin(names).any() for frame in wide.values())
    keyed = [key for key in x if key in names]
    if keyed and not (by_covariate and len(keyed) < len(x)):
        columns = (name for key in keyed for name in covariate_columns(x[key]))
        return {}, list(dict.fromkeys(columns)), x.get
    common = {str(key): value for key, value in x.items() if str(key) not in wide}
    if wide and not by_covariate:
        raise DataError(
            "Neither the keys of x nor the columns of its frames name any series of y. Key it by "
            "series, or give each covariate a frame with a column for each series."
        )
    return common, [str(key) for key in x], partial(_own_columns, wide)


def _own_columns(wide: Mapping[str, pd.DataFrame], name: Hashable) -> dict[str, Any]:
    return {key: frame[name] for key, frame in wide.items() if name in frame}


def _nothing(name: Hashable) -> None:
    return None
