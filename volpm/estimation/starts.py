"""A model's starting points as a table, which native code reads at any variance."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from volpm.models.tree.specification import Specification

MOST_STARTS = 200


class PointTable(NamedTuple):
    """At a log standard deviation ``d``: ``factors exp(d exponents) + d slopes``.

    The last `far` rows are for a likelihood that proves rough.
    """

    factors: np.ndarray
    exponents: np.ndarray
    slopes: np.ndarray
    far: int = 0

    @property
    def first(self) -> PointTable:
        return PointTable(self.factors[:1], self.exponents[:1], self.slopes[:1])

    @classmethod
    def fixed(cls, points: Iterable[np.ndarray]) -> PointTable:
        """The same points at every variance."""
        factors = np.array(list(islice(points, MOST_STARTS)), dtype=float)
        return cls(factors, np.zeros_like(factors), np.zeros_like(factors))


@lru_cache(maxsize=256)
def point_table(model: Specification) -> PointTable | None:
    """Starting values follow a power of the variance, or its logarithm. None if these do not."""

    def points(d: float) -> np.ndarray:
        near = islice(model.points_at(variance := math.exp(2 * d)), MOST_STARTS)
        return np.array([*near, *model.far_points(variance)], dtype=float)

    try:
        below, middle, above, far_below, far_above = np.array([*map(points, (-1, 0, 1, -12, 9))])
    except Exception:  # A user's rule need only work at the variance of the data.
        return None
    with np.errstate(all="ignore"):
        linear = np.isclose(above - middle, middle - below, rtol=1e-9, atol=0) | (above == below)
        exponents = np.nan_to_num(np.where(linear, 0.0, np.log(above / middle)))
        slopes = np.nan_to_num(np.where(linear, above - middle, 0.0))
        sound = all(
            np.allclose(middle * np.exp(d * exponents) + d * slopes, at, 1e-9, 0, equal_nan=True)
            for d, at in ((-12, far_below), (9, far_above))
        )
    far = len([*model.far_points(1.0)])
    return PointTable(middle, exponents, slopes, far) if sound and middle.ndim == 2 else None
