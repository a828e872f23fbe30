"""Whether a maximum is in doubt, so that the other starting points are worth their time.

The thresholds separate the wrong first maxima from the right ones on windows of real and
simulated returns; `tests/qml/test_against_arch.py` holds them to that.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dposv

from volpm.models.model import Model
from volpm.qml.newton import Maximum
from volpm.qml.objective import Objective
from volpm.qml.quadratic import STIFF

#: The largest standard error of a family's parameter, in its natural unit and relative to its
#: size where that exceeds 1, at which the likelihood still counts as sharp.
FLAT = 0.04

#: The Wald statistic of the news coefficients below which the memory is weakly identified.
WEAK = 30.0


def in_doubt(found: Maximum, objective: Objective, model: Model) -> bool:
    """A search that failed, ended in a corner, or found a flat likelihood or weak news."""
    if not found.converged:
        return True
    point, size, roles = found.point.tolist(), len(found.point), _roles(model)
    names = [roles[k] for k, free in enumerate(objective.free.tolist()) if free]
    watched = [k for k, name in enumerate(names) if name]
    if not watched:
        return False
    curvature = -found.jets[0, size + 1 :].reshape(size, size)
    ends = zip(point, objective.lower.tolist(), objective.upper.tolist(), strict=True)
    bound = [k for k, (value, *limits) in enumerate(ends) if value in limits]
    # A news coefficient at zero is usual, unless the likelihood turns upward beside it.
    if any(point[k] or names[k] == "beta" or curvature[k, k] < 0 for k in bound if names[k]):
        return True
    for k in bound:
        curvature[k, k] = STIFF
    if len(found.jets) > 1:
        curvature -= found.multipliers.dot(found.jets[1:, size + 1 :]).reshape(size, size)
    _, covariance, failed = dposv(curvature, np.eye(size))
    variances = covariance.diagonal().tolist()
    if failed or any(variances[k] > FLAT**2 * max(point[k] ** 2, 1) for k in watched):
        return True

    # Whatever its name, the memory is the coefficient that stands farthest from zero.
    slopes = [k for k in watched if names[k] != "omega"]
    news = sorted(slopes, key=lambda k: point[k] ** 2 / variances[k])[:-1]
    if not news or any(point[k] ** 2 > WEAK * variances[k] for k in news):
        return False
    values = found.point[news]
    return bool(values.dot(dposv(covariance[news][:, news], values)[1]) < WEAK)


@lru_cache(maxsize=256)
def _roles(model: Model) -> tuple[str | None, ...]:
    """The block of each of the family's parameters, except a power, which is never sharp."""
    owners = model.layout.owners
    powers = {block.units for block in owners}
    return tuple(
        block.name if own and block.name not in powers else None
        for block, own in zip(owners, model.family_mask, strict=True)
    )
