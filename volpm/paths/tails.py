"""Quantiles and tail means of future returns: exact at step 1, and from simulated paths later."""

from __future__ import annotations

import numpy as np

from volpm.errors import ModelError
from volpm.paths.scenarios import Scenarios
from volpm.paths.simulation import shape_of

#: The fewest simulated paths that must lie beyond a quantile.
FEWEST_IN_TAIL = 5


def return_tails(scenarios: Scenarios, probability: float, cumulative: bool) -> np.ndarray:
    """By step: the quantile of the return, and the mean of the returns below it."""
    first = _first_step(scenarios, probability)
    if first is not None and len(scenarios.x) == 1:
        return first[:, None]
    check_paths(scenarios.count, probability)
    y = scenarios.paths[0]
    tails = sample_tails(y.cumsum(axis=0) if cumulative else y, probability)
    if first is not None:
        tails[:, 0] = first
    return tails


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
    if len(residuals) * (tail := min(probability, 1 - probability)) < 1 - 1e-9:
        raise ModelError(
            f"{len(residuals):,} residuals do not reach a tail of {tail:g}. Use a longer sample, "
            "or the shock law instead of method='bootstrap'."
        )
    return sample_tails(residuals, probability)


def _first_step(scenarios: Scenarios, probability: float) -> np.ndarray | None:
    model, theta = scenarios.origin.model, scenarios.origin.theta
    mean, variance = scenarios.first_step
    scale, law, shape = np.sqrt(variance), model.shocks, shape_of(model, theta)
    if scenarios.residuals is not None:
        if len(theta) > 1:
            return None
        return mean + scale * residual_tails(scenarios.residuals[0], probability)
    quantiles = mean + scale * law.quantile(probability, **shape)
    low, high = quantiles.min(), quantiles.max()
    quantile, masses = low, np.full(len(theta), probability)
    if high - low > 1e-9 * scale.min():
        from scipy.optimize import brentq

        # Over the draws the return is a mixture, whose quantile lies among theirs.
        def below(value: float) -> np.ndarray:
            return law.cdf((value - mean) / scale, **shape)

        quantile = brentq(
            lambda value: below(value).mean() - probability, low, high, xtol=1e-12 * scale.min()
        )
        masses = np.clip(below(quantile), 1e-100, 1 - 1e-16)
    tail_means = mean + scale * law.tail_mean(masses, **shape)
    return np.array([quantile, np.mean(masses * tail_means) / probability])
