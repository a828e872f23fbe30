"""The exact expected variance, where each regime is linear in past squared residuals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from volpm.models.tree.specification import Part
from volpm.models.univariate.expectations import in_squares


def expected_variance(
    regimes: Sequence[tuple[Part, np.ndarray]],
    theta: np.ndarray,
    chances: np.ndarray,
    matrix: np.ndarray,
    x: np.ndarray,
) -> np.ndarray | None:
    """By draw and step, from each regime with its state, and the probabilities of step 1.

    It follows ``E[past of regime k times 1{the regime is j}]`` for every pair (Haas, Mittnik and
    Paolella, 2004). Arrays have an axis for ``j``, and then one of draws.
    """
    each = (in_squares(model, theta[:, at], x[:, terms]) for (model, at, terms), _ in regimes)
    if len(parts := [part for part in each if part]) < len(regimes):
        return None
    systems, weights, moments = zip(*parts, strict=True)
    gains = [
        np.einsum("dnk,dks,jds->jdn", s.loads, w, moments)
        for s, w in zip(systems, weights, strict=True)
    ]
    slots, expected = [np.einsum("ds,jd->jds", state, chances) for _, state in regimes], []
    for t in range(len(x)):
        now = [
            np.einsum("dns,jds->jdn", system.slopes, own)
            + chances[..., None] * system.constants[:, t]
            for system, own in zip(systems, slots, strict=True)
        ]
        variances = np.array([own[j, :, 0] for j, own in enumerate(now)])
        expected.append(variances.sum(axis=0))
        for k, system in enumerate(systems):
            pool = np.concatenate([slots[k], now[k] + gains[k] * variances[..., None]], axis=-1)
            slots[k] = np.einsum("jds,jld->lds", pool[..., system.sources], matrix)
        chances = np.einsum("jd,jld->ld", chances, matrix)
    return np.transpose(expected)
