"""Intervals for the next period's value at risk and expected shortfall.

The bootstrap has a fixed design (Beutner, Heinemann and Smeekes, 2024): new shocks are drawn around
the fitted means and volatilities, while every recursion still reads the returns that were observed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from volpm.arguments import check_tail_probability, random_generator
from volpm.errors import ModelError, unknown_name
from volpm.estimation.batches import Batch, Samples
from volpm.estimation.estimate import Estimate
from volpm.inference.covariance.information import Information
from volpm.inference.diagnostics.shock_law import describes_the_shocks
from volpm.inference.hypotheses.bootstrap import RETURNS_AT_ONCE, bootstrap_shocks, failures
from volpm.inference.hypotheses.zero import caveats
from volpm.inference.intervals.coefficients import check_coverage
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.programs import series_laws, series_paths
from volpm.models.tree.specification import with_step
from volpm.models.univariate.durations import with_duration_law
from volpm.notes import Note, coded
from volpm.parallel.running import run
from volpm.paths.future import future_terms
from volpm.paths.origin import Origin
from volpm.paths.pareto import SHAPES, ParetoTails
from volpm.paths.residuals import FEWEST, Residuals, Source, as_shocks, shock_source
from volpm.paths.tails import law_tails, residual_tails

METHODS = ("analytic", "bootstrap")

#: With fewer residuals beyond the quantile, an interval from them covers too seldom.
FEW_IN_TAIL = 25

#: The least shape of a Pareto tail that an interval allows for.
LIGHTEST = -0.5


@dataclass(frozen=True)
class _Question:
    estimate: Estimate
    level: float
    terms: np.ndarray
    source: Source
    #: The least shape of a smoothed tail.
    least: float = SHAPES[0]

    def estimates(self) -> np.ndarray:
        """The two losses of the fit itself."""
        theta, y = self.estimate.theta, self.estimate.likelihood.sample.y
        return np.asarray(self.losses(theta[None], y[None])[0])

    def losses(self, theta: np.ndarray, returns: np.ndarray) -> np.ndarray:
        """The two losses by row of `theta`, each of which was estimated on its row of `returns`."""
        likelihood, model = self.estimate.likelihood, self.estimate.likelihood.model
        ahead = (theta, likelihood.state(theta), [np.ones(1), *self.terms.T])
        if self.source == "law":
            ((form, arguments),) = series_laws(with_duration_law(model), "state", *ahead)
            return -law_tails(form, arguments[..., 0], self.level).T
        mean, variance = likelihood.by_series(theta, "mean", "variance")[:, 0]
        z = ((returns - mean) / np.sqrt(variance))[:, likelihood.skip :]
        if self.source == "smoothed":
            tails = ParetoTails(as_shocks(model, z), self.least).tails(self.level)
        else:
            tails = residual_tails(as_shocks(model, z), self.level)
        mean, variance = series_paths(model, "state", *ahead, ("mean", "variance"))[:, 0, :, 0]
        return np.asarray(-mean - np.sqrt(variance) * tails).T


def risk_source(
    estimate: Estimate, level: float, coverage: float, method: str | None
) -> tuple[Source, list[Note]]:
    """From the user's options: where the tail comes from, and what to know of its interval."""
    check_tail_probability("level", level)
    check_coverage("coverage", coverage)
    if method is not None and method not in METHODS:
        raise ModelError(unknown_name("method", method, METHODS))
    model = with_step(estimate.likelihood.model, "An interval for risk")
    nobs = estimate.likelihood.nobs
    if not model.predictable:
        raise ModelError(
            "A risk interval needs returns whose law is known a period ahead. List 'y' first in "
            "observed, or use vp.sample and its forecast."
        )
    if method == "bootstrap" and not model.shock_laws:
        raise ModelError("Residuals cannot stand for a law that moves. Use method='analytic'.")
    source = shock_source(model, True, nobs, method, "law" if method == "analytic" else None)
    notes = list(caveats(estimate))
    if source == "resampled" and (beyond := nobs * level) < FEW_IN_TAIL:
        text = (
            f"Only {beyond:.0f} residuals lie in this tail, so the intervals cover too seldom, "
            "that of the shortfall above all. Use a higher level, or leave method out."
        )
        notes.append(Note("rough-interval", text))
    return source, notes


