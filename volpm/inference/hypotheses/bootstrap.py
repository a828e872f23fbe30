"""P-values from the residual bootstrap, for samples too short for a limit law."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from volpm.arguments import random_generator, whole_number
from volpm.errors import DataError, ModelError, VolpmError
from volpm.estimation.estimate import Estimate, estimate
from volpm.inference.covariance.information import Information
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.models.core.step import StartKind
from volpm.paths.simulation import drawn_paths, sound

#: Samples that are drawn step by step are drawn together, this many at a time.
AT_ONCE = 250


def bootstrap_pvalues(
    found: Estimate,
    null: Estimate,
    statistic: Callable[[Estimate], Any],
    observed: Any,
    samples: int,
    seed: Any,
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The share of statistics that reach `observed`, its standard error, and a note on failures.

    Samples are simulated from `null` with the covariates as observed, and each is then estimated
    as `found` was.
    """
    likelihood, values = found.likelihood, []
    for paths in _samples(found, null, samples, random_generator(seed)):
        try:
            sample = likelihood.sample.observing(sound(paths)[0])
            again = estimate(replace(likelihood, sample=sample), found.fixed, {}, found.estimator)
            if again.converged and np.isfinite(value := np.atleast_1d(statistic(again))).all():
                values.append(value)
        except VolpmError:
            continue
    failed = samples - len(values)
    if failed > samples / 2:
        raise DataError(
            f"{failed} of {samples} bootstrap samples could not be estimated, so there is no "
            "p-value. Use a smaller model or a longer sample."
        )
    pvalues = (1 + (np.array(values) >= observed).sum(axis=0)) / (1 + len(values))
    errors = np.sqrt(pvalues * (1 - pvalues) / len(values))
    note = f"{failed} of {samples} bootstrap samples could not be estimated and were left out."
    return np.where(np.isnan(observed), np.nan, pvalues), errors, (note,) if failed else ()


def _samples(
    found: Estimate, null: Estimate, count: int, generator: np.random.Generator
) -> Iterator[np.ndarray]:
    """Paths of `null`, from residuals drawn with replacement or from its own laws."""
    likelihood, theta, model = null.likelihood, null.theta, null.likelihood.model
    terms, length = likelihood.sample.columns, len(likelihood.sample)
    start: tuple[StartKind, Any]
    if model.has_state_at:
        start = ("first", [likelihood.paths(theta, "volatility", "e")[0, 0] ** 2])
    else:
        start = ("state", likelihood.state(theta, final=False))
    if _parametric(found, null):
        for done in range(0, count, AT_ONCE):
            size = (min(AT_ONCE, count - done), length)
            yield from np.moveaxis(drawn_paths(model, theta, start, terms, size, generator), 2, 0)
        return
    # Residuals under the hypothesis still hold what it denies, such as a mean, or one series'
    # response to another. Only for Gaussian returns alone does standardising remove that.
    source = null if model.gaussian and len(model.drivers) == model.width else found
    pairs = zip(model.shock_laws, source.shocks, strict=True)
    shocks = np.array([(z - z.mean()) / z.std() if law.gaussian else z for law, z in pairs])
    for _ in range(count):
        drawn = shocks[:, generator.choice(shocks.shape[1], length)]
        yield drawn_paths(model, theta, start, terms, (length,), drawn)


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
        lambda again: [test.statistic for test in repeat(Information(again))],
        [test.statistic for test in tests],
        samples,
        seed,
    )
    law = f"{bootstrap_name(found, found)}; {samples:,} samples"
    return [
        replace(test, law=law, pvalue=pvalue, mc_error=error, notes=(*test.notes, *notes))
        for test, pvalue, error in zip(tests, pvalues.tolist(), errors.tolist(), strict=True)
    ]
