"""The search of a graph, within fences that give way only where the likelihood is worth it.

Newton's step may leap by many powers of ten where the curvature vanishes. Formulas are seldom right
out there: at ``nu = 1e15``, rounding lifts a Student likelihood far above its true maximum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from volpm.bayes.extended.model import GraphModel
from volpm.estimation.estimate import Stage, estimate_model
from volpm.estimation.plateaus import LEVEL, OUTWARD, off_plateaus, profile
from volpm.estimation.restarts import SAME
from volpm.models.tree.likelihood import Likelihood

#: A fence that gives way moves so many times as far out, and at most so often.
WIDER, MOST_MOVES = 10.0, 30


def fenced_maximum(model: GraphModel, likelihood: Likelihood) -> Stage:
    """That of the model's own likelihood. It is not converged if it still presses on a fence."""
    fenced, initial = model.fenced, dict[int, float]()
    for _ in range(MOST_MOVES):
        (within,) = estimate_model(replace(likelihood, model=fenced), None, initial).stages
        within = off_plateaus(within)
        held = within.at_bound & (np.abs(np.abs(within.theta) / fenced.fences - 1) < 1e-9)
        problem = within.problem._replace(likelihood=likelihood)
        stage = replace(within, problem=problem, at_bound=within.at_bound & ~held)
        gains, wider = np.zeros(len(held)), held.copy()
        for k in np.flatnonzero(held).tolist():
            beyond, before = (profile(stage, k, held, by) for by in (OUTWARD, 1 / OUTWARD))
            gains[k] = beyond - stage.loglik
            wider[k] = not -LEVEL <= gains[k] <= min(SAME, stage.loglik - before + LEVEL)
        if not wider.any():
            return replace(stage, converged=stage.converged and bool((gains <= LEVEL).all()))
        fenced = replace(fenced, fences=fenced.fences * np.where(wider, WIDER, 1.0))
        initial = dict(enumerate(stage.theta.tolist()))
    return replace(stage, converged=False)
