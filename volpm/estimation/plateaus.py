"""Ends of a search at which the likelihood is level and yet has no maximum.

Derivatives tell nothing there: on a tie, as ``maximum(a, 0)`` has at 0, or on the way to infinity,
as in a logit whose outcomes are separated. The likelihood's values do.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from volpm.engine.solve.newton import Reason
from volpm.errors import listed
from volpm.estimation import search
from volpm.estimation.climbs import Climber
from volpm.estimation.estimate import Estimate, Stage, maximum
from volpm.estimation.restarts import SAME
from volpm.estimation.saddles import beside_saddle
from volpm.models.tree.likelihood import Likelihood

#: The steps away from a tie, in a parameter's unit and in its own size.
STEPS = np.outer([1, -1], [1e-4, 1e-2, 0.3, 1.5, 10.0]).ravel()

#: An estimate runs off if the likelihood loses less than `LEVEL` at the first multiple of it, and
#: far more at the second multiple of its unit. Around a true maximum the first loss is the larger.
OUTWARD, INWARD, LEVEL = 4.0, 1e-3, 1e-6

#: The log-likelihood's slope in the logarithm of the distance to a bound, from which that bound is
#: a pole. One observation of vanishing variance gives a half.
POLE = 0.1


def examined(estimate: Estimate) -> Estimate:
    """An estimate of one stage, moved off any tie, and not converged if it runs off."""
    stage, *others = estimate.stages
    if others or stage.fell_back or not (stage.vague and stage.converged):
        return estimate
    if stage.likelihood.model.width > 1 or stage.likelihood.program.wide:  # A look takes minutes.
        return estimate
    again = Estimate.of(estimate.likelihood, [without_runaway(off_plateaus(stage))])
    return replace(again, auto_start=estimate.auto_start)


def without_runaway(stage: Stage) -> Stage:
    """The stage, called not converged if its estimate runs off."""
    return replace(stage, converged=False, runaway=why) if (why := _runaway(stage)) else stage


def off_plateaus(stage: Stage) -> Stage:
    """The stage, a higher one from beside its saddle or tie, or the same called not converged."""
    for _ in range(3):
        if not stage.converged:
            return stage
        if (higher := beside_saddle(stage)) is None and (higher := _higher(stage)) is None:
            return stage
        again = maximum(stage.problem, stage.held, dict(enumerate(higher.tolist())))
        if again.loglik < stage.loglik + SAME:
            break
        stage = again
    return replace(stage, converged=False)


def _higher(stage: Stage) -> np.ndarray | None:
    likelihood, best, height = stage.likelihood, stage.theta, stage.loglik
    level = (stage.jets.hessian[0].diagonal() == 0) | (stage.jets.gradient[0] == 0)
    for k in np.flatnonzero(stage.free & level):
        steps = np.outer([*{_units(stage)[k], abs(best[k])} - {0.0}], STEPS).ravel()
        points = best + np.outer(steps, np.arange(len(best)) == k)
        heights = [_height(likelihood, point) for point in points]
        if max(heights) > height + SAME:
            best, height = points[np.argmax(heights)], max(heights)
    return None if best is stage.theta else best


def _units(stage: Stage) -> np.ndarray:
    offset, slopes = stage.likelihood.model.units(stage.likelihood)
    return np.asarray(np.exp(offset + slopes @ stage.theta))


def _height(likelihood: Likelihood, theta: np.ndarray) -> float:
    """Minus infinity outside the parameter space."""
    owners = likelihood.model.layout.owners
    if not all(block.admits(value) for block, value in zip(owners, theta, strict=True)):
        return -math.inf
    with np.errstate(all="ignore"):
        loglik = likelihood.loglik(theta)
        broken = not math.isfinite(loglik) or likelihood.broken_constraints(theta)
    return -math.inf if broken else loglik


def _runaway(stage: Stage) -> str:
    """Words, if the likelihood has no maximum, but a supremum at infinity or at a pole."""
    layout, theta, ways = stage.likelihood.model.layout, stage.theta, []
    ends = np.where(stage.jets.gradient[0] > 0, layout.upper, layout.lower)
    with np.errstate(all="ignore"):
        poles = stage.at_bound & (stage.jets.gradient[0] * (ends - theta) > POLE)
    for k in np.flatnonzero(poles & (np.abs(ends - theta) < 1e-6 * _units(stage))).tolist():
        ways.append(f"{layout.labels[k]} goes to {ends[k]:g}")
    for k in _unbounded(stage):
        ways.append(f"{layout.labels[k]} goes to {'minus ' * bool(theta[k] < 0)}infinity")
    text = (
        f"The search did not converge: the likelihood does not fall as {listed(ways)}, so these "
        "values are no estimate. That happens when the model fits some observations exactly, or "
        "when the data prefer a limit of it, such as a normal law to Student's. Fit that limit, "
        "drop the term, or bound it."
    )
    return text if ways else ""


def _unbounded(stage: Stage) -> list[int]:
    """Those whose profile is level farther out, and lower farther in, unlike along a ridge."""
    layout, theta = stage.likelihood.model.layout, stage.theta
    origin = np.clip(0.0, layout.lower, layout.upper)
    away, inside = theta - origin, stage.free & ~stage.at_bound
    endless = np.isinf(np.where(away > 0, layout.upper, layout.lower)) & (away != 0)
    curvature = -stage.jets.hessian[0] * np.outer(away, away)
    vague = inside & endless
    if vague.any() and np.isfinite(curvature).all():
        # In units of the estimates themselves, so that a variance is 1 / t^2.
        moved = inside & (away != 0)
        values, vectors = np.linalg.eigh(curvature[np.ix_(moved, moved)])
        vague[moved] &= vectors**2 @ (1 / np.maximum(np.abs(values), 1e-12)) > search.NO_T_RATIO**-2
    with np.errstate(divide="ignore"):
        inward = INWARD * np.minimum(_units(stage).clip(max=1.0) / np.abs(away), 1.0)
    return [
        k
        for k in np.flatnonzero(vague).tolist()
        if profile(stage, k, vague, OUTWARD) >= stage.loglik - LEVEL
        and profile(stage, k, vague, inward[k]) < stage.loglik - 10 * LEVEL
    ]


def profile(stage: Stage, k: int, along: np.ndarray, factor: float) -> float:
    """The likelihood's height with parameter `k` held at a multiple of its distance from 0.

    The others climb from where they are, and from where those `along` have moved with it.
    """
    likelihood, layout = stage.likelihood, stage.likelihood.model.layout
    origin = np.clip(0.0, layout.lower, layout.upper)
    moved = origin + factor * (stage.theta - origin)
    points = np.where(np.unique([np.arange(len(moved)) == k, along], axis=0), moved, stage.theta)
    ends = Climber(likelihood, stage.held | {k: float(moved[k])})(points).ends
    heights = [*ends[ends[:, search.REASON] > Reason.INFEASIBLE, search.LOGLIK]]
    heights += [_height(likelihood, point) for point in points]
    return float(max(heights))
