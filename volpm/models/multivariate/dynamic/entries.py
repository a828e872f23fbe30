"""The entries of ``Q`` that a likelihood reads, as the rows of an array."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from volpm.engine.calling import aligned
from volpm.engine.native.routine import native
from volpm.models.multivariate.dynamic import lanes


class Entries:
    """The diagonal, and then some `pairs` or all. Periods come in blocks, as `lanes` takes them."""

    def __init__(self, width: int, pairs: Any = None) -> None:
        self.width, self.pairs = width, pairs or np.triu_indices(width, 1)
        self.left, self.right = (np.append(np.arange(width), side) for side in self.pairs)

    def __len__(self) -> int:
        return len(self.left)

    @cached_property
    def places(self) -> np.ndarray:
        """The row of each entry, as a matrix."""
        places = np.zeros((self.width, self.width), np.int64)
        places[self.left, self.right] = places[self.right, self.left] = range(len(self))
        return places

    def of(self, matrix: Any) -> np.ndarray:
        return np.broadcast_to(matrix, (self.width, self.width))[self.left, self.right]

    def products(self, values: np.ndarray) -> np.ndarray:
        products = aligned((len(self), values.shape[1]))
        native(lanes.multiply)(values, self.left, self.right, products)
        return products

    def spread(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The gradient by `values` of the weighted sum of their `products`."""
        weights, slopes = np.ascontiguousarray(weights), np.zeros(values.shape)
        native(lanes.spread)(weights, values, self.left, self.right, slopes)
        return slopes

    def symmetric(self, weights: np.ndarray) -> np.ndarray:
        """The matrix by which `spread` multiplies, if the weights are the same in every period."""
        half = np.zeros((self.width, self.width))
        half[self.left, self.right] = weights
        return np.asarray(half + half.T)

    def correlations(self, q: np.ndarray) -> np.ndarray:
        roots = np.sqrt(q[: self.width])
        return np.asarray(q / (roots[self.left] * roots[self.right]))

    def through_scaling(self, by_target: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """From a gradient by the `correlations` to that by the moments behind them."""
        own = moments[: self.width]
        slopes = by_target / np.sqrt(own[self.left] * own[self.right])
        slopes[: len(own)] -= self.symmetric(slopes * moments).sum(axis=1) / (2 * own)
        return np.asarray(slopes)
