"""The work of a backtest: estimates on windows, and the forecasts that follow from each.

A row number `stop` names an origin: the returns before that row have been seen, and no others.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from volpm.data.gaps import scale_of
from volpm.data.sample import Sample, lagged
from volpm.engine.calling import INTERRUPTS
from volpm.estimation.batches import Batch, Samples
from volpm.estimation.first_variance import freed, is_auto
from volpm.models.tree.likelihood import Begun, Likelihood
from volpm.models.tree.programs import series_laws, series_paths
from volpm.models.tree.specification import Specification
from volpm.models.univariate.durations import with_duration_law
from volpm.parallel.running import run
from volpm.paths.origin import Origin
from volpm.paths.outlook import Outlook, outlook
from volpm.paths.residuals import Residuals, Source
from volpm.paths.scenarios import Breakdown
from volpm.paths.tails import law_tails
from volpm.results.time_of_day import TimeOfDay, estimated
from volpm.studies.failures import fail_collapsed

#: How many refits have their next returns filtered in one call.
_FILTERED_BLOCKS = 256


@dataclass(frozen=True, eq=False)
class Plan:
    """The data and the options of a backtest. `known` names the covariates known in advance.

    The sample's index counts rows, since slicing dates would cost as much as a refit.
    """

    model: Specification
    sample: Sample
    window: int
    expanding: bool
    start: str | float
    skip: int
    fixed: Mapping[int, float]
    horizon: int
    known: frozenset[str]
    rule: str | Mapping[str, str] | None
    method: str | None
    source: Source
    paths: int
    seed: int
    #: The periods between origins.
    step: int = 1
    #: For several series, the portfolio that is forecast; or that after each row.
    weights: np.ndarray | None = None
    #: Whether it is instead that of the least variance at each origin.
    least: bool = False
    #: To divide out the time of day: each row's time, and the zone of the market's clocks.
    times: pd.DatetimeIndex | None = None
    zone: Any = None
    #: By row, the factors of the time of day that the sample has been divided by.
    factors: np.ndarray | None = None
    #: Whether each refit is a set of draws, with a row of parameters and of state for each.
    posterior: bool = False

    @property
    def filters(self) -> bool:
        """Whether the forecasts are the filter's own next values."""
        alone = self.model.width == 1 and not self.posterior
        return self.horizon == 1 and alone and self.model.predictable

    @property
    def origins(self) -> range:
        return range(self.window, len(self.sample) - self.horizon + 1, self.step)

    @cached_property
    def scale(self) -> np.ndarray | None:
        """Of one series, all that each row has been divided by. Several are forecast for one period
        each, since a return after a gap is no part of that period's risk.
        """
        if self.model.width > 1 or self.sample.spans is None:
            return self.factors
        return np.asarray(
            scale_of(self.sample.spans) * (1 if self.factors is None else self.factors)
        )

    @cached_property
    def returns(self) -> np.ndarray:
        """As they were given, by series and row. In a gap a series does not move."""
        y = (
            self.sample.y
            * scale_of(self.sample.spans)
            * (1 if self.factors is None else self.factors)
        )
        return np.atleast_2d(np.nan_to_num(y))

    def held(self, stop: int) -> np.ndarray | None:
        weights = self.weights
        return weights if weights is None or weights.ndim == 1 else weights[stop - 1]

    def first_row(self, stop: int) -> int:
        return 0 if self.expanding else stop - self.window

    def season(self, stop: int) -> TimeOfDay | None:
        """The time of day in the window that ends at an origin."""
        if self.times is None:
            return None
        rows = slice(self.first_row(stop), stop)
        return estimated(pd.Series(self.sample.y[rows], self.times[rows]), self.zone)

    def divided(self, season: TimeOfDay | None) -> Plan:
        """The plan for the returns without this time of day."""
        if season is None:
            return self
        factors = season._at(self.times)
        sample = replace(self.sample, y=self.sample.y / factors)
        return replace(self, sample=sample, times=None, factors=factors)

    def likelihood(self, stop: int) -> Likelihood:
        """The window that ends at an origin, as a fit on that date would have had it."""
        sample = self.sample.rows(self.first_row(stop), stop)
        if sample.terms:
            # A missing pre-sample row stands at the covariate's mean, which must be the window's.
            columns = (lagged(sample.history[t.name], t, len(sample)) for t in sample.terms)
            sample = replace(sample, columns=tuple(columns))
        return Likelihood.of(self.model, sample, self.start, self.skip)

    def of_refit(self, stop: int, refit: Refit) -> tuple[Likelihood, np.ndarray]:
        """The likelihood that a refit maximises, and its estimate in full."""
        if refit.start is None:
            return replace(self.likelihood(stop), begun=refit.begun), refit.theta
        return freed(self.likelihood(stop)), np.append(refit.theta, refit.start)

    def future(self, stop: int) -> dict[str, Any] | None:
        """The `x` of a forecast: what is known in advance, and the rule for the rest."""
        rule = self.rule or {}
        names = (term.column for term in self.model.terms if term.role != "observed")
        x: dict[str, Any] = dict.fromkeys(names, rule) if isinstance(rule, str) else dict(rule)
        for name in self.known:
            x[name] = self.sample.history[name][-len(self.sample) :][stop : stop + self.horizon]
        return x or None


