"""P-values from the residual bootstrap, for samples too short for a limit law."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from volpm.arguments import random_generator
from volpm.errors import DataError, VolpmError
from volpm.estimation.estimate import Estimate, estimate
from volpm.inference.covariance.information import Information
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.paths.simulation import simulate_path


def bootstrap_pvalues(
    found: Estimate,
    null: Estimate,
    statistic: Callable[[Estimate], Any],
    observed: Any,
    samples: int,
    seed: Any,
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The share of statistics that reach `observed`, its standard error, and a note on failures.

    Returns are simulated from `null` with its own shocks, drawn with replacement, and the
    covariates as observed. Each sample is then estimated as `found` was.
    """
    likelihood, shocks = found.likelihood, null.shocks
    if found.model.shocks.gaussian:
        shocks = (shocks - shocks.mean()) / shocks.std()
    fixed = {k: float(found.theta[k]) for k in np.flatnonzero(~found.estimated).tolist()}
    first = float(likelihood.paths(null.theta, "volatility", "e")[0, 0] ** 2)
    sample, generator, values = likelihood.sample, random_generator(seed), []
    for _ in range(samples):
        drawn = generator.choice(shocks, len(sample))
        try:
            y = simulate_path(found.model, null.theta, drawn, sample.columns, len(sample), first)[0]
            again = estimate(replace(likelihood, sample=replace(sample, y=y)), fixed)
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
    return np.where(np.isnan(observed), np.nan, pvalues), errors, (note,) * bool(failed)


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
    law = f"residual bootstrap; {samples:,} samples"
    return [
        replace(test, law=law, pvalue=pvalue, mc_error=error, notes=(*test.notes, *notes))
        for test, pvalue, error in zip(tests, pvalues.tolist(), errors.tolist(), strict=True)
    ]
