"""Rough climbs from many points, for a likelihood with rival maxima and a dear Hessian.

They go by the scores' outer product, at a small part of the cost of Newton's steps.
"""

from __future__ import annotations

import math

import numpy as np

from volpm.engine.solve.newton import Reason
from volpm.estimation import search
from volpm.estimation.maxima import Values, searcher, span_of
from volpm.estimation.starts import StartTable
from volpm.models.core.likelihood import Likelihood

#: Newton's method goes on from so many ends, if they lie within this of the highest.
FINALISTS, WITHIN = 3, 2.0

#: Rough ends this near in height are taken for one maximum.
ALIKE = 0.25


def scouted(
    likelihood: Likelihood, fixed: Values, initial: Values
) -> tuple[list[np.ndarray], bool]:
    """The ends that are worth finishing, the highest first; and whether a second climb reached it."""
    model, points = likelihood.model, np.array([*likelihood.model.starts(likelihood)])
    if initial:
        points = np.array([[initial.get(k, value) for k, value in enumerate(points[0])], *points])
    points[:, list(fixed)] = list(fixed.values())
    engine = searcher(model, likelihood.program, tuple(fixed), None, True, True)
    given = np.tile(engine.given(likelihood, fixed), (len(points), 1))
    given[:, 1 : 1 + engine.count] = points
    own = StartTable.fixed([np.full(engine.count, math.nan)])
    found = engine.run([span_of(likelihood)] * len(points), given, {}, table=own)
    heights, kept = found.ends[:, search.LOGLIK], list[int]()
    for k in np.argsort(-heights).tolist():
        if found.ends[k, search.REASON] <= Reason.INFEASIBLE:
            continue
        if not kept or heights[kept[0]] - WITHIN < heights[k] < heights[kept[-1]] - ALIKE:
            kept.append(k)
    if not kept:
        return [*points], False
    return [*found.theta[kept[:FINALISTS]]], np.sum(heights > heights[kept[0]] - 2 * ALIKE) > 1
