"""Estimates of one model on many samples: a panel's series, a backtest's windows, a bootstrap's."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from volpm.engine.calling import INTERRUPTS, address
from volpm.engine.codegen.kernel import rows_apart
from volpm.engine.solve.newton import Reason
from volpm.errors import VolpmError
from volpm.estimation import search
from volpm.estimation.estimate import Estimate, Finish, concluded, estimate_model
from volpm.estimation.first_variance import auto_started, may_gain, opens_calm
from volpm.estimation.maxima import ByProduct, Maxima, Searcher, Values, searcher, span_of
from volpm.models.tree.likelihood import Likelihood, Problem
from volpm.models.univariate.options import starts_from_means


class Samples(NamedTuple):
    """The likelihoods of `size` samples, each made only if it is needed.

    Where they differ in nothing but their observed series, `observed` has those as
    ``(series, sample, period)``, and most are never made.
    """

    size: int
    likelihood: Callable[[int], Likelihood]
    observed: np.ndarray | None = None


class Batch:
    """The estimates of some samples, as `estimate` would give each.

    With `chained`, each search starts from the last estimate. Without `restarts`, it may try the
    model's first point alone. With `auto_start`, a sample's `estimate` may have a free first
    variance, which `theta` leaves out. A sample that raises one of `tolerated` has a message in
    `errors`, and stops nothing.

    Attributes
    ----------
    theta, loglik, converged, limited : arrays with a row for each sample
        `limited` says that a bound or a constraint holds the estimate.
    by_products : list
        For each sample, the flat result of the `by_product` if the search gave it, or else None.
    """

    def __init__(
        self,
        samples: Samples,
        fixed: Values,
        initial: Values | None = None,
        *,
        estimator: str | None = None,
        by_product: ByProduct = None,
        chained: bool = False,
        restarts: bool = True,
        auto_start: bool = False,
        tolerated: type[Exception] = VolpmError,
    ) -> None:
        self.samples, self.fixed, self.initial = samples, fixed, initial or {}
        self.estimator, self.by_product, self.chained = estimator, by_product, chained
        self.restarts, self.tolerated = restarts, tolerated
        self._finish: Finish = None
        self.errors: dict[int, str] = {}
        self.by_products: list[np.ndarray | None] = [None] * samples.size
        self.loglik = np.full(samples.size, np.nan)
        self.converged, self.limited = np.zeros((2, samples.size), dtype=bool)
        self.theta = np.empty((samples.size, 0))
        #: The estimates that `auto_start` gave a free first variance.
        self.freed: dict[int, Estimate] = {}
        self._likelihoods: dict[int, Likelihood] = {}
        self._estimates: dict[int, Estimate] = {}
        self._ends: dict[int, Maxima] = {}
        for k in range(samples.size):
            with self.attempt(k):
                self.likelihood(k)
                break
        if self._likelihoods:
            first, likelihood = next(iter(self._likelihoods.items()))
            self._finish = auto_started if auto_start and likelihood.model.width > 1 else None
            self._search(first, likelihood)
            if auto_start and starts_from_means(likelihood.model):
                self._free_starts(likelihood)

    def likelihood(self, k: int) -> Likelihood:
        if k not in self._likelihoods:
            self._likelihoods[k] = self.samples.likelihood(k)
        return self._likelihoods[k]

    def estimate(self, k: int) -> Estimate:
        """That of a sample without an error."""
        if k not in self._estimates:
            likelihood = self.likelihood(k)
            stage = concluded(
                Problem.whole(likelihood), self.fixed, self.initial, self._ends[k], self.by_product
            )
            self._estimates[k] = Estimate.of(likelihood, [stage])
        return self._estimates[k]

    @contextmanager
    def attempt(self, k: int) -> Iterator[None]:
        """Work on one sample. If that fails, the sample has an error instead of an estimate."""
        INTERRUPTS.check()
        try:
            yield
        except self.tolerated as error:
            INTERRUPTS.check()
            named, self.converged[k] = isinstance(error, VolpmError), False
            self.errors[k] = str(error) if named else f"{type(error).__name__}: {error}"

    def _search(self, first: int, likelihood: Likelihood) -> None:
        model, rest = likelihood.model, range(first, self.samples.size)
        self.theta = np.full((self.samples.size, len(model.layout)), np.nan)
        if model.width == 1 and len(likelihood.problems(self.fixed)) == 1:
            engine = searcher(model, likelihood.program, tuple(self.fixed), self.by_product)
            scouts = self.restarts and model.rival_maxima
            if engine.table and not likelihood.program.foreign and not scouts:
                return self._together(engine, rest)
        initial = self.initial
        for k in rest:
            with self.attempt(k):
                options = (self.fixed, initial, self.estimator, self.by_product, self._finish)
                self._estimates[k] = estimate = estimate_model(self.likelihood(k), *options)
                self._record(k, estimate)
                if self.chained and estimate.converged:
                    initial = dict(enumerate(estimate.theta.tolist()))

    def _together(self, engine: Searcher, rest: range) -> None:
        """One native call. Python looks only at the samples that did not end plainly."""
        members, spans, given = [], [], []
        observed = self.samples.observed if engine.centred else None
        for k in rest:
            with self.attempt(k):
                given.append(engine.given(self.likelihood(k), self.fixed))
                spans.append(span_of(self.likelihood(k)))
                members.append(k)
                if observed is not None:
                    break
        if not members:
            return
        if observed is not None:
            members, given[0][0] = list(range(members[0], rest.stop)), np.nan
            spans, columns = np.repeat(spans, len(members), axis=0), [*map(rows_apart, observed)]  # type: ignore[assignment]
            for k, rows in zip(engine.model.drivers, columns, strict=True):
                spans[:, 1 + k] = address(rows) + rows.strides[0] * np.array(members)  # type: ignore[call-overload]
        table = None if self.restarts or not engine.table else engine.table.first
        maxima = engine.run(spans, given, self.initial, self.chained, table)

        ends = maxima.ends
        plain = (ends[:, search.REASON] == Reason.CONVERGED) & (ends[:, search.INVERTIBILITY] > 0)
        plain &= ends[:, search.OUTDONE] == 0
        plain &= engine.model.gaussian  # Another law is checked at its estimated shape.
        plain &= not (engine.model.derived or engine.model.parts)  # Those are worked out or sorted.
        self.theta[members], self.loglik[members] = maxima.theta, ends[:, search.LOGLIK]
        bounded = maxima.at_bound[:, : len(engine.model.declared.labels)]
        self.limited[members] = bounded.any(axis=1) | (maxima.prices > 0).any(axis=1)
        self.converged[members] = plain
        by_products = (
            maxima.by_product[:, : engine.count**2] if engine.sandwiched else maxima.by_product
        )
        served = np.isfinite(by_products).all(axis=1) & (engine.by_product is not None)
        for row, k in enumerate(members):
            self._ends[k] = end = maxima.row(row)
            if not plain[row]:
                with self.attempt(k):
                    self._record(k, self.estimate(k))
            if served[row] and (plain[row] or np.array_equal(self.theta[k], end.theta)):
                self.by_products[k] = by_products[row]

    def _free_starts(self, likelihood: Likelihood) -> None:
        """Where the samples differ in their returns alone, most are ruled out together."""
        rows = np.flatnonzero(np.isfinite(self.loglik))
        observed, model = self.samples.observed, likelihood.model
        if observed is not None and not model.derived and not model.moving_mean:
            y = observed[0]
            rows = rows[opens_calm(y)[rows]]
            if len(rows) and not model.fallback:  # Else a sample may have another likelihood.
                ends = (self.theta[rows], self.loglik[rows], y[rows])
                rows = rows[may_gain(self.likelihood(rows[0]), self.fixed, *ends)]
        for k in set(rows.tolist()).difference(self.errors):
            with self.attempt(k):
                if (estimate := auto_started(self.estimate(k))).estimates_start:
                    self._estimates[k] = self.freed[k] = estimate
                    self.by_products[k] = None
                    self._record(k, estimate)

    def _record(self, k: int, estimate: Estimate) -> None:
        self.theta[k] = estimate.theta[: self.theta.shape[1]]
        self.loglik[k] = estimate.loglik
        self.converged[k] = estimate.converged
        self.limited[k] = estimate.limited.any() or bool(estimate.binding)
