"""Conditions on a model's variables, sorted into bounds and constraints for the search."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from volpm.bayes.extended.walls import Condition

#: So long a step that a slack's intercept is lost beside it, which leaves its slope exact.
LONG_STEP = 2.0**80

#: The relative size of the moves that tell one slack from another.
NUDGE = 1e-3


class Box(NamedTuple):
    """The lower and the upper bounds of each element, as two rows; and which are excluded."""

    ends: np.ndarray
    strict: np.ndarray

    @classmethod
    def unbounded(cls, size: int) -> Box:
        return cls(np.outer([-math.inf, math.inf], np.ones(size)), np.zeros((2, size), dtype=bool))

    def narrow(self, side: int, k: int, end: float, strict: bool) -> None:
        """Side 0 is the lower."""
        if end == self.ends[side, k]:
            self.strict[side, k] |= strict
        elif (end < self.ends[side, k]) == side:
            self.ends[side, k], self.strict[side, k] = end, strict


def sort_out(
    given: Sequence[Condition],
    slacks: Callable[[np.ndarray], list[np.ndarray]],
    start: np.ndarray,
    box: Box,
    most: float = math.inf,
) -> dict[str, TensorVariable]:
    """Narrow the box by each linear condition on one element, since a bound is met exactly.

    The others are returned as constraints of about unit size, without those that the box or
    another implies. A condition of more than `most` entries counts by its least.
    """
    if not given:
        return {}

    def at(point: np.ndarray) -> np.ndarray:
        return np.hstack([m.min() if m.size > most else m.ravel() for m in slacks(point)])

    sizes = [slack.size for slack in slacks(start)]
    entries = [
        (condition, None if size > most else k)
        for condition, size in zip(given, sizes, strict=True)
        for k in range(1 if size > most else size)
    ]
    moves = np.random.default_rng(0).uniform(-NUDGE, NUDGE, (4, len(start)))
    probes = start + moves * np.where(start, np.abs(start), 1.0)
    with np.errstate(all="ignore"):
        values, origin = np.array([*map(at, probes)]), at(np.zeros(len(start)))
        slopes, backwards = (
            np.array([(at(step * axis) - origin) / step for axis in np.eye(len(start))])
            for step in (LONG_STEP, -LONG_STEP)
        )
        rounding = 1e-6 * (np.abs(origin) + np.abs(probes) @ np.abs(slopes))
        linear = (slopes == backwards).all(axis=0) & np.isfinite(rounding).all(axis=0)
        linear &= (np.abs(origin + probes @ slopes - values) <= rounding).all(axis=0)
        bounds = linear & (np.count_nonzero(slopes, axis=0) == 1)
        for j in np.flatnonzero(bounds).tolist():
            k = int(np.abs(slopes[:, j]).argmax())
            end = 0.0 - origin[j] / slopes[k, j]
            box.narrow(int(slopes[k, j] < 0), k, end, entries[j][0].strict)
        worst = slopes * np.where(slopes > 0, box.ends[0, :, None], box.ends[1, :, None])
        implied = linear & (origin + np.where(slopes, worst, 0.0).sum(axis=0) >= 0)
        scales = np.ptp(values, axis=0) / NUDGE
        scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1.0)

    kept: list[int] = []
    for j in np.flatnonzero(~(bounds | implied | (values > LONG_STEP).all(axis=0))).tolist():
        own = values[:, j] / scales[j]
        if not any(np.allclose(own, values[:, i] / scales[i], 1e-9, 1e-12) for i in kept):
            kept.append(j)
    counts, numbers = Counter(entries[j][0].name for j in kept), Counter[str]()
    constraints = {}
    for j in kept:
        (name, slack, _), entry = entries[j]
        numbers[name] += 1
        name += f" (condition {numbers[name]})" if counts[name] > 1 else ""
        constraints[name] = (slack.min() if entry is None else slack.ravel()[entry]) / scales[j]
    return constraints