class Refit(NamedTuple):
    """An estimate, the state in which it leaves its window, that window's time of day, and the
    parameter of a first variance that ``start="auto"`` has freed.
    """

    theta: np.ndarray
    state: np.ndarray
    season: TimeOfDay | None = None
    start: float | None = None
    #: How each margin of several series started.
    begun: tuple[Begun, ...] = ()

    @property
    def centre(self) -> Refit:
        """With the mean of any draws."""
        return self._replace(theta=self.theta.mean(axis=0)) if self.theta.ndim > 1 else self


class Block(NamedTuple):
    """A refit at the origin `stop`, used at the origins before `end`."""

    stop: int
    end: int
    refit: Refit


def estimate_windows(plan: Plan, stops: range) -> list[Refit | str]:
    """For each origin the estimate, or why there is none. Each search starts from the last."""
    observed, y = None, plan.sample.y
    apart = plan.expanding or plan.sample.terms or plan.times is not None
    if not (apart or plan.model.width > 1 or plan.start == "backcast"):
        first = stops.start - plan.window
        observed = sliding_window_view(y, plan.window)[None, first :: stops.step][:, : len(stops)]
    season = cache(plan.season)
    samples = Samples(
        len(stops), lambda k: plan.divided(season(stops[k])).likelihood(stops[k]), observed
    )
    batch = Batch(
        samples, plan.fixed, by_product="state", chained=True, auto_start=is_auto(plan.start)
    )
    fail_collapsed(batch)
    outcomes: list[Refit | str] = []
    for k, (converged, theta, state) in enumerate(
        zip(batch.converged.tolist(), batch.theta, batch.by_products, strict=True)
    ):
        if converged:
            start = None
            if (free := batch.freed.get(k)) is not None:
                state, start = free.likelihood.state(free.theta), float(free.theta[-1])
            begun = batch.estimate(k).likelihood.begun if plan.model.separable else ()
            end = replace(batch.likelihood(k), begun=begun).state(theta) if state is None else state
            own = None if plan.times is None else season(stops[k])
            outcomes.append(Refit(theta, end, own, start, begun))
        else:
            outcomes.append(batch.errors.get(k, "The search did not converge."))
    return outcomes


class Question(NamedTuple):
    """Without a `level`: the mean, the variance and the cumulative variance of the last step,
    and then any weights that the origin chose.
    With one: its value at risk, its expected shortfall and, if asked, the return's `pit`.
    With `covariances`: the entries of the series' matrix instead.
    """

    plan: Plan
    level: float | None = None
    cumulative: bool = False
    pit: bool = False
    covariances: bool = False

    @property
    def size(self) -> int:
        """The number of answers for each origin."""
        plan = self.plan
        if self.covariances:
            return plan.model.width**2
        return 3 + plan.least * plan.model.width if self.level is None else 2 + self.pit


def answers(
    question: Question,
    stops: range,
    outcomes: Sequence[Refit | str],
    executor: Executor | None = None,
) -> np.ndarray:
    """For every origin, from the `outcomes` of the refits at `stops`."""
    good = {stop: t for stop, t in zip(stops, outcomes, strict=True) if not isinstance(t, str)}
    ends = [*good, stops.stop]
    blocks = [Block(stop, end, good[stop]) for stop, end in pairwise(ends)]
    size = _FILTERED_BLOCKS if question.plan.filters else 1
    groups = [blocks[first : first + size] for first in range(0, len(blocks), size)]
    parts = run(forecast_blocks, question, groups, executor=executor, description="Forecasting")
    unestimated = np.full((question.size, ends[0] - stops.start), np.nan)
    return np.concatenate([unestimated, *parts], axis=1)[:, :: question.plan.step].copy()


def forecast_blocks(question: Question, blocks: Sequence[Block]) -> np.ndarray:
    """The answers as ``(answer, origin)``, with NaN where the variance has broken down."""
    plan = question.plan
    if plan.times is not None:
        own = (question._replace(plan=plan.divided(block.refit.season)) for block in blocks)
        return np.hstack([forecast_blocks(q, [b]) for q, b in zip(own, blocks, strict=True)])
    if not plan.filters:
        return np.hstack([_from_each_origin(question, block) for block in blocks])
    alike = groupby(blocks, lambda block: block.end - block.stop)
    return np.hstack([_filtered(question, list(group), length) for length, group in alike])


