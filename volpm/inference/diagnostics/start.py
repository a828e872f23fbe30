"""Whether the start of the recursion decides the estimate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from volpm.errors import VolpmError
from volpm.estimation.estimate import Stage, maximum
from volpm.estimation.first_variance import SHIFT, better_start
from volpm.inference.covariance.stage import StageInformation
from volpm.models.tree.likelihood import Likelihood, Problem
from volpm.notes import Note

#: The first periods, up to so many, stand out if their shocks' ranks are this many deviations off.
#: The second number holds where no likelihood ratio can confirm it.
EARLY, ODD, VERY_ODD = 250, 2.5, 3.3


def start_notes(own: StageInformation, estimable: bool) -> Iterator[Note]:
    """If the first shocks are oddly large or small, try the cure and see what it moves.

    The cure is to estimate the start where that is `estimable`, and else to skip those periods.
    """
    stage, likelihood, model = own.stage, own.likelihood, own.model
    if not own.varying.any() or model.having("start").any() or not likelihood.program.slots:
        return
    odd = ODD if estimable else VERY_ODD
    # Under a law that moves, only the probability transforms are independent.
    shocks = (
        stage.shocks if model.shock_laws else likelihood.pit(own.theta)[:, likelihood.skip :] - 0.5
    )
    if not (periods := max(_odd_periods(z, odd) for z in shocks[: model.width])):
        return
    errors = np.sqrt(own.covariance("robust").matrix.diagonal())
    try:
        if estimable:
            cured, cure, least = better_start(stage), "start='estimate'", SHIFT
        else:
            skip = (cured := _skipping(stage, periods, errors)).likelihood.skip
            cure = f"skip={skip}"
            # Leaving periods out moves a sound estimate too.
            least = SHIFT + 3 * math.sqrt((skip - likelihood.skip) / cured.likelihood.nobs)
    except VolpmError:
        return
    if cured is None or not cured.converged:
        return
    with np.errstate(all="ignore"):
        shifts = np.nan_to_num(np.abs(cured.theta[: len(errors)] - stage.theta) / errors)
    if shifts[k := int(shifts.argmax())] > least:
        missing = [name for name, rows in likelihood.sample.history.items() if np.isnan(rows[0])]
        stand_in = (
            f" Before the sample, {' and '.join(map(repr, missing))} stands at its mean: give x "
            "its earlier rows too."
            if missing
            else ""
        )
        yield Note(
            "start",
            f"The start-up decides the estimate: it does not fit the first {periods} period(s), "
            f"and with {cure}, {own.labels[k]} moves from {stage.theta[k]:.4g} to "
            f"{cured.theta[k]:.4g}, or by {shifts[k]:.1f} standard errors. The intervals and "
            f"p-values ignore that. Fit with {cure}.{stand_in}",
        )


def _again(stage: Stage, likelihood: Likelihood) -> Stage:
    return maximum(Problem.whole(likelihood), stage.held, dict(enumerate(stage.theta.tolist())))


def _skipping(stage: Stage, periods: int, errors: np.ndarray) -> Stage:
    """An estimate shortens its memory to escape a bad start, so skip more until it settles."""
    likelihood = stage.likelihood
    while True:
        periods = min(2 * periods, likelihood.nobs // 2)
        before, stage = stage, _again(stage, replace(likelihood, skip=likelihood.skip + periods))
        if (
            periods == likelihood.nobs // 2
            or not (abs(stage.theta - before.theta) > errors / 2).any()
        ):
            return stage


def _odd_periods(z: np.ndarray, odd: float) -> int:
    """How many of the first shocks stand out most, by ranks, which no heavy tail sways; or 0."""
    from scipy.special import ndtri

    sizes = np.abs(z)
    ordered, early = np.sort(sizes), sizes[: min(EARLY, len(z) // 4)]
    ranks = ordered.searchsorted(early, "left") + ordered.searchsorted(early, "right")
    ratios = np.abs(ndtri(ranks / (2 * len(z))).cumsum()) / np.sqrt(np.arange(1, len(early) + 1))
    return int(ratios.argmax()) + 1 if len(ratios) and ratios.max() > odd else 0
