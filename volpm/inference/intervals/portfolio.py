"""Intervals for a portfolio's value at risk and expected shortfall in the next period.

Each replication resamples the dates. Their influences move the estimate, in place of a refit, and
their residuals at that estimate give the tail. The recursions read the returns that were observed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from volpm.arguments import random_generator
from volpm.errors import VolpmError
from volpm.inference.covariance.information import Information
from volpm.inference.hypotheses.bootstrap import failures
from volpm.inference.intervals.risk import LIGHTEST, interval_ends, risk_source
from volpm.models.tree.likelihood import Likelihood
from volpm.notes import Note, coded
from volpm.parallel.running import run
from volpm.paths.origin import Origin
from volpm.paths.outlook import PATHS, Outlook, outlook
from volpm.paths.pareto import SHAPES
from volpm.paths.residuals import Residuals, Source


@dataclass(frozen=True)
class _Question:
    likelihood: Likelihood
    theta: np.ndarray
    #: As ``(period, parameter)``.
    influence: np.ndarray
    weights: np.ndarray
    level: float
    x: Any
    source: Source

    def forecast(self, theta: np.ndarray, dates: slice | np.ndarray, least: float) -> Outlook:
        likelihood, residuals = self.likelihood, None
        if self.source != "law":
            shocks, white = likelihood.shocks, likelihood.white_shocks
            reads = (lambda: shocks(theta)[:, dates]), (lambda: white(theta)[:, dates])
            smoothed = self.source == "smoothed"
            residuals = Residuals(likelihood.model, reads[0], smoothed, reads[1], least)
        ahead = outlook(Origin.of(likelihood, theta), 1, self.x, None, PATHS, 0, residuals)
        return ahead.portfolio(self.weights)


def portfolio_intervals(
    information: Information,
    level: float,
    coverage: float,
    x: Any,
    method: str | None,
    samples: int,
    seed: Any,
    weights: np.ndarray,
) -> tuple[np.ndarray, tuple[Note, ...]]:
    """As `risk_intervals`."""
    estimate = information.estimate
    source, notes = risk_source(estimate, level, coverage, method)
    likelihood, theta = estimate.likelihood.as_declared(estimate.theta)
    influence = np.nan_to_num(information.influence("robust", np.arange(len(theta))).by_period)
    question = _Question(likelihood, theta, influence, weights, level, x, source)
    own, lighter = (question.forecast(theta, slice(None), least) for least in (SHAPES[0], LIGHTEST))
    estimates, moved = (ahead.losses(level, False).ravel() for ahead in (own, lighter))
    generators = random_generator(seed).spawn(samples)
    rows = np.array(run(_replicated, question, generators, total=samples, description="Resampling"))
    rows = rows[~np.isnan(rows).any(axis=1)]
    notes = [*coded("forecast", own.notes), *notes, *failures(samples, len(rows))]
    return np.column_stack([estimates, *interval_ends(rows, coverage, moved - estimates)]), (
        *notes,
    )


def _replicated(question: _Question, generator: np.random.Generator) -> np.ndarray:
    """The two losses; NaN where the moved estimate is no model."""
    try:
        with np.errstate(all="ignore"):
            return _resampled_losses(question, generator)
    except (VolpmError, np.linalg.LinAlgError):
        return np.full(2, math.nan)


def _resampled_losses(question: _Question, generator: np.random.Generator) -> np.ndarray:
    likelihood, layout = question.likelihood, question.likelihood.model.layout
    dates = generator.integers(likelihood.nobs, size=likelihood.nobs)
    moved = (np.bincount(dates, minlength=likelihood.nobs) - 1) @ question.influence
    theta = np.clip(question.theta + moved, layout.lower, layout.upper)
    ahead = question.forecast(theta, dates, SHAPES[0])
    losses, mean = ahead.losses(question.level, False).ravel(), ahead.moments[0].item()
    if question.source != "law" or not layout.memory:
        return losses
    # A target is no parameter, but its error moves the correlations by the mean of their
    # surprises. A tail from the residuals makes up for that by itself.
    white = likelihood.white_shocks(question.theta)[:, :, None]
    state, dependence = ahead.scenarios.origin.state[0], likelihood.model.dependence
    z = dependence.colour(question.theta, state, white)[: len(question.weights), :, 0]
    stakes = question.weights * np.sqrt(ahead.scenarios.first_step[1, :, 0])
    new, old = (stakes @ np.corrcoef(own) @ stakes for own in (z[:, dates], z))
    return np.asarray((losses + mean) * math.sqrt(new / old) - mean)
