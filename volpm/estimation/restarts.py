"""The search from the first starting point, and from the others when its end is in doubt.

The thresholds separate the wrong first maxima from the right ones on windows of real and
simulated returns; `tests/estimation/test_against_arch.py` holds them to that.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dposv

from volpm.engine.solve.newton import Maximum, maximise
from volpm.engine.solve.quadratic import STIFF, identity
from volpm.estimation.objective import Objective
from volpm.models.core.specification import Specification

#: The largest standard error of a family's parameter, in its natural unit and relative to its
#: size where that exceeds 1, at which the likelihood still counts as sharp.
FLAT = 0.04

#: The Wald statistic of the news coefficients below which the memory is weakly identified.
WEAK = 30.0

#: News coefficients all below this size may be tracing a trend away from the start-up value.
FAINT = 0.015

#: A restart this far below the best log-likelihood, with its beta held, is given up.
HOPELESS = 10.0


def climb(
    objective: Objective, model: Specification, starts: Iterable[np.ndarray]
) -> Maximum | None:
    """The highest maximum found, with the evaluations of all searches; None if none could start."""
    best, evaluations = None, 0
    for start in starts:
        point, bounds = objective.point(start), (objective.lower, objective.upper)
        if best is not None and (memory := model.having("memory")[objective.free]).any():
            # Rival maxima differ in beta. Free from the outset, it would slide back to the first.
            held = np.clip(point, *bounds)
            lower, upper = np.where(memory, held, bounds)
            profile = maximise(objective, point, lower, upper, gradual=True)
            if profile is not None:
                point, evaluations = profile.point, evaluations + profile.evaluations
                hopeless = not profile.converged or profile.value < best.value - HOPELESS
                if best.converged and hopeless:
                    continue
        found = maximise(objective, point, *bounds, gradual=best is not None)
        if found is None:
            continue
        evaluations += found.evaluations
        if best is None and not in_doubt(found, objective, model):
            return found
        best = max(best or found, found, key=_rank)
    return best and replace(best, evaluations=evaluations)


def admissible(objective: Objective, start: np.ndarray) -> np.ndarray:
    """The nearest point to `start` that meets the constraints, or `start` if none is found."""
    origin = objective.point(start)

    def nearness(point: np.ndarray) -> np.ndarray:
        jets, move = objective(point), point - origin
        jets[0] = [-move.dot(move) / 2, *-move, *-identity(len(move)).ravel()]
        return jets

    found = maximise(nearness, origin, objective.lower, objective.upper)
    return start if found is None else objective.theta(found.point)


def _rank(found: Maximum) -> tuple[bool, bool, float]:
    """A search that fails has usually climbed a spike, at a cusp or where the filter is chaotic.

    That is no estimate, however high it stands.
    """
    return found.feasible, found.converged, found.value


def in_doubt(found: Maximum, objective: Objective, model: Specification) -> bool:
    """A search that failed, ended in a corner, or found a flat likelihood or weak news."""
    if not found.converged:
        return True
    point, size, roles = (
        found.point.tolist(),
        len(found.point),
        model.roles[objective.free].tolist(),
    )
    # A power is never sharp, so it is not watched.
    watched = [k for k, role in enumerate(roles) if role in ("level", "memory", "slope")]
    if not watched:
        return False
    curvature = -found.jets[0, size + 1 :].reshape(size, size)
    bound = objective.on_bounds(found.point)
    # A news coefficient at zero is usual, unless the likelihood turns upward beside it.
    if any(point[k] or roles[k] == "memory" or curvature[k, k] < 0 for k in bound if k in watched):
        return True
    for k in bound:
        curvature[k, k] = STIFF
    if len(found.jets) > 1:
        curvature -= found.multipliers.dot(found.jets[1:, size + 1 :]).reshape(size, size)
    _, covariance, failed = dposv(curvature, identity(size))
    variances = covariance.diagonal().tolist()
    if failed or any(variances[k] > FLAT**2 * max(point[k] ** 2, 1) for k in watched):
        return True

    # A strong covariate pins the memory down as well as strong news does.
    covariates = [k for k, role in enumerate(roles) if role == "covariate"]
    if any(point[k] ** 2 > WEAK * variances[k] for k in covariates):
        return False

    # Whatever its name, the memory is the coefficient that stands farthest from zero.
    slopes = [k for k in watched if roles[k] != "level"]
    news = sorted(slopes, key=lambda k: point[k] ** 2 / variances[k])[:-1]
    if news and all(abs(point[k]) < FAINT for k in news):
        return True
    if not news or any(point[k] ** 2 > WEAK * variances[k] for k in news):
        return False
    values = found.point[news]
    return bool(values.dot(dposv(covariance[news][:, news], values)[1]) < WEAK)
