"""What a reader should know before trusting an estimate, in words."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.gaps import LOST_RETURNS
from volpm.data.intraday import is_intraday, largest_pattern, time_text
from volpm.errors import Unavailable, listed
from volpm.estimation.estimate import Estimate, Stage
from volpm.inference.diagnostics.memory import persistence_notes
from volpm.models.core.parameter import MEAN_ROLES
from volpm.models.tree.likelihood import Likelihood
from volpm.models.univariate.options import target_notes
from volpm.notes import Note, coded

NOT_CONVERGED = Note(
    "not-converged",
    "The search did not converge: the first-order conditions fail at these estimates, so neither "
    "they nor their standard errors can be trusted. Try a smaller model or a longer sample, look "
    "for outliers and stale prices, or pass another starting point in initial=.",
)

FELL_BACK = Note(
    "invertibility",
    "The free search did not end at a highest maximum whose filter forgets its start, so this is "
    "the estimate under the conditions for invertibility.",
)

IN_DOUBT = Note(
    "maximum",
    "The maximum is in doubt: searches from other starting points did not confirm it, and a higher "
    "one may lie elsewhere. Short samples, wild returns and stale prices do that. Use a longer "
    "sample, shocks=vp.StudentT() or a smaller model, or try points of your own in initial=.",
)

#: The share of zero returns from which they earn a note.
MANY_ZEROS = 0.1

#: A sample of fewer returns earns a note.
SHORT = 100


def by_series(likelihood: Likelihood, notes: Iterable[Iterable[Note]]) -> list[Note]:
    """Each series' notes under its name, if it has one. One that several share is said once."""
    if likelihood.model.width == 1:
        return [note for own in notes for note in own]
    series: dict[Note, list[str]] = {}
    for name, own in zip(likelihood.model.layout.series, notes, strict=True):
        for note in own:
            series.setdefault(note, []).append(name)
    return [note.about(listed(shared)) for note, shared in series.items()]


def of_stage(estimate: Estimate, stage: Stage, notes: Iterable[Note]) -> Iterator[Note]:
    """Under the name of the stage's series, if it has one."""
    series = estimate.series_of(stage)
    return (note if series is None else note.about(series) for note in notes)


def data_warnings(likelihood: Likelihood) -> list[Note]:
    """Signs that the data are not the returns that the user takes them for."""
    if likelihood.model.width == 1:
        return _suspect(likelihood)
    lost = [Note("data", note) for note in likelihood.sample.notes if note.startswith(LOST_RETURNS)]
    series = likelihood.margins or [
        Likelihood(likelihood.model, likelihood.sample.part(slice(None), k))
        for k in range(likelihood.model.width)
    ]
    return lost + by_series(likelihood, map(_suspect, series))


def _suspect(likelihood: Likelihood) -> list[Note]:
    said = (
        note
        for family in likelihood.model.families
        for note in family.sample_notes(likelihood.sample)
    )
    return [*_prices(likelihood), *coded("data", dict.fromkeys(said))]


def _prices(likelihood: Likelihood) -> list[Note]:
    """Returns have both signs. A positive series that wanders, or has no mean, is a price."""
    y = likelihood.sample.y
    if len(y) < 20 or y[0] <= 0 or y[1] <= 0 or y.min() <= 0:
        return []
    model = likelihood.model
    level = "intercept" in model.roles or (model.moving_mean and model.leaves[0].mean.is_zero)
    if level and np.var(np.diff(y)) > 0.4 * np.var(y):
        return []
    return [
        Note(
            "prices",
            "Every value is positive, so these look like prices, not returns. "
            "Pass vp.log_returns(prices) instead.",
        )
    ]


def available(check: Callable[..., Iterable[Note]], *arguments: Any) -> list[Note]:
    """The notes of a check, or none if the model lacks what it reads."""
    try:
        return list(check(*arguments))
    except Unavailable:
        return []


def path_notes(
    likelihood: Likelihood, theta: np.ndarray, residuals: np.ndarray | None
) -> Iterator[Note]:
    """Notes on the data and the model, whoever chose the parameters.

    Without `residuals`, the data need not be returns.
    """
    yield from coded("data", likelihood.sample.notes)
    if likelihood.sample.ragged:
        spans = np.asarray(likelihood.sample.spans)
        yield Note(
            "data",
            f"{listed(np.array(likelihood.model.layout.series)[(spans != 1).any(axis=1)])} lack "
            "some dates. Each series keeps its own, a return after a gap is the move across it, "
            "and correlations come from the dates that two series share.",
        )
    if residuals is None:
        yield from _slow(likelihood, "graph")
        return
    if parts := list(zip(likelihood.by_margin(theta), residuals, strict=False)):
        yield from by_series(likelihood, (_series_notes(*own, e[~np.isnan(e)]) for own, e in parts))
    else:
        yield from (*data_warnings(likelihood), *_slow(likelihood, "step"))
    if likelihood.model.width > 1:
        yield from coded("model", likelihood.model.notes(theta, residuals))


def _series_notes(likelihood: Likelihood, theta: np.ndarray, e: np.ndarray) -> Iterator[Note]:
    yield from _suspect(likelihood)
    if (share := np.count_nonzero(likelihood.sample.y == 0) / len(e)) >= MANY_ZEROS:
        yield Note(
            "zeros",
            f"{share:.0%} of the returns are exactly zero, as with stale prices or a coarse "
            "tick. No continuous shock law describes that: read the shape and any quantile "
            "with care.",
        )
    yield from _time_of_day(likelihood, e)
    yield from _slow(likelihood, "step")
    said = (note for own, at in likelihood.nodes(theta) for note in own.model.notes(at, e))
    yield from coded("model", dict.fromkeys(said))


