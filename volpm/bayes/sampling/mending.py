"""Further runs of NUTS, where the default settings leave something to mend."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from volpm.bayes.sampling.chains import Draws, Request
from volpm.bayes.sampling.diagnostics import LARGEST_R_HAT, mixing
from volpm.models.tree.likelihood import Likelihood

ACCEPTANCES = (0.85, 0.95, 0.99)

#: The share of the draws that must be effective, and the most draws for each that is kept.
EFFECTIVE, MOST_THINNING = 0.2, 8


def mended(request: Request, likelihood: Likelihood, generator: np.random.Generator) -> Draws:
    """Shorter steps after a divergence; then longer chains, if they disagree or mix slowly.

    Before the dearer of those, the draws so far become a proposal for importance sampling. That
    crosses between modes and into narrow corners, where NUTS does not.
    """
    drawn, options, seen = request.draw(likelihood, generator), request.options, []
    acceptances = list(ACCEPTANCES[1:]) if options.target_accept == ACCEPTANCES[0] else []
    usual = bool(acceptances) and (options.draws, options.tune) == (1000, 500)
    while drawn.sampler != "importance":
        diverged, factor = drawn.statistics["diverging"].any(), _lacking(drawn) if usual else 1
        seen += [*drawn.thetas]
        if usual and (factor > 1 or (diverged and len(seen) > options.chains)):
            seed, known = int(generator.integers(2**31)), np.concatenate(seen)
            if found := request.weighed(*request.target(likelihood), seed, known):
                return found
        if diverged and acceptances:
            options = replace(options, target_accept=acceptances.pop(0))
        elif factor > 1 and options.thinning < MOST_THINNING:
            options = replace(options, thinning=min(options.thinning * factor, MOST_THINNING))
        else:
            break
        options = replace(options, sampler=drawn.sampler)
        drawn = replace(request, options=options).draw(likelihood, generator)
    return drawn


def _lacking(drawn: Draws) -> int:
    """How many times as long the chains should be."""
    table = mixing(drawn.thetas)
    share = np.nanmin(table[:, :2], initial=np.inf) / drawn.thetas[..., 0].size
    if share >= EFFECTIVE and not (table[:, 2] > LARGEST_R_HAT).any():
        return 1
    return max(math.ceil(2 * EFFECTIVE / share), 3)
