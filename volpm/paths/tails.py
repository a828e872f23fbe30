"""Quantiles and tail means of returns: of a law, of a mixture over draws, or of a sample."""

from __future__ import annotations

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.law import LawForm

#: The fewest simulated paths that must lie beyond a quantile.
FEWEST_IN_TAIL = 5

#: How many groups of paths, by their volatility, stand for all of them.
BINS = 128


def check_paths(count: int, probability: float) -> None:
    """Refuse a quantile that the paths hardly reach."""
    tail = min(probability, 1 - probability)
    if count * tail < FEWEST_IN_TAIL - 1e-9:
        raise ModelError(
            f"{count:,} paths are too few for a tail of {tail:g}. Pass paths={100 / tail:.0f}."
        )


def sample_tails(values: np.ndarray, probability: float) -> np.ndarray:
    """The quantile of the last axis, and the mean of that share of its lowest values."""
    ordered = np.sort(values, axis=-1)
    # At this rank a new draw falls below the quantile with the stated probability.
    count = ordered.shape[-1]
    rank = min(max(probability * (count + 1) - 1, 0), count - 1)
    below, share = int(rank), probability * count
    above, whole = min(below + 1, count - 1), min(int(share), count - 1)
    quantile = ordered[..., below] + (rank - below) * (ordered[..., above] - ordered[..., below])
    total = ordered[..., :whole].sum(axis=-1) + (share - whole) * ordered[..., whole]
    return np.array([quantile, total / share])


def residual_tails(residuals: np.ndarray, probability: float) -> np.ndarray:
    """`sample_tails` of the residuals, if they reach that far."""
    if (count := residuals.shape[-1]) * (tail := min(probability, 1 - probability)) < 1 - 1e-9:
        raise ModelError(
            f"{count:,} residuals do not reach a tail of {tail:g}. Use a longer sample, "
            "or the shock law instead of method='bootstrap'."
        )
    return sample_tails(residuals, probability)


def law_tails(form: LawForm, arguments: np.ndarray, probability: float) -> np.ndarray:
    """The quantile and the tail mean of each law."""
    quantiles = form.quantile(probability, arguments)
    return np.array([quantiles, form.mean_below(quantiles, arguments) / probability])


def scale_mixture_tails(
    form: LawForm, shape: np.ndarray, variances: np.ndarray, probability: float
) -> np.ndarray:
    """The quantile and tail mean of ``s z`` by step, from the simulated ``s^2`` of each step.

    Only ``s`` is simulated: the law of ``z`` is known, which removes most of the error.
    """
    deviations, weights = np.empty((2, len(variances), BINS))
    for step, own in enumerate(variances):
        logs = np.log(s := np.sqrt(own))
        bins = ((logs - logs.min()) * ((BINS - 1) / (np.ptp(logs) or 1))).astype(int)
        weights[step] = (counts := np.bincount(bins, minlength=BINS)) / len(s)
        deviations[step] = np.where(
            counts, np.bincount(bins, s, BINS) / np.maximum(counts, 1), s[0]
        )
    standard = np.array([0.0, 1.0, *shape])[:, None, None]
    z = form.quantile(probability, standard).item()
    # The quantile is z times a deviation between the least and the greatest.
    low, high = deviations.min(axis=1), deviations.max(axis=1)
    for _ in range(30):
        middle = np.sqrt(low * high)
        below = (weights * form.cdf(z * middle[:, None] / deviations, standard)).sum(axis=1)
        rising = (below < probability) == (z > 0)
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    means = weights * deviations * form.mean_below(z * low[:, None] / deviations, standard)
    return np.array([z * low, means.sum(axis=1) / probability])


def mixture_tails(form: LawForm, arguments: np.ndarray, probability: float) -> np.ndarray:
    """The quantile and the tail mean of an equal mixture, with `arguments` for each draw."""
    quantiles = form.quantile(probability, arguments)
    quantile, high = quantiles.min(), quantiles.max()
    if high - quantile > 1e-13 * max(abs(quantile), abs(high)):
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            return float(form.cdf(value, arguments).mean() - probability)

        # The mixture's quantile lies among those of the draws.
        if excess(quantile) < 0 < excess(high):
            quantile = brentq(excess, quantile, high, xtol=1e-13 * (high - quantile))
    return np.array([quantile, form.mean_below(quantile, arguments).mean() / probability])