def _residuals(plan: Plan, blocks: Sequence[Block]) -> Residuals | None:
    """Those of windows of one length, each as a draw."""
    return Residuals.of(
        plan.model,
        plan.source,
        *(
            partial(_shocks, plan, blocks, read)
            for read in (Likelihood.shocks, Likelihood.white_shocks)
        ),
    )


def _shocks(plan: Plan, blocks: Sequence[Block], read: Callable[..., np.ndarray]) -> np.ndarray:
    paths = (plan.of_refit(block.stop, block.refit) for block in blocks)
    return np.stack([read(*path) for path in paths], axis=1)


def _filtered(question: Question, blocks: list[Block], length: int) -> np.ndarray:
    """The filter's value in a period is the forecast from the period before."""
    plan, level = question.plan, question.level
    rows = np.add.outer([block.stop for block in blocks], np.arange(length))
    theta, state = (np.array(part) for part in zip(*(b.refit[:2] for b in blocks), strict=True))
    scale = 1.0 if plan.scale is None else plan.scale[rows].ravel()
    onward = (theta, state, [column[rows] for column in plan.sample.arrays])
    paths = series_paths(plan.model, "state", *onward, ("mean", "variance"))
    mean, variance = paths[:, 0].reshape(2, -1)
    sound = (variance > 0) & (variance < np.inf)
    variance = np.where(sound, variance, np.nan)
    if level is None:
        return np.array([mean * scale, *[variance * scale**2] * 2])
    y, risks = plan.sample.y[rows], np.full((question.size, len(mean)), np.nan)
    windows = [[block] for block in blocks] if plan.expanding else [blocks]
    if parts := [own for some in windows if (own := _residuals(plan, some))]:
        tails = np.hstack([own.tails(own.z[0], level) for own in parts])
        risks[:2] = -mean - np.sqrt(variance) * tails.repeat(length, axis=1)
        if question.pit:
            shocks = iter(((y.ravel() - mean) / np.sqrt(variance)).reshape(y.shape))
            ranks = [own.pit(z, next(shocks)) for own in parts for z in own.z[0]]
            risks[2] = np.where(sound, np.ravel(ranks), np.nan)
    elif sound.any():
        ((form, arguments),) = series_laws(with_duration_law(plan.model), "state", *onward)
        arguments = arguments.reshape(len(arguments), -1)[:, sound]
        risks[:2, sound] = -law_tails(form, arguments, level)
        if question.pit:
            risks[2, sound] = form.cdf(y.ravel()[sound], arguments)
    risks[:2] *= scale
    return risks


def _onward(plan: Plan, stop: int, end: int, state: np.ndarray) -> Likelihood:
    settings: Any = state if plan.posterior else tuple(state.tolist())
    return Likelihood(plan.model, plan.sample.rows(stop, end), "state", settings)


def _from_each_origin(question: Question, block: Block) -> np.ndarray:
    plan, (theta, state, *_), reached = question.plan, block.refit, block.stop
    answers = np.full((question.size, block.end - block.stop), np.nan)
    residuals = _residuals(plan, [block])
    for stop in range(block.stop + (plan.window - block.stop) % plan.step, block.end, plan.step):
        INTERRUPTS.check()
        if stop > reached:
            state, reached = _onward(plan, reached, stop, state).state(theta), stop
        seen = plan.sample.rows(plan.first_row(stop), stop)
        origin = Origin.after(plan.model, seen, *np.atleast_2d(theta, state))
        seed = plan.seed << 64 | stop  # each origin has a stream of its own, wherever it runs
        options = (plan.horizon, plan.future(stop), plan.method, plan.paths, seed, residuals)
        # The errors of simulation average out over the origins, so none takes further paths.
        with suppress(Breakdown):
            ahead = outlook(origin, *options, None, 1)
            answers[:, stop - block.stop] = _answer(question, ahead, stop)
    return answers


def _answer(question: Question, ahead: Outlook, stop: int) -> np.ndarray:
    plan, level, cumulative, pit, covariances = question
    rows, last = slice(stop, stop + plan.horizon), plan.horizon - 1
    if covariances:
        return (ahead.cumulative_covariance if cumulative else ahead.covariance)(last).ravel()
    ahead = ahead if plan.scale is None else ahead.scaled(plan.scale[rows])
    weights = ahead.minimum_variance(last) if plan.least else plan.held(stop)
    ahead = ahead if weights is None else ahead.portfolio(weights)
    if level is None:
        return np.append(ahead.moments[[0, 1, 3], 0, -1], weights if plan.least else ())  # type: ignore[arg-type]
    losses = ahead.losses(level, cumulative)[:, 0, -1]
    if not pit:
        return losses
    y = plan.returns[0, rows] if weights is None else weights @ plan.returns[:, rows]
    return np.append(losses, ahead.pit(y.sum() if cumulative else y[-1], cumulative))
