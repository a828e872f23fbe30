"""The rule of ``start="auto"``: estimate the first variance where the mean square misleads.

A variance that grows has a mean square far above its first values, and the estimate then shortens
its memory to escape that start. A start that is too low is forgotten within a few large shocks.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from volpm.engine.solve.newton import Reason
from volpm.errors import VolpmError
from volpm.estimation import search
from volpm.estimation.climbs import Climber
from volpm.estimation.estimate import Estimate, Stage, concluded, estimate_model, maximum
from volpm.estimation.maxima import Values
from volpm.models.tree.likelihood import Likelihood, Problem, explodes, least_squares
from volpm.models.univariate.options import estimating, starts_from_means

#: The start is estimated if that raises the log-likelihood by `GAIN`, and moves the other estimates
#: by `SHIFT` standard errors. The published benchmarks gain 4 and 7, but move by under 0.5.
GAIN, SHIFT = 3.0, 0.7

#: Hardly a sample meets those that gains less than this with the other estimates held.
PROMISE = 1.0

#: The weights of the first squares in their means over 10 periods and over 50.
_MEANS = np.array([(np.arange(50) < count) / count for count in (10, 50)]).T


def is_auto(start: Any) -> bool:
    return isinstance(start, str) and start == "auto"


def opens_calm(e: np.ndarray) -> Any:
    """Whether the first residuals of each row are small enough for a trial to be worth its cost.

    It takes more to move the estimate of a longer sample.
    """
    periods = e.shape[-1]
    ratio = math.exp(-min(0.7 * math.sqrt(periods / 1000), 2.0)) / periods
    short, long = (np.square(e[..., : len(_MEANS)]) @ _MEANS[:periods]).T
    limit = ratio * np.vecdot(e, e)
    return (short < limit) | (long < limit)


def freed(likelihood: Likelihood) -> Likelihood:
    """The same with its first variance as a last parameter."""
    model = estimating(likelihood.model, "estimate")
    return Likelihood.of(model, likelihood.sample, "estimate", likelihood.skip)


def _heights(likelihood: Likelihood, points: np.ndarray, y: np.ndarray) -> Any:
    """The log-likelihood at each point, of its row of returns."""
    kernel = likelihood.program.values("total")
    return kernel(likelihood.scalars(points), [y, *likelihood.columns[1:]])[0][..., 0]


def _decisive(plain: Likelihood, loglik: Any, points: np.ndarray, gained: Any, y: Any) -> Any:
    """From the log-likelihood under the `plain` start, and the maxima under a free one.

    What the first loses at the second's estimate is half the squared shift.
    """
    shifted = ~(np.abs(loglik - _heights(plain, points[..., :-1], y)) < SHIFT**2 / 2)
    return shifted & (gained > loglik + GAIN)


def may_gain(
    likelihood: Likelihood, fixed: Values, theta: np.ndarray, loglik: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """For the estimates on each row of `y`: false where `better_start` would find none."""
    free, points = freed(likelihood), np.pad(theta, ((0, 0), (0, 1)))
    if (kept := _heights(free, points, y) > loglik + PROMISE).any():
        maxima = Climber(free, fixed)(points[kept], rows := y[kept])
        ends = maxima.theta, maxima.ends[:, search.LOGLIK]
        kept[kept] = _decisive(likelihood, loglik[kept], *ends, rows)
    return np.asarray(kept | explodes(y))


def better_start(stage: Stage) -> Stage | None:
    """The nearest maximum with a free first variance, if it is one that the rule takes."""
    if not stage.free.any():
        return None
    free, point = freed(stage.searched), np.append(stage.theta, 0.0)
    problem = Problem.whole(freed(stage.likelihood) if stage.fell_back else free)
    if explodes(free.sample.y):
        # The estimate may then be too far off to climb from.
        other = maximum(problem, stage.held, {})
    elif free.loglik(point) > stage.loglik + PROMISE:
        end = Climber(free, stage.held)(point[None]).row(0)
        if end.ends[search.REASON] != Reason.CONVERGED or not end.ends[search.INVERTIBILITY] > 0:
            return None
        other = concluded(problem._replace(likelihood=free), stage.held, {}, end, None)
        other = replace(other, problem=problem, fell_back=stage.fell_back, doubtful=stage.doubtful)
    else:
        return None
    plain = stage.likelihood
    ends = other.theta, other.loglik, plain.columns[0]
    if not (other.converged and _decisive(plain, stage.loglik, *ends)):
        return None
    volatility, e = free.by_series(other.theta, "volatility", "e")[:, 0]
    return other if plain.start != "sample" or volatility[0] ** 2 < e @ e / len(e) else None


def auto_started(estimate: Estimate) -> Estimate:
    """From the estimate under ``start="sample"``."""
    likelihood, (*earlier, last) = estimate.likelihood, estimate.stages
    if not starts_from_means(likelihood.model):
        return estimate
    if opens_calm(least_squares(likelihood.model, likelihood.sample)[1]):
        with suppress(VolpmError):
            if (other := better_start(last)) is not None:
                estimate = Estimate.of(other.likelihood, [*earlier, other])
    return replace(estimate, auto_start=True)


def with_one_start(estimates: Sequence[Estimate]) -> list[Estimate]:
    """Estimates to compare. If the rule gave some a free start, the others get one too; or where
    one of those cannot, none keeps it.
    """
    if any(each.likelihood.model.width > 1 for each in estimates):
        return _with_common_starts(estimates)
    chosen = [each.auto_start and each.estimates_start for each in estimates]
    plain = [not e.estimates_start and e.likelihood.start == "sample" for e in estimates]
    if not any(chosen) or not any(plain):
        return list(estimates)
    free = all(e.auto_start for e, is_plain in zip(estimates, plain, strict=True) if is_plain)
    pairs = zip(estimates, plain if free else chosen, strict=True)
    return [restarted(each, "estimate" if free else "sample") if k else each for each, k in pairs]


def _with_common_starts(estimates: Sequence[Estimate]) -> list[Estimate]:
    """Of several series. Where they do not all free the same margins, none keeps a free start."""
    freed = [
        tuple(k for k, own in enumerate(e.likelihood.begun) if own.estimated) for e in estimates
    ]
    pairs = zip(estimates, freed, strict=True)
    return [
        restarted(e, "sample") if own and e.auto_start and len(set(freed)) > 1 else e
        for e, own in pairs
    ]


def restarted(estimate: Estimate, start: str | float) -> Estimate:
    """The same model on the same sample, under another start."""
    given, size = estimate.likelihood, len(estimate.likelihood.model.declared.labels)
    likelihood = Likelihood.of(estimating(given.model, start), given.sample, start, given.skip)
    return estimate_model(
        likelihood, estimate.fixed, dict(enumerate(estimate.theta[:size])), estimate.estimator
    )
