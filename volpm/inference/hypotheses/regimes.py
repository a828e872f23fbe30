"""The test of the number of regimes.

With a regime fewer, its parameters and the transitions are not identified, and the likelihood ratio
has no chi-square law. So its law comes from a bootstrap.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from volpm.errors import ModelError
from volpm.estimation.batches import Batch, Samples
from volpm.estimation.estimate import Estimate, estimate_model
from volpm.inference.hypotheses.bootstrap import NULL_FAILED, Resampling
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.models.regimes.switching import switching
from volpm.models.tree.specification import Specification


def regimes_test(estimate: Estimate, samples: int, seed: object) -> HypothesisTest:
    likelihood, model = estimate.likelihood, switching(estimate.likelihood.model)
    if estimate.fixed:
        raise ModelError("Fixed values have no meaning with a regime fewer. Fit without fixed=.")
    null = estimate_model(replace(likelihood, model=model.fewer_regimes))
    ratio = max(2 * (estimate.loglik - null.loglik), 0.0)
    # A mixture mimics heavy tails, so the hypothesis keeps the tails that the residuals have.
    plan = Resampling(null, null)
    drawn = plan.pvalues(partial(_ratios, model), ratio, samples, seed)
    count = model.regimes - 1
    return HypothesisTest(
        "there is one regime" if count == 1 else f"there are {count} regimes",
        ratio,
        f"that of the likelihood ratio, by a {plan.name}; {drawn.samples:,} samples",
        drawn.pvalues[0],
        drawn.errors[0],
        (*drawn.notes, *(() if null.converged else (NULL_FAILED,))),
    )


def _ratios(model: Specification, fewer: Batch) -> np.ndarray:
    """A search that ends on a ridge has not converged, and its height counts all the same."""
    samples = Samples(fewer.samples.size, lambda k: replace(fewer.likelihood(k), model=model))
    return np.asarray(2 * (Batch(samples, {}).loglik - fewer.loglik).clip(0))
