"""P-values from the residual bootstrap, for samples too short for a limit law."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from volpm.arguments import random_generator, whole_number
from volpm.errors import DataError, ModelError
from volpm.estimation.batches import Batch, Samples
from volpm.estimation.estimate import Estimate
from volpm.estimation.maxima import Sequel
from volpm.inference.covariance.information import Information
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.models.core.likelihood import Likelihood
from volpm.models.core.step import StartKind
from volpm.notes import Note
from volpm.parallel.running import run
from volpm.paths.simulation import drawn_paths, sound

#: Samples are drawn and estimated together: about this many returns, in at most so many samples.
RETURNS_AT_ONCE, AT_ONCE = 100_000, 250

#: From a batch of estimates to a row of numbers for each.
Statistic = Callable[[Batch], np.ndarray]


def of_each(statistic: Callable[[Estimate], Any]) -> Statistic:
    """A statistic of one estimate, for every one of a batch."""

    def rows(batch: Batch) -> np.ndarray:
        found = {}
        for k in np.flatnonzero(batch.converged).tolist():
            with batch.attempt(k):
                found[k] = np.atleast_1d(statistic(batch.estimate(k)))
        blank = np.full(len(next(iter(found.values()), [0])), np.nan)
        return np.array([found.get(k, blank) for k in range(len(batch.converged))])

    return rows


def resampled(
    found: Estimate,
    null: Estimate,
    statistic: Statistic,
    samples: int,
    seed: Any,
    sequel: Sequel = None,
) -> list[np.ndarray]:
    """The statistic of each sample on which it is finite.

    Samples are simulated from `null` with the covariates as observed, and each is then estimated
    as `found` was, but from the parameters that made it.
    """
    draws = _draws(found, null, samples, random_generator(seed))
    total = -(-samples // _at_once(found, null))
    job = (found, null, statistic, sequel)
    parts = run(_refitted, job, draws, total=total, description="Bootstrapping")
    return [row for part in parts for row in part]


def _refitted(
    job: tuple[Estimate, Estimate, Statistic, Sequel], draw: Callable[[], np.ndarray]
) -> np.ndarray:
    (found, null, statistic, sequel), paths = job, draw()
    likelihood, (y, variance, _) = found.likelihood, paths

    def drawn(k: int) -> Likelihood:
        return replace(likelihood, sample=likelihood.sample.observing(sound(paths[:, :, k])[0]))

    with np.errstate(invalid="ignore"):
        whole = variance.min() > 0 and np.isfinite(y.sum())
    samples = Samples(y.shape[1], drawn, y if whole and not likelihood.model.several else None)
    initial = dict(enumerate(null.theta.tolist()))
    batch = Batch(samples, found.fixed, initial, estimator=found.estimator, sequel=sequel)
    if not batch.converged.any():
        return np.empty(0)
    rows = statistic(batch).reshape(samples.size, -1)
    return np.asarray(rows[batch.converged & np.isfinite(rows).all(axis=1)])


def bootstrap_pvalues(
    found: Estimate,
    null: Estimate,
    statistic: Statistic,
    observed: Any,
    samples: int,
    seed: Any,
    sequel: Sequel = None,
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The share of statistics that reach `observed`, its standard error, and a note on failures."""
    values = resampled(found, null, statistic, samples, seed, sequel)
    failed = samples - len(values)
    if failed > samples / 2:
        raise DataError(
            f"{failed} of {samples} bootstrap samples could not be estimated, so there is no "
            "p-value. Use a smaller model or a longer sample."
        )
    pvalues = (1 + (np.array(values) >= observed).sum(axis=0)) / (1 + len(values))
    errors = np.sqrt(pvalues * (1 - pvalues) / len(values))
    note = Note(
        "failures",
        f"{failed} of {samples} bootstrap samples could not be estimated and were left out.",
    )
    return np.where(np.isnan(observed), np.nan, pvalues), errors, (note,) if failed else ()


def _at_once(found: Estimate, null: Estimate) -> int:
    """Paths of a parametric bootstrap may be drawn step by step, which pays only for many."""
    if _parametric(found, null):
        return AT_ONCE
    return min(max(RETURNS_AT_ONCE // found.likelihood.sample.y.size, 1), AT_ONCE)


def _draws(
    found: Estimate, null: Estimate, count: int, generator: np.random.Generator
) -> Iterator[Callable[[], np.ndarray]]:
    """Paths of `null`, from residuals drawn with replacement or from its own laws.

    The generator is used here and in order; what is left to do is left to whoever makes the call.
    """
    likelihood, theta, model = null.likelihood, null.theta, null.likelihood.model
    terms, length = likelihood.sample.columns, len(likelihood.sample)
    start: tuple[StartKind, Any]
    if model.has_state_at:
        start = ("first", [likelihood.paths(theta, "volatility", "e")[0, 0] ** 2])
    else:
        start = ("state", likelihood.state(theta, final=False))
    step = _at_once(found, null)
    sizes = [(min(step, count - done), length) for done in range(0, count, step)]
    if _parametric(found, null):
        for size in sizes:
            yield partial(np.asarray, drawn_paths(model, theta, start, terms, size, generator))
        return
    # Residuals under the hypothesis still hold what it denies, such as a mean, or one series'
    # response to another. Only for Gaussian returns alone does standardising remove that.
    source = null if model.gaussian and len(model.drivers) == model.width else found
    pairs = zip(model.shock_laws, source.shocks, strict=True)
    shocks = np.array([(z - z.mean()) / z.std() if law.gaussian else z for law, z in pairs])

    def paths(rows: np.ndarray) -> np.ndarray:
        return drawn_paths(model, theta, start, terms, rows.shape, shocks.take(rows, axis=1))

    for size in sizes:
        yield partial(paths, generator.integers(shocks.shape[1], size=size))


def _parametric(found: Estimate, null: Estimate) -> bool:
    """Residuals cannot stand for a law that moves, or for one whose shape the hypothesis sets."""
    model, held = found.likelihood.model, np.where(null.estimated, found.theta, null.theta)
    return not model.shock_laws or model.shapes(held) != model.shapes(found.theta)


def bootstrap_name(found: Estimate, null: Estimate) -> str:
    return "parametric bootstrap" if _parametric(found, null) else "residual bootstrap"


def checked_samples(bootstrap: int) -> int:
    if 0 < whole_number("bootstrap", bootstrap, 0) < 19:
        raise ModelError(f"bootstrap={bootstrap} is too few samples. Use 999, or at least 19.")
    return bootstrap


def bootstrapped(
    tests: list[HypothesisTest],
    found: Estimate,
    repeat: Callable[[Information], list[HypothesisTest]],
    samples: int,
    seed: Any,
) -> list[HypothesisTest]:
    """The `tests` with p-values from samples of the fitted model, on which `repeat` runs them."""
    pvalues, errors, notes = bootstrap_pvalues(
        found,
        found,
        of_each(lambda again: [test.statistic for test in repeat(Information(again))]),
        [test.statistic for test in tests],
        samples,
        seed,
    )
    law = f"{bootstrap_name(found, found)}; {samples:,} samples"
    return [
        replace(test, law=law, pvalue=pvalue, mc_error=error, notes=(*test.notes, *notes))
        for test, pvalue, error in zip(tests, pvalues.tolist(), errors.tolist(), strict=True)
    ]
