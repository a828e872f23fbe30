"""The exact expected variance, where each regime is linear in past squared residuals."""

from __future__ import annotations

import numpy as np

from volpm.models.univariate.expectations import in_squares
from volpm.models.univariate.model import Model


def expected_variance(
    model: Model,
    thetas: np.ndarray,
    states: np.ndarray,
    chances: np.ndarray,
    matrix: np.ndarray,
    x: np.ndarray,
) -> np.ndarray | None:
    """By draw and step. Arrays have an axis of regimes, and then one of draws.

    It follows ``E[past of regime k times 1{the regime is j}]`` for every pair (Haas, Mittnik and
    Paolella, 2004). `chances` are the predicted probabilities of step 1.
    """
    parts = [part for theta in thetas if (part := in_squares(model, theta, x))]
    if len(parts) < len(thetas):
        return None
    systems, weights, moments = zip(*parts, strict=True)
    step, slopes = systems[0].step, np.array([system.slopes for system in systems])
    constants = np.array([system.constants for system in systems])
    news_per_variance = np.einsum("kdns,jds->kjdn", weights, moments)
    slots, expected = np.einsum("kds,jd->kjds", states, chances), []
    for t in range(len(x)):
        now = np.einsum("kdns,kjds->kjdn", slopes, slots)
        now += np.einsum("kdn,jd->kjdn", constants[:, :, t], chances)
        own = np.einsum("jjd->jd", now[..., step.main])
        expected.append(own.sum(axis=0))
        slots = np.concatenate([slots, now, news_per_variance * own[..., None]], axis=-1)
        slots = np.einsum("kjds,jld->klds", slots[..., step.sources], matrix)
        chances = np.einsum("jd,jld->ld", chances, matrix)
    return np.transpose(expected)
