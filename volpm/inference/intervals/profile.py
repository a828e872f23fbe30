"""Intervals that hold every value which a likelihood ratio test would keep."""

from __future__ import annotations

import math
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from volpm.engine.solve.newton import Reason
from volpm.errors import VolpmError
from volpm.estimation import search
from volpm.estimation.climbs import Climber
from volpm.estimation.estimate import Stage, maximum
from volpm.inference.covariance.information import Information
from volpm.inference.covariance.stage import StageInformation
from volpm.models.core.parameter import MEAN_ROLES

#: A strict bound is tried at this share of the estimate's distance from it.
INSIDE = 1e-6

#: An end is found once the root of the ratio is this near its limit, in proportion.
TOLERANCE = 3e-3

#: The passes over the data that both ends of an interval take, about.
PASSES = 50

#: In a short sample the ratio of a variance parameter is too large, by about this share of the
#: parameters over the periods.
BARTLETT = 8.0

#: From so many periods on, a free maximum is read alone.
SHORT = 1000


class _Point(NamedTuple):
    """A maximum with one parameter held, and the root of its likelihood ratio."""

    theta: np.ndarray
    root: float


#: It yields each point to climb from, and is sent where that climb ended. It returns the end.
_Search = Generator[np.ndarray, _Point, float]


def profiled(own: StageInformation) -> np.ndarray:
    """The positions of the stage's parameters that can be held, and that results show."""
    shown = ~own.model.having("correlation", "start") & (own.positions >= 0)
    return np.flatnonzero(own.stage.free & shown)


def maximised(information: Information) -> list[StageInformation]:
    """The stages that are maxima of their own likelihoods."""
    return list({own.stage: own for own in information.stages}.values())


def affordable(information: Information) -> bool:
    """Whether all profiles take under about a second."""
    stages = maximised(information)
    return sum(own.likelihood.seconds(PASSES * len(profiled(own))) for own in stages) < 1


def profile_intervals(information: Information, kind: str, critical: float) -> np.ndarray:
    """A row for each parameter; NaN for one that is not `profiled`, and follows from no single one
    that is.
    """
    variances = information.variances(kind).matrix
    ends, variances = np.full((len(variances), 2), np.nan), np.append(variances, 0.0)
    for own in maximised(information):
        stage, plain, positions = own.stage, own.inverse(kind), own.positions
        whole = variances[positions] + _roughness(own, variances[positions], plain)
        limits = critical * np.sqrt(_scales(own, kind, whole, plain.diagonal()))
        if held := profiled(own).tolist():
            each = np.hstack([_intervals(one, held, limits, plain) for one in _readings(stage)])
            ends[positions[held]] = np.column_stack([each.min(axis=1), each.max(axis=1)])
    estimate = information.estimate
    if derived := estimate.likelihood.model.derived:
        for k, slopes in zip(derived, estimate.likelihood.derivation(estimate.theta), strict=True):
            if (source := (slopes != 0) & estimate.decided).sum() == 1:
                points = np.where(source, ends[source].T, estimate.theta)
                ends[k] = np.sort(estimate.likelihood.completed(points)[:, k])
    return ends


def _roughness(own: StageInformation, variances: np.ndarray, plain: np.ndarray) -> Any:
    """Where the score has poles in an earlier mean, an error in that moves the estimates alike in
    both directions too. A standard error holds only the part that changes sign.
    """
    if not own.model.mean_first:
        return 0.0
    errors = np.sqrt(np.nan_to_num(variances)) * own.model.having(*MEAN_ROLES)
    moves = np.diag(errors)
    up, here, down = own.scores_at(np.array([moves, 0 * moves, -moves]))
    even = np.nan_to_num((up + down) / 2 - here, posinf=0, neginf=0)
    return ((even @ plain) ** 2).sum(axis=0)


def _scales(
    own: StageInformation, kind: str, variances: np.ndarray, plain: np.ndarray
) -> np.ndarray:
    """The ratio is chi-square times the parameter's variance over the `plain` one of the curvature.

    That factor is estimated from a few large shocks, and is lowest just where the estimate is
    furthest out. So it is never taken below its value for independent shocks.
    """
    with np.errstate(all="ignore"):
        ratios = np.where((variances > 0) & (plain > 0), variances / plain, np.nan)
    if kind in ("hessian", "opg"):
        return np.nan_to_num(ratios, nan=1.0)
    of_mean, stage = own.model.having(*MEAN_ROLES), own.stage
    short = 1 + BARTLETT * stage.free.sum() / own.likelihood.nobs
    return np.where(of_mean, np.fmax(ratios, 1.0), np.fmax(ratios, stage.ratio_scale) * short)


def _readings(stage: Stage) -> list[Stage]:
    """The maxima whose intervals are joined. In a short sample the likelihood rises by chance
    toward filters that hardly forget their start, so that of the invertible model counts too.
    """
    if stage.fell_back:
        return [stage, replace(stage, fell_back=False)]
    if (stricter := stage.likelihood.model.fallback) and stage.likelihood.nobs < SHORT:
        within = replace(stage.likelihood, model=stricter)
        if within.broken_constraints(stage.theta):
            with suppress(VolpmError):
                return [stage, maximum(stage.problem._replace(likelihood=within), stage.held, {})]
    return [stage]


