"""A family with its mean, covariates and shock law, lowered to a step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt

from volpm.errors import ModelError
from volpm.models.core.names import Lagged, Named
from volpm.models.core.step import (
    Observe,
    Presample,
    Read,
    StartKind,
    Step,
    Tensors,
    real,
    scan,
    tensor,
    tensors,
    tracing,
)
from volpm.models.laws import Located
from volpm.models.univariate.parts import Parts

#: An estimated first variance, as the logarithm of its ratio to the first squared residuals.
LOG_START = "log_start"


class FamilyStep(Step):
    """``y = mean + s z``. It carries ``y``, ``e``, and the family's states and news."""

    def __init__(self, model: Parts, parameters: Sequence[Any]) -> None:
        self.model, self.family = model, model.family
        self.p = model.layout.named(parameters)
        self.state_names = tuple(self.state_at(pt.dscalar()))
        state = {name: pt.dscalar() for name in self.state_names}
        self.news_names = tuple(self.news(pt.dscalar(), state))
        names = ["y", "e", *self.state_names, *self.news_names]
        if len(set(names)) < len(names) or not self.state_names:
            raise ModelError(
                f"{type(self.family).__name__} needs at least one state, and distinct names for "
                f"its states and news other than 'y' and 'e'; it has {names[2:]}."
            )
        self.taps = self._taps_of(lambda read, row: self.period(read, [pt.dscalar()], row, False))

    def past(self, read: Read) -> Named:
        """The ``past`` that steps are written with."""
        names = ("y", "e", *self.state_names, *self.news_names)
        return Named("state or news term", {name: Lagged(name, read) for name in names})

    def _taps_of(self, step: Callable[[Read, list[Any]], object]) -> dict[str, list[int]]:
        lags = defaultdict(set)

        def record(name: str, lag: int) -> Any:
            lags[name].add(lag)
            return pt.dscalar()

        step(record, [pt.dscalar() for _ in (*self.model.mean.terms, *self.model.covariate_terms)])
        return {name: sorted(read) for name, read in lags.items()}

    def _declared(self, method: str, *arguments: Any, kind: Callable[..., Any] = tensors) -> Any:
        where = f"{type(self.family).__name__}.{method}()"
        with tracing(where, ", and give lagged values their lag, as in past.h[1] and p.beta[1]"):
            return kind(where, getattr(self.family, method)(self.p, *arguments))

    def state_at(self, variance: Any) -> Tensors:
        return dict(self._declared("state_at", variance))

    def news(self, e: Any, state: Mapping[str, Any]) -> Tensors:
        return dict(self._declared("news", e, Named("state", state)))

    def variance(self, state: Mapping[str, Any]) -> Any:
        return self._declared("variance", Named("state", state), kind=tensor)

    def constraints(self, residuals: Sequence[Any]) -> Tensors:
        return self.model.mean.constraints(self.p) | dict(self._declared("constraints", *residuals))

    def proviso(self, z: Any) -> Any:
        return self.family._proviso(self.p, z)

    def step(self, past: Named, x: Sequence[Any]) -> dict[str, Any]:
        """This period's states. `x` holds one value for each of the model's terms."""
        push = real(0.0)
        own = x[len(self.model.mean.terms) :]
        for term, value in zip(self.model.covariate_terms, own, strict=True):
            entry = self.state_at(value)[self.state_names[0]] if term.form == "variance" else value
            push = push + self.p.pi[term.label] * entry
        state = self._declared("step", past, push)
        where = f"{type(self.family).__name__}.step()"
        if set(state) != set(self.state_names):
            raise ModelError(
                f"{where} returns the states {list(state)}, but state_at() returns "
                f"{list(self.state_names)}. Both must name the same states."
            )
        if own and push not in set(pytensor.graph.ancestors(state.values())):
            raise ModelError(
                f"{where} ignores x, so covariates would do nothing. Add x to a state."
            )
        return dict(state)

    def mean(self, past: Named, x: Sequence[Any], variance: Any) -> Any:
        regressors = {
            term.label: value for term, value in zip(self.model.mean.terms, x, strict=False)
        }
        return real(self.model.mean.value(self.p, past, regressors, variance))

    def advance(
        self, read: Read, row: Sequence[Any], observe: Observe, imposed: Any
    ) -> tuple[Tensors, Tensors]:
        past, shocks = self.past(read), self.model.shocks
        state = self.step(past, row)
        if imposed is not None:
            given = self.state_at(imposed[1])
            state = {name: pt.switch(imposed[0], given[name], state[name]) for name in state}
        variance = self.variance(state)
        shape = {block.name: self.p[block.name] for block in shocks.parameters()}
        seen = observe(
            0, Located.of_variance(shocks, self.mean(past, row, variance), variance, shape)
        )
        return {"y": seen.y, "e": seen.e, **state, **self.news(seen.e, state)}, state

    def presample(
        self, start: StartKind, columns: Sequence[Any], settings: Sequence[Any]
    ) -> Presample:
        if start == "sample":
            return self._sample_start(columns)
        resting = self.resting_start(settings[0])
        if start == "first":
            return resting
        # arch's rule, given its backcast and the returns held back for the mean's lags.
        presample = resting | dict(self.family.backcast_news(self.p, settings[0]) or {})
        depth, returns = max(self.taps.get("y", [0])), settings[1:]
        return presample | {"y": [*returns, *[presample["y"]] * (depth - len(returns))]}

    def first_variance(
        self, start: StartKind, columns: Sequence[Any], settings: Sequence[Any]
    ) -> Any:
        if start != "sample" or LOG_START not in self.p:
            return super().first_variance(start, columns, settings)
        time = pt.arange(columns[0].shape[0])
        weights = pt.switch(time < 500, pt.exp(-0.1 * time), 0)
        early = pt.sum(weights * self._plain_residuals(columns)[0] ** 2) / pt.sum(weights)
        return early * pt.exp(self.p[LOG_START])

    def _plain_residuals(self, columns: Sequence[Any]) -> tuple[Any, dict[str, Any]]:
        """The residuals as they are known before any variance, and the values before them."""
        e, level = columns[0], pt.mean(columns[0])
        # A volatility in the mean cannot be known yet: the returns' own variance stands in.
        spread, before = pt.mean((e - level) ** 2), {"y": level, "e": 0.0}

        def residual(read: Read, y: Any, *row: Any) -> tuple[Tensors, Tensors]:
            e = y - self.mean(self.past(read), row, spread)
            return {"y": y, "e": e}, {"e": e}

        if any(block.labels for block in self.model.mean.parameters()):
            taps = self._taps_of(lambda read, row: residual(read, pt.dscalar(), *row))
            e = scan(residual, columns, taps, before)[1]["e"]
        return e, before

    def _sample_start(self, columns: Sequence[Any]) -> Presample:
        """States that match the mean squared residual, and each news term's sample mean."""
        e, before = self._plain_residuals(columns)
        state = self.state_at(pt.mean(e**2))
        if not self.news_names:
            return before | state
        news = scan(lambda _, value: ({}, self.news(value, state)), [e])[1]
        return before | state | {name: pt.mean(series) for name, series in news.items()}

    def resting_start(self, variance: Any) -> dict[str, Any]:
        """States at `variance`, and the mean of the news of shocks of 1 and -1."""
        state = self.state_at(variance)
        up, down = (self.news(sign * pt.sqrt(variance), state) for sign in (1, -1))
        news = {name: (up[name] + down[name]) / 2 for name in up}
        return {"y": self.model.mean.resting_level(self.p, variance), "e": 0.0} | state | news
