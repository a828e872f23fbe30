"""One model fitted to each series of a panel."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from volpm.arguments import whole_number
from volpm.data.panels import covariates_of, series_of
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
    names, index, series = series_of(y)
    common, covariates, own = covariates_of(x, names)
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
            if (spans := likelihood.sample.spans) is not None:
                rows.loglik[alike] -= np.log(spans[likelihood.skip :]).sum() / 2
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
        # Gaps are closed, and a series without a loss may be prices.
        plain = np.isfinite(y.sum(axis=1)) & (y[:, :64] <= 0).any(axis=1)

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
        if math.isclose(
            (fit := Fit._of(estimate, job.cov)).loglik, loglik, rel_tol=1e-10, abs_tol=1e-6
        ):
            return fit
    raise DataError(
        f"The data of {name!r} have changed since fit_many read them. Fit the panel again, and "
        "pass a copy of data that you will change."
    )
