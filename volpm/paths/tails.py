"""Quantiles and tail means of returns: of a law, of a mixture over draws, or of a sample."""

from __future__ import annotations

from typing import Any

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.law import LawForm

#: The fewest simulated paths that must lie beyond a quantile.
FEWEST_IN_TAIL = 5

#: How many groups of paths, by their volatility, stand for all of them. Where their means differ
#: too, there are `BINS_BY_MEAN` each way.
BINS, BINS_BY_MEAN = 128, 24

#: How many shapes of the shock law stand for those of a posterior.
SHAPES = 7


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
            "or leave out method='bootstrap'."
        )
    return sample_tails(residuals, probability)


def law_tails(form: LawForm, arguments: np.ndarray, probability: float) -> np.ndarray:
    """The quantile and the tail mean of each law."""
    quantiles = form.quantile(probability, arguments)
    return np.array([quantiles, form.mean_below(quantiles, arguments) / probability])


def path_mixture_tails(
    form: LawForm, shapes: np.ndarray, means: Any, variances: np.ndarray, probability: float
) -> np.ndarray:
    """The quantile and tail mean of ``m + s z`` by step, from each step's simulated ``m`` and
    ``s^2``. The law of ``z`` is known and need not be simulated, which removes most of the error.

    `shapes` has a column for each draw, whose paths lie together.
    """
    laws = np.vstack([np.zeros(shapes.shape[1]), np.ones(shapes.shape[1]), shapes])
    draws = shapes.shape[1]
    kinds: list[tuple[int, Any]] = [(0, slice(None))]
    if np.ptp(shapes, axis=1).any():  # Draws whose quantiles are alike share the middle one's law.
        paths = np.arange(variances.shape[1]).reshape(draws, -1)
        alike = np.array_split(np.argsort(form.quantile(probability, laws)), min(draws, SHAPES))
        kinds = [(own[len(own) // 2], paths[own].ravel()) for own in alike]
    parts = []
    for _, rows in kinds:
        own = variances[:, rows]
        parts.append(
            np.stack([*map(_grouped, means[:, rows] if means.ndim > 1 else means, own)], 1)
        )
        parts[-1][0] *= own.shape[1] / variances.shape[1]
    groups = np.concatenate(parts, axis=-1)
    used = groups[0].any(axis=0)
    weights, centres, deviations = groups[..., used]
    standard = laws[:, None, [draw for draw, _ in kinds]]
    if len(kinds) > 1:
        standard = standard.repeat(parts[0].shape[-1], axis=-1)[..., used]
    # The mixture's quantile lies among those of the groups.
    own = centres + deviations * form.quantile(probability, standard)
    low, high = own.min(axis=1, keepdims=True), own.max(axis=1, keepdims=True)
    unit = deviations.min(axis=1, keepdims=True)
    for _ in range(32):
        # Far apart, the ends are halved on a log scale.
        middle = unit * np.sinh((np.arcsinh(low / unit) + np.arcsinh(high / unit)) / 2)
        below = weights * form.cdf(z := (middle - centres) / deviations, standard)
        rising = below.sum(axis=1, keepdims=True) < probability
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    total = below * centres + weights * deviations * form.mean_below(z, standard)
    return np.array([middle[:, 0], total.sum(axis=1) / probability])


def path_mixture_errors(
    form: LawForm, shapes: np.ndarray, means: Any, variances: np.ndarray, quantiles: np.ndarray
) -> np.ndarray:
    """The standard errors of `path_mixture_tails`, under the middle shape."""
    law, errors = np.append([0.0, 1.0], np.median(shapes, axis=1))[:, None], []
    for mean, deviations, quantile in zip(means, np.sqrt(variances), quantiles, strict=True):
        below = form.cdf(z := (quantile - mean) / deviations, law)
        density = np.mean((form.cdf(z + 0.01, law) - form.cdf(z - 0.01, law)) / deviations) / 0.02
        beyond = deviations * (z * below - form.mean_below(z, law))
        errors.append([below.std() / density, beyond.std() / below.mean()])
    return np.asarray(np.transpose(errors) / np.sqrt(variances.shape[1]))


def _grouped(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The share, the mean and the deviation of groups of like paths. An empty one has no share."""
    deviations, moving = np.sqrt(variances), np.ndim(means) > 0
    count = BINS_BY_MEAN**2 if moving else BINS
    groups = _binned(np.log(deviations), BINS_BY_MEAN if moving else BINS)
    if moving:
        spread = np.arcsinh((means - means.mean()) / deviations.mean())
        groups = groups * BINS_BY_MEAN + _binned(spread, BINS_BY_MEAN)
    sizes = np.bincount(groups, minlength=count)

    def average(values: np.ndarray) -> np.ndarray:
        return np.where(sizes, np.bincount(groups, values, count) / np.maximum(sizes, 1), values[0])

    centres, scales = average(means) if moving else np.full(count, means), average(deviations)
    if moving:  # What the means vary within a group joins its variance.
        scales = np.sqrt(scales**2 + average((means - centres[groups]) ** 2))
    return np.array([sizes / len(groups), centres, scales])


def _binned(values: np.ndarray, count: int) -> np.ndarray:
    return np.asarray((values - values.min()) * ((count - 1) / (np.ptp(values) or 1)), dtype=int)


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