def _time_of_day(likelihood: Likelihood, e: np.ndarray) -> Iterator[Note]:
    index = likelihood.sample.index
    if likelihood.model.durations or not is_intraday(index):
        return
    if pattern := largest_pattern(pd.Series(e[-len(index) :], index[-len(e) :])):
        time, ratio = pattern
        yield Note(
            "time-of-day",
            f"The returns at {time_text(time)} are {ratio:.1f} times as large as usual, as "
            "overnight returns and the time of day make them. A model without that pattern "
            "misstates each bar's risk. Fit each series with time_of_day=True, or give the "
            "command one series and --time-of-day.",
        )


def _slow(likelihood: Likelihood, part: str) -> Iterator[Note]:
    if likelihood.program.foreign:
        yield Note(
            "slow",
            f"The {part} uses {', '.join(likelihood.program.foreign)}, which the loop generator "
            "cannot take. It runs through PyTensor instead: right, but far slower.",
        )


def failure_note(estimate: Estimate) -> Note:
    """Why an estimate is not converged."""
    for stage in (stage for stage in estimate.stages if stage.runaway):
        return next(of_stage(estimate, stage, [Note("not-converged", stage.runaway)]))
    stuck = (estimate.series_of(stage) for stage in estimate.stages if not stage.converged)
    names = listed(name for name in dict.fromkeys(stuck) if name)
    return NOT_CONVERGED.about(names) if names else NOT_CONVERGED


def estimate_notes(estimate: Estimate, profiled: bool) -> Iterator[Note]:
    """Where the search ended, and what the data could not decide. With `profiled`, the default
    intervals are those of the likelihood ratio.
    """
    likelihood, model = estimate.likelihood, estimate.likelihood.model
    labels = np.array(model.labels)
    if not estimate.converged:
        yield failure_note(estimate)
    if likelihood.nobs < SHORT and estimate.decided.any():
        yield Note(
            "short",
            f"{likelihood.nobs} returns are too short a sample to trust: they hardly tell one "
            "volatility model from another, and the errors assume far more. Use several hundred.",
        )
    if not estimate.decided.all():
        yield Note(
            "fixed",
            f"Fixed, so without a standard error: {listed(labels[~estimate.decided], 40)}.",
        )
    if (zero := estimate.at_bound & (estimate.theta == 0)).any():
        yield Note(
            "boundary", f"Estimated at exactly zero, on the boundary: {listed(labels[zero], 40)}."
        )
    for k in (bound := np.flatnonzero(estimate.limited & ~zero))[:6]:
        yield Note(
            "constraint",
            f"{labels[k]} = {estimate.theta[k]:.6g} is at the bound of its range "
            f"{model.layout.owners[k].range_text}, where the usual inference on it does not "
            "hold.",
        )
    if len(bound) > 6:
        yield Note("constraint", f"So are {listed(labels[bound[6:]])}.")
    for stage in estimate.stages:
        yield from of_stage(estimate, stage, search_notes(stage, profiled))
    if estimate.binding:
        yield Note(
            "constraint",
            f"The estimate is held by a constraint that binds: {listed(estimate.binding)}. "
            f"The standard errors ignore that. {model.relaxing}".rstrip(),
        )
    parts = [
        (own, estimate.theta[at], estimate.estimated[at])
        for own, (_, at, _) in zip(likelihood.margins, model.margins, strict=True)
    ]
    if estimate.margins and model.separable:
        parts = [(own.likelihood, own.theta, own.estimated) for own, _ in estimate.margins]
    yield from by_series(likelihood, (_of_model(*part) for part in parts)) if parts else ()
    if model.width > 1:
        yield from model.estimate_notes(likelihood, estimate.theta, estimate.estimated)


def search_notes(stage: Stage, profiled: bool = False) -> Iterator[Note]:
    """What the search saw beside the maximum that it gives."""
    model = stage.likelihood.model
    if stage.fell_back:
        yield FELL_BACK
    if stage.doubtful:
        yield IN_DOUBT
    if stage.rival:
        here, there = (
            ", ".join(f"{model.labels[k]} = {theta[k]:.3g}" for k in np.flatnonzero(stage.free))
            for theta in (stage.theta, stage.rival.theta)
        )
        yield Note(
            "model" if profiled else "maximum",
            "Two maxima are close in height and far apart. The estimate has the log-likelihood "
            f"{stage.loglik:.2f} at {here}; the other has {stage.rival.loglik:.2f} at {there}. "
            "The data hardly choose between them, and the standard errors describe the first "
            f"alone.{' The intervals span both.' * profiled}",
        )


def _of_model(likelihood: Likelihood, theta: np.ndarray, free: np.ndarray) -> Iterator[Note]:
    model = likelihood.model
    if model.mean_first and free[model.having(*MEAN_ROLES)].any():
        yield Note(
            "stages",
            f"The mean was estimated first, by least squares, because {model.name} has "
            "a pole or a jump at a zero residual. The other standard errors allow for its "
            "error.",
        )
    nodes = likelihood.nodes(np.array([theta, free]))
    said = (
        note for own, (at, kept) in nodes for note in own.model.estimate_notes(own, at, kept > 0)
    )
    yield from dict.fromkeys(said)
    yield from target_notes(likelihood, theta)
    yield from persistence_notes(likelihood)
