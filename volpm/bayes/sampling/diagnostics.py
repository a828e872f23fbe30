"""What a reader should know before trusting a posterior, in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import arviz
import numpy as np

from volpm.bayes.sampling.chains import Draws, Request
from volpm.errors import listed
from volpm.inference.diagnostics.notes import path_notes
from volpm.models.core.parameter import MEAN_ROLES
from volpm.notes import Note

LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE_A_CHAIN = 100


def mixing(thetas: np.ndarray) -> np.ndarray:
    """Bulk ESS, tail ESS and R-hat by label; NaN for a fixed parameter, and R-hat for one chain."""
    table = np.full((thetas.shape[-1], 3), np.nan)
    for row, chains in zip(table, np.moveaxis(thetas, -1, 0), strict=True):
        if np.ptp(chains):
            row[0] = arviz.ess(chains, method="bulk")
            row[1] = arviz.ess(chains, method="tail", prob=(0.05, 0.95))
            row[2] = arviz.rhat(chains) if len(chains) > 1 else np.nan
    return table


def sampler_notes(
    labels: Sequence[str], thetas: np.ndarray, diverging: np.ndarray, free: np.ndarray
) -> list[Note]:
    """Divergences, chains that disagree, and too few effective draws."""
    notes = []
    if count := int(diverging.sum()):
        notes.append(
            Note(
                "sampler",
                f"{count:,} of the {diverging.size:,} draws followed a divergence: the sampler "
                "could not enter part of the posterior, so its tails may be wrong. Raise "
                "target_accept toward 1, or give a weakly identified parameter a firmer prior.",
            )
        )
    table = mixing(thetas)
    effective, r_hat = table[:, :2].min(axis=1), table[:, 2]
    effective[free & np.isnan(effective)] = 0  # It never moved.
    if (apart := np.flatnonzero(r_hat > LARGEST_R_HAT)).size:
        named = ", ".join(f"{labels[k]} ({r_hat[k]:.3f})" for k in apart.tolist())
        notes.append(
            Note(
                "sampler",
                f"The chains disagree: R-hat is above {LARGEST_R_HAT} for {named}. Raise draws "
                "and tune; if it stays high, the posterior has several modes.",
            )
        )
    needed = FEWEST_EFFECTIVE_A_CHAIN * len(thetas)
    if (few := np.flatnonzero(effective < needed)).size:
        named = ", ".join(f"{labels[k]} ({effective[k]:.0f})" for k in few.tolist())
        notes.append(
            Note(
                "sampler",
                f"The effective sample size (ESS) is below {needed} for {named}, so means and "
                "intervals are rough. Raise draws.",
            )
        )
    return notes


def pulled_by_prior(thetas: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
    """By label. Raising the prior to a power moves each moment by its covariance with the log
    prior, so these are those whose mean it moves by half a deviation, or whose variance by 30%.
    """
    with np.errstate(all="ignore"):
        standard = (thetas - thetas.mean(axis=0)) / thetas.std(axis=0)
    slopes = (log_prior - log_prior.mean()) / len(log_prior)
    pulled = (np.abs(slopes @ standard) > 0.5) | (slopes @ standard**2 < -0.3)
    return np.asarray(pulled & (np.ptp(thetas, axis=0) > 0))


def prior_notes(draws: Draws) -> Iterator[Note]:
    thetas, estimate = np.concatenate(draws.thetas), draws.estimate
    lower, upper = draws.prior.bounds
    pulled = pulled_by_prior(thetas, draws.statistics["log_prior"].ravel())
    # A flat prior has no slope to show, but its ends may exclude the estimate.
    pulled |= estimate.free & ((estimate.theta < lower) | (estimate.theta > upper))
    if pulled.any():
        yield Note(
            "prior",
            f"{listed(np.array(estimate.likelihood.model.labels)[pulled])}: the prior dominates, "
            "directly or through a correlated coefficient. The data say little of it, or disagree "
            "with the prior. Report the prior with the result, or widen it.",
        )


def troubles_of(draws: Draws) -> list[Note]:
    if draws.sampler == "importance":
        return []
    labels, diverging = draws.estimate.likelihood.model.labels, draws.statistics["diverging"]
    return sampler_notes(labels, draws.thetas, diverging, draws.estimate.free)


def setup_notes(draws: Draws, request: Request) -> Iterator[str]:
    """Notes on the data, the model and its constraints."""
    estimate = draws.estimate
    likelihood, model = estimate.likelihood, estimate.likelihood.model
    yield from path_notes(likelihood, estimate.theta, likelihood.by_series(estimate.theta, "e")[0])
    if model.mean_first and set(np.flatnonzero(model.having(*MEAN_ROLES))) - set(request.fixed):
        yield Note(
            "stages",
            f"{model.name} has a pole or a jump at every zero residual, so the mean is "
            "held at its least-squares estimate, and the posterior ignores its uncertainty.",
        )
    if estimate.binding:
        yield (
            f"The likelihood presses against {' and '.join(estimate.binding)}, which every draw "
            f"meets, so the constraint shapes the posterior. {model.relaxing}"
        ).strip()
    yield from prior_notes(draws)
    if draws.sampler == "importance" != request.options.sampler:
        yield (
            "NUTS diverged or mixed slowly, so its draws became the proposal of importance "
            "sampling. These draws are from that."
        )
    elif draws.sampler != request.options.sampler:
        yield Note(
            "posterior",
            "The posterior is too irregular for importance sampling, by Pareto's k or the "
            "weights' spread, so the draws are from NUTS.",
        )
    if request.priors.stationary:
        yield "The prior keeps the persistence below 1."
    if request.options.chains == 1 and draws.sampler != "importance":
        yield "With one chain there is no R-hat. Run several to check that they agree."
