"""The log density of ``x ~ (0, Q)`` in each period: of all series at once, or summed over pairs."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from volpm.engine.building import BUILDING
from volpm.engine.codegen.kernel import Kernel
from volpm.engine.derive.derivatives import Derivatives
from volpm.engine.graph.nodes import Node
from volpm.engine.native.routine import native
from volpm.engine.program import Program
from volpm.models.multivariate.dynamic.inversion import solve

#: A composite likelihood has at least so many pairs, if there are as many.
FEWEST_PAIRS = 60


class Slopes(NamedTuple):
    """The terms by period, and their derivatives by the entries of ``Q``, by ``x`` and by
    ``nu``.
    """

    terms: np.ndarray
    q: np.ndarray
    x: np.ndarray
    nu: np.ndarray


class Density(ABC):
    """It reads the diagonal of ``Q``, and then the entries of some pairs, a row each."""

    def __init__(self, width: int, pairs: tuple[np.ndarray, np.ndarray]) -> None:
        self.width, self.pairs = width, pairs
        self.left, self.right = (np.append(np.arange(width), side) for side in pairs)

    def products(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values[self.left] * values[self.right])

    def means(self, values: np.ndarray) -> np.ndarray:
        """Of `products`, over the periods."""
        if len(self.left) > 4 * self.width:
            return np.asarray((values @ values.T)[self.left, self.right] / values.shape[1])
        pairs = zip(self.left.tolist(), self.right.tolist(), strict=True)
        return np.array([values[i] @ values[j] for i, j in pairs]) / values.shape[1]

    def spread(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The gradient by `values` of the weighted sum of their `products`."""
        left, right = self._sides
        return np.asarray(
            left @ (weights * values[self.right]) + right @ (weights * values[self.left])
        )

    @cached_property
    def _sides(self) -> list[Any]:
        from scipy.sparse import csr_array

        ones, rows = np.ones(len(self.left)), np.arange(len(self.left))
        return [csr_array((ones, (side, rows))) for side in (self.left, self.right)]

    @abstractmethod
    def __call__(self, q: np.ndarray, x: np.ndarray, nu: float) -> Slopes:
        """The terms are NaN where ``Q`` is not positive definite."""


def elliptical(square: Any, nu: float, size: int) -> tuple[Any, Any, Any]:
    """The log density at ``x' Q^-1 x`` for ``det Q = 1``; -2 times its slope; its slope in `nu`."""
    if math.isinf(nu):
        return -(size * math.log(2 * math.pi) + square) / 2, 1.0, np.zeros(np.shape(square))
    from scipy.special import psi

    log = np.log1p(square / (nu - 2))
    half = (nu + size) / 2
    weight = (nu + size) / (nu - 2 + square)
    constant = math.lgamma(half) - math.lgamma(nu / 2) - size / 2 * math.log(math.pi * (nu - 2))
    slope = psi(half) - psi(nu / 2) - log + (weight * square - size) / (nu - 2)
    return constant - half * log, weight, slope / 2


def symbolic_elliptical(square: Any, nu: Any, size: int) -> Any:
    """The first of `elliptical`, as a tensor. For the normal law `nu` is None."""
    if nu is None:
        return -(size * math.log(2 * math.pi) + square) / 2
    half = (nu + size) / 2
    constant = pt.gammaln(half) - pt.gammaln(nu / 2) - size / 2 * pt.log(math.pi * (nu - 2))
    return constant - half * pt.log1p(square / (nu - 2))


class Full(Density):
    def __init__(self, width: int) -> None:
        super().__init__(width, np.triu_indices(width, 1))  # type: ignore[arg-type]
        self.places = np.zeros((width, width), np.int64)
        self.places[self.left, self.right] = self.places[self.right, self.left] = range(
            len(self.left)
        )

    def __call__(self, q: np.ndarray, x: np.ndarray, nu: float) -> Slopes:
        q, (pivots, v) = np.array(q, order="C"), np.empty((2, *x.shape))
        native(solve, vectorised=True)(q, self.places, np.ascontiguousarray(x), pivots, v)
        terms, weight, by_nu = elliptical(np.einsum("it,it->t", x, v), nu, self.width)
        q += self.products(v * np.sqrt(weight))
        q[: self.width] /= 2
        return Slopes(terms - np.log(pivots).sum(axis=0) / 2, q, -weight * v, by_nu)


class Composite(Density):
    """Neighbours on a ring, each weighted so that every series counts once.

    The ring follows the series' total correlation with the others, and so not the columns' order.
    """

    def __init__(self, totals: np.ndarray) -> None:
        width, ring = len(totals), np.argsort(totals, kind="stable")
        reach = -(-FEWEST_PAIRS // width)
        if 2 * reach >= width - 1:
            first, second = np.triu_indices(width, 1)
        else:
            first = np.tile(ring, reach)
            second = np.concatenate([np.roll(ring, -step) for step in range(1, reach + 1)])
        super().__init__(width, (first, second))
        self._share = width / (2 * len(first))

    def __call__(self, q: np.ndarray, x: np.ndarray, nu: float) -> Slopes:
        (i, j), own, (left, right) = self.pairs, q[: self.width], self._ends
        kernel = _pair_kernel(student := not math.isinf(nu))
        scalars = [0, 0, 0, 0, 0, nu] if student else [0, 0, 0, 0, 0]
        terms, *by = kernel(scalars, [own[i], own[j], q[self.width :], x[i], x[j]])[1]
        slopes = np.vstack([left @ by[0] + right @ by[1], by[2] * self._share])
        by_nu = by[5].sum(axis=0) * self._share if student else np.zeros(q.shape[1])
        return Slopes(terms.sum(axis=0) * self._share, slopes, left @ by[3] + right @ by[4], by_nu)

    @cached_property
    def _ends(self) -> list[Any]:
        return [side[:, self.width :] * self._share for side in self._sides]


@cache
def _pair_kernel(student: bool) -> Kernel:
    """A pair's term, and its slope in each column: that in a shift of it, which stays at 0."""
    with BUILDING:
        shifts, nu = [pt.dscalar() for _ in range(5)], pt.dscalar() if student else None
        columns = [pt.dvector() for _ in shifts]
        first, second, both, x1, x2 = (c + shift for c, shift in zip(columns, shifts, strict=True))
        determinant = first * second - both**2
        square = (second * x1**2 - 2 * both * x1 * x2 + first * x2**2) / determinant
        term = symbolic_elliptical(square, nu, 2) - pt.log(determinant) / 2
        program = Program([*shifts, nu] if student else shifts, [], columns, {"term": term})

    def recipe(nodes: list[Node]) -> tuple[list[Node], list[Node]]:
        return [], [nodes[0], *Derivatives(len(program.parameters)).gradient(nodes[0])]

    return program.kernel("terms and slopes", ("term",), recipe)