def interval_ends(rows: np.ndarray, coverage: float, lighter: np.ndarray) -> np.ndarray:
    """A forecast overstates a tail that is lighter than exponential, so the interval reaches as
    far again as the estimate moves without that floor, which is `lighter`.
    """
    ends = np.quantile(rows, [(1 - coverage) / 2, (1 + coverage) / 2], axis=0, method="weibull")
    return np.asarray(ends + np.array([np.minimum(lighter, 0), np.maximum(lighter, 0)]))


def risk_intervals(
    information: Information,
    level: float,
    coverage: float,
    x: Any,
    method: str | None,
    samples: int,
    seed: Any,
) -> tuple[np.ndarray, tuple[Note, ...]]:
    """For each of the two losses: the estimate and the interval's ends. Then the notes."""
    estimate, likelihood = information.estimate, information.estimate.likelihood
    source, notes = risk_source(estimate, level, coverage, method)
    terms, ruled = future_terms(Origin.of(likelihood, estimate.theta), 1, x)
    notes = [*coded("forecast", ruled), *notes]
    question, generator = _Question(estimate, level, terms, source), random_generator(seed)
    estimates = question.estimates()
    step = max(RETURNS_AT_ONCE // len(likelihood.sample), 1)
    sizes = [min(step, samples - done) for done in range(0, samples, step)]
    drawn = (_drawn(question, size, generator) for size in sizes)
    rows = np.vstack(run(_refitted, question, drawn, total=len(sizes), description="Bootstrapping"))
    notes += failures(samples, len(rows))
    ends = interval_ends(rows, coverage, replace(question, least=LIGHTEST).estimates() - estimates)
    if source == "law" and not describes_the_shocks(information.stages[-1]):
        notes.append(_wrong_tail(question, estimates, rows.std(axis=0)))
    return np.column_stack([estimates, *ends]), tuple(notes)


def _wrong_tail(question: _Question, estimates: np.ndarray, errors: np.ndarray) -> Note:
    """A rejected law matters if the residuals' tail lies over a standard error from its own."""
    likelihood = question.estimate.likelihood
    rejected = "The fitted law does not describe the shocks"
    if likelihood.model.shock_laws and likelihood.nobs >= FEWEST:
        other = replace(question, source="smoothed").estimates()
        if (np.abs(other - estimates) < errors).all():
            return Note("model", f"{rejected}, but this tail is close to that of the residuals.")
    cure = "Use another law, or method='bootstrap'."
    return Note("wrong-law", f"{rejected}, so these intervals may miss. {cure}")


def _drawn(question: _Question, count: int, generator: np.random.Generator) -> np.ndarray:
    """New observations as ``(series, sample, period)``."""
    estimate = question.estimate
    likelihood, theta, program = estimate.likelihood, estimate.theta, estimate.likelihood.program
    if not likelihood.model.shock_laws:
        arguments = (likelihood.paths(theta, *names)[:, None] for names in program.arguments)
        laws = zip(program.forms, arguments, strict=True)
        return np.array([form.sample(generator, at.repeat(count, axis=1)) for form, at in laws])
    mean, variance = likelihood.by_series(theta, "mean", "variance")[:, :, None]
    pool = bootstrap_shocks(estimate)
    if question.source == "smoothed":  # The estimated tail is then the true one.
        pool = Residuals(likelihood.model, pool.view, True).pool[:, 0]
    rows = generator.integers(pool.shape[-1], size=(count, len(likelihood.sample)))
    return np.asarray(mean + np.sqrt(variance) * pool[:, rows])


def _refitted(question: _Question, drawn: np.ndarray) -> np.ndarray:
    estimate, likelihood = question.estimate, question.estimate.likelihood
    design = tuple(likelihood.columns[k] for k in likelihood.model.drivers)

    def of_sample(k: int) -> Likelihood:
        return replace(likelihood, sample=likelihood.sample.observing(drawn[:, k]), design=design)

    initial = dict(enumerate(estimate.theta.tolist()))
    batch = Batch(Samples(drawn.shape[1], of_sample, drawn), estimate.fixed, initial)
    if not (kept := batch.converged).any():
        return np.empty((0, 2))
    rows = question.losses(batch.theta[kept], drawn[0, kept])
    return np.asarray(rows[np.isfinite(rows).all(axis=1)])
