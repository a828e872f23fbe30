"""The growth rate of a product of Jacobians."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from volpm.engine.program import BUILDING, Program
from volpm.inference.stepping import Jacobian, Slot
from volpm.models.recursion import real

#: Simulated paths have this many periods, and their means this many batches.
PERIODS, BATCHES = 400_000, 40

#: A simulated number has a sign once it lies this many standard errors from zero.
CLEAR = 3.0

Pattern = tuple[tuple[str, Slot], ...]


def periods_for(series: int) -> int:
    """A length of path at which this many series still fit in 100 MB."""
    return min(PERIODS, max(12_000_000 // max(series, 1), 10_000)) // BATCHES * BATCHES


def _slots(pattern: Pattern) -> list[Slot]:
    depths: dict[str, int] = {}
    for _, (name, lag) in pattern:
        depths[name] = max(depths.get(name, 0), lag)
    return [(name, lag) for name, depth in depths.items() for lag in range(1, depth + 1)]


@lru_cache(maxsize=64)
def _growth_program(pattern: Pattern) -> Program:
    """A perturbation carried through the Jacobians, and scaled back to size 1 in each period."""
    slots = _slots(pattern)

    def step(*arguments: Any) -> list[Any]:
        before = dict(zip(slots, arguments[len(pattern) :], strict=True))
        after = [
            before[name, lag - 1]
            if lag > 1
            else sum(
                (
                    d * before[slot]
                    for (n, slot), d in zip(pattern, arguments, strict=False)
                    if n == name
                ),
                real(0.0),
            )
            for name, lag in slots
        ]
        size = pt.add(real(0.0), *map(pt.abs, after))
        return [*(value / pt.maximum(size, 1e-300) for value in after), size]

    with BUILDING:
        columns = [pt.dvector() for _ in pattern]
        # Unequal entries, so that the start lies in no special direction.
        start = 1 / np.sqrt(np.arange(2, len(slots) + 2))
        initial = [*(real(float(value)) for value in start / start.sum()), None]
        paths = pytensor.scan(step, sequences=columns, outputs_info=initial, return_updates=False)
        return Program([], [], columns, {"size": paths[-1]})


def growth_terms(jacobian: Jacobian) -> np.ndarray:
    """The log growth of a perturbation in each period. Their mean is the top Lyapunov exponent."""
    if not jacobian:
        return np.array([-math.inf])
    pattern, columns = tuple(jacobian), np.broadcast_arrays(*jacobian.values())
    if len(pattern) == 1 and pattern[0][1] == (pattern[0][0], 1):
        sizes = np.abs(columns[0])
    else:
        sizes = _growth_program(pattern).values("size")([], columns)[1][0]
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(sizes))


def autoregression(slopes: Mapping[int, Any]) -> Jacobian:
    """The Jacobians of ``h_t = sum(a_i(z_{t-i}) h_{t-i})``, from ``a_i`` along the shocks."""
    return {("h", ("h", lag)): np.roll(a, lag) if np.ndim(a) else a for lag, a in slopes.items()}


def mean_jacobian(jacobian: Jacobian, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of the Jacobians, as a square matrix over the slots."""
    place = {slot: k for k, slot in enumerate(_slots(tuple(jacobian)))}
    matrix = np.zeros((len(place), len(place)))
    for (name, lag), k in place.items():
        if lag > 1:
            matrix[k, place[name, lag - 1]] = 1
    for (name, slot), values in jacobian.items():
        if (name, 1) in place:
            matrix[place[name, 1], place[slot]] = weights @ values
    return matrix


def mean_and_error(terms: np.ndarray) -> tuple[float, float]:
    """The mean of a dependent series, and its standard error by batch means."""
    mean = float(terms.mean())
    if not math.isfinite(mean) or len(terms) < 2:
        return mean, 0.0
    means = [batch.mean() for batch in np.array_split(terms, min(BATCHES, len(terms)))]
    return mean, float(np.std(means, ddof=1) / math.sqrt(len(means)))


def negative(value: float, error: float) -> bool | None:
    """Whether a number is below zero; None if its error leaves that open."""
    return None if math.isnan(value) or abs(value) < CLEAR * error else value < 0


def in_words(value: float, error: float) -> str:
    return f"{value:.4g}" + (f" (standard error {error:.2g})" if error else "")
