"""The test of a hypothesis that leaves a parameter unidentified (Andrews, 2001).

The likelihood ratio is the largest over that parameter, and its law comes from a bootstrap.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from volpm.estimation.batches import Batch, Samples
from volpm.estimation.estimate import Estimate, estimate_model
from volpm.estimation.maxima import Values
from volpm.inference.hypotheses.bootstrap import NULL_FAILED, Resampling
from volpm.inference.hypotheses.identification import in_words, on_ridge
from volpm.inference.hypotheses.outcome import HypothesisTest, all_zero
from volpm.inference.hypotheses.ridges import Ridge, typical_values
from volpm.notes import Note

#: Beside the free maximum, the likelihood is maximised at so many points along the ridge.
POINTS = 8


def supremum_test(
    estimate: Estimate, tested: list[int], ridges: Sequence[Ridge], samples: int, seed: object
) -> HypothesisTest:
    likelihood, held = estimate.likelihood, dict.fromkeys(tested, 0.0)
    if {*ridges[0].zeros} <= {*tested}:
        held |= on_ridge(estimate, ridges[0])
    null = estimate_model(likelihood, estimate.fixed | held)
    pivots = sorted({k for ridge in ridges for k in ridge.pivots})
    grid = [estimate.fixed | point for point in _along(estimate, pivots)]
    highest = np.fmax(estimate.loglik, _highest(Samples(1, lambda _: likelihood), grid)[0])
    ratio = float(_ratio(highest, null.loglik))
    plan = Resampling(estimate, null, held=held)
    drawn = plan.pvalues(partial(_ratios, estimate.fixed, grid), ratio, samples, seed)
    hypothesis, effect = in_words(estimate, ridges[0])
    note = Note(
        "unidentified",
        f"Where {hypothesis}, {effect}, and no usual law holds. So the statistic is the largest "
        "likelihood ratio, whatever method was asked for.",
    )
    return HypothesisTest(
        all_zero([likelihood.model.labels[k] for k in tested]),
        ratio,
        f"that of the supremum, by a {plan.name} under the hypothesis; {drawn.samples:,} samples",
        drawn.pvalues[0],
        drawn.errors[0],
        (note, *drawn.notes, *(() if null.converged else (NULL_FAILED,))),
    )


def _along(estimate: Estimate, pivots: Sequence[int]) -> list[dict[int, float]]:
    """Points over each pivot's range, denser near a bound, and in an order of its own."""
    model, generator = estimate.likelihood.model, np.random.default_rng(0)
    typical = typical_values(estimate)
    shares, columns = np.sin(np.pi / 2 * (np.arange(POINTS) + 0.5) / POINTS) ** 2, []
    for k in pivots:
        lower, upper = model.layout.lower[k], model.layout.upper[k]
        if np.isfinite(upper - lower):
            values = lower + (upper - lower) * shares
            for at, bound in ((0, lower), (-1, upper)):
                values[at] = bound if model.layout.owners[k].admits(bound) else values[at]
        elif np.isfinite(end := lower if np.isfinite(lower) else upper):
            values = end + (typical[k] - end) * np.sqrt(shares / (1 - shares))
        else:
            values = max(2 * abs(typical[k]), 1.0) * (2 * shares - 1)
        columns.append(generator.permutation(values).tolist())
    return [dict(zip(pivots, point, strict=True)) for point in zip(*columns, strict=True)]


def _highest(samples: Samples, grid: Sequence[Values], thorough: bool = False) -> np.ndarray:
    batches = (Batch(samples, fixed, restarts=thorough) for fixed in grid)
    return np.fmax.reduce([np.where(batch.converged, batch.loglik, np.nan) for batch in batches])


def _ratio(highest: np.ndarray, restricted: np.ndarray | float) -> np.ndarray:
    """Rounding must not order the samples whose maximum lies on the ridge."""
    ratio = 2 * (highest - restricted)
    return np.where(ratio < 1e-6, 0.0, ratio)


def _ratios(fixed: Values, grid: Sequence[Values], restricted: Batch) -> np.ndarray:
    samples = restricted.samples
    return _ratio(
        np.fmax(_highest(samples, [fixed], True), _highest(samples, grid)), restricted.loglik
    )
