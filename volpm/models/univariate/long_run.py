"""A family's step in expectation, as tensors: its persistence, and its targeted level."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace, vectorize_graph

from volpm.models.core.step import real
from volpm.models.univariate.step import FamilyStep

STATIONARY = "persistence < 1"

# The trapezoid rule in t, for |z| = exp(sinh(t)), reaches a power tail in few steps.
_T = np.arange(-3.5, 4, 0.05)
_NODES = np.concatenate([-np.exp(np.sinh(_T)), np.exp(np.sinh(_T))])
_WIDTHS = np.tile(np.exp(np.sinh(_T)) * np.cosh(_T), 2)


def _quadrature(step: FamilyStep) -> tuple[Any, Any]:
    """Shocks and their weights under the model's law, with a mean of 0 and a variance of 1."""
    z = pt.dscalar()
    density = pt.exp(step.model.shocks.log_density(step.p, z))
    weights = vectorize_graph(density, {z: real(_NODES)}) * _WIDTHS
    weights = weights / pt.sum(weights)
    centred = _NODES - pt.sum(weights * _NODES)
    return centred / pt.sqrt(pt.sum(weights * centred**2)), weights


def _next_state(step: FamilyStep, variance: Any, row: Sequence[Any]) -> Any:
    """The expectation of the first state, after a past that stayed at `variance`."""
    (shocks, weights), z, state = _quadrature(step), pt.dscalar(), step.state_at(variance)
    news = step.news(pt.sqrt(variance) * z, state)
    means = {n: pt.sum(weights * vectorize_graph(v, {z: shocks})) for n, v in news.items()}
    past = step.with_windows(step.resting_start(variance) | means)
    return step.step(step.past(lambda name, _: past[name]), row)[step.state_names[0]]


def persistence(step: FamilyStep, variance: Any) -> Any:
    """How much of a lasting rise in the first state is passed on, summed over the lags.

    It is ``alpha + beta`` in GARCH, ``alpha E|z|^d + beta`` in APARCH and ``beta`` in EGARCH.
    """
    level = pt.dscalar()
    following = _next_state(step, level, [real(1.0)] * len(step.model.terms))
    passed_on = pt.grad(following, level, disconnected_inputs="ignore")
    rise = pt.grad(step.state_at(level)[step.state_names[0]], level)
    return graph_replace(passed_on / rise, {level: variance}, strict=False)


def targeted_level(without: FamilyStep, unit: FamilyStep, variance: Any, row: Sequence[Any]) -> Any:
    """The intercept at which a linear step rests at `variance`, from its steps at 0 and at 1."""
    rest, first = _next_state(without, variance, row), without.state_names[0]
    # The intercept's own weight is read off a past of zeros, where nothing cancels.
    zeros = unit.with_windows(dict.fromkeys(unit.taps, real(0.0)))
    weight = unit.step(unit.past(lambda name, _: zeros[name]), [real(0.0)] * len(row))[first]
    return (variance - rest) / weight