def _intervals(stage: Stage, held: list[int], limits: np.ndarray, plain: np.ndarray) -> np.ndarray:
    seen = [_Point(stage.theta, 0.0), *([_point(stage, *stage.rival)] if stage.rival else [])]
    ends = np.array([_interval(stage, k, limits[k], plain[k], seen) for k in held])
    # Along a ridge, one parameter's profile passes points that another's has not reached.
    for own, k in zip(ends, held, strict=True):
        values = [point.theta[k] for point in seen if point.root < limits[k]]
        slack = 0.02 * np.abs(own - stage.theta[k]).min()
        if min(values) < own[0] - slack or max(values) > own[1] + slack:
            own[:] = _interval(stage, k, limits[k], plain[k], seen)
    return ends


def _point(stage: Stage, theta: np.ndarray, loglik: float) -> _Point:
    return _Point(theta, math.sqrt(max(2 * (stage.loglik - loglik), 0.0)))


def _interval(
    stage: Stage, k: int, limit: float, covariances: np.ndarray, seen: list[_Point]
) -> list[float]:
    """Both ends, whose climbs go together. It adds the points that it passes to `seen`."""
    likelihood = stage.searched
    climber = Climber(likelihood, stage.held | {k: float(stage.theta[k])})
    if covariances[k] > 0:
        step = covariances * (limit / math.sqrt(covariances[k]))
    else:
        offsets, slopes = likelihood.model.units(likelihood)
        step = 0.05 * np.exp(offsets + slopes @ stage.theta) * (np.arange(len(offsets)) == k)
    kept, ends = [point for point in seen if point.root < limit], dict[int, float]()
    searches = {side: _end(stage, k, side * step, limit, kept) for side in (-1, 1)}
    reached: dict[int, _Point] = {}
    while len(ends) < 2:
        trials = {}
        for side in searches.keys() - ends.keys():
            try:
                trials[side] = searches[side].send(reached.get(side))  # type: ignore[arg-type]
            except StopIteration as found:
                ends[side] = found.value
        maxima = climber(np.array([*trials.values()])) if trials else None
        for row, side in enumerate(trials):
            end = maxima.row(row)  # type: ignore[union-attr]
            if end.ends[search.REASON] > Reason.INFEASIBLE:
                reached[side] = _point(stage, end.theta, end.ends[search.LOGLIK])
                seen.append(reached[side])
            else:  # No model has this value.
                reached[side] = _Point(trials[side], math.inf)
    return [ends[-1], ends[1]]


def _end(stage: Stage, k: int, step: np.ndarray, limit: float, kept: list[_Point]) -> _Search:
    """Secants on the root of the ratio, which is nearly linear, out from the furthest of `kept`.

    `step` leads to the end of the normal interval, along the profile of a quadratic likelihood.
    """
    layout, side = stage.likelihood.model.layout, math.copysign(1, step[k])
    block, inner = layout.owners[k], max(kept, key=lambda point: side * point.theta[k])
    last = bound = block.upper if side > 0 else block.lower
    if not (block.admits(bound) or math.isinf(bound)):
        last += INSIDE * (stage.theta[k] - bound)
    latest, slopes, outer = inner, step / step[k], None
    value = inner.theta[k] + step[k] * max(1 - inner.root / limit, 0.1)
    for _ in range(40):
        if side * (inner.theta[k] - last) >= 0:
            return bound
        value = last if side * (value - last) > 0 else value
        # The other parameters follow the profile, but go only part of the way to their bounds.
        base = latest.theta
        start = (base + slopes * (value - base[k])).clip(
            base + 0.8 * (layout.lower - base), base + 0.8 * (layout.upper - base)
        )
        start[k] = value
        point = yield start
        if point.root > 3 * limit:  # That guess may have left the model, or found a lower maximum.
            start = inner.theta.copy()
            start[k] = value
            point = min(point, (yield start), key=lambda each: each.root)
        inner, outer = (point, outer) if point.root < limit else (inner, point)
        moved, rise, secant = value - base[k], point.root - latest.root, math.nan
        if math.isfinite(rise) and moved:
            latest, slopes = point, (point.theta - base) / moved
            if rise * moved * side > 0:
                secant = value + moved * (limit - point.root) / rise
        if abs(point.root - limit) < TOLERANCE * limit:
            return float(np.clip(value if math.isnan(secant) else secant, block.lower, block.upper))
        if outer is None:
            furthest = value + 3 * (value - stage.theta[k])
            value = secant if side * secant < side * furthest else furthest
            continue
        low, high = sorted([inner.theta[k], outer.theta[k]])
        if high - low < TOLERANCE * abs(inner.theta[k] - stage.theta[k]):
            break
        # At a bound the likelihood falls steeply, and a secant would creep up from the inside.
        trusted = low < secant < high and abs(rise) < 3 * limit
        value = secant if trusted else (low + high) / 2
    return bound if outer is None else float(outer.theta[k])
